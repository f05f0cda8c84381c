"""Estimate the sample-time offset (STO) and sample-rate offset (SRO) between channels.

Onsets give the STO to the nearest frame, whatever the polarity, mixing or SRO. The SRO is the one
whose removal makes the cross-spectra add up most coherently over time, and the GCC-PHAT of that
sum gives the rest of the STO. Users know the two as a channel's offset and its drift.

    spectrum  complex (channel, freq, frame)
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize, pad

from torchsep.dsp.resampling import warped
from torchsep.dsp.stft import Grid, irfft, stft
from torchsep.dsp.tdoa import gcc_phat

WINDOW, TIMING_BAND, WHOLE_BAND = 0.128, 4000.0, 7500.0  # seconds, Hz, Hz
LARGEST_STO, LARGEST_SRO = 8.0, 260e-6  # seconds, and seconds per second
POOLED_FRAMES = 4


@dataclass(frozen=True)
class ClockLimits:
    """The evidence that an STO, an SRO or an inversion needs.

    Tuned on simulated flawed rigs. Peaks are shares of the highest correlation.
    """

    over_zero_lag: float = 1.25  # an onset peak must be this many times that at a lag of zero
    least_lag: float = 25e-6  # seconds that an SRO must add up to
    coherence_gain: float = 1.06  # the factor by which removing an SRO must raise the coherence
    similarity_gain: float = 1.2  # the factor by which removing it must raise `_self_similarity`
    explained: float = 0.8  # of the largest TDOA; a lag within it is no STO
    direct_peak: float = 0.9  # a GCC-PHAT peak this high within that lag ends the search
    onset_peak: float = 0.75  # an onset peak this high within 5 ms ends the search
    inverted: float = -0.3  # the skew of the GCC-PHAT, from -1 to 1


CLOCKS = ClockLimits()


def analysed(audio: Tensor, sample_rate: int, band: float = WHOLE_BAND) -> tuple[Tensor, Grid]:
    """Compute the spectrum below `band` Hz, on the CPU, and its grid."""
    grid = Grid.from_seconds(sample_rate, WINDOW, WINDOW / 2)
    return stft(audio, grid)[:, : grid.bins_below(band)].cpu().contiguous(), grid


def onset_correlations(power: Tensor, grid: Grid, longest: float = LARGEST_STO) -> Tensor:
    """Correlate the onsets of each pair of channels, in standard deviations of chance.

    The power is (..., channel, freq, frame). The result is (..., channel, reference, lag), and its
    middle lag is zero.
    """
    bands = avg_pool2d(power, (3, 1))
    sounding = bands.sum(-2, keepdim=True) > 0
    levels = (bands + 1e-4 * bands.mean(-1, keepdim=True) + 1e-20).log()
    # The edges of digital silence are no onsets, and a lone click must not outweigh the rest.
    inner = avg_pool2d(sounding.to(levels.dtype), (1, 4), 1, (0, 2))[..., 1:-1] == 1
    onsets = levels.diff().clamp(-2, 2) * inner
    onsets = onsets - onsets.mean(-2, keepdim=True)
    onsets = normalize(onsets.flatten(-2), dim=-1).view_as(onsets)
    n_frames = onsets.shape[-1]
    reach = min(n_frames // 2, round(longest * grid.sample_rate / grid.hop))
    size = 1 << (n_frames + reach).bit_length()
    spectra = torch.fft.rfft(onsets, size).movedim(-1, -3).contiguous()
    circular = irfft((spectra @ spectra.mH).movedim(-3, -1), size)
    chance = (onsets.shape[-2] * inner.sum(-1, keepdim=True).amax(-3, keepdim=True)) ** -0.5 * 2
    return circular.roll(reach, -1)[..., : 2 * reach + 1] / chance


def frame_lags(correlations: Tensor) -> Tensor:
    """Find the lag of each peak, unless it is no clear rival to zero, as in music that repeats."""
    reach = correlations.shape[-1] // 2
    heights, lags = correlations.max(-1)
    return torch.where(heights > CLOCKS.over_zero_lag * correlations[..., reach], lags - reach, 0)


@dataclass
class Clock:
    """One channel's clock against a reference. Its lag in seconds is `sto + sro * time`."""

    sto: float = 0.0  # zero where a TDOA explains the lag
    sro: float = 0.0
    is_inverted: bool = False
    likeliest_sro: float = 0.0  # whether or not the evidence for it is clear


