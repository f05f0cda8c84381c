"""Clear the plainly sound clips of a batch on its device, so that the host examines only the rest.

Each test takes the first step of a rule in `examination`, for all clips at once and with a margin.
A clip that fails one is not flawed for that: it is only doubted.

    spectrum  complex (batch, channel, freq, frame), zero in the batch's padding
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.dsp.levels import power_of
from torchsep.dsp.stft import Grid, irfft, stft
from torchsep.dsp.tdoa import gcc_phat
from torchsep.rig import clocks, examination
from torchsep.runtime.devices import sent


@dataclass(frozen=True)
class ScreeningMargins:
    """How far a clip must be from each limit. Checked on simulated flawed rigs."""

    share: float = 0.15  # of the distance from a perfect clip to the limit
    peak: float = 0.95  # of the highest peak, which the direct sound's must reach
    dependence: float = 3.0  # times the limits of copies, sums and one signal
    rotation: float = 1.5  # times what rotating each pair of channels by itself would gain


SCREENING = ScreeningMargins()


@torch.no_grad()
def are_sound(
    mixtures: Tensor, lengths: list[int], sample_rate: int, max_delay: float, repairs: bool = True
) -> list[bool]:
    """Say of each of (batch, channel, time) whether `examine` would surely find nothing."""
    peaks = mixtures.detach().abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
    counts = sent(torch.tensor(lengths).clamp_min(1), mixtures.device)[:, None, None]
    audio = (mixtures.detach() / peaks).float()
    audio = (audio - audio.sum(-1, keepdim=True) / counts) * (audio != 0)
    levels = torch.linalg.vector_norm(audio, dim=-1, keepdim=True).clamp_min(1e-20)
    if not repairs:
        return _are_several_signals(audio).tolist()
    audio = audio * (counts.sqrt() / levels)
    is_long = counts.flatten() >= examination.CHANNELS.shortest * sample_rate
    if max(lengths) < examination.CHANNELS.shortest * sample_rate:
        return [False] * len(lengths)
    grid = Grid.from_seconds(sample_rate, clocks.WINDOW, clocks.WINDOW / 2)
    spectrum = stft(audio, grid)[:, :, : grid.bins_below(clocks.WHOLE_BAND)].contiguous()
    low = spectrum[:, :, : grid.bins_below(clocks.TIMING_BAND)]
    tests = [is_long, _are_several_signals(audio), _are_level(levels[..., 0], counts[..., 0])]
    tests += [_share_a_clock(low, grid, max_delay), *_are_independent(spectrum, low)]
    return torch.stack(tests).all(0).tolist()


def _within(perfect: float, limit: float) -> float:
    return limit + SCREENING.share * (perfect - limit)


def _are_several_signals(audio: Tensor) -> Tensor:
    """Check that some channel is no multiple of the first."""
    powers, crosses = audio.square().sum(-1), (audio * audio[:, :1]).sum(-1)
    least = SCREENING.dependence * examination.CHANNELS.one_signal
    strongest = powers.amax(1, keepdim=True)
    return (powers * powers[:, :1] - crosses.square() > least * (2 * strongest).square()).any(1)


def _are_level(levels: Tensor, counts: Tensor) -> Tensor:
    decibels = 20 * levels.log10()
    middle = decibels.sort().values[:, levels.shape[1] // 2, None]
    is_equal = (decibels - middle).abs() < _within(0, examination.CHANNELS.unequal)
    return (is_equal & (levels > examination.CHANNELS.dead * counts.sqrt())).all(1)


def _share_a_clock(spectrum: Tensor, grid: Grid, max_delay: float) -> Tensor:
    """Check that the first channel is the reference, and each other is on time and upright."""
    limits, power = clocks.CLOCKS, power_of(spectrum)
    correlations = clocks.onset_correlations(power, grid)
    ties = correlations.amax(-1) * (1 - torch.eye(power.shape[1], device=power.device))
    totals, least = ties.sum(-1), examination.CHANNELS.related * (1 + SCREENING.share)
    is_reference = totals[:, :1] > _within(1, examination.CHANNELS.reference) * totals.amax(1, True)
    at_zero = correlations[:, 1:, 0, correlations.shape[-1] // 2]
    is_on_time = ties[:, 1:, 0] < _within(1, limits.over_zero_lag) * at_zero

    phases = spectrum * (power + 1e-20).rsqrt()
    cross = clocks.pooled_cross(phases[:, 1:], phases[:, :1], 0)
    scores, _ = clocks.sro_scores(cross, grid)
    steady = scores[..., scores.shape[-1] // 2]
    is_steady = scores.amax(-1) < _within(1, limits.coherence_gain) * steady

    hop = grid.hop / grid.sample_rate
    correlation, lags = gcc_phat(cross.sum(-1, keepdim=True), grid.bin_width, hop)
    correlation = correlation[..., 0, :] / (correlation.abs().amax(-1) + 1e-20)
    direct = (correlation.abs() * (lags.abs() <= limits.explained * max_delay)).amax(-1)
    cubes = (correlation * (lags.abs() <= max_delay)).pow(3)
    is_upright = cubes.sum(-1) > _within(0, limits.inverted) * cubes.abs().sum(-1)
    is_direct = direct > max(SCREENING.peak, limits.direct_peak)
    is_related = is_reference & (ties[:, 1:, 0] > least)
    return (is_related & is_on_time & is_steady & is_direct & is_upright).all(1)


def _are_independent(spectrum: Tensor, low: Tensor) -> list[Tensor]:
    """Check that no channel is a copy or a sum of others, and that they are not matrixed."""
    limits, n_channels = examination.DEPENDENCE, spectrum.shape[1]
    upper, thinned = low[:, :, low.shape[2] // 4 :], spectrum[:, :, ::4]
    bands = upper[:, :, ::4], thinned[:, :, thinned.shape[2] // 8 :]
    # The matrices are few and small, and only the host has double precision everywhere.
    summed, whole = torch.stack([_real_covariance(band) for band in bands]).cpu().double()
    scale = (summed.diagonal(0, 1, 2) + 1e-30).rsqrt()
    weakest = torch.linalg.eigvalsh(summed * scale[:, None] * scale[:, :, None])[:, 0]
    strengths, vectors = torch.linalg.eigh(whole)
    whitening = (vectors * strengths.clamp_min(1e-12).rsqrt()[:, None]) @ vectors.mT
    levelling = (whole.diagonal(0, 1, 2) + 1e-30).rsqrt().diag_embed()
    matrices = sent(torch.stack([levelling, whitening]).float(), spectrum.device)
    tests = [_are_not_matrixed(thinned, matrices)]
    if n_channels > 2:
        rows = upper[:, :, :: max(1, upper.shape[2] // 48)].transpose(1, 2)
        crosses = (rows @ rows.mH).abs()
        powers = crosses.diagonal(0, 2, 3)
        most = (1 - SCREENING.dependence * limits.copy) * powers[..., None] * powers[..., None, :]
        copies = (crosses.square() >= most).float().mean(1).triu(1) > _within(0, 0.5)
        is_no_sum = sent(weakest > SCREENING.dependence * limits.weighted_sum, spectrum.device)
        tests += [~copies.flatten(1).any(1), is_no_sum]
    return tests


def _real_covariance(spectrum: Tensor) -> Tensor:
    rows = examination.levelled_rows(spectrum).nan_to_num()
    return rows @ rows.mT


def _are_not_matrixed(spectrum: Tensor, matrices: Tensor) -> Tensor:
    """Compare the onsets' imbalance as they are with the least that `find_unmixing` might reach.

    `matrices` is (2, batch, channel, channel): the one that levels, and the one that whitens.
    """
    weights = (onsets := examination.onsets_of(spectrum)).flatten(1).unsqueeze(1).float()
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1)
    parts = matrices.unsqueeze(2) @ torch.view_as_real(spectrum).flatten(2, 3).movedim(-1, 1)
    powers = parts.square().sum(2)
    scale = (powers.mean(2, keepdim=True) + 1e-30).reciprocal()
    powers = powers * scale
    before, whitened = ((powers - 1).square() * weights).sum(-1).mean(-1)
    real, imag = (parts[1] * scale[1].sqrt().unsqueeze(1)).unbind(1)
    # The sums over points of d d, d p and p p, for each pair's difference d and product p.
    fourths = (powers[1] * weights) @ powers[1].mT
    own = fourths.diagonal(0, 1, 2)
    differences = own[:, None] + own[:, :, None] - 2 * fourths
    skewed = (powers[1] * weights * real) @ real.mT + (powers[1] * weights * imag) @ imag.mT
    mixed = 2 * (skewed - skewed.mT)
    squares = real * real, 2**0.5 * real * imag, imag * imag
    half = (differences - 4 * sum((square * weights) @ square.mT for square in squares)) / 2
    gains = (half + (half.square() + mixed.square()).sqrt()).triu(1).sum((1, 2))
    n_channels, limits = spectrum.shape[1], examination.DEPENDENCE
    rotated = whitened - (SCREENING.rotation if n_channels > 2 else 1) * gains / (2 * n_channels)
    gains_nothing = rotated > _within(1, 1 - limits.balancing) * torch.minimum(before, whitened)
    if n_channels > 2:
        return gains_nothing
    # A pair has one rotation, so the rule's last two steps can be taken too.
    sines = ((imag[:, 1] * real[:, 0] - real[:, 1] * imag[:, 0]).square() * weights[:, 0]).sum(-1)
    angles = torch.atan2(-mixed[:, 0, 1], -half[:, 0, 1]) / 4
    kept_skew = _kept_skew(torch.complex(real, imag).view_as(spectrum), angles, onsets)
    is_in_phase = sines < _within(0, limits.out_of_phase)
    return gains_nothing | is_in_phase | (kept_skew < _within(0, limits.kept_skew))


def _kept_skew(pair: Tensor, angles: Tensor, onsets: Tensor) -> Tensor:
    """Find the share of a pair's skew that a rotation keeps, as `examination` measures it."""
    (first, second), angles = pair.unbind(1), angles[:, None, None]
    cosine, sine = angles.cos(), angles.sin()
    rotated = (cosine * first + sine * second) * (cosine * second - sine * first).conj()
    crosses = (torch.stack([first * second.conj(), rotated]).sgn() * onsets).sum(-1)
    before, after = irfft(crosses, 4 * crosses.shape[-1]).pow(3).sum(-1).abs()
    return after / (before + 1e-20)
