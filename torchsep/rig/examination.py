"""Examine one recording's channels on the host, and decide how to repair them.

Channels may be dead, on other clocks, or made of others: copies, beams and matrixed pairs.

    spectrum  complex (channel, freq, frame), aligned in time
"""

import itertools
import math
from dataclasses import dataclass
from statistics import mean

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.dsp.levels import power_of
from torchsep.dsp.times import Span
from torchsep.rig import clocks
from torchsep.rig.clocks import Clock, analysed
from torchsep.rig.findings import Finding, Rig, untouched
from torchsep.rig.repair import on_one_clock

N_POINTS = 4000  # onsets that unmixing is fitted to


@dataclass(frozen=True)
class DependenceLimits:
    """When a channel counts as made of others. Tuned on simulated flawed rigs.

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
    power = power_of(spectrum).sum(-3)
    onsets = power > 3 * power.roll(1, -1) + 0.1 * power.mean(-1, keepdim=True)
    onsets[..., : onsets.shape[-2] // 16, :].zero_()
    return onsets


def find_unmixing(spectrum: Tensor) -> np.ndarray | None:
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


@dataclass(frozen=True)
class ChannelLimits:
    """What counts as a flaw in a channel. Tuned on simulated flawed rigs."""

    shortest: float = 1.0  # seconds; less audio shows only which channels are dead
    dead: float = 1e-5  # of the loudest channel's amplitude
    one_signal: float = 1e-5  # the most that a pair's lesser eigenvalue is of the greater
    related: float = 4.0  # standard deviations above chance, of two channels' onset correlation
    reference: float = 0.6  # the least share of the best summed correlation that a reference has
    steady: float = 1.0  # dB; the level of hiss or hum swings by less
    unequal: float = 6.0  # dB from the middle channel's level
    stray: float = 1.5  # dB by which a processed channel's level strays from the others', at least
    stray_ratio: float = 5.0  # a processed channel's level strays this many times as far as any


CHANNELS = ChannelLimits()


@torch.no_grad()
def examine(
    mixture: Tensor, sample_rate: int, max_delay: float, repairs: bool = True, unmixes: bool = True
) -> Rig:
    """Find the flaws of (channel, time). `max_delay` is the largest TDOA, in seconds.

    Without `repairs`, it finds only whether the channels hold any spatial information.
    """
    n_channels, length = mixture.shape
    if n_channels == 1 or length == 0:
        return untouched(n_channels, is_conclusive=length > 0)
    audio = (mixture.detach() / mixture.abs().max().clamp_min(1e-37)).float()
    audio = (audio - audio.mean(-1, keepdim=True)) * (audio != 0)
    if not repairs:
        findings = [Finding("one signal")] if is_one_signal(audio) else []
        return untouched(n_channels, *findings)
    levels = torch.linalg.vector_norm(audio, dim=-1).cpu()
    is_live = levels > CHANNELS.dead * max(float(levels.max()), 0.01 * length**0.5)
    dead = (~is_live).nonzero()[:, 0].tolist()
    gains = is_live * length**0.5 / levels.clamp_min(1e-20)
    if is_one_signal(audio := audio * gains[:, None].to(audio)):
        blamed = tuple(dead) if len(dead) == n_channels - 1 else ()
        return untouched(n_channels, Finding("one signal", blamed), is_conclusive=False)
    examination = _Examination(audio, sample_rate, max_delay)
    examination.leave_out("dead", dead)
    if length < CHANNELS.shortest * sample_rate:
        return examination.rig(None, is_conclusive=False)
    noisy = examination.noisy_channels()
    if len(examination.kept) - len(noisy) < 2:
        return untouched(n_channels, Finding("too noisy", tuple(noisy)), is_conclusive=False)
    examination.leave_out("noise", noisy)
    examination.estimate_clocks()
    examination.leave_out_derived()
    return examination.rig(examination.matrix(gains, unmixes))


def is_one_signal(audio: Tensor) -> bool:
    """Say whether every channel is silent, or a multiple of the loudest."""
    # Pairwise sums, since a matrix product over a long signal rounds too much for this threshold.
    loudest = max(powers := audio.square().sum(-1).tolist())
    crosses = (audio * audio[powers.index(loudest)]).sum(-1).tolist()
    return all(
        power * loudest - cross**2 <= CHANNELS.one_signal * (power + loudest) ** 2
        for power, cross in zip(powers, crosses, strict=True)
    )


class _Examination:
    """The findings so far about audio (channel, time), whose live channels are at one level."""

    def __init__(self, audio: Tensor, sample_rate: int, max_delay: float) -> None:
        self.audio, self.sample_rate, self.max_delay = audio, sample_rate, max_delay
        self.kept = list(range(len(audio)))
        self.offsets, self.drifts = [0.0] * len(audio), [0.0] * len(audio)
        self.spectrum, self.grid = analysed(audio, sample_rate)
        self.n_low = self.grid.bins_below(clocks.TIMING_BAND)
        low = self.spectrum[:, : self.n_low]
        self.power = power_of(low)
        self.findings: list[Finding] = []
        self.clocks: dict[int, Clock] = {}
        self.mistimed: list[list[int]] = []  # the channels of each recorder but the largest

    def leave_out(self, kind: str, channels: list[int]) -> None:
        self.kept = [channel for channel in self.kept if channel not in channels]
        self.findings += [Finding(kind, tuple(channels))] if channels else []

    def noisy_channels(self) -> list[int]:
        """Find the steady channels that hear nothing that the others do."""
        self.correlations = clocks.onset_correlations(self.power, self.grid)
        self.ties = self.correlations.amax(-1).fill_diagonal_(0)
        if not (alone := [row for row in self.kept if self.ties[row].max() < CHANNELS.related]):
            return []
        levels = 10 * (_whitened_power(self.power) + 1e-6).log10()
        swings = {row: _spread(levels[row, self.power[row].any(0)]) for row in alone}
        return [row for row in alone if swings[row] < CHANNELS.steady]

    def estimate_clocks(self) -> None:
        """Estimate each channel's STO and SRO, against the recorder with the most channels."""
        if not (related := [row for row in self.kept if self.ties[row].max() >= CHANNELS.related]):
            return
        totals = self.ties[related].sum(1)
        reference = related[int((totals >= CHANNELS.reference * totals.max()).int().argmax())]
        phases = self.spectrum[:, : self.n_low] * (self.power + 1e-20).rsqrt()
        frames = clocks.frame_lags(self.correlations[:, reference]).tolist()
        self.clocks[reference] = Clock()
        for row in related:
            if row != reference and self.ties[row, reference] >= CHANNELS.related:
                pair = (self.audio[row], self.audio[reference]), phases[[row, reference]]
                self.clocks[row] = clocks.clock_of(*pair, frames[row], self.grid, self.max_delay)
        seconds = (length := self.audio.shape[-1]) / self.sample_rate
        self.clocks = clocks.agreed(self.clocks, seconds)
        largest, *self.mistimed = clocks.recorders(self.clocks, seconds, self.max_delay)
        first_offset, first_drift = self._mean_clock(largest)
        for group in self.mistimed:
            offset, drift = self._mean_clock(group)
            for row in group:
                self.offsets[row], self.drifts[row] = offset - first_offset, drift - first_drift
        if self.mistimed:
            aligned = on_one_clock(self.audio, self.rig(None), self.sample_rate, Span(0, length))
            self.spectrum, _ = analysed(aligned, self.sample_rate)

    def _mean_clock(self, group: list[int]) -> tuple[float, float]:
        """Average some channels' clocks. The STO is a whole number of samples, the SRO in ppm."""
        samples = round(mean(self.clocks[row].sto for row in group) * self.sample_rate)
        return samples / self.sample_rate, 1e6 * mean(self.clocks[row].sro for row in group)

    def leave_out_derived(self) -> None:
        """Leave out copies, sums of other channels, and a device's own processed output."""
        if len(self.kept) < 3:
            return
        upper = self.spectrum[:, self.n_low // 4 : self.n_low]
        coherence = coherences(upper[:, :: max(1, upper.shape[1] // 48)])
        covariance = real_covariance(upper[:, ::4])

        def among_kept(matrices: Tensor) -> Tensor:
            return matrices[..., self.kept, :][..., self.kept]

        # A device's own output comes late, since processing takes time.
        for row in [group[0] for group in self.mistimed if len(group) == 1]:
            if len(self.kept) > 2 and self.offsets[row] > 0 and not self.drifts[row]:
                is_beam = is_predicted(among_kept(coherence), self.kept.index(row))
                self.leave_out("processed", [row] if is_beam or self._strays(row) else [])
        while len(self.kept) > 2:
            if (copy := copy_among(*map(among_kept, (coherence, covariance)))) is None:
                break
            self.leave_out("copy", [self.kept[copy]])

    def _strays(self, channel: int) -> bool:
        """Say whether a level moves apart from the others', as under gain control or denoising."""
        others = [row for row in self.kept if row != channel]
        power = self.spectrum[[channel, *others], : self.n_low].abs().square()
        levels = avg_pool1d(_whitened_power(power), 4)
        levels = 10 * levels[:, levels.amin(0) > 1e-7].log10()
        if levels.shape[-1] < 4:
            return False
        stray, *usual = map(_spread, levels - levels[1:].mean(0))
        return stray > max(CHANNELS.stray, CHANNELS.stray_ratio * max(usual))

    def matrix(self, gains: Tensor, unmixes: bool) -> np.ndarray | None:
        """Find the matrix that unmixes the kept channels, or else levels and inverts them."""
        unmixing = find_unmixing(self.spectrum[:, ::4][self.kept]) if unmixes else None
        if unmixing is not None:
            self.findings.append(Finding("matrixed", tuple(self.kept)))
            matrix = unmixing @ np.diag(gains[self.kept].double().numpy())
            return matrix / np.linalg.norm(matrix, 2)
        decibels = -20 * gains[self.kept].log10()
        decibels = decibels - decibels.sort().values[len(decibels) // 2]
        scales = np.ones(len(self.kept))
        for index, level in enumerate(decibels.tolist()):
            if abs(level) > CHANNELS.unequal:
                scales[index] = 10 ** (-level / 20)
                self.findings.append(Finding("level", (self.kept[index],), level=level))
        inverted = [row for row in self.kept if self.clocks.get(row, Clock()).is_inverted]
        if 2 * len(inverted) > len(self.kept):
            inverted = [row for row in self.kept if row not in inverted]
        if inverted:
            scales[list(map(self.kept.index, inverted))] *= -1
            self.findings.append(Finding("polarity", tuple(inverted)))
        return None if (scales == 1).all() else np.diag(scales)

    def rig(self, matrix: np.ndarray | None, is_conclusive: bool = True) -> Rig:
        findings, offsets, drifts = list(self.findings), tuple(self.offsets), tuple(self.drifts)
        for group in self.mistimed:
            if rows := tuple(row for row in group if row in self.kept):
                findings += [Finding("clock", rows, offset=offsets[rows[0]], drift=drifts[rows[0]])]
        derived = tuple(old.channels[0] for old in findings if old.kind in ("processed", "copy"))
        mixing = None if matrix is None else tuple(map(tuple, matrix.tolist()))
        fields = tuple(self.kept), offsets, drifts, mixing, derived
        return Rig(*fields, is_conclusive=is_conclusive, findings=tuple(findings))


def _whitened_power(power: Tensor) -> Tensor:
    """Average (channel, freq, frame) over frequency, with every frequency weighted alike."""
    return (power / (power.mean(-1, keepdim=True) + 1e-20)).mean(1)


def _spread(values: Tensor) -> float:
    """Estimate a standard deviation from quantiles, which the edges of the audio do not sway."""
    low, high = values.quantile(values.new_tensor([0.1, 0.9])).tolist() if len(values) else (0, 0)
    return float(high - low) / 2.56
