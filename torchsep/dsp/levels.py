"""Powers, noise floors and the presence of speech."""

import math

import torch
from torch import Tensor

# Levels are measured, and directions found, below this frequency, whatever the sample rate.
SPEECH_BAND = 8000.0


def power_of(spectrum: Tensor) -> Tensor:
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)


def mean_power_of(spectrum: Tensor) -> Tensor:
    """Average the power over channels, as (..., freq, 1, frame)."""
    parts = torch.view_as_real(spectrum).square().sum(-3, keepdim=True)
    return (parts[..., 0] + parts[..., 1]) / spectrum.shape[-2]


def quantile_where(is_counted: Tensor, values: Tensor, share: float) -> Tensor:
    """Find a quantile (..., 1) of the values that count, or zero if none does."""
    ranked = torch.where(is_counted, values, math.inf).sort(-1).values
    rank = (share * is_counted.sum(-1, keepdim=True)).long()
    return ranked.gather(-1, rank.expand(*ranked.shape[:-1], 1)).nan_to_num(posinf=0)
