"""Weighted prediction error: take away what a spectrum's earlier frames predict of it.

After Nakatani, Yoshioka and others, "Speech dereverberation based on variance-normalized delayed
linear prediction" (2010).

    spectrum  complex (..., freq, channel, frame)
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import hermitian
from torchsep.dsp.levels import mean_power_of
from torchsep.dsp.linalg import right_divided
from torchsep.runtime.memory import rows_at_once

LOADING = 1e-5
# Hz. Above the first, rooms ring for less long. Above the second, little is left to remove.
SHORTER_ABOVE, NONE_ABOVE = 4000.0, 10000.0
LATE_SHARE, LEAST_EARLY = 0.3, 0.1  # of an earlier frame's power, and of a frame's own


class Prediction(NamedTuple):
    """How the filter of some bins is fitted. Digital silence counts in no fit."""

    n_taps: int
    delay: int  # frames
    n_iterations: int = 1
    stride: int = 1  # between the frames that are fitted
    floor: float = 1e-4  # under the weights, as a share of a bin's mean power
    loading: Tensor | float = LOADING
    thinning: int = 1  # a further stride, in the iterations that only find the weights
    subtracts: bool = False  # spectral subtraction finds the first weights


Bands = Sequence[tuple[slice, Prediction]]  # bins in order, from the lowest


def filters_of(spectrum: Tensor, bands: Bands) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield a few bins at a time, with their `delayed` frames and their filters."""
    for bins, how in bands:
        if how.n_taps and (band := spectrum[..., bins, :, :]).numel():
            size = rows_at_once(spectrum.device, 2 * how.n_taps * spectrum[..., 0, :, :].numel())
            for some in map(Tensor.contiguous, band.split(max(2, size), -3)):
                earlier = delayed(some, how.n_taps, how.delay)
                yield some, earlier, _fitted(some, earlier, how)


def dereverberated(spectrum: Tensor, bands: Bands) -> Tensor:
    """Run WPE on a copy, which gradients can pass through. Bins above the bands stay."""
    fitted = filters_of(spectrum, bands)
    parts = [some - filters @ earlier.flatten(-3, -2) for some, earlier, filters in fitted]
    return torch.cat([*parts, spectrum[..., sum(part.shape[-3] for part in parts) :, :, :]], -3)


def dereverberate_(spectrum: Tensor, bands: Bands) -> None:
    """Run WPE in place on a contiguous (freq, channel, frame), which may be very large."""
    for some, earlier, filters in filters_of(spectrum, bands):
        if some.shape[1] <= 2:  # so few rows make a product for each tap slow
            some.baddbmm_(filters, earlier.flatten(1, 2), alpha=-1)
            continue
        # Each tap's frames are a view, so they need no copy.
        by_tap = filters.unflatten(-1, earlier.shape[1:3]).movedim(-1, 0).contiguous()
        for tap, frames in zip(by_tap, earlier.unbind(2), strict=True):
            some.baddbmm_(tap, frames, alpha=-1)


def _fitted(spectrum: Tensor, earlier: Tensor, how: Prediction) -> Tensor:
    past = earlier[..., :: how.stride].flatten(-3, -2)
    present = spectrum[..., :: how.stride].contiguous()
    heard = mean_power_of(present.detach())
    power = _early_power(spectrum, how) if how.subtracts else heard
    if how.n_iterations > 1:
        few_past, few_present = (x[..., :: how.thinning].contiguous() for x in (past, present))
    for _ in range(how.n_iterations - 1):
        weights = weights_of(power, heard, how.floor)[..., :: how.thinning]
        filters = predictor(few_past, few_present, weights, how.loading)
        power = mean_power_of((present - filters @ past).detach())
    return predictor(past, present, weights_of(power, heard, how.floor), how.loading)


def delayed(spectrum: Tensor, n_taps: int, delay: int) -> Tensor:
    """View the earlier frames of each, as (..., freq, channel, tap, frame)."""
    return pad(spectrum, (delay + n_taps - 1, -delay)).unfold(-1, spectrum.shape[-1], 1)


def weighted_adjoint(spectrum: Tensor, weights: Tensor) -> Tensor:
    """Form (spectrum * weights)^H. Scaling real pairs conjugates too, in one quick pass."""
    signed = torch.view_as_real(torch.complex(weights, -weights))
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


def _early_power(spectrum: Tensor, how: Prediction) -> Tensor:
    """Estimate the early sound's power in the frames that are fitted, by spectral subtraction.

    It weighs the frames as well as an iteration of WPE does, and needs no filter.
    """
    power = mean_power_of(spectrum.detach())
    now, before = (x[..., :: how.stride] for x in (power, pad(power, (how.delay, -how.delay))))
    return torch.maximum(now.sub(before, alpha=LATE_SHARE), LEAST_EARLY * now)


def weights_of(power: Tensor, heard: Tensor, floor: float) -> Tensor:
    """Weigh each frame by the inverse of its `power`. `heard` is that before any filtering."""
    sounding = heard.sign()
    count = sounding.sum(-1, keepdim=True).clamp_min(1)
    return sounding / (power + (floor * heard.sum(-1, keepdim=True) / count + 1e-20))
