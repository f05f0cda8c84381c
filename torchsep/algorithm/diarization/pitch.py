"""Find the pitch of frames of speech, and how voiced they are, from their spectral ripple."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.algorithm.diarization.points import WINDOW
from torchsep.ops.stft import Grid

PITCHES = 65.0, 380.0  # Hz
N_HARMONIC_BINS = round(1500.0 * WINDOW)
VOICED = 0.48  # the least share of a frame's spectral ripple that its pitch explains
UNVOICED = 0.36  # what chance explains of noise's


def pitches_of(spectrum: Tensor, grid: Grid) -> Tensor:
    """Find the pitch of (frame, freq) in octaves, or NaN."""
    shares, lags = _periodicity(spectrum[:, :N_HARMONIC_BINS].abs(), grid)
    return (grid.sample_rate / lags.cpu()).log2().where(shares.cpu() > VOICED, torch.nan)


def voicing_of(magnitudes: Tensor, grid: Grid) -> Tensor:
    """Judge from 0 to 1 how voiced each of (frame, harmonic bin) is. A knock is not."""
    shares, _ = _periodicity(magnitudes, grid)
    return ((shares - UNVOICED) / (VOICED - UNVOICED) / 2).clamp(0, 1)


def _periodicity(magnitudes: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Find the share of the ripple of (frame, freq) that one period explains, and that period."""
    compressed = magnitudes**0.66
    ripple = compressed - avg_pool1d(compressed, 21, 1, 10, count_include_pad=False)
    correlations = torch.fft.irfft(ripple, grid.size) * grid.size / 2
    first, last = (round(grid.sample_rate / hertz) for hertz in PITCHES[::-1])
    heights, lags = correlations[:, first:last].max(-1)
    return heights / (ripple.abs().sum(-1) + 1e-20), lags + first
