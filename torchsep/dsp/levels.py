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


def peak_of(audio: Tensor) -> Tensor:
    """Find the largest magnitude, with no temporary. It is above zero, so that it can divide."""
    return torch.maximum(audio.amax(), -audio.amin()).clamp_min(1e-30)


def quantile_where(is_counted: Tensor, values: Tensor, share: float) -> Tensor:
    """Find a quantile (..., 1) of the values that count, or zero if none does.

    Torch's own quantiles make float64, which MPS lacks.
    """
    ranked = torch.where(is_counted, values, math.inf).sort(-1).values
    rank = (share * is_counted.sum(-1, keepdim=True)).long()
    return ranked.gather(-1, rank.expand(*ranked.shape[:-1], 1)).nan_to_num(posinf=0)


def evenly_chosen(is_counted: Tensor, count: int) -> Tensor:
    """Choose places (..., count) evenly among those that count. If they are few, they repeat."""
    totals = is_counted.cumsum(-1).contiguous()
    odd = torch.arange(1, 2 * count, 2, device=totals.device)
    places = torch.searchsorted(totals, odd * totals[..., -1:] // (2 * count), right=True)
    return places.clamp_max_(totals.shape[-1] - 1)


def noise_floor(power: Tensor, share: float) -> Tensor:
    """Estimate the steady noise (..., 1) as a low quantile of what is not digital silence."""
    return quantile_where(power > 0, power, share)


def speech_presence(power: Tensor, noise: Tensor) -> Tensor:
    """Estimate the probability that each point holds more than that noise."""
    return (power / (power + noise)).square()


def mel_filters(hertz: Tensor, lowest: float, highest: float, n_bands: int) -> Tensor:
    """Make triangles (band, freq) whose centres are evenly spaced in mels, from one to another."""
    first, last = math.log1p(lowest / 700), math.log1p(highest / 700)
    places = ((hertz / 700).log1p() - first) * ((n_bands - 1) / (last - first))
    centres = torch.arange(n_bands, device=hertz.device)[:, None]
    return (1 - (places - centres).abs()).clamp_min(0)
