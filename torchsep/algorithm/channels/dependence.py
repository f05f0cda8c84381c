"""Channels that are made of other channels: copies, beams, and matrixed pairs.

spectrum  complex (channel, freq, frame), aligned in time
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

N_POINTS = 4000  # onsets that unmixing is fitted to


@dataclass(frozen=True)
class DependenceLimits:
    """When a channel counts as made of others. Tuned on the flawed rigs of docs/quality.md.

    The first three are shares of a channel's power that the other channels fail to predict.
    """

    copy: float = 1e-3
    weighted_sum: float = 1e-4
    processed: float = 3e-3
    balancing: float = 0.04  # the share of the level differences that unmixing must remove
    out_of_phase: float = 0.2  # the mean squared sine of the phase differences that it must leave
    kept_skew: float = 0.8  # mixing sound channels, such as a dummy head's, keeps less of `_skews`


DEPENDENCE = DependenceLimits()


def coherences(spectrum: Tensor) -> Tensor:
    """Compute coherence matrices (freq, channel, channel), in double precision for the inverse."""
    rows = spectrum.transpose(0, 1).to(torch.cdouble)
    covariance = rows @ rows.mH
    scale = (covariance.diagonal(0, 1, 2).real + 1e-30).rsqrt()
    return covariance * scale[:, None] * scale[:, :, None]


def is_predicted(coherence: Tensor, channel: int) -> bool:
    """Say whether filters on the other channels make this one, at the median frequency."""
    inverse = torch.linalg.inv(coherence + 1e-7 * torch.eye(coherence.shape[-1]))
    return bool(inverse[:, channel, channel].real.reciprocal().median() < DEPENDENCE.processed)


def copy_among(coherence: Tensor, real_covariance: Tensor) -> int | None:
    """Find a channel that is a filtered copy of an earlier one, or a weighted sum of others."""
    alike = (1 - coherence.abs().square()).median(0).values < DEPENDENCE.copy
    if (copies := alike.triu(1).any(0)).any():
        return int(copies.nonzero()[-1])
    scale = real_covariance.diagonal().rsqrt()
    strengths, vectors = torch.linalg.eigh(real_covariance * scale * scale[:, None])
    if strengths[0] > DEPENDENCE.weighted_sum:
        return None
    return int((vectors[:, 0].abs() + 1e-3 * torch.arange(len(scale))).argmax())


def real_covariance(spectrum: Tensor) -> Tensor:
    """Average the real covariance over frequency. High up, microphones' is nearly diagonal."""
    rows = levelled_rows(spectrum).double()
    return rows @ rows.T


def levelled_rows(spectrum: Tensor) -> Tensor:
    """Give all bins of (..., channel, freq, frame) one level, and lay each channel out as reals."""
    rows = torch.view_as_real(spectrum.contiguous()).flatten(-2)
    return (rows * (rows.square().sum((-3, -1), keepdim=True) + 1e-20).rsqrt()).flatten(-2)


def onsets_of(spectrum: Tensor) -> Tensor:
    """Mark the points (..., freq, frame) where the power rises sharply, above the lowest bins."""
    power = (spectrum.real.square() + spectrum.imag.square()).sum(-3)
    onsets = power > 3 * power.roll(1, -1) + 0.1 * power.mean(-1, keepdim=True)
    onsets[..., : onsets.shape[-2] // 16, :].zero_()
    return onsets


def unmixing(spectrum: Tensor) -> np.ndarray | None:
    """Find the matrix that turns matrixed channels back into spaced microphones, if they are such.

    Spaced microphones hear an onset at about one level, and differ in phase. Their sums and
    differences differ in level. So: whiten, then rotate to where the levels agree best.
    """
    covariance = real_covariance(spectrum[:, spectrum.shape[1] // 8 :])
    strengths, vectors = np.linalg.eigh(covariance.numpy())
    if strengths[0] <= 1e-6 * strengths[-1]:
        return None
    onsets = onsets_of(spectrum)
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
            cosine, sine = math.cos(angle), math.sin(angle)
            rotation = np.array([[cosine, sine], [-sine, cosine]])
            points[pair], matrix[pair] = rotation @ points[pair], rotation @ matrix[pair]
            largest = max(largest, abs(angle))
        if largest < 0.1:
            break
    has_phases = np.square((points[1:] * points[:-1].conj()).imag).mean() > DEPENDENCE.out_of_phase
    if not has_phases or _imbalance(points) > (1 - DEPENDENCE.balancing) * min(before, whitened):
        return None
    flat, rotated = _skews(whitening, spectrum, onsets), _skews(matrix, spectrum, onsets)
    kept_skew = np.abs(rotated).sum() / (np.abs(flat).sum() + 1e-20)
    signs = np.where(rotated[0] < 0, -1, 1)
    return signs[:, None] * matrix if kept_skew > DEPENDENCE.kept_skew else None


def _skews(matrix: np.ndarray, spectrum: Tensor, chosen: Tensor) -> np.ndarray:
    """Measure the skew of the correlation of each pair of mixed channels.

    Plain TDOAs give peaks of one sign; a sum against a difference gives as many of the other.
    """
    mixed = torch.from_numpy(matrix).to(spectrum) @ spectrum.transpose(0, 1)
    rows = mixed.sgn() * chosen[:, None]
    correlations = torch.fft.irfft((rows @ rows.mH).triu(1), 4 * len(rows), 0)
    return correlations.pow(3).sum(0).numpy()


def _unit(points: np.ndarray) -> np.ndarray:
    return points / np.sqrt(np.square(np.abs(points)).mean(0) + 1e-30)


def _imbalance(points: np.ndarray) -> float:
    return float(np.square(np.square(np.abs(points)) - 1).mean())


def _balancing_angle(first: np.ndarray, second: np.ndarray) -> float:
    """Find the rotation of a pair of channels that makes their levels agree best.

    It turns (difference, product) twice as far, so it aims at their narrowest axis.
    """
    difference, product = np.abs(first) ** 2 - np.abs(second) ** 2, 2 * (first * second.conj()).real
    return math.atan2(-2 * difference @ product, product @ product - difference @ difference) / 4
