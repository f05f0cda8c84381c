"""Weighted prediction error: take away what a spectrum's earlier frames predict of it.

After Nakatani, Yoshioka and others, "Speech dereverberation based on variance-normalized delayed
linear prediction" (2010).

    spectrum  complex (..., freq, channel, frame)
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import hermitian
from torchsep.dsp.levels import mean_power_of
from torchsep.dsp.linalg import right_divided

LOADING = 1e-5
FLOOR = 1e-4  # of a bin's mean power
LATE_SHARE, LEAST_EARLY = 0.3, 0.1  # of an earlier frame's power, and of a frame's own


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


def dereverberated(
    spectrum: Tensor,
    n_taps: int,
    delay: int,
    n_iterations: int,
    stride: int = 1,
    floor: float = FLOOR,
    loading: Tensor | float = LOADING,
) -> Tensor:
    """Run WPE. The filter is fitted on every `stride`-th frame, and not on digital silence."""
    earlier = delayed(spectrum, n_taps, delay)
    filters = fitted(spectrum, earlier, n_iterations, stride, floor, loading)
    return spectrum - filters @ earlier.flatten(-3, -2)


def fitted(
    spectrum: Tensor,
    earlier: Tensor,
    n_iterations: int,
    stride: int,
    floor: float,
    loading: Tensor | float = LOADING,
    thinning: int = 1,
    first_power: Tensor | None = None,
) -> Tensor:
    """Fit WPE's filter to a spectrum and its `delayed` frames.

    The iterations before the last only find the weights, so they take a `thinning` of the frames.
    The first is weighted by the `first_power` of the fitted frames, or else by their own.
    """
    past, present = earlier[..., ::stride].flatten(-3, -2), spectrum[..., ::stride].contiguous()
    heard = mean_power_of(present.detach())
    power = heard if first_power is None else first_power
    few = [frames[..., ::thinning].contiguous() for frames in (past, present) if n_iterations > 1]
    for _ in range(n_iterations - 1):
        weights = weights_of(power, heard, floor)[..., ::thinning]
        power = mean_power_of(
            (present - predictor(few[0], few[1], weights, loading) @ past).detach()
        )
    return predictor(past, present, weights_of(power, heard, floor), loading)


def subtract_echoes(spectrum: Tensor, earlier: Tensor, filters: Tensor) -> None:
    """Take from (freq, channel, frame), in place, what filters predict of its `delayed` frames."""
    if spectrum.shape[1] <= 2:  # so few rows make a product for each tap slow
        spectrum.baddbmm_(filters, earlier.flatten(1, 2), alpha=-1)
        return
    # Each tap's frames are a view, so they need no copy.
    by_tap = filters.unflatten(-1, earlier.shape[1:3]).movedim(-1, 0).contiguous()
    for tap, frames in zip(by_tap, earlier.unbind(2), strict=True):
        spectrum.baddbmm_(tap, frames, alpha=-1)


def early_power(spectrum: Tensor, delay: int, stride: int) -> Tensor:
    """Estimate the early sound's power in every `stride`-th frame, by spectral subtraction.

    It weighs the frames as well as an iteration of WPE does, and needs no filter.
    """
    power = mean_power_of(spectrum.detach())
    now, before = power[..., ::stride], pad(power, (delay, -delay))[..., ::stride]
    return torch.maximum(now.sub(before, alpha=LATE_SHARE), LEAST_EARLY * now)


def weights_of(power: Tensor, heard: Tensor, floor: float) -> Tensor:
    """Weigh each frame by the inverse of its `power`. `heard` is that before any filtering."""
    sounding = heard.sign()
    count = sounding.sum(-1, keepdim=True).clamp_min(1)
    return sounding / (power + (floor * heard.sum(-1, keepdim=True) / count + 1e-20))
