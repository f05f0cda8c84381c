"""Weighted prediction error: take away what a spectrum's earlier frames predict of it.

After Nakatani, Yoshioka and others, "Speech dereverberation based on variance-normalized delayed
linear prediction" (2010).

    spectrum  complex (..., freq, channel, frame)
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

LOADING = 1e-5
FLOOR = 1e-4  # of a bin's mean power


def history(spectrum: Tensor, n_taps: int, delay: int, stride: int = 1) -> Tensor:
    """Stack the earlier frames (..., freq, channel * tap, frame), at every `stride`-th frame."""
    padded = pad(spectrum, (delay + n_taps - 1, -delay))
    return padded.unfold(-1, spectrum.shape[-1], 1)[..., ::stride].flatten(-3, -2)


def power_of(spectrum: Tensor) -> Tensor:
    """Average the power over channels, as (..., freq, 1, frame)."""
    parts = torch.view_as_real(spectrum).square().sum(-3, keepdim=True)
    return (parts[..., 0] + parts[..., 1]) / spectrum.shape[-2]


def weighted_adjoint(spectrum: Tensor, weights: Tensor) -> Tensor:
    """Form (spectrum * weights)^H. Scaling real pairs conjugates too, in one quick pass."""
    signed = torch.stack([weights, -weights], -1)
    return torch.view_as_complex(torch.view_as_real(spectrum) * signed).mT


def predictor(
    past: Tensor, present: Tensor, weights: Tensor | None = None, loading: Tensor | float = LOADING
) -> Tensor:
    """Solve for the filter (..., freq, channel, channel * tap) of least weighted error."""
    weighted = past.mH if weights is None else weighted_adjoint(past, weights)
    covariance = past @ weighted
    diagonal = covariance.diagonal(0, -2, -1)
    diagonal += loading * diagonal.detach().real.mean(-1, keepdim=True) + 1e-20
    return torch.linalg.solve_ex(covariance, present @ weighted, left=False)[0]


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
    past, present = history(spectrum, n_taps, delay, stride), spectrum[..., ::stride].contiguous()
    power = power_of(present.detach())
    sounding = power.sign()
    count = sounding.sum(-1, keepdim=True).clamp_min(1)
    least = floor * power.sum(-1, keepdim=True) / count + 1e-20
    for left in range(n_iterations, 0, -1):
        filters = predictor(past, present, sounding / (power + least), loading)
        if left > 1:
            power = power_of((present - filters @ past).detach())
    return spectrum - filters @ (past if stride == 1 else history(spectrum, n_taps, delay))
