"""A rig over time: each channel's clock, gain and liveness, and what it is made of.

Clips, streams, meetings, diarization and bleed all read their audio through it. Spans are in
samples of the rig's clock, unless they are called a channel's own.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp.times import Span, extent, united
from torchsep.io.audio import Read
from torchsep.rig.clocks import ON_TIME, Clock
from torchsep.rig.findings import Finding, Rig, merged, untouched, with_findings
from torchsep.rig.repair import rows_of
from torchsep.rig.thresholds import RIG


class GainStep(NamedTuple):
    channel: int
    ramp: Span  # over which the gain moves, evenly in dB
    level: float  # dB


@dataclass
class RigTimeline:
    sample_rate: int
    clocks: list[Clock]
    end: int = 0  # up to which the recording has been examined
    drops: list[Finding] = field(default_factory=list)
    gain_steps: list[GainStep] = field(default_factory=list)
    outages: dict[int, list[Span]] = field(default_factory=dict)
    # The channels that have only ever been "dead" or "noise", or are "processed" or a "copy".
    left_out: dict[int, str] = field(default_factory=dict)
    levels: dict[int, float] = field(default_factory=dict)  # dB, of those that were compared
    inverted: set[int] = field(default_factory=set)
    unmixing: np.ndarray | None = None  # of the kept channels, at one level
    rooms: list[int] = field(default_factory=list)  # the first channel that each is linked with
    is_one_signal: bool = False

    @classmethod
    def sound(cls, n_channels: int, sample_rate: int) -> "RigTimeline":
        return cls(sample_rate, [ON_TIME] * n_channels, rooms=list(range(n_channels)))

    @property
    def is_on_time(self) -> bool:
        return set(self.clocks) == {ON_TIME}

    @property
    def is_silent(self) -> bool:
        return list(self.left_out.values()).count("dead") == len(self.clocks)

    def aligned(
        self, read: Read, span: Span, channels: Sequence[int] = (), roughly: bool = False
    ) -> Tensor:
        """Read (channel, time), or some `channels`, on the rig's clock and at their first gains."""
        rows = list(channels or range(len(self.clocks)))
        if self.is_on_time:
            audio = rows_of(read(span.start, span.stop), rows)
        else:
            clocks = [self.clocks[row] for row in rows]
            first, last, _ = extent([clock.needed_for(span) for clock in set(clocks)])
            recorded, pairs = read(first, last), zip(rows, clocks, strict=True)
            audio = torch.stack(
                [own.aligned(recorded[n], first, span, roughly) for n, own in pairs]
            )
        return audio / self._gains(span, rows, audio) if self.gain_steps else audio

    def as_recorded(self, images: Tensor, first: int, span: Span) -> Tensor:
        """Turn aligned (..., channel, time), from the time `first` on, into own samples."""
        if self.gain_steps:
            whole = Span(first, first + images.shape[-1])
            images = images * self._gains(whole, range(len(self.clocks)), images)
        pairs = zip(self.clocks, images.unbind(-2), strict=True)
        return torch.stack([clock.as_recorded(row, first, span) for clock, row in pairs], -2)

    def _gains(self, span: Span, rows: Sequence[int], like: Tensor) -> Tensor:
        decibels = like.new_zeros(len(rows), span.length)
        times = torch.arange(span.length, device=like.device)
        for channel, ramp, level in self.gain_steps:
            if channel in rows:
                passed = (times - (ramp.start - span.start)) / max(1, ramp.length)
                decibels[rows.index(channel)] += level * passed.clamp(0, 1)
        gains: Tensor = 10 ** (decibels / 20)
        return gains

    def covering(self, own: Span) -> Span:
        """Find the span that holds, in every channel, what a span of the recording does."""
        return extent([self.covered(channel, own) for channel in range(len(self.clocks))])

    def covered(self, channel: int, own: Span) -> Span:
        clock = self.clocks[channel]
        return Span(math.floor(clock.time(own.start)), math.ceil(clock.time(own.stop)))

    def gaps(self, channels: Collection[int], span: Span) -> list[Span]:
        """Find the parts of a span in which any of the channels is out, or has lost its samples."""
        brief = RIG.brief * self.sample_rate
        gaps = [gap for channel in channels for gap in self.outages.get(channel, ())]
        gaps += [gap for c in channels for gap in self.clocks[c].losses() if gap.length > brief]
        return united(gap.within(span) for gap in gaps)

    def missed(self, channels: Collection[int], span: Span) -> int:
        """Count the samples of those gaps."""
        return sum(gap.length for gap in self.gaps(channels, span))

    def most_live(self, channels: Collection[int], span: Span) -> frozenset[int]:
        """Find the channels that are live throughout a span, or else the two that are out least."""
        missed = {channel: self.missed([channel], span) for channel in channels}
        least = sorted(missed.values())[:2][-1]
        return frozenset(channel for channel, count in missed.items() if count <= least)

    def on_clock_of(self, channel: int) -> "RigTimeline":
        """Count the times on one channel's own clock."""
        wanted = self.clocks[channel]

        def moved(span: Span) -> Span:
            return Span(round(wanted.own(span.start)), round(wanted.own(span.stop)))

        return replace(
            self,
            clocks=[clock.against(wanted) for clock in self.clocks],
            gain_steps=[step._replace(ramp=moved(step.ramp)) for step in self.gain_steps],
            outages={row: list(map(moved, spans)) for row, spans in self.outages.items()},
        )

    def rig(self) -> Rig:
        """Sum up all that is known so far, for people and for the method."""
        n_channels, kinds = len(self.clocks), defaultdict[str, list[int]](list)
        for channel, kind in sorted(self.left_out.items()):
            kinds[kind].append(channel)
        kept = [channel for channel in range(n_channels) if channel not in self.left_out]
        if self.is_one_signal:
            dead = kinds["dead"] if len(kinds["dead"]) == n_channels - 1 else []
            return untouched(n_channels, Finding("one signal", tuple(dead)), is_conclusive=False)
        if len(kept) < min(2, n_channels):
            too_noisy = Finding("too noisy", tuple(kinds["noise"]))
            return untouched(n_channels, too_noisy, is_conclusive=False)
        derived = tuple(sorted(kinds["processed"] + kinds["copy"]))
        findings = [Finding(kind, tuple(kinds[kind])) for kind in ("dead", "noise") if kinds[kind]]
        findings += [Finding(self.left_out[channel], (channel,)) for channel in derived]
        matrix, flaws = self._matrix(kept)
        offsets = tuple(clock[0].offset / self.sample_rate for clock in self.clocks)
        drifts = tuple(1e6 * (clock[-1].pace - 1) for clock in self.clocks)
        findings += [*flaws, *self._clock_findings(kept), *self._changes(kept)]
        rows = None if matrix is None else tuple(map(tuple, matrix.tolist()))
        rig = Rig(tuple(kept), offsets, drifts, rows, derived, is_conclusive=bool(self.levels))
        return with_findings(rig, findings)

    def rig_with_lone_spans(self) -> Rig:
        """Also say where outages leave one channel, for a method that needs two."""
        rig = self.rig()
        outages = [span for row in rig.kept for span in self.outages.get(row, ())]
        edges = sorted(edge for start, stop, _ in outages for edge in ((start, -1), (stop, 1)))
        counts = accumulate((more for _, more in edges), initial=len(rig.kept))
        parts = zip(pairwise(time for time, _ in edges), islice(counts, 1, None), strict=False)
        lone = united(Span(*ends) for ends, n_live in parts if n_live < 2)
        more = [self.lasting("one channel", span) for span in lone]
        return with_findings(rig, [*rig.findings, *more]) if more else rig

    def _matrix(self, kept: list[int]) -> tuple[np.ndarray | None, list[Finding]]:
        """Find the matrix that unmixes the kept channels, or else levels and inverts them."""
        known = sorted(self.levels[channel] for channel in kept if channel in self.levels) or [0.0]
        middle = known[len(known) // 2]
        levels = np.array([self.levels.get(channel, middle) - middle for channel in kept])
        if self.unmixing is not None and len(known) == len(kept):
            matrix = self.unmixing[np.ix_(kept, kept)] * 10 ** (-levels / 20)
            return matrix / np.linalg.norm(matrix, 2), [Finding("matrixed", tuple(kept))]
        levels = levels * (abs(levels) > RIG.unequal)
        pairs = zip(kept, levels.tolist(), strict=True)
        findings = [Finding("level", (channel,), level=level) for channel, level in pairs if level]
        inverted = self.inverted & set(kept)
        inverted = set(kept) - inverted if 2 * len(inverted) > len(kept) else inverted
        findings += [Finding("polarity", tuple(sorted(inverted)))] if inverted else []
        signs = np.array([-1 if channel in inverted else 1 for channel in kept])
        return np.diag(signs * 10 ** (-levels / 20)) if findings else None, findings

    def _clock_findings(self, channels: Sequence[int]) -> Iterator[Finding]:
        devices = defaultdict[tuple[float, float], list[int]](list)
        for channel in channels:
            clock = self.clocks[channel]
            devices[clock[0].offset / self.sample_rate, 1e6 * (clock[-1].pace - 1)].append(channel)
        for (offset, drift), rows in devices.items():
            if offset or drift:
                yield Finding("clock", tuple(rows), offset=offset, drift=drift)

    def _changes(self, channels: Collection[int]) -> list[Finding]:
        rate = self.sample_rate
        changes = [
            Finding("gain", (channel,), level=level, start=ramp.start / rate)
            for channel, ramp, level in self.gain_steps
        ]
        for channel, spans in self.outages.items():
            changes += [self.lasting("outage", span, channel) for span in spans]
        return merged(found for found in changes + self.drops if found.channels[0] in channels)

    def lasting(self, kind: str, span: Span, *channels: int) -> Finding:
        """Word what holds over a span. If that reaches the end so far, it goes on."""
        end = span.stop / self.sample_rate if span.stop < self.end else math.inf
        return Finding(kind, channels, start=max(0, span.start) / self.sample_rate, end=end)
