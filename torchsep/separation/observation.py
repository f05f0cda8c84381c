"""A batch of mixtures, its view on one time-frequency grid, and the way back to waveforms."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchsep.dsp import cacgmm, hermitian, levels, wiener
from torchsep.dsp.levels import SPEECH_BAND, power_of
from torchsep.dsp.linalg import strongest_directions, transformed
from torchsep.dsp.resampling import interpolated
from torchsep.dsp.stft import Grid, istft, spectra_of, stft, synthesised_from
from torchsep.runtime.compiling import Fuse, eager
from torchsep.runtime.pieces import count_of, large_empty, piecewise

RUMBLE = 60.0
BLOCK = 1.28  # seconds for which a moving source has one covariance


@dataclass
class Recording:
    """Mixtures (batch, channel, time) with a peak of one, zero where `valid` is false."""

    waveform: Tensor
    valid: Tensor | None  # (batch, 1, time)
    sample_rate: int
    fuse: Fuse = eager
    has_noise: bool = False  # the last source is diffuse noise
    is_moving: bool = False
    most_channels: int | None = None  # more are projected on each frequency's strongest directions
    _views: dict[Grid, "Observation"] = field(default_factory=dict, init=False)

    def view(self, window: float, hop: float) -> "Observation":
        return self.on(Grid.from_seconds(self.sample_rate, window, hop))

    def on(self, grid: Grid) -> "Observation":
        if grid not in self._views:
            # The initialisation asks first, without gradients; the last iterations need them.
            with torch.set_grad_enabled(self.waveform.requires_grad):
                self._views[grid] = Observation(self, stft(self.waveform, grid), grid)
        return self._views[grid]

    def forget_views(self, but: Collection[Grid] = ()) -> None:
        self._views = {grid: view for grid, view in self._views.items() if grid in but}

    def of_items(self, items: slice) -> "Recording":
        valid = None if self.valid is None else self.valid[items]
        return replace(self, waveform=self.waveform[items], valid=valid)


class Observation:
    """The mixtures' spectra, scaled to a mean power of one so that floors are relative.

    Frames of digital silence, padding among them, are not `active` and count in no estimate.
    The spectra may hold only the lowest bins of the grid.
    """

    def __init__(self, recording: Recording, unscaled: Tensor, grid: Grid) -> None:
        self.grid, self.fuse, self.valid = grid, recording.fuse, recording.valid
        self.has_noise, self.is_moving, self.n_blocks = recording.has_noise, recording.is_moving, 1
        if recording.is_moving:  # silent frames fill the last block
            size = max(1, round(BLOCK * grid.sample_rate / grid.hop))
            unscaled = pad(unscaled.mT, (0, 0, 0, -unscaled.shape[-1] % size)).mT
            self.n_blocks = unscaled.shape[-1] // size
        self.waveform, self.unscaled = recording.waveform, unscaled
        self.length = self.waveform.shape[-1]
        self.n_speech_bins = grid.bins_below(SPEECH_BAND)
        self.basis: Tensor | None = None  # (batch, freq, channel, direction)
        if (recording.most_channels or torch.inf) < unscaled.shape[1]:
            self.basis = _strongest(unscaled.detach(), recording.most_channels or 0)
        self._within = self._projected(unscaled)
        vectors = hermitian.as_vectors(self._within)
        spectrum = large_empty(vectors, *vectors.shape).copy_(vectors)
        self.n_channels = spectrum.shape[2]
        power = by_bins(channel_power, spectrum.detach())
        self.active = power.amax(-2, keepdim=True).sign()  # (batch, 1, 1, frame)
        self.n_active = self.active.sum(-1, keepdim=True).clamp_min(1)
        mean_power = power.sum(-1, keepdim=True) / self.n_active
        level = self._level(mean_power)  # (batch, 1, freq, 1)
        self.scale = level.sqrt()
        self.spectrum = spectrum.div_(self.scale.unsqueeze(1))  # (batch, 2, channel, freq, frame)
        self.power, self.mean_power = power.div_(level), mean_power / level  # (batch, 1, freq, ...)
        self.floor = 1e-6 * self.mean_power + 1e-9

    def below(self, hertz: float) -> "Observation":
        """View the lowest bins, for the model's iterations alone."""
        if (n_bins := self.grid.bins_below(hertz)) == self.grid.n_bins:
            return self
        low = copy(self)
        for name in {"spectrum", "power", "mean_power", "floor", "prepared"} & vars(self).keys():
            setattr(low, name, getattr(self, name)[..., :n_bins, :])
        return low

    def _level(self, mean_power: Tensor) -> Tensor:
        """Find one level for all bins, but let no offset or rumble outweigh the rest."""
        lowest = min(self.grid.bins_below(RUMBLE), mean_power.shape[-2] - 1)
        mean_power = mean_power + 1e-18  # so that silence has a level
        capped = torch.minimum(mean_power, mean_power[..., lowest:, :].amax(-2, keepdim=True))
        total = capped.sum(-2, keepdim=True) * (self.grid.bin_width / SPEECH_BAND)
        return mean_power / capped * total

    def _projected(self, spectra: Tensor) -> Tensor:
        """Project spectra (batch, ..., channel, freq, frame) on the basis, if there is one."""
        if self.basis is None:
            return spectra
        return transformed(self.basis.mH, spectra)

    def projected_covariances(self, spatial: Tensor, back: bool = False) -> Tensor:
        """Project packed (batch, source, channel, channel, freq, 1) on the basis, or `back`."""
        if self.basis is None:
            return spatial
        basis = (self.basis.mH if back else self.basis).unsqueeze(2)
        return hermitian.as_spatial(basis.mH @ hermitian.from_spatial(spatial) @ basis)

    def mean(self, planes: Tensor) -> Tensor:
        """Average planes (batch, any, freq, frame) over the active frames."""
        return (planes * self.active).sum(-1, keepdim=True) / self.n_active

    @cached_property
    def prepared(self) -> Tensor:
        with torch.set_grad_enabled(self.spectrum.requires_grad):
            return (
                by_bins(wiener.prepared, self.spectrum) if self.n_channels == 2 else self.spectrum
            )

    @cached_property
    def saliency(self) -> Tensor:
        """Weigh each point (batch, freq, 1, frame): one if loud, and zero if noise may rule."""

        def weights(power: Tensor, mean: Tensor) -> Tensor:
            power = power + 1e-12  # so that no band's weights sum to zero
            return power / (power + (0.03 * mean + 1e-3))

        return by_bins(weights, self.power, self.mean_power).transpose(1, 2)

    @cached_property
    def speech_presence(self) -> Tensor:
        """Estimate the speech presence probability (batch, freq, 1, frame) over steady noise."""
        power = self.power.detach() + self.floor
        smooth = avg_pool2d(power, (5, 1), 1, (2, 0), count_include_pad=False)
        # The harmonic mean heeds the quiet frames, where only the noise is left.
        inner = avg_pool2d(self.active, (1, 9), 1, (0, 4)) == 1
        count, total = (x.sum(-1, keepdim=True) + 1e-6 for x in (inner, inner / smooth))
        noise = count / total
        return levels.speech_presence(torch.lerp(power, smooth, 0.5), 2 * noise).transpose(1, 2)

    @cached_property
    def noise_share(self) -> Tensor:
        """Estimate roughly the share (batch, 1, 1, 1) of the power that is noise."""
        power = self.power.detach().transpose(1, 2)
        inaudible = ((1 - self.speech_presence) * power).sum((1, 2, 3), keepdim=True)
        return inaudible / (power.sum((1, 2, 3), keepdim=True) + 1e-20)

    def with_noise(self, talkers: Tensor) -> Tensor:
        """Add the noise's class, if there is one, to posteriors (batch, freq, talker, frame)."""
        if not self.has_noise:
            return talkers
        presence = self.speech_presence[:, : talkers.shape[1]]
        return torch.cat([talkers * presence, 1 - presence], 2)

    def directions(self, n_bins: int | None = None) -> Tensor:
        def outers(spectrum: Tensor, power: Tensor, floor: Tensor) -> Tensor:
            return cacgmm.packed_outers(spectrum * (power + floor).rsqrt_().unsqueeze(1))

        planes = [x[..., :n_bins, :] for x in (self.spectrum, self.power, self.floor)]
        count = count_of(planes[1], self.n_channels**2)
        return piecewise(outers, *planes, axis=-2, out_axis=-3, count=count)

    def analyse(self, images: Tensor, add_up: bool = False) -> Tensor:
        """Turn waveforms (batch, source, channel, time) into vectors on this grid and scale.

        If they `add_up` to the mixture, the last is what the others leave, which saves its FFTs.
        """
        count = n_filtered(images.shape[1], add_up)
        vectors = large_empty(self.spectrum, len(images), images.shape[1], *self.spectrum.shape[1:])
        for frames, spectra in spectra_of(images[:, :count], self.grid):
            within = self._projected(spectra[..., : vectors.shape[-2], :])
            vectors[:, :count, ..., frames] = hermitian.as_vectors(within)
        if frames.stop < vectors.shape[-1]:
            vectors[:, :count, ..., frames.stop :].zero_()
        vectors[:, :count].div_(self.scale[:, None, None])
        if count < images.shape[1]:
            vectors[:, count] = self.spectrum
            for index in range(count):
                vectors[:, count].sub_(vectors[:, index])
        return vectors

    def synthesise(self, images: Tensor, variances: Tensor) -> Tensor:
        """Undo `analyse`. What the basis misses is shared out by the variances of all sources."""

        def spectra(images: Tensor, variances: Tensor, within: Tensor, whole: Tensor) -> Tensor:
            spectra = hermitian.from_vectors(images * self.scale[:, None, None])
            if self.basis is None:
                return spectra
            masks = (variances / variances.sum(1, keepdim=True))[:, : images.shape[1]]
            beyond_masks = spectra - masks.unsqueeze(2) * within.unsqueeze(1)
            lifted = transformed(self.basis, beyond_masks)
            return masked_spectra(masks, whole).add_(lifted)

        planes = images, variances, self._within, self.unscaled
        return self.waveforms(spectra, *planes, n_sources=variances.shape[1])

    def lifted(self, vectors: Tensor) -> Tensor:
        """Turn vectors into waveforms, with nothing outside the basis or above their bins."""
        spectra = hermitian.from_vectors(vectors * self.scale[:, None, None])
        if self.basis is not None:
            spectra = transformed(self.basis, spectra)
        return synthesised(spectra, self.grid, self.length, self.valid)

    def masked(self, masks: Tensor) -> Tensor:
        """Make images from masks (batch, source, freq, frame) that sum to one."""
        planes = all_but_last(masks), self.unscaled
        return self.waveforms(masked_spectra, *planes, n_sources=masks.shape[1])

    def regridded(self, masks: Tensor, grid: Grid) -> Tensor:
        """Carry posteriors (batch, freq, source, frame) over from another grid.

        Each point is the mean of those that it covers. Frames are matched by time, and must be zero
        where they are not active.
        """
        n_frames = self.power.shape[-1]
        like: dict[str, Any] = {"dtype": masks.dtype, "device": masks.device}
        times = (torch.arange(1, n_frames + 1, **like) * self.grid.hop) - self.grid.size / 2
        frames = (times + grid.size / 2) / grid.hop - 1
        in_time = partial(interpolated, axis=-1, places=frames, reach=self.grid.size / grid.size)
        masks = piecewise(in_time, masks, axis=-3, count=count_of(masks))
        ratio = self.grid.bin_width / grid.bin_width
        bins = torch.arange(self.grid.n_bins, **like) * ratio
        in_frequency = partial(interpolated, axis=1, places=bins, reach=ratio)
        return piecewise(in_frequency, masks, axis=-1, count=count_of(masks, 1 / ratio)).add_(1e-6)

    def waveforms(self, spectra: Callable[..., Tensor], *planes: Tensor, n_sources: int) -> Tensor:
        """Invert the `spectra` of some planes (batch, source, ..., frame), as `images_from`."""
        return images_from(spectra, planes, self.grid, self.waveform, self.valid, n_sources)


