"""Follow a recording's changes from block to block, where the blocks are taken in order."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchsep.algorithm.changes.low_rate import decimated
from torchsep.algorithm.changes.search import find_changes
from torchsep.algorithm.changes.timeline import Changes, Read
from torchsep.algorithm.channels.rig import Finding, Rig
from torchsep.algorithm.channels.summary import merged, open_ended
from torchsep.algorithm.times import Span

PAST, AHEAD = 20.0, 3.0  # seconds around a block, with which it is compared
DUE = 1.0  # seconds past a block, up to which a change does not wait for the next


class Watch:
    """`changes` has all gain steps and drops so far, and the outages around the latest block.

    `reach(n)` is n, or the recording's length if that is less.
    """

    def __init__(self, read: Read, reach: Callable[[int], int], sample_rate: int) -> None:
        self.changes, self._read, self._reach, self._rate = Changes(), read, reach, sample_rate
        self._found: list[Finding] = []
        self._horizon = 0

    def read(self, start: int, stop: int) -> Tensor:
        """Read (channel, time) with the changes undone."""
        return self.changes.undone(self._read, Span(start, stop))

    def look(self, block: Span, rig_at: Callable[[int], Rig]) -> None:
        """Find a block's changes. `rig_at` guesses the rig of audio that begins at a sample."""
        past, ahead, due = (round(seconds * self._rate) for seconds in (PAST, AHEAD, DUE))
        span = Span(max(0, block.start - past), self._reach(block.stop + ahead))
        audio = decimated(self.read(span.start, span.stop), self._rate)
        length = self._reach(span.stop + 1)
        new = find_changes(audio, span, length, rig_at(span.start), self._rate)
        due = length if length <= block.stop else block.stop + due
        steps = tuple(step for step in new.gain_steps if step.ramp.start < due)
        new = replace(new, gain_steps=steps, drops=tuple(d for d in new.drops if d.at < due))
        old, self._horizon = self.changes, span.stop
        self.changes = Changes(old.gain_steps + new.gain_steps, old.drops + new.drops, new.outages)
        self._found = merged([*self._found, *new.findings(self._rate)])

    def stays_out(self, channel: int, block: Span) -> None:
        """Note an outage that lasts so long that nothing is left to compare it with."""
        start, end = block.start / self._rate, self._horizon / self._rate
        self._found = merged([*self._found, Finding("outage", (channel,), start=start, end=end)])

    def findings(self) -> list[Finding]:
        """List the changes so far. A channel that has never been live has not changed."""
        found = open_ended(self._found, self._horizon / self._rate)
        return [one for one in found if one.start > 0 or one.end < float("inf")]
