"""A channel's clock against the rig's, and how the lags of its links correct it.

The rig's clock is that of its largest device, as it would run with no samples lost or added.
Times are in samples.
"""

import math
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp.resampling import WARPING_HOP, warped
from torchsep.dsp.stft import shifted
from torchsep.dsp.times import Span


class Line(NamedTuple):
    """From the time `start` on, a channel's own sample is `offset + pace * time`."""

    start: float = -math.inf
    offset: float = 0.0
    pace: float = 1.0

    def own(self, time: float) -> float:
        return self.offset + self.pace * time

    def time(self, own: float) -> float:
        return (own - self.offset) / self.pace


class Clock(tuple[Line, ...]):
    """A piecewise linear map. The channels of one device have equal ones."""

    def own(self, time: float) -> float:
        """Find the channel's sample at a time."""
        return self[bisect(self, time, key=lambda line: line.start) - 1].own(time)

    def time(self, own: float) -> float:
        """Find the time of a sample. Those that were added take none."""
        line = self[bisect(self._cuts(), own) - 1]
        return max(line.start, line.time(own))

    def lags(self, times: np.ndarray) -> np.ndarray:
        starts, offsets, paces = np.array(self).T
        rows = starts.searchsorted(times, "right") - 1
        return np.asarray(offsets[rows] + (paces[rows] - 1) * times)

    def losses(self) -> Iterator[Span]:
        """Yield the times whose samples were lost."""
        for line, cut in zip(self[1:], self._cuts()[1:], strict=True):
            yield Span(round(line.start), round(max(line.start, line.time(cut))))

    def against(self, other: "Clock") -> "Clock":
        """Count the time on another's own samples."""
        lines = {}
        for start in sorted({line.start for line in (*self, *other)}):
            own, its = (max(line for line in one if line.start <= start) for one in (self, other))
            cut = other.own(start - 1) + 1
            lines[cut] = Line(cut, own.own(its.time(0)), own.pace / its.pace)
        return ON_TIME if self == other else Clock(sorted(lines.values()))

    def needed_for(self, span: Span) -> Span:
        """Find the own samples from which a span is resampled."""
        parts = self._parts([line.start for line in self], span)
        ends = [round(line.own(end)) for line, part in parts for end in part[:2]]
        return Span(min(ends), max(ends)).widened(2 * WARPING_HOP)

    def aligned(self, audio: Tensor, first: int, span: Span, roughly: bool = False) -> Tensor:
        """Resample (..., time), from the own sample `first` on, to a span of the rig's time.

        Lost samples repeat those before them. To do it `roughly` is to move whole samples.
        """
        parts = []
        for line, (start, stop, _) in self._parts([line.start for line in self], span):
            place = line.own(start) - first
            if roughly:
                parts.append(shifted(audio, round(place), stop - start))
            else:
                parts.append(warped(audio, place, line.pace - 1, stop - start))
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def as_recorded(self, audio: Tensor, first: int, span: Span) -> Tensor:
        """Resample (..., time), which begins at the time `first`, to a span of own samples."""
        parts = [
            warped(audio, line.time(start) - first, 1 / line.pace - 1, stop - start)
            for line, (start, stop, _) in self._parts(self._cuts(), span)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def _cuts(self) -> list[float]:
        """Find the own sample at which each line takes over."""
        cuts = [-math.inf]
        for before, line in pairwise(self):
            cuts.append(max(cuts[-1], before.own(line.start)))
        return cuts

    def _parts(self, starts: Sequence[float], span: Span) -> list[tuple[Line, Span]]:
        edges = [round(min(max(start, span.start), span.stop)) for start in (*starts, math.inf)]
        parts = zip(self, map(Span, edges, edges[1:]), strict=True)
        return [(line, part) for line, part in parts if part.length] or [(self[0], span)]


ON_TIME = Clock([Line()])
SAME_STEP, SHORTEST_BUFFER = 2e-4, 5e-3  # seconds


class Step(NamedTuple):
    """Of a channel against its parent, at one of the parent's samples."""

    channel: int
    at: float
    size: float
    splice: float  # evidence that the channel's samples were cut, and not the parent's


AreOne = Callable[[tuple[int, Clock], tuple[int, Clock]], bool]  # of two channels and their clocks


class Tree:
    """The links of each channel but the first, to a parent among the earlier ones or to -1."""

    def __init__(self, parents: np.ndarray, offsets: np.ndarray, drifts: np.ndarray) -> None:
        self._parents: list[int] = [-1, *parents.tolist()]
        self._offsets, self._drifts = [0.0, *offsets.tolist()], [0.0, *drifts.tolist()]
        self.roots, self.linked = list(range(len(self._parents))), set[int]()
        for channel, parent in enumerate(self._parents):
            if parent >= 0:
                self.roots[channel] = self.roots[parent]
                self.linked |= {channel, parent}

    def odd(self, flags: np.ndarray) -> set[int]:
        """Find the channels that an odd number of the flagged links lead to."""
        found = set()
        for channel, parent in enumerate(self._parents):
            if parent >= 0 and (parent in found) != flags[channel - 1]:
                found.add(channel)
        return found

    def clocks(
        self, root: int, steps: list[Step], ranks: Sequence[int], sample_rate: int, are_one: AreOne
    ) -> dict[int, Clock]:
        """Give the clocks of a root's channels. The highest of the `ranks` keeps the rig's time."""
        lines = self._lines(root)
        steady = _by_device({c: Clock([line]) for c, line in lines.items()}, root, are_one)
        sizes = Counter(steady.values())
        anchor = max(lines, key=lambda channel: (ranks[channel], sizes[steady[channel]]))
        clocks = {c: [line] for c, line in _against(lines, anchor, Line()).items()}
        steps = [step for step in steps if step.channel in lines]
        while steps:
            times = [clocks[self._parents[step.channel]][-1].time(step.at) for step in steps]
            start, first = min(zip(times, steps, strict=True))
            delays = ((time - start) / sample_rate for time in times)
            # A device's step shows in the link to its parent, and the other way in its children's.
            # In a pause the two may be timed apart.
            event = [
                step
                for step, delay in zip(steps, delays, strict=True)
                if delay < (8 if _undoes(step, first, sample_rate) else 1)
            ]
            steps = [step for step in steps if step not in event]
            for step in event:
                self._offsets[step.channel] += step.size
            before, lines = lines, self._lines(root)
            moves = {c: (lines[c].offset - before[c].offset) / sample_rate for c in lines}
            still = self._stillest(moves, event)
            start = max(start, *(clock[-1].start for clock in clocks.values()))
            for channel, line in _against(lines, still, clocks[still][-1]).items():
                # Two steps that undo each other may be measured a sample apart.
                if abs(line.offset - clocks[channel][-1].offset) > len(event) - 0.5:
                    clocks[channel].append(line._replace(start=start))
        return _by_device({c: Clock(clock) for c, clock in clocks.items()}, anchor, are_one)

    def _lines(self, root: int) -> dict[int, Line]:
        lines = {root: Line()}
        for channel, parent in enumerate(self._parents):
            if parent in lines:
                _, offset, pace = lines[parent]
                own = 1 + self._drifts[channel]
                lines[channel] = Line(-math.inf, self._offsets[channel] + own * offset, own * pace)
        return lines

    def _stillest(self, moves: dict[int, float], event: list[Step]) -> int:
        """Find a channel that did not step: one of the most, unless the samples say otherwise.

        Of two equal devices, one has usually lost a buffer. Failing all that, it is the first.
        """
        splices = dict.fromkeys(moves, 0.0)
        for step in event:
            splices[step.channel] += step.splice
            splices[self._parents[step.channel]] -= step.splice

        def merit(channel: int) -> tuple[float, bool]:
            others = [move - moves[channel] for move in moves.values()]
            alike = [row for row, move in zip(moves, others, strict=True) if abs(move) < SAME_STEP]
            n_lost = sum(move < min(others) + SAME_STEP for move in others)
            share = len(alike) / len(moves) - 2 * sum(max(0, splices[row]) for row in alike)
            return share, n_lost + len(alike) == len(moves) and min(others) < -SHORTEST_BUFFER

        return max(moves, key=merit)


def _by_device(clocks: dict[int, Clock], first: int, are_one: AreOne) -> dict[int, Clock]:
    """Give a device's channels one clock, though the links between them lead through another."""
    leaders: dict[int, Clock] = {}
    for channel in (first, *clocks):
        peers = (
            its for row, its in leaders.items() if are_one((row, its), (channel, clocks[channel]))
        )
        if (shared := next(peers, None)) is None:
            leaders[channel] = clocks[channel]
        clocks[channel] = shared or clocks[channel]
    return clocks


def _undoes(step: Step, other: Step, sample_rate: int) -> bool:
    return step.channel != other.channel and abs(step.size + other.size) < SAME_STEP * sample_rate


def _against(lines: dict[int, Line], channel: int, wanted: Line) -> dict[int, Line]:
    """Change the time of some lines, so that one channel's becomes the `wanted` one."""
    origin, pace = lines[channel].time(wanted.offset), wanted.pace / lines[channel].pace
    moved = {c: Line(-math.inf, line.own(origin), line.pace * pace) for c, line in lines.items()}
    same = wanted._replace(start=-math.inf)
    return moved | {c: same for c, line in lines.items() if line == lines[channel]}


def corrected(clock: Clock, correction: Clock, origin: int, seam: float) -> Clock:
    """Apply, from the `seam` on, a correction that was found in aligned audio from `origin` on."""
    lines, last = [line for line in clock if line.start < seam], clock[-1]
    for start, offset, pace in correction:
        start = max(seam, origin + start)
        lines = [line for line in lines if line.start < start]
        line = Line(start, last.own(origin + offset - pace * origin), last.pace * pace)
        lines += [line] if not lines or line[1:] != lines[-1][1:] else []
    return Clock(lines)
