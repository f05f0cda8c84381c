"""Bring mixtures to one scale on the device, and their images back from it."""

import torch
from torch import Tensor

# A channel whose amplitude is within this range of the loudest's is raised to it.
QUIET = (1e-5, 0.25)


class Levels:
    """`waveform` has a peak near one and no offset. Mixtures are (batch, channel, time)."""

    def __init__(self, mixture: Tensor) -> None:
        peak = mixture.detach().abs().amax((-2, -1), keepdim=True)
        peak = torch.where(peak > 0, peak, 1.0)
        waveform = mixture / peak
        # A DC offset belongs to no source. Digital silence has none.
        sounding = waveform.detach().abs().amax(-2, keepdim=True).sign()
        count = sounding.sum(-1, keepdim=True).clamp_min(1)
        offset = sounding * (waveform.sum(-1, keepdim=True) / count)
        waveform = waveform - offset
        levels = torch.linalg.vector_norm(waveform.detach(), dim=-1, keepdim=True)
        levels = levels / levels.amax(-2, keepdim=True)
        levels = torch.where((levels > QUIET[0]) & (levels < QUIET[1]), levels, 1.0)
        self.waveform, self._scale, self._offset = waveform / levels, peak * levels, peak * offset

    def restored(self, images: Tensor) -> Tensor:
        """Undo the scaling on images (batch, source, channel, time), and share out the offset."""
        share = self._offset.unsqueeze(1) / images.shape[1]
        return torch.addcmul(share, images, self._scale.unsqueeze(1))
