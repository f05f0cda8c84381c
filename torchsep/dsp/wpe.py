"""Weighted prediction error: take away what a spectrum's earlier frames predict of it.

After Nakatani, Yoshioka and others, "Speech dereverberation based on variance-normalized delayed
linear prediction" (2010).

    spectrum  complex (..., freq, channel, frame)
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import hermitian
from torchsep.dsp.levels import mean_power_of
from torchsep.dsp.linalg import right_divided
from torchsep.runtime.cores import spread
from torchsep.runtime.memory import rows_at_once

LOADING = 1e-5
# Hz. Above the first, rooms ring for less long. Above the second, little is left to remove.
SHORTER_ABOVE, NONE_ABOVE = 4000.0, 10000.0
LATE_SHARE, LEAST_EARLY = 0.3, 0.1  # of an earlier frame's power, and of a frame's own


class Ragged(NamedTuple):
    """What each item of a batch fits, as it would alone. The batch follows the frequency."""

    taps: Tensor  # (batch, 1, tap, 1): one for those that it has
    frames: Tensor  # (batch, 1, fitted): their indices, and then -1


class Prediction(NamedTuple):
    """How the filter of some bins is fitted. Digital silence counts in no fit."""

    n_taps: int
    delay: int  # frames
    n_iterations: int = 1
    stride: int = 1  # between the frames that are fitted
    floor: float = 1e-4  # under the weights, as a share of a bin's mean power
    loading: Tensor | float = LOADING
    rough_taps: int = 0  # the nearest so many, or all, in the iterations that only find the weights
    subtracts: bool = False  # spectral subtraction finds the first weights
    ragged: Ragged | None = None  # it replaces the stride


Bands = Sequence[tuple[slice, Prediction]]  # bins in order, from the lowest


def _pieces(
    spectrum: Tensor, bands: Bands, axis: int
) -> Iterator[tuple[Tensor, Prediction | None]]:
    """Yield all bins, a few at a time. Those that stay as they are have no prediction."""
    n_bins = spectrum.shape[axis]
    sizes = [len(range(n_bins)[bins]) for bins, _ in bands]
    *below, above = spectrum.split([*sizes, n_bins - sum(sizes)], axis)
    for band, (_, how) in zip(below, bands, strict=True):
        if how.n_taps and band.numel():
            size = rows_at_once(spectrum.device, 2 * how.n_taps * spectrum.numel() // n_bins)
            yield from ((some.contiguous(), how) for some in band.split(max(2, size), axis))
        else:
            yield band, None
    yield above, None


def dereverberated(spectrum: Tensor, bands: Bands) -> Tensor:
    """Run WPE on a copy. Gradients pass through the last fit. Bins above the bands stay."""
    parts = []
    for some, how in _pieces(spectrum, bands, -3):
        if how:
            earlier = delayed(some, how.n_taps, how.delay)
            some = some - _fitted(some, earlier, how) @ earlier.flatten(-3, -2)
        parts.append(some)
    return torch.cat(parts, -3)


def dereverberated_(spectrum: Tensor, bands: Bands) -> Tensor:
    """Run WPE on a contiguous (freq, batch, channel, frame), which may be very large.

    It works in place unless gradients are wanted. For those, the filters are constants.
    """

    def without_echoes(some: Tensor, how: Prediction | None) -> Tensor:
        if how:
            past = _late(some, how.n_taps, how.delay)
            earlier = past.detach().unfold(-1, some.shape[-1], 1)
            filters = _fitted(some.detach(), earlier, how).flatten(0, 1)
            some = some.clone() if some.requires_grad else some
            _subtract(some.flatten(0, 1), filters, past.flatten(0, 1))
        return some

    works = [partial(without_echoes, *piece) for piece in _pieces(spectrum, bands, 0)]
    parts = list(spread(works, spectrum.device, len(works) - 1))
    return torch.cat(parts) if spectrum.requires_grad else spectrum


def _subtract(spectrum: Tensor, filters: Tensor, past: Tensor) -> None:
    n_channels, n_frames = spectrum.shape[1:]
    if n_channels <= 2:  # so few rows make a product for each tap slow
        spectrum.baddbmm_(filters, past.unfold(-1, n_frames, 1).flatten(1, 2), alpha=-1)
        return
    # Each tap's frames are a view, so they need no copy.
    by_tap = filters.unflatten(-1, (n_channels, -1)).movedim(-1, 0).contiguous()
    for first, tap in enumerate(by_tap):
        spectrum.baddbmm_(tap, past[..., first : first + n_frames], alpha=-1)


def _fitted(spectrum: Tensor, earlier: Tensor, how: Prediction) -> Tensor:
    taps, frames = how.ragged or (None, how.stride)
    past, present = _every(earlier, frames, 2), _every(spectrum, frames)
    past = past if taps is None else past * taps
    heard = mean_power_of(present.detach())
    heard = heard if isinstance(frames, int) else heard * (frames >= 0)
    power = _every(_early_power(spectrum, how.delay), frames) if how.subtracts else heard

    def fit(rows: Tensor, power: Tensor, first: int) -> Tensor:
        loading = how.loading  # it is a share of the mean of all taps
        if taps is not None:
            loading = loading / taps[:, 0, first:].mean(1).clamp_min(1e-3)
        return predictor(rows, present, weights_of(power, heard, how.floor), loading)

    if how.n_iterations > 1:
        near = past[..., -how.rough_taps :, :].flatten(-3, -2)
    for _ in range(how.n_iterations - 1):
        power = mean_power_of((present - fit(near, power, -how.rough_taps) @ near).detach())
    return fit(past.flatten(-3, -2), power, 0)


def _every(values: Tensor, frames: int | Tensor, n_rows: int = 1) -> Tensor:
    """Pick frames by a stride, or each item's own. `n_rows` axes lie between it and the frames."""
    if isinstance(frames, int):
        return values[..., ::frames].contiguous()
    places = frames.clamp_min(0).view(len(frames), *[1] * n_rows, -1)
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def _late(spectrum: Tensor, n_taps: int, delay: int) -> Tensor:
    return pad(spectrum, (delay + n_taps - 1, -delay))


