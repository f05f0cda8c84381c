"""The `Debleeder` module: a track for each talker in, and each without the others out."""

import torch
from torch import Tensor, nn

from torchsep.bleed import pipeline as bleed
from torchsep.rig.findings import warn_of_rig
from torchsep.runtime import checks, limits


class Debleeder(nn.Module):
    """Remove the bleed from a recording that has a microphone for each talker or player.

    Only what another track explains is taken. Each keeps its own source, with the same timing,
    level and tone, and its room tone.

    Args:
        sample_rate: of the tracks, in Hz.
        reduction: the most that is taken from any time and frequency, in dB.

    Example:
        >>> voices = torch.zeros(2, 160000)
        >>> voices[0, :80000], voices[1, 80000:] = torchsep.demo_scene().images[:2, 0, :80000]
        >>> tracks = voices + 0.2 * voices.flip(0)
        >>> cleaned = torchsep.Debleeder(16000)(tracks)
        >>> bool((cleaned - voices).norm() < 0.2 * (tracks - voices).norm())
        True
    """

    reduction = limits.DEFAULT_REDUCTION  # for a module that was saved without one

    def __init__(self, sample_rate: int, reduction: float = limits.DEFAULT_REDUCTION) -> None:
        super().__init__()
        limits.check_sample_rate(sample_rate)
        limits.check_reduction(reduction)
        self.sample_rate, self.reduction = int(sample_rate), float(reduction)

    def extra_repr(self) -> str:
        """Describe the module for `repr`.

        Returns:
            Its arguments.
        """
        return f"sample_rate={self.sample_rate}, reduction={self.reduction}"

    def forward(self, tracks: Tensor) -> Tensor:
        """Clean each track. Gradients pass through the filters, which count as constants.

        Args:
            tracks: (..., channel, time).

        Returns:
            The same shape, dtype and device. A track that hears no other is unchanged, and so is
            a mix of the others. An array comes back unchanged too, with a `RigWarning`.
        """
        checks.check_tracks(tracks)
        batch = tracks.reshape(-1, *tracks.shape[-2:])
        batch = batch.to(torch.promote_types(batch.dtype, torch.float32))
        cleaned, rigs = bleed.debleed(batch, self.sample_rate, self.reduction)
        for rig in rigs:
            warn_of_rig(rig)
        return cleaned.to(tracks.dtype).view(tracks.shape)
