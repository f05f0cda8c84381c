"""WPE over a meeting's spectrum or a batch of clips, a few bins at a time."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.algorithm.observation import Recording
from torchsep.ops import wpe
from torchsep.ops.stft import Grid, istft, stft
from torchsep.runtime.memory import rows_at_once

FEWEST_TAPS = 3
# Above the first frequency rooms ring for less long. Above the second, little is left to remove.
SHORTER_ABOVE, NONE_ABOVE = 4000.0, 10000.0
# Quiet points are mostly noise, and must not rule the fit.
FLOOR = 1e-2
# Frames fitted for each coefficient: more gain nothing, and fewer take speech away too.
ENOUGH_FRAMES, FEWEST_FRAMES = 36, 8
CLIP_WINDOW, CLIP_DELAY = 0.064, 4  # frames of 16 ms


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


def early_part(recording: Recording) -> Recording:
    """A batch of clips, less what their channels predict from over 50 ms before."""
    return replace(recording, waveform=_predicted_away(recording, recording.waveform, 40, 3))


def without_tails(recording: Recording, images: Tensor) -> Tensor:
    """Few microphones cannot predict the echoes of many sources, but they can those of one."""
    return _predicted_away(recording, images, 16, 1)


def _predicted_away(
    recording: Recording, waveforms: Tensor, order: int, n_iterations: int
) -> Tensor:
    grid = Grid.from_seconds(recording.sample_rate, CLIP_WINDOW, CLIP_WINDOW / 4)
    spectrum, n_channels = stft(waveforms, grid).transpose(-3, -2), waveforms.shape[-2]
    n_taps = max(2, min(16, order // n_channels))
    # A short clip has too few frames to fit so many taps, and would lose speech.
    n_fitted = wpe.power_of(spectrum.detach()[..., 4:5, :, ::2]).sign().sum(-1).clamp_min(1)
    loading = 1e-4 + (n_taps * n_channels / n_fitted) ** 4
    low, high = map(grid.bins_below, (SHORTER_ABOVE, NONE_ABOVE))
    size = rows_at_once(waveforms.device, 2 * n_taps * spectrum[..., 0, :, :].numel())
    parts = [
        wpe.dereverberated(band.contiguous(), taps, CLIP_DELAY, n_iterations, 2, 1e-3, loading)
        for first, last, taps in ((0, low, n_taps), (low, high, n_taps // 2))
        if last > first
        for band in spectrum[..., first:last, :, :].split(size, -3)
    ]
    spectrum = torch.cat([*parts, spectrum[..., high:, :, :]], -3).transpose(-3, -2)
    early, valid = istft(spectrum, grid, waveforms.shape[-1]), recording.valid
    return (
        early if valid is None else early * valid.view(-1, *[1] * (early.ndim - 2), early.shape[-1])
    )