def by_bins(step: Callable[..., Tensor], *planes: Any) -> Tensor:
    """Run an elementwise step on planes (..., freq, frame), a few bins at a time."""
    result: Tensor = piecewise(step, *planes, axis=-2, count=count_of(planes[0]))
    return result


def channel_power(spectrum: Tensor) -> Tensor:
    """Average the power of vectors over their channels."""
    return hermitian.powers(spectrum).mean(-3, keepdim=True)


def _strongest(spectrum: Tensor, count: int) -> Tensor:
    """Find each bin's strongest directions.

    Loud frames count for less than their power, so that a quiet source keeps its direction.
    """
    rows = spectrum.transpose(1, 2).contiguous()
    power = power_of(rows).sum(2, keepdim=True)
    return strongest_directions((rows * (power + 1e-20).rsqrt()) @ rows.mH, count)


def n_filtered(n_sources: int, add_up: bool) -> int:
    """Count the images to work on. If they `add_up`, the last is what the others leave."""
    return n_sources - (add_up and n_sources > 1)


def all_but_last(planes: Tensor) -> Tensor:
    """Leave out the last of several sources (batch, source, ...)."""
    return planes[:, : n_filtered(planes.shape[1], add_up=True)]


def masked_spectra(masks: Tensor, spectrum: Tensor) -> Tensor:
    """Apply masks (batch, source, freq, frame) to complex (batch, channel, freq, frame)."""
    # An FFT wants frequency innermost. So transpose the masks, not the many images.
    masks = masks.mT.to(spectrum.dtype, memory_format=torch.contiguous_format).mT
    return masks.unsqueeze(2) * spectrum.unsqueeze(1)


def images_from(
    spectra: Callable[..., Tensor],
    planes: Sequence[Tensor],
    grid: Grid,
    mixture: Tensor,
    valid: Tensor | None,
    n_sources: int,
) -> Tensor:
    """Invert the `spectra` of some planes. A last source that they lack is what they leave."""
    count = count_of(mixture, planes[0].shape[1] * grid.size / grid.hop)
    found = _silenced(synthesised_from(spectra, planes, grid, mixture.shape[-1], count), valid)
    if found.shape[1] == n_sources:
        return found
    images = large_empty(found, len(found), n_sources, *found.shape[2:])
    images[:, :-1], images[:, -1] = found, mixture - found.sum(1)
    return images


def synthesised(spectra: Tensor, grid: Grid, length: int, valid: Tensor | None) -> Tensor:
    """Invert spectra (batch, ..., freq, frame), and silence the batch's padding."""
    return _silenced(istft(spectra, grid, length), valid)


def _silenced(waveforms: Tensor, valid: Tensor | None) -> Tensor:
    if valid is None:
        return waveforms
    return waveforms * valid.view(-1, *[1] * (waveforms.ndim - 2), waveforms.shape[-1])
