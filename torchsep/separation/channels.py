"""From a mixture to the `Recording` that is modelled, and from its images back to that level."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.runtime.compiling import eager
from torchsep.separation import reverberation
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.observation import Recording

# A channel whose amplitude is within this range of the loudest's is raised to it.
QUIET = (1e-5, 0.25)


class Levels:
    """`waveform` has a peak near one and no offset. Mixtures are (batch, channel, time)."""

    def __init__(self, mixture: Tensor) -> None:
        loudest = mixture.detach().abs().amax(-2, keepdim=True)
        peak = loudest.amax(-1, keepdim=True)
        peak = torch.where(peak > 0, peak, 1.0)
        waveform = mixture / peak
        # A DC offset belongs to no source. Digital silence has none.
        sounding = loudest.sign()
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


@dataclass(frozen=True)
class Levelled:
    recording: Recording  # what the estimate works on
    reverberant: Recording  # the `recording` before any dereverberation
    levels: Levels


def levelled(
    mixture: Tensor, valid: Tensor | None, config: SeparatorConfig, guide: Guide
) -> Levelled:
    """Level and dereverberate (..., channel, time). `valid` (..., 1, time) is false in padding."""
    if not mixture.shape[-1]:  # an item of no length in a batch
        mixture = pad(mixture, (0, 1))
    waveform = mixture.to(torch.promote_types(mixture.dtype, torch.float32))
    if valid is not None:
        waveform, valid = torch.where(valid, waveform, 0), valid.reshape(-1, *valid.shape[-2:])
    levels = Levels(waveform.reshape(-1, *mixture.shape[-2:]))
    fuse, has_noise, is_moving = config.compiler or eager, config.noise, bool(config.moving)
    reverberant = Recording(levels.waveform, valid, config.sample_rate, fuse, has_noise, is_moving)
    recording = reverberant
    # One channel without masks goes to supervised NMF, which takes it as it is.
    if config.dereverberate and (mixture.shape[-2] > 1 or guide.masks is not None):
        recording = reverberation.early_part(reverberant)
    return Levelled(recording, reverberant, levels)
