"""Channels that are made of other channels: copies, beams, and matrixed pairs.

spectrum  complex (channel, freq, frame), aligned in time
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

# The share of a channel that the others fail to predict, below which it adds nothing.
UNPREDICTED = 1e-3
N_POINTS = 4000
# Unmixing must remove this share of the level differences between channels.
LEAST_BALANCING = 0.04
# Mixing sound channels, such as a dummy head's, keeps less than this of their skew.
LEAST_SKEW = 0.8


def coherences(spectrum: Tensor) -> Tensor:
    """(freq, channel, channel), in double precision for the inverse."""
    rows = spectrum.transpose(0, 1).to(torch.cdouble)
    covariance = rows @ rows.mH
    scale = (covariance.diagonal(0, 1, 2).real + 1e-30).rsqrt()
    return covariance * scale[:, None] * scale[:, :, None]


def unpredicted(coherence: Tensor) -> Tensor:
    """Of each channel, by filters on the others: the median over frequency."""
    inverse = torch.linalg.inv(coherence + 1e-7 * torch.eye(coherence.shape[-1]))
    return inverse.diagonal(0, 1, 2).real.reciprocal().median(0).values


def copy_among(coherence: Tensor, real_covariance: Tensor) -> int | None:
    """A channel that is a filtered copy of an earlier one, or a weighted sum of others."""
    alike = (1 - coherence.abs().square()).median(0).values < UNPREDICTED
    if (copies := alike.triu(1).any(0)).any():
        return int(copies.nonzero()[-1])
    scale = real_covariance.diagonal().rsqrt()
    strengths, vectors = torch.linalg.eigh(real_covariance * scale * scale[:, None])
    if strengths[0] > UNPREDICTED / 10:
        return None
    return int((vectors[:, 0].abs() + 1e-3 * torch.arange(len(scale))).argmax())


def real_covariance(spectrum: Tensor) -> Tensor:
    """With every frequency weighted alike. High up, that of real microphones is nearly diagonal."""
    rows = torch.view_as_real(spectrum.contiguous()).flatten(2)
    rows = (rows * (rows.square().sum((0, 2), keepdim=True) + 1e-20).rsqrt()).flatten(1).double()
    return rows @ rows.T


def unmixing(spectrum: Tensor) -> np.ndarray | None:
    """The matrix that turns matrixed channels back into spaced microphones, if they are such.

    Spaced microphones hear an onset at about one level, and differ in phase. Their sums and
    differences differ in level. So: whiten, then rotate to where the levels agree best.
    """
    covariance = real_covariance(spectrum[:, spectrum.shape[1] // 8 :])
    strengths, vectors = np.linalg.eigh(covariance.numpy())
    if strengths[0] <= 1e-6 * strengths[-1]:
        return None
    power = (spectrum.real.square() + spectrum.imag.square()).sum(0)
    onsets = power > 3 * power.roll(1, -1) + 0.1 * power.mean(-1, keepdim=True)
    onsets[: len(onsets) // 16] = False
    chosen = onsets.flatten().nonzero()[:, 0]
    if len(chosen) < N_POINTS // 8:
        return None
    points = spectrum.flatten(1)[:, chosen[:: max(1, len(chosen) // N_POINTS)]].numpy()
    gains = np.diag(covariance.numpy()) ** -0.5
    before = _imbalance(_unit(gains[:, None] * points))
    whitening = (vectors / np.sqrt(strengths)) @ vectors.T
    matrix = whitening.copy()
    points = _unit(matrix @ points)
    whitened = _imbalance(points)
    for _ in range(1 if len(matrix) == 2 else 6):
        largest = 0.0
        for pair in map(list, itertools.combinations(range(len(matrix)), 2)):
            angle = _balancing_angle(*points[pair])
            turn = np.array(
                [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]
            )
            points[pair], matrix[pair] = turn @ points[pair], turn @ matrix[pair]
            largest = max(largest, abs(angle))
        if largest < 0.1:
            break
    has_phases = np.square((points[1:] * points[:-1].conj()).imag).mean() > 0.2
    if not has_phases or _imbalance(points) > (1 - LEAST_BALANCING) * min(before, whitened):
        return None
    flat, rotated = (_skews(one, spectrum, onsets) for one in (whitening, matrix))
    kept_skew = np.abs(rotated).sum() / (np.abs(flat).sum() + 1e-20)
    signs = np.where(rotated[0] < 0, -1, 1)
    return signs[:, None] * matrix if kept_skew > LEAST_SKEW else None


def _skews(matrix: np.ndarray, spectrum: Tensor, chosen: Tensor) -> np.ndarray:
    """Of the correlation of each pair of mixed channels. Plain delays give peaks of one sign; a
    sum against a difference gives as many of the other."""
    rows = (torch.from_numpy(matrix).to(spectrum) @ spectrum.transpose(0, 1)).sgn() * chosen[
        :, None
    ]
    correlations = torch.fft.irfft((rows @ rows.mH).triu(1), 4 * len(rows), 0)
    return correlations.pow(3).sum(0).numpy()


def _unit(points: np.ndarray) -> np.ndarray:
    return points / np.sqrt(np.square(np.abs(points)).mean(0) + 1e-30)


def _imbalance(points: np.ndarray) -> float:
    return float(np.square(np.square(np.abs(points)) - 1).mean())


def _balancing_angle(first: np.ndarray, second: np.ndarray) -> float:
    """Turning a pair turns (difference, product) twice as far; aim at their narrowest axis."""
    difference, product = np.abs(first) ** 2 - np.abs(second) ** 2, 2 * (first * second.conj()).real
    return math.atan2(-2 * difference @ product, product @ product - difference @ difference) / 4
