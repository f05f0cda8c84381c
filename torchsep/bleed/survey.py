"""Examine a whole recording: which tracks hear each other, how late, and how well at most.

Where one source sounds alone, the ratio of two tracks' powers is at an edge of its range. Half the
range is the pair's isolation, and its middle is their ratio of gains. Neither needs a pause.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsep.bleed import bands, leakage
from torchsep.bleed.echoes import Delays, echo_delays
from torchsep.bleed.leakage import Echo, Paths
from torchsep.bleed.mixes import find_mixes
from torchsep.dsp.blocks import even_spans
from torchsep.dsp.stft import Grid, shifted
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio, Read
from torchsep.rig.features import Effort
from torchsep.rig.findings import Finding, Rig, with_findings
from torchsep.rig.following import timeline_of
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.precision import full_precision

# Sound takes a fiftieth of a second to cross a room, and recorders may be started far apart.
EFFORT = Effort(max_delay=0.02, largest_offset=90.0, watches=False)
TIMED_AT_ONCE = 100  # seconds
LATE = 0.4  # frames; an echo's onsets peak this long after its first sound
EDGE = 0.05  # the quantile of a ratio that is taken as its edge
BLOCK_SAMPLES, BLOCK_LIMITS = 18e6, (45.0, 135.0)  # of all tracks together; seconds


@dataclass(frozen=True)
class IsolationLimits:
    """In dB. Lapels in a lively room are isolated by 12, and microphones 1 m apart by 6."""

    copies: float = 1.0  # less, and two tracks are one signal
    twins: float = 6.0  # less, and two tracks have one source, as a stereo pair has
    array: float = 7.5  # in an array, no track has this much from most of the others
    headroom: float = 12.0  # by which the leakage of one frequency may pass the edge
    margin: float = 3.0  # by which it stays below the middle


ISOLATION = IsolationLimits()


@dataclass(frozen=True)
class Survey:
    """Powers and ratios are as if every track had the same mean power."""

    grid: Grid
    spans: list[Span]  # of its blocks, on the rig's clock
    timeline: RigTimeline
    log_powers: Tensor  # (band, track, frame), as recorded and each on its own clock
    levels: Tensor  # (track, 1): the logarithm of its mean power
    offsets: Tensor  # (track, 1): its mean sample
    is_mix: Tensor  # (track,)
    is_linked: Tensor  # (track, other): whether they share a room or a call
    echoes: Delays

    @property
    def scales(self) -> Tensor:
        """The amplitudes (track, 1) that go with the levels."""
        return (self.levels / 2).exp()

    def levelled(self, read: Read, span: Span) -> Tensor:
        """Read (track, time) on the rig's clock, each at its mean power and with no offset."""

        def centred(start: int, stop: int) -> Tensor:
            samples = read(start, stop)
            samples = samples / self.scales.to(samples)
            inside = Span(0, self.timeline.end).after(start).within(Span(0, stop - start))
            samples[:, inside.start : inside.stop] -= (self.offsets / self.scales).to(samples)
            return samples.float()

        return self.timeline.aligned(centred, span)

    def powers_in(self, span: Span) -> Tensor:
        """Give the powers of the frames that are centred in a span of the rig's clock."""
        logs = bands.on_one_clock(self.log_powers, span, self.timeline, self.grid)
        return logs.sub_(self.levels).exp_()

    @property
    def is_echo(self) -> Tensor:
        """Which (track, other) hears the other late."""
        rows = range(len(self.is_mix))
        return torch.tensor([[(track, other) in self.echoes for other in rows] for track in rows])

    @cached_property
    def edges(self) -> Tensor:
        """The dB at which each (track, other) hears the other's source, or less."""
        counts = torch.zeros(*self.is_linked.shape, leakage.N_RATIOS)
        for span in self.spans:
            powers = self.powers_in(span)[None]
            tracks = leakage.patches_of(powers, 1)[0]
            found = leakage.ratio_counts(tracks, tracks)
            for (track, source), delay in self.echoes.items():
                late = shifted(powers[:, :, source, None], -delay, powers.shape[-1])
                pair = tracks[track, None], leakage.patches_of(late, 1)[0]
                found[track, source] = leakage.ratio_counts(*pair)
            counts += found
        return leakage.edges_of(counts, self.is_echo, EDGE)

    @cached_property
    def isolation(self) -> Tensor:
        """The dB that part each (track, other). The two sides of a call are never alike."""
        return torch.where(
            self.is_echo | self.is_echo.T, torch.inf, -(self.edges + self.edges.T) / 2
        )

    @property
    def is_twin(self) -> Tensor:
        """Which (track, other) have one source. A track is its own twin."""
        return (self.is_linked & (self.isolation < ISOLATION.twins)).fill_diagonal_(True)

    @property
    def neighbours(self) -> Tensor:
        """Which (track, other) may bleed into each other."""
        return self.is_linked & ~self.is_twin

    @property
    def is_array(self) -> bool:
        """Whether some tracks share a room, and none of them has a source of its own."""
        pairs = (self.is_linked | (self.isolation < ISOLATION.copies)).fill_diagonal_(False)
        usual = -torch.where(pairs, -self.isolation, torch.nan).nanmedian(1).values
        return bool(pairs.any()) and not bool((usual > ISOLATION.array).any())

    @property
    def has_bleed(self) -> bool:
        return bool(self.neighbours.any()) and not self.is_array

    def paths(self, grid: Grid) -> Paths:
        """Give the paths of a batch of one."""
        most = self.edges + (self.isolation - ISOLATION.margin).clamp_max(ISOLATION.headroom)
        limits = 10 ** (most / 10) * self.neighbours
        of_echoes = torch.zeros(len(limits), len(self.echoes))
        for path, (track, source) in enumerate(self.echoes):
            of_echoes[track, path], limits[track, source] = limits[track, source], 0
        echoes = [
            Echo(source, bands.HOP * max(0, delay - LATE))
            for (_, source), delay in self.echoes.items()
        ]
        return Paths(torch.cat([limits, of_echoes], 1)[None], echoes, grid.hop / grid.sample_rate)

    def rig(self, *findings: Finding) -> Rig:
        """Describe the tracks' clocks, after the findings that are given."""
        rig = replace(self.timeline, left_out={}, is_one_signal=False).rig()
        return with_findings(replace(rig, is_conclusive=True), [*findings, *rig.findings])


