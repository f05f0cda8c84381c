"""Read a timeline off the examinations of a recording, on the host."""

import math
from itertools import pairwise
from types import SimpleNamespace

import numpy as np

from torchsep.dsp.times import Span, united
from torchsep.rig.clocks import ON_TIME, Clock, Step, Tree, corrected
from torchsep.rig.features import SHORTEST, grid_for
from torchsep.rig.findings import Finding
from torchsep.rig.thresholds import RIG
from torchsep.rig.timeline import GainStep, RigTimeline

NOTICEABLE = 5e-4  # seconds; a smaller step is followed, and not reported


class Reading:
    """Extends a `timeline` by one examination after another."""

    def __init__(self, n_channels: int, sample_rate: int, max_delay: float) -> None:
        self._max_delay = max_delay
        self.timeline, self._rate = RigTimeline.sound(n_channels, sample_rate), sample_rate
        self._timed: set[int] = set()  # the channels that have had a link

    def take(self, found: SimpleNamespace, heard: Span, stop: int, length: int) -> None:
        """Add what `examine` found in the aligned span `heard`, up to the time `stop`.

        The recording's `length` need only be right if it ends within that span.
        """
        timeline = self.timeline
        self._new, self._origin, timeline.end = Span(timeline.end, stop), heard.start, stop
        was_one_signal = timeline.is_one_signal or not self._new.start
        timeline.is_one_signal = was_one_signal and bool(found.is_one_signal)
        kinds = dict.fromkeys(_where(found.is_dead), "dead")
        if heard.length < SHORTEST * self._rate or timeline.is_one_signal:
            self._leave_out(kinds)
            return
        self._before = list(timeline.clocks)
        self._tree = Tree(found.parents.astype(int), found.offsets, found.drifts)
        if found.offsets.any() or found.drifts.any() or found.sizes.any():
            self._correct_clocks(found)
        self._timed |= self._tree.linked
        for channel, root in enumerate(self._tree.roots):
            joined = timeline.rooms[channel], timeline.rooms[root]
            timeline.rooms = [min(joined) if room in joined else room for room in timeline.rooms]
        if hasattr(found, "is_out"):
            self._leave_out(dict.fromkeys(_where(found.is_void), "noise") | kinds)
            self._add_outages(found, heard, length)
            self._add_gain_steps(found)
        if hasattr(found, "levels"):
            self._compare(found)

    def _correct_clocks(self, found: SimpleNamespace) -> None:
        clocks, before, tree, timed = self.timeline.clocks, self._before, self._tree, self._timed
        slots = np.stack([found.times, found.sizes, found.splices], -1).tolist()
        steps = [Step(link + 1, *slots[link][n]) for link, n in np.argwhere(found.sizes).tolist()]
        ranks = [(row in timed) * (1 + (own[-1].pace == 1)) for row, own in enumerate(before)]
        for root in {tree.roots[channel] for channel in tree.linked}:
            for channel, lines in tree.clocks(
                root, steps, ranks, self._rate, self._are_one
            ).items():
                due = Clock(line for line in lines if self._origin + line.start < self._new.stop)
                # The first lag that a channel shows has always held.
                seam = self._new.start if channel in timed else -math.inf
                if due != ON_TIME:
                    clocks[channel] = corrected(before[channel], due, self._origin, seam)
        for channel in timed - tree.linked:  # one that is out keeps its device's time
            peers = (peer for peer in tree.linked & timed if before[peer] == before[channel])
            clocks[channel] = clocks[min(peers, default=channel)]
        for channel, clock in enumerate(clocks):
            for old, line in pairwise(clock[len(before[channel]) - 1 :]):
                start, size = line.start / self._rate, line.own(line.start) - old.own(line.start)
                if abs(size) > NOTICEABLE * self._rate:
                    drop = Finding("drop", (channel,), offset=size / self._rate, start=start)
                    self.timeline.drops.append(drop)

    def _are_one(self, first: tuple[int, Clock], second: tuple[int, Clock]) -> bool:
        """Say whether two channels had one clock, and their corrections differ only by error."""
        times = np.linspace(0, self._new.stop - self._origin, 32)
        apart = (first[1].lags(times) - second[1].lags(times)) / self._rate
        error = RIG.error * self._rate / min(times[-1], 100 * self._rate)
        allowed = error if {first[0], second[0]} <= self._timed else self._max_delay
        was_one = self._before[first[0]] == self._before[second[0]]
        return was_one and bool(np.ptp(apart) < error and abs(apart[0]) < allowed)

    def _time_of(self, channel: int, frame: float) -> int:
        """Find the time of a frame, which is on the old clock of the channel's root."""
        root, sample = self._tree.roots[channel], self._origin + frame * grid_for(self._rate).hop
        return round(self.timeline.clocks[root].time(self._before[root].own(sample)))

    def _leave_out(self, kinds: dict[int, str]) -> None:
        """Keep out the channels that have never been live. One that wakes was out till then."""
        timeline, left_out = self.timeline, self.timeline.left_out
        was_heard = len(left_out) < len(timeline.clocks)
        for channel, kind in kinds.items():
            if not self._new.start or left_out.get(channel) == "dead":
                left_out[channel] = kind
        for channel in set(left_out) - set(kinds):
            if left_out[channel] in ("dead", "noise"):
                del left_out[channel]
                if was_heard and channel in self._timed:
                    timeline.outages[channel] = [Span(0, self._new.start)]

    def _add_outages(self, found: SimpleNamespace, heard: Span, length: int) -> None:
        outages, hop, known = self.timeline.outages, grid_for(self._rate).hop, self._new.stop
        for channel in _where(found.pauses):
            outages.pop(channel, None)
        for channel in _where(found.is_out.any(-1)):
            edges = np.flatnonzero(np.diff(found.is_out[channel], prepend=False, append=False))
            covered = self.timeline.covered(channel, Span(0, length)).within(Span(0, known))
            for first, last in edges.reshape(-1, 2).tolist():
                # The frames beside a run are partly out.
                start = self._time_of(channel, first - 1.5)
                stop = self._time_of(channel, last + 0.5)
                span = Span(start, min(stop, known) if (last + 2) * hop < heard.length else known)
                if span.within(covered).length > 2.5 * hop:
                    outages[channel] = united([*outages.get(channel, ()), span])

    def _add_gain_steps(self, found: SimpleNamespace) -> None:
        for channel, frame in np.argwhere(found.gain_heights).tolist():
            level, half = found.gain_heights[channel, frame], found.gain_lengths[channel, frame] / 2
            middle = frame - 0.5 + 0.4 * np.sign(level)  # a partly loud frame counts as loud
            start, stop = (self._time_of(channel, middle + more) for more in (-half, half))
            ramp = Span(max(start, self._new.start), max(stop, self._new.start))
            if ramp.start < self._new.stop:
                self.timeline.gain_steps.append(GainStep(channel, ramp, float(level)))

    def _compare(self, found: SimpleNamespace) -> None:
        """Take the levels, polarities and mixing, if a channel is compared for the first time."""
        timeline, compared = self.timeline, set(_where(found.is_compared))
        if len(compared) < 2 or compared <= set(timeline.levels):
            return
        inverted = self._tree.odd(found.skews < RIG.inverted) & compared
        shift = 0.0
        # One that was compared before ties these to the channels that are out now.
        if (known := min(compared & set(timeline.levels), default=None)) is not None:
            shift = timeline.levels[known] - found.levels[known]
            inverted ^= compared if (known in inverted) != (known in timeline.inverted) else set()
        timeline.levels |= {channel: float(found.levels[channel] + shift) for channel in compared}
        timeline.inverted = (timeline.inverted - compared) | inverted
        timeline.left_out = {c: kind for c, kind in timeline.left_out.items() if c not in compared}
        timeline.left_out |= dict.fromkeys(_where(found.is_processed), "processed")
        timeline.left_out |= dict.fromkeys(_where(found.is_copy), "copy")
        timeline.unmixing = found.unmixing if getattr(found, "is_matrixed", False) else None


def _where(flags: np.ndarray) -> list[int]:
    return list(map(int, np.flatnonzero(flags)))
