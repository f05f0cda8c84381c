"""WPE over a whole spectrum, a few bins at a time."""

from dataclasses import dataclass

from torch import Tensor

from torchsep.ops import wpe
from torchsep.runtime.memory import rows_at_once

FEWEST_TAPS = 3
# Above the first frequency rooms ring for less long. Above the second, little is left to remove.
SHORTER_ABOVE, NONE_ABOVE = 4000.0, 10000.0
# Quiet points are mostly noise, and must not rule the fit.
FLOOR = 1e-2
# Frames fitted for each coefficient: more gain nothing, and fewer take speech away too.
ENOUGH_FRAMES, FEWEST_FRAMES = 36, 8


@dataclass(frozen=True)
class Prediction:
    order: int  # taps times channels
    most_taps: int
    delay: int
    n_iterations: int

    def remove_from(self, spectrum: Tensor, hertz: list[float]) -> None:
        """In place, in complex (freq, channel, frame) whose bins lie at `hertz`."""
        _, n_channels, n_frames = spectrum.shape
        n_taps = max(FEWEST_TAPS, min(self.most_taps, self.order // n_channels))
        n_taps = min(n_taps, n_frames // (FEWEST_FRAMES * n_channels))
        low, high = (sum(one < edge for one in hertz) for edge in (SHORTER_ABOVE, NONE_ABOVE))
        for bins, taps in ((spectrum[:low], n_taps), (spectrum[low:high], n_taps // 2)):
            if taps and len(bins):
                stride = max(1, min(4, n_frames // (ENOUGH_FRAMES * n_taps * n_channels)))
                size = rows_at_once(spectrum.device, 2 * taps * n_channels * n_frames)
                for band in bins.split(max(2, size)):
                    band.copy_(
                        wpe.dereverberated(band, taps, self.delay, self.n_iterations, stride, FLOOR)
                    )