def block_spans_of(length: int, n_tracks: int, sample_rate: int) -> list[Span]:
    """Cut a recording up by its header alone, so that ranks can share it. Memory sets the size."""
    shortest, longest = (seconds * sample_rate for seconds in BLOCK_LIMITS)
    return even_spans(length, round(min(max(BLOCK_SAMPLES / n_tracks, shortest), longest)))


@torch.no_grad()
def survey_of(
    audio: Audio, sample_rate: int, spans: Sequence[Span] = (), repair: bool = True
) -> Survey:
    """Read a recording twice: for its clocks, and for its levels."""
    grid = bands.grid_for(sample_rate)
    timeline = timeline_of(audio, sample_rate, EFFORT, TIMED_AT_ONCE * sample_rate, audio.length)
    with full_precision(audio.device):
        log_powers, offsets, covariances = bands.measured(audio, grid)
    with full_precision(log_powers.device):
        is_mix, rooms = find_mixes(covariances), torch.tensor(timeline.rooms)
        echoes = echo_delays(log_powers, timeline, is_mix)
    is_linked = (rooms == rooms[:, None]) & ~is_mix & ~is_mix[:, None]
    for track, source in echoes:
        is_linked[track, source] = is_linked[source, track] = True
    if echoes or not repair:  # echoes pass for a late clock
        timeline = replace(RigTimeline.sound(len(rooms), sample_rate), end=audio.length)
    spans = list(spans or block_spans_of(audio.length, len(rooms), sample_rate))
    levels, is_linked = bands.log_levels(log_powers), is_linked.fill_diagonal_(False)
    return Survey(grid, spans, timeline, log_powers, levels, offsets, is_mix, is_linked, echoes)