def pooled_cross(phases: Tensor, reference: Tensor, frames: int) -> Tensor:
    """Sum the cross-spectrum into (freq, stretch), for a channel that is so many frames late."""
    cross = pad(phases, (-frames, frames)) * reference.conj()
    cross = pad(cross, (0, -cross.shape[-1] % POOLED_FRAMES))
    return cross.unflatten(-1, (-1, POOLED_FRAMES)).sum(-1)


def sro_scores(cross: Tensor, grid: Grid) -> tuple[Tensor, float]:
    """Score how coherent (..., freq, stretch) is without each SRO. Also give the step between them.

    The middle score is that of no SRO.
    """
    n_bins, n_stretches = cross.shape[-2:]
    step = POOLED_FRAMES * grid.hop / grid.sample_rate
    size = 4 << (n_stretches - 1).bit_length()
    rates = torch.view_as_real(torch.fft.fft(cross, size)).square()
    rates = rates[..., 0] + rates[..., 1]
    resolution = 1 / (n_bins * grid.bin_width * step * size)
    count, device = math.ceil(LARGEST_SRO / resolution) + 1, cross.device
    steps = torch.arange(-count, count + 1, device=device) / -n_bins
    places = torch.arange(n_bins, device=device)[:, None] * steps
    below = places.floor()
    columns = below.long().expand(*cross.shape[:-1], -1)
    left, right = (rates.gather(-1, (columns + more) & (size - 1)) for more in (0, 1))
    chance = rates.mean(-1, keepdim=True).sum(-2)
    return (torch.lerp(left, right, places - below).sum(-2) - chance).clamp_min(0), resolution


def _best_sro(cross: Tensor, grid: Grid) -> tuple[float, float]:
    """Find the likeliest SRO, and how much more coherent its removal leaves `cross`."""
    scores, resolution = sro_scores(cross, grid)
    count = len(scores) // 2
    best = int(scores[1:-1].argmax()) + 1
    low, top, high = scores[best - 1 : best + 2].tolist()
    between = 0.5 * (low - high) / min(low - 2 * top + high, -1e-9)
    sro = (best - count + max(-1.0, min(1.0, between))) * resolution
    return sro, top / (float(scores[count]) + 1e-9)


def _without_sro(cross: Tensor, sro: float, grid: Grid) -> Tensor:
    """Turn each stretch's phases to what they would be at time zero."""
    if sro == 0:
        return cross
    frames = torch.arange(cross.shape[1]) * POOLED_FRAMES + (POOLED_FRAMES + 1) / 2
    times = (frames * grid.hop - grid.size / 2) / grid.sample_rate
    angles = 2 * math.pi * sro * grid.bin_width * torch.arange(len(cross))[:, None] * times
    return cross * torch.polar(torch.ones_like(angles), angles)


