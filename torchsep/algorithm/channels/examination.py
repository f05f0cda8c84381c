"""Examine one recording's channels, on the host, and decide how to mend them."""

import statistics
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.algorithm.channels import clocks, dependence
from torchsep.algorithm.channels.clocks import Clock
from torchsep.algorithm.channels.repair import on_one_clock
from torchsep.algorithm.channels.rig import Rig, named
from torchsep.ops.stft import Grid, stft

NO_SPATIAL_INFORMATION = (
    "the channels hold no spatial information (they are silent, dead, or copies of each other), "
    "so the sources cannot be told apart"
)
WINDOW, TIMING_BAND, WHOLE_BAND = 0.128, 4000.0, 7500.0
SHORTEST = 1.0  # seconds; less tells too little
DEAD = 1e-5  # of the loudest channel's amplitude
RELATED = 4.0  # standard deviations above chance
STEADY_DB = 1.0  # hiss and hum swing by less
QUIET_DB = 6.0


def analysed(audio: Tensor, sample_rate: int, band: float = WHOLE_BAND) -> tuple[Tensor, Grid]:
    grid = Grid.from_seconds(sample_rate, WINDOW, WINDOW / 2)
    return stft(audio, grid)[:, : grid.bins_below(band)].cpu().contiguous(), grid


@torch.no_grad()
def examine(mixture: Tensor, sample_rate: int, max_delay: float, unmixes: bool = True) -> Rig:
    """`mixture` is (channel, time), and `max_delay` what the microphones' places may explain."""
    n_channels, length = mixture.shape
    if n_channels == 1 or length == 0:
        return Rig.untouched(n_channels, is_conclusive=length > 0)
    audio = (mixture.detach() / mixture.abs().max().clamp_min(1e-37)).float()
    audio = (audio - audio.mean(-1, keepdim=True)) * (audio != 0)
    levels = torch.linalg.vector_norm(audio, dim=-1).cpu()
    is_live = levels > DEAD * max(float(levels.max()), 0.01 * length**0.5)
    dead = (~is_live).nonzero()[:, 0].tolist()
    if is_live.sum() < 2:
        cause = f" ({named(dead)} dead)" if is_live.any() else ""
        return Rig.untouched(n_channels, NO_SPATIAL_INFORMATION + cause, is_conclusive=False)
    gains = is_live * length**0.5 / levels.clamp_min(1e-20)
    found = _Examination(audio * gains[:, None].to(audio), sample_rate, max_delay)
    found.leave_out(dead, "dead")
    if found.is_one_signal():
        return Rig.untouched(n_channels, NO_SPATIAL_INFORMATION, is_conclusive=False)
    if length < SHORTEST * sample_rate:
        return found.rig(None, is_conclusive=False)
    if (hopeless := found.relate()) is not None:
        return hopeless
    found.time()
    found.leave_out_derived()
    return found.rig(found.matrix(gains, unmixes))


