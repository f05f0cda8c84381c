"""Find which tracks hear each other, and how late each is, from the harmonics that they share.

Levels would not do: two people on a call may say the same words in the same rhythm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsep.dsp.levels import power_of
from torchsep.dsp.stft import Grid, irfft

LARGEST_LAG = 90.0  # seconds
HARMONIC_BINS = slice(6, 102)  # about 100 to 1600 Hz, at any rate
HARMONIC_BYTES = (HARMONIC_BINS.stop - HARMONIC_BINS.start) // 16  # a bit for each pair
DEPENDENT = 1.8  # neighbouring frames and bins that count as one independent value


@dataclass(frozen=True)
class LagLimits:
    """Heights are in standard deviations of chance. Tuned as `levels.LEVELS` was."""

    at_zero: float = 5.0  # the height that links two tracks which are in time
    elsewhere: float = 8.0  # and two that are not, since chance has many lags to try
    rival: float = 0.7  # of the highest peak; of those above it, the nearest to zero is taken
    harmless: float = 0.02  # seconds; sound takes about as long to cross a room


LAGS = LagLimits()


class Peaks(NamedTuple):
    """Of one stretch, each (track, other)."""

    heights: Tensor  # zero where the two share nothing
    lags: Tensor  # in seconds, of the track behind the other


def harmonics_of(spectrum: Tensor) -> np.ndarray:
    """Mark the pairs of bins that stand above those around them, as bits (track, byte, frame)."""
    levels = (avg_pool2d(power_of(spectrum[:, HARMONIC_BINS]), (2, 1)) + 1e-30).log()
    around = avg_pool2d(levels, (5, 1), 1, (2, 0), count_include_pad=False)
    return np.packbits((levels > around).cpu().numpy(), 1)


def _correlations(harmonics: np.ndarray, is_sounding: Tensor, grid: Grid) -> Tensor:
    """Correlate the harmonics' changes as (track, other, lag), in standard deviations of chance."""
    marks = torch.from_numpy(np.unpackbits(harmonics, 1)).float()
    is_inner = is_sounding[:, None, 2:] & is_sounding[:, None, :-2]
    changes = (marks[..., 2:] - marks[..., :-2]) * is_inner  # which a hum does not have
    reach = min(marks.shape[-1] // 2, round(LARGEST_LAG * grid.sample_rate / grid.hop))
    size = 1 << (marks.shape[-1] + reach).bit_length()

    def correlated(values: Tensor) -> Tensor:
        spectra = torch.fft.rfft(values, size).permute(2, 0, 1).contiguous()
        circular = irfft((spectra @ spectra.mH).permute(1, 2, 0), size)
        return circular.roll(reach, -1)[..., : 2 * reach + 1]

    variances = DEPENDENT * correlated(changes.square().sum(1, keepdim=True)) / marks.shape[1]
    return correlated(changes) * variances.clamp_min(100).rsqrt()


def peaks_of(harmonics: np.ndarray, is_sounding: Tensor, grid: Grid) -> Peaks:
    """Compare each pair of tracks, in the (track, frame) that are not digital silence."""
    if harmonics.shape[-1] < 3:
        return Peaks(*torch.zeros(2, len(harmonics), len(harmonics)))
    correlations = _correlations(harmonics, is_sounding, grid)
    frames = torch.arange(correlations.shape[-1]) - correlations.shape[-1] // 2
    before, after = correlations.roll(1, -1), correlations.roll(-1, -1)
    least = torch.where(frames.abs() <= 1, LAGS.at_zero, LAGS.elsewhere)
    is_peak = correlations >= torch.maximum(torch.maximum(before, after), least)
    is_peak &= correlations >= LAGS.rival * correlations.amax(-1, keepdim=True)
    best = torch.where(is_peak, frames.abs(), len(frames)).argmin(-1, keepdim=True)
    low, top, high = (each.gather(-1, best)[..., 0] for each in (before, correlations, after))
    between = 0.5 * (low - high) / (low - 2 * top + high).clamp_max(-1e-9)
    lags = (frames[best[..., 0]] + between.clamp(-0.5, 0.5)) * grid.hop / grid.sample_rate
    return Peaks((top * is_peak.any(-1)).fill_diagonal_(0), lags)


def offsets_and_links(stretches: Sequence[Peaks]) -> tuple[np.ndarray, Tensor]:
    """Find each track's STO (stretch, track) in seconds, and which (track, other) share a room.

    The tracks are joined along their strongest links, since two may hear a third and not each
    other. In each room, the clock that most tracks keep is the reference.
    """
    heights, lags = (torch.stack(each).numpy() for each in zip(*stretches, strict=True))
    ties, offsets = heights.sum(0), np.zeros(heights.shape[:2])
    ties[ties < LAGS.at_zero * len(heights) ** 0.5] = 0  # many stretches are many chances
    left, is_linked = list(range(len(ties))), np.zeros(ties.shape, bool)
    while left:
        room = [left.pop(0)]
        while left and (among := ties[np.ix_(left, room)]).any():
            row, column = np.unravel_index(among.argmax(), among.shape)
            track, known = left.pop(row), room[column]
            lag = _filled(lags[:, track, known], heights[:, track, known] > 0)
            offsets[:, track] = offsets[:, known] + lag
            room.append(track)
        room.sort()
        is_alike = (offsets[:, room, None] == offsets[:, None, room]).all(0)
        offsets[:, room] -= offsets[:, [room[is_alike.sum(0).argmax()]]]
        is_linked[np.ix_(room, room)] = True
    return offsets, torch.from_numpy(is_linked).fill_diagonal_(False)


def _filled(lags: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Drop a lone stray lag, and interpolate over the stretches in which nothing was shared."""
    known = lags[is_known]
    if len(known) > 2:
        triples = np.lib.stride_tricks.sliding_window_view(np.pad(known, 1, "reflect"), 3)
        medians = np.median(triples, -1)
        known = np.where(abs(known - medians) > 5 * LAGS.harmless, medians, known)
    filled: np.ndarray = np.interp(np.arange(len(lags)), is_known.nonzero()[0], known)
    return filled * (abs(filled).max() > LAGS.harmless)
