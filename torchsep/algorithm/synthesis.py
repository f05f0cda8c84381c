"""From the sources' spectra back to waveform images."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsep.dsp.stft import Grid, istft, synthesised_from
from torchsep.runtime.pieces import count_of, large_empty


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
