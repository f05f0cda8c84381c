"""A batch of mixtures, and its view on one time-frequency grid."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchsep.ops import hermitian
from torchsep.ops.stft import Grid, istft, stft, total_power
from torchsep.runtime.compiling import Fuse, eager

# Levels are measured, and directions found, below this frequency, whatever the sample rate.
SPEECH_BAND = 8000.0
RUMBLE = 60.0


@dataclass
class Recording:
    """Mixtures (batch, channel, time) with a peak of one, zero where `valid` is false."""

    waveform: Tensor
    valid: Tensor | None  # (batch, 1, time)
    sample_rate: int
    fuse: Fuse = eager
    _views: dict[Grid, "Observation"] = field(default_factory=dict)

    def view(self, window: float, hop: float) -> "Observation":
        return self.on(Grid.from_seconds(self.sample_rate, window, hop))

    def on(self, grid: Grid) -> "Observation":
        if grid not in self._views:
            # The start asks first, without gradients; the last iterations need them.
            with torch.set_grad_enabled(self.waveform.requires_grad):
                self._views[grid] = Observation(self.waveform, self.valid, grid, self.fuse)
        return self._views[grid]

    def forget_views(self, but: Collection[Grid] = ()) -> None:
        self._views = {grid: seen for grid, seen in self._views.items() if grid in but}


class Observation:
    """The mixtures' spectra, scaled to a mean power of one so that floors are relative.

    Frames of digital silence, padding among them, are not `active` and count in no estimate.
    """

    def __init__(self, waveform: Tensor, valid: Tensor | None, grid: Grid, fuse: Fuse) -> None:
        self.grid, self.fuse, self.valid = grid, fuse, valid
        self.n_channels, self.length = waveform.shape[-2:]
        self.n_speech_bins = grid.bins_below(SPEECH_BAND)
        self._unscaled = stft(waveform, grid)
        spectrum = hermitian.to_vectors(self._unscaled)
        power = hermitian.powers(spectrum.detach()).mean(-3, keepdim=True)
        self.active = (power.amax(-2, keepdim=True) > 0).to(power.dtype)  # (batch, 1, 1, frame)
        self.n_active = self.active.sum(-1, keepdim=True).clamp_min(1)
        level = self._level(self.mean(power))  # (batch, 1, freq, 1)
        self.scale = level.sqrt()
        self.spectrum = spectrum / self.scale.unsqueeze(1)  # (batch, 2, channel, freq, frame)
        self.power = power / level  # (batch, 1, freq, frame)
        self.mean_power = self.mean(self.power)
        self.floor = 1e-6 * self.mean_power + 1e-9

    def _level(self, mean_power: Tensor) -> Tensor:
        """One level for all bins, except that an offset or rumble may not outweigh the rest."""
        lowest = min(self.grid.bins_below(RUMBLE), self.grid.n_bins - 1)
        loudest = mean_power[..., lowest:, :].amax(-2, keepdim=True)
        excess = (mean_power / (loudest + 1e-20)).clamp_min(1)
        total = (mean_power / excess).sum(-2, keepdim=True)
        return excess * torch.where(total > 0, total / self.n_speech_bins, 1.0)

    def mean(self, planes: Tensor) -> Tensor:
        """The mean of planes (batch, any, freq, frame) over active frames."""
        return (planes * self.active).sum(-1, keepdim=True) / self.n_active

    @cached_property
    def salience(self) -> Tensor:
        """Near one where the mixture is loud, near zero where noise may rule."""
        return self.power / (self.power + 0.03 * self.mean_power + 1e-3)

    def directions(self, n_bins: int | None = None) -> Tensor:
        scale = (self.power + self.floor)[..., :n_bins, :].rsqrt().unsqueeze(1)
        return hermitian.outer(self.spectrum[..., :n_bins, :] * scale)

    def analyse(self, images: Tensor) -> Tensor:
        """Waveforms (batch, source, channel, time) as vectors on this grid, at this scale."""
        return hermitian.to_vectors(stft(images, self.grid)).div_(self.scale[:, None, None])

    def synthesise(self, images: Tensor) -> Tensor:
        return self._waveforms(hermitian.from_vectors(images).mul_(self.scale.unsqueeze(1)))

    def masked(self, masks: Tensor) -> Tensor:
        """Waveform images from masks (batch, source, freq, frame)."""
        # An FFT wants frequency innermost. So transpose the masks, not the many images.
        masks = masks.mT.contiguous().to(self._unscaled.dtype).mT
        return self._waveforms(masks.unsqueeze(2) * self._unscaled.unsqueeze(1))

    def shares_of(self, images: Tensor) -> Tensor:
        """Each source's share of the power of waveform images: the inverse of `masked`."""
        power = total_power(images, self.grid).contiguous() + self.floor * self.scale.square()
        return power / power.sum(1, keepdim=True)

    def _waveforms(self, spectra: Tensor) -> Tensor:
        waveforms = istft(spectra, self.grid, self.length)
        return waveforms if self.valid is None else waveforms * self.valid.unsqueeze(1)