@dataclass
class _Examination:
    audio: Tensor  # every live channel at one level
    sample_rate: int
    max_delay: float
    repairs: list[str] = field(default_factory=list)
    derived: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.kept = list(range(len(self.audio)))
        self.offsets, self.drifts = [0.0] * len(self.audio), [0.0] * len(self.audio)
        self.spectrum, self.grid = analysed(self.audio, self.sample_rate)
        self.n_low = self.grid.bins_below(TIMING_BAND)
        low = self.spectrum[:, : self.n_low]
        self.power = low.real.square().addcmul_(low.imag, low.imag)
        self.timing: dict[int, Clock] = {}
        self.mistimed: list[list[int]] = []

    def leave_out(self, channels: list[int], why: str, is_derived: bool = False) -> None:
        if channels:
            self.kept = [one for one in self.kept if one not in channels]
            self.derived += channels if is_derived else []
            self.repairs.append(f"{named(channels)} {why}: left out")

    def is_one_signal(self) -> bool:
        first, *others = (self.audio[one] for one in self.kept)
        return all((one - first * (first @ one).sign()).square().mean() < 4e-5 for one in others)

    def _swings(self) -> Tensor:
        """Each channel's level in dB (channel, stretch), with every frequency weighted alike."""
        whitened = (self.power / (self.power.mean(-1, keepdim=True) + 1e-20)).mean(1)
        return 10 * (whitened + 1e-6).log10()

    def relate(self) -> Rig | None:
        """Leave out steady channels that hear nothing that the others do. Returns a rig if too
        few would be left."""
        self.correlations = clocks.onset_correlations(self.power, self.grid)
        self.ties = self.correlations.amax(-1).fill_diagonal_(0)
        alone = [one for one in self.kept if self.ties[one].max() < RELATED]
        swings = self._swings() if alone else self.power
        steady = [one for one in alone if _spread(swings[one, self.power[one].any(0)]) < STEADY_DB]
        if len(self.kept) - len(steady) < 2:
            warning = f"{named(steady)} only noise, so the sources cannot be told apart"
            return Rig.untouched(len(self.audio), warning, is_conclusive=False)
        self.leave_out(steady, "only noise")
        return None

    def time(self) -> None:
        """Against a reference in the largest group that shares a clock, the first if equal."""
        related = [one for one in self.kept if self.ties[one].max() >= RELATED]
        if not related:
            return
        strong = self.ties[related].sum(1) >= 0.6 * self.ties[related].sum(1).max()
        reference = related[int(strong.int().argmax())]
        phases = self.spectrum[:, : self.n_low] * (self.power + 1e-20).rsqrt()
        frames = clocks.frame_lags(self.correlations[:, reference]).tolist()
        self.timing[reference] = Clock()
        for one in related:
            if one != reference and self.ties[one, reference] >= RELATED:
                pair = [one, reference]
                self.timing[one] = clocks.clock_of(
                    self.audio[pair], phases[pair], frames[one], self.grid, self.max_delay
                )
        groups = self._recorders()
        timed = [self._clock_of_group(group) for group in groups]
        (offset, drift), self.mistimed = timed[0], groups[1:]
        for group, (own_offset, own_drift) in zip(self.mistimed, timed[1:], strict=True):
            for one in group:
                self.offsets[one], self.drifts[one] = own_offset - offset, own_drift - drift
        if self.mistimed:
            clocked = Rig(tuple(self.kept), tuple(self.offsets), tuple(self.drifts))
            audio = on_one_clock(self.audio, clocked, self.sample_rate, 0, self.audio.shape[-1])
            self.spectrum, _ = analysed(audio, self.sample_rate)

    def _recorders(self) -> list[list[int]]:
        slip = clocks.LEAST_SLIP * self.sample_rate / self.audio.shape[-1]
        groups: list[list[int]] = []
        for one, own in sorted(self.timing.items()):
            for group in groups:
                other = self.timing[group[0]]
                is_near = abs(own.offset - other.offset) < self.max_delay / 2
                if is_near and abs(own.drift - other.drift) < 1.5 * slip:
                    group.append(one)
                    break
            else:
                groups.append([one])
        return sorted(groups, key=len, reverse=True)

    def _clock_of_group(self, group: list[int]) -> tuple[float, float]:
        members = [self.timing[one] for one in group]
        offset = statistics.mean(one.offset for one in members)
        drift = statistics.mean(one.drift for one in members)
        return round(offset * self.sample_rate) / self.sample_rate, 1e6 * drift

    def leave_out_derived(self) -> None:
        if len(self.kept) < 3:
            return
        upper = self.spectrum[:, self.n_low // 4 : self.n_low]
        coherence = dependence.coherences(upper[:, :: max(1, upper.shape[1] // 48)])
        covariance = dependence.real_covariance(upper[:, ::4])

        def among_kept(matrices: Tensor) -> Tensor:
            return matrices[..., self.kept, :][..., self.kept]

        # A device's own output comes late, since processing takes time.
        for one in [group[0] for group in self.mistimed if len(group) == 1]:
            if len(self.kept) > 2 and self.offsets[one] > 0 and not self.drifts[one]:
                left = dependence.unpredicted(among_kept(coherence))[self.kept.index(one)]
                if left < 3 * dependence.UNPREDICTED or self._has_own_dynamics(one):
                    self.leave_out([one], "processed from the others", True)
        while len(self.kept) > 2:
            copy = dependence.copy_among(among_kept(coherence), among_kept(covariance))
            if copy is None:
                break
            self.leave_out([self.kept[copy]], "a copy or a sum of others", True)

    def _has_own_dynamics(self, channel: int) -> bool:
        """Gain control and noise suppression move a level apart from those of raw microphones."""
        others = [one for one in self.kept if one != channel]
        power = self.spectrum[[channel, *others], : self.n_low].abs().square()
        levels = avg_pool1d((power / (power.mean(-1, True) + 1e-20)).mean(1), 4)
        levels = 10 * levels[:, levels.amin(0) > 1e-7].log10()
        if levels.shape[-1] < 4:
            return False
        strays = [_spread(one) for one in levels - levels[1:].mean(0)]
        return strays[0] > max(1.5, 5 * max(strays[1:]))

    def matrix(self, gains: Tensor, unmixes: bool) -> np.ndarray | None:
        levelled = np.diag(gains[self.kept].double().numpy())
        unmixing = dependence.unmixing(self.spectrum[:, ::4][self.kept]) if unmixes else None
        if unmixing is not None:
            how = "such as mid and side" if len(self.kept) == 2 else "of the microphones"
            self.repairs.append(f"{named(self.kept)} sums and differences, {how}: unmixed")
            matrix = unmixing @ levelled
            return matrix / np.linalg.norm(matrix, 2)
        decibels = -20 * gains[self.kept].log10()
        decibels = decibels - decibels.sort().values[len(decibels) // 2]
        scales = np.ones(len(self.kept))
        for index, (one, level) in enumerate(zip(self.kept, decibels.tolist(), strict=True)):
            if abs(level) > QUIET_DB:
                scales[index] = 10 ** (-level / 20)
                how = "loud" if level > 0 else "quiet"
                self.repairs.append(f"{named([one])} {abs(level):.0f} dB {how}: levelled")
        inverted = [one for one in self.kept if one in self.timing and self.timing[one].is_inverted]
        if 2 * len(inverted) > len(self.kept):
            inverted = [one for one in self.kept if one not in inverted]
        if inverted:
            scales[[self.kept.index(one) for one in inverted]] *= -1
            self.repairs.append(f"{named(inverted)} of opposite polarity: inverted")
        return None if (scales == 1).all() else np.diag(scales)

    def rig(self, matrix: np.ndarray | None, is_conclusive: bool = True) -> Rig:
        for group in self.mistimed:
            if channels := [one for one in group if one in self.kept]:
                offset, drift = self.offsets[group[0]], self.drifts[group[0]]
                flaws = [f"{1000 * abs(offset):.0f} ms {'late' if offset > 0 else 'early'}"] * bool(
                    offset
                )
                flaws += [f"drifting by {drift:+.0f} ppm"] * bool(drift)
                self.repairs.append(f"{named(channels)} {' and '.join(flaws)}: aligned")
        return Rig(
            tuple(self.kept),
            tuple(self.offsets),
            tuple(self.drifts),
            None if matrix is None else tuple(map(tuple, matrix.tolist())),
            tuple(self.derived),
            tuple(self.repairs),
            is_conclusive=is_conclusive,
        )


def _spread(values: Tensor) -> float:
    """A standard deviation that the edges of the audio do not sway."""
    low, high = values.quantile(values.new_tensor([0.1, 0.9])).tolist() if len(values) else (0, 0)
    return float(high - low) / 2.56
