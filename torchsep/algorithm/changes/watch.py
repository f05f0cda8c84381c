"""Follow a recording's changes from block to block, where the blocks are taken in order."""

import math
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchsep.algorithm.changes.low_rate import decimated
from torchsep.algorithm.changes.search import find_changes
from torchsep.algorithm.changes.timeline import Changes, Outage
from torchsep.algorithm.channels.rig import Finding, Rig, is_hopeless
from torchsep.algorithm.channels.summary import merged, open_ended
from torchsep.dsp.times import Span
from torchsep.io.audio import Read

PAST, AHEAD = 20.0, 3.0  # seconds around a block, with which it is compared
FAR_AHEAD = 60.0  # seconds after a block with a drop, in which an earlier talker may return
DUE = 1.0  # seconds past a block, up to which a change does not wait for the next


class Watch:
    """`changes` has all gain steps and drops so far, and the outages around the latest block.

    `reach(n)` is n, or the recording's length if that is less.
    """

    def __init__(self, read: Read, reach: Callable[[int], int], sample_rate: int) -> None:
        self.changes, self._read, self._reach, self._rate = Changes(), read, reach, sample_rate
        self._found: list[Finding] = []
        self._horizon, self._has_heard = 0, False

    def read(self, span: Span) -> Tensor:
        """Read (channel, time) with the changes undone."""
        return self.changes.undone(self._read, span)

    def look(self, block: Span, rig_at: Callable[[int], Rig], examined: Callable[[], Rig]) -> None:
        """Find a block's changes.

        `rig_at` guesses the rig of audio that begins at a sample. `examined` examines the block.
        """
        past, ahead, due = (round(seconds * self._rate) for seconds in (PAST, AHEAD, DUE))
        span = Span(max(0, block.start - past), self._reach(block.stop + ahead))
        audio = decimated(self.read(span), self._rate)
        length, rig = self._reach(span.stop + 1), rig_at(span.start)
        new = find_changes(audio, span, length, rig, self._rate)
        if new.drops:  # only a talker who is heard on both sides gives a drop's exact length
            far = Span(span.start, self._reach(block.stop + round(FAR_AHEAD * self._rate)))
            more = decimated(self.read(far), self._rate)
            new = replace(new, drops=find_changes(more, far, length, rig, self._rate).drops)
        silent = self._still_out(examined, {channel for channel, _ in new.outages})
        outages = [*new.outages, *(Outage(row, Span(block.start, span.stop)) for row in silent)]
        if not self._has_heard:  # what is out from the first sound on has always been out
            outages = [
                Outage(c, Span(0, s.stop) if s.start <= block.start else s) for c, s in outages
            ]
        due = length if length <= block.stop else block.stop + due
        steps = tuple(step for step in new.gain_steps if step.ramp.start < due)
        new = Changes(steps, tuple(drop for drop in new.drops if drop.at < due), tuple(outages))
        old, self._horizon = self.changes, span.stop
        self.changes = replace(new, gain_steps=old.gain_steps + steps, drops=old.drops + new.drops)
        self._found = merged([*self._found, *new.findings(self._rate)])
        self._has_heard = self._has_heard or bool(audio.any())

    def _still_out(self, examined: Callable[[], Rig], seen: set[int]) -> set[int]:
        """Find outages too long to be seen, since nothing is left to compare their hiss with."""
        if not self._has_heard:
            rig, kinds = examined(), ("dead", "noise", "one signal", "too noisy")
            named = {row for flaw in rig.findings if flaw.kind in kinds for row in flaw.channels}
            return named - seen if len(named) < len(rig.offsets) else set()
        doubted = {row for row, span in self.changes.outages if span.stop >= self._horizon} - seen
        if doubted and not is_hopeless(rig := examined()):
            return doubted - {*rig.kept, *rig.derived}
        return doubted

    def findings(self) -> list[Finding]:
        """List the changes so far. A channel that has never been live has not changed."""
        found = open_ended(self._found, self._horizon / self._rate)
        return [one for one in found if one.start > 0 or one.end < math.inf]
