"""Compare places by their time differences of arrival (TDOA), where microphones lie far apart.

There, someone who leans changes every phase, and so their spatial embedding. But their delays move
by under a millisecond, and those of the next seat by several. Lags count in units of one over the
bandwidth, which is 0.17 ms at 16 kHz and above. `sums` are as in `embeddings`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.algorithm.diarization.embeddings import unpacked
from torchsep.dsp.linalg import cosines_of


@dataclass(frozen=True)
class DelayLimits:
    """Tuned on the scattered devices of the tuning seeds of docs/diarization.md."""

    sharpness: int = 4  # the power of a cross-correlation, which sets its peak above the echoes
    slack: float = 5.0  # lags, by which a speaker's peak may move
    far: float = 7.0  # lags, which no one device spans


DELAYS = DelayLimits()


def delay_similarities(sums: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Give the cosine similarities (place, other), and from 0 to 1 how wide the array is."""
    matrices, n_bins = unpacked(sums), sums.shape[1]
    levels = matrices.diagonal(0, -2, -1).real.clamp_min(1e-20).sqrt()
    first, second = torch.triu_indices(levels.shape[-1], levels.shape[-1], 1)
    coherences = matrices[..., first, second] / (levels[..., first] * levels[..., second])
    peaks = torch.fft.fft(coherences.mT / n_bins, 2 * n_bins).abs() ** DELAYS.sharpness
    lags = torch.fft.fftfreq(2 * n_bins) * n_bins
    is_far = lags[peaks.argmax(-1)].abs() > DELAYS.far
    width = (2 * sizes @ is_far.float().mean(-1) / sizes.sum()).clamp_max(1)
    peaks = normalize(peaks - peaks.mean(-1, keepdim=True), dim=-1, eps=1e-20)
    nearness = torch.fft.rfft((-0.5 * (lags / DELAYS.slack).square()).exp()).real
    products = torch.fft.irfft(torch.fft.rfft(peaks) * nearness).flatten(1) @ peaks.flatten(1).T
    return cosines_of(products), width
