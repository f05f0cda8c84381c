"""What a caller knows about the sources beforehand. With none of it, the estimate is blind."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torchsep.dsp.stft import Grid


@dataclass(frozen=True)
class Guide:
    bases: Tensor | None = None  # a library's, (speaker, freq, basis)
    voiceprints: Tensor | None = None  # a library's, (speaker, frame, band)
    source_model: Callable[[Tensor], Tensor] | None = None  # in place of the NMF
    masks: Tensor | None = None  # (batch, source, freq, frame), to initialise from
    spatial: Tensor | None = None  # or complex covariances (batch, source, freq, channel, channel)
    grid: Grid | None = None  # of those covariances

    def of_items(self, items: slice | Tensor) -> "Guide":
        masks, spatial = (x if x is None else x[items] for x in (self.masks, self.spatial))
        return replace(self, masks=masks, spatial=spatial)