def _self_similarity(cross: Tensor) -> float:
    """Count the pairs of seconds whose cross-spectra are much alike.

    A false SRO, which lines one talker up with another, parts each talker from themselves.
    """
    size = max(2, cross.shape[1] // 24)
    sums = pad(cross, (0, -cross.shape[1] % size)).unflatten(1, (-1, size)).sum(-1)
    sums = normalize(sums[len(sums) // 8 :], dim=0)
    return float((sums.mH @ sums).real.fill_diagonal_(0).pow(3).sum())


def _sro(cross: Tensor, grid: Grid) -> tuple[float, bool]:
    """Find the likeliest SRO, and whether the evidence for it is clear."""
    sro, gain = _best_sro(cross, grid)
    lag = abs(sro) * cross.shape[1] * POOLED_FRAMES * grid.hop / grid.sample_rate
    if gain < CLOCKS.coherence_gain or lag < CLOCKS.least_lag:
        return sro, False
    similarity = _self_similarity(_without_sro(cross, sro, grid))
    return sro, similarity > CLOCKS.similarity_gain * _self_similarity(cross)


def sro_between(phases: Tensor, reference: Tensor, grid: Grid) -> float:
    """Estimate the SRO of phases (freq, frame) that lie within a frame of their reference's."""
    sro, is_clear = _sro(pooled_cross(phases, reference, 0), grid)
    return sro * is_clear


def clock_of(
    audio: Sequence[Tensor], phases: Tensor, frames: int, grid: Grid, reach: float
) -> Clock:
    """Estimate the clock of a channel that is about so many frames late.

    `audio` and `phases` hold that channel and then its reference. `reach` is the largest TDOA.
    """
    cross, hop = pooled_cross(phases[0], phases[1], frames), grid.hop / grid.sample_rate
    likeliest, is_clear = _sro(cross, grid)
    sro = likeliest * is_clear
    summed = _without_sro(cross, sro, grid).sum(-1, keepdim=True)
    (correlation,), lags = gcc_phat(summed, grid.bin_width, hop)
    correlation, lags = correlation / (correlation.abs().max() + 1e-20), lags + frames * hop
    around, explained = 0.0, CLOCKS.explained * reach
    if frames or (correlation.abs() * (lags.abs() <= explained)).max() < CLOCKS.direct_peak:
        # The peak may be an echo's. Onsets in short frames belong to the direct sound.
        around = _onset_lag(audio, frames * hop, sro, grid.sample_rate, hop)
    near = correlation * ((lags - around).abs() <= reach)
    near = near / (near.abs().max() + 1e-20)
    centre = float((near**6 * lags).sum() / ((near**6).sum() + 1e-20))
    is_shifted = min(abs(around), abs(centre)) > explained
    skew = float((near**3).sum() / ((near.abs() ** 3).sum() + 1e-20))
    return Clock(centre * is_shifted, sro, skew < CLOCKS.inverted, likeliest)


def agreed(clocks: dict[int, Clock], seconds: float) -> dict[int, Clock]:
    """Let the channels with one likeliest SRO vote on whether it is real. A tie changes nothing.

    Those of one device would otherwise fall on both sides of the thresholds.
    """
    decided = {}
    for channel, clock in clocks.items():
        sro = clock.likeliest_sro
        peers = [peer for peer in clocks.values() if _are_alike(peer.likeliest_sro, sro, seconds)]
        votes = sum(1 if peer.sro else -1 for peer in peers)
        decided[channel] = replace(clock, sro=sro * (votes > 0)) if votes else clock
    return decided


def recorders(clocks: dict[int, Clock], seconds: float, max_delay: float) -> list[list[int]]:
    """Group the channels that share a clock over so many seconds, the largest group first."""

    def is_shared(first: Clock, second: Clock) -> bool:
        is_near = abs(first.sto - second.sto) < max_delay / 2
        return is_near and _are_alike(first.sro, second.sro, seconds)

    groups: list[list[int]] = []
    for channel, clock in clocks.items():
        linked = [group for group in groups if any(is_shared(clock, clocks[n]) for n in group)]
        groups = [group for group in groups if group not in linked]
        groups.append(sorted([channel, *(n for group in linked for n in group)]))
    return sorted(groups, key=lambda group: (-len(group), group))


def _are_alike(first_sro: float, second_sro: float, seconds: float) -> bool:
    return abs(first_sro - second_sro) * seconds < 1.5 * CLOCKS.least_lag


def _onset_lag(
    audio: Sequence[Tensor], rough: float, sro: float, sample_rate: int, within: float
) -> float:
    """Refine a rough lag in seconds, by the onsets in short frames."""
    grid = Grid.from_seconds(sample_rate, 0.016, 0.004)
    moved = warped(audio[0], rough * sample_rate, sro, len(audio[0]))
    spectrum = stft(torch.stack([moved, audio[1]]), grid)[:, : grid.bins_below(WHOLE_BAND)].cpu()
    correlation = onset_correlations(spectrum.abs().square(), grid, within)[0, 1]
    lags = rough + (torch.arange(len(correlation)) - len(correlation) // 2) * grid.hop / sample_rate
    if (correlation * (lags.abs() < 0.005)).max() > CLOCKS.onset_peak * correlation.max():
        return 0.0
    return float(lags[correlation.argmax()])