def delayed(spectrum: Tensor, n_taps: int, delay: int) -> Tensor:
    """View the earlier frames of each, as (..., freq, channel, tap, frame)."""
    return _late(spectrum, n_taps, delay).unfold(-1, spectrum.shape[-1], 1)


def weighted_adjoint(spectrum: Tensor, weights: Tensor) -> Tensor:
    """Form (spectrum * weights)^H. Scaling real pairs conjugates too, in one quick pass."""
    signed = torch.view_as_real(weights * (1 - 1j))
    return torch.view_as_complex(torch.view_as_real(spectrum) * signed).mT


def predictor(
    past: Tensor, present: Tensor, weights: Tensor | None = None, loading: Tensor | float = LOADING
) -> Tensor:
    """Solve for the filter (..., freq, channel, channel * tap) of least weighted error."""
    return solved(*correlations(past, present, weights), loading)


def correlations(past: Tensor, present: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Sum the past's covariance, and the present's correlation with it."""
    if weights is None:
        return past @ past.mH, present @ past.mH
    covariance = hermitian.unpack(hermitian.packed_covariance(past, weights), (-2, -1))
    return covariance, (past @ weighted_adjoint(present, weights)).mH.resolve_conj()


def solved(covariance: Tensor, correlation: Tensor, loading: Tensor | float = LOADING) -> Tensor:
    """Solve for the filter. The covariance is loaded in place."""
    diagonal = covariance.diagonal(0, -2, -1)
    diagonal += loading * diagonal.detach().real.mean(-1, keepdim=True) + 1e-20
    return right_divided(correlation, covariance)


def _early_power(spectrum: Tensor, delay: int) -> Tensor:
    """Estimate the early sound's power by spectral subtraction.

    It weighs the frames as well as an iteration of WPE does, and needs no filter.
    """
    power = mean_power_of(spectrum.detach())
    late = pad(power, (delay, -delay))
    return torch.maximum(power.sub(late, alpha=LATE_SHARE), LEAST_EARLY * power)


def weights_of(power: Tensor, heard: Tensor, floor: float) -> Tensor:
    """Weigh each frame by the inverse of its `power`. `heard` is that before any filtering."""
    sounding = heard.sign()
    count = sounding.sum(-1, keepdim=True).clamp_min(1)
    return sounding / (power + (floor * heard.sum(-1, keepdim=True) / count + 1e-20))
