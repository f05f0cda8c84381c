"""Follow a stream's rig: examine it once, then track its clocks and watch for changes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.stft import shifted
from torchsep.dsp.times import Span
from torchsep.io.audio import StreamBuffer
from torchsep.rig.changes import PAST, Watch, find_changes, silenced
from torchsep.rig.findings import (
    Finding,
    Rig,
    RigWarning,
    during,
    is_hopeless,
    merged,
    narrowed,
    open_ended,
    unless_out,
    with_findings,
)
from torchsep.rig.health import decimated
from torchsep.rig.tracking import Tracker

HISTORY = PAST + 1  # seconds kept behind a block, for the watch and for a channel that is early


class View(NamedTuple):
    """A block as the method gets it, with its gain steps and drops undone."""

    audio: Tensor  # (channel, time), with margins for channels that are early or late
    wanted: Span  # the block's part of it
    rig: Rig  # narrowed to the channels that are live
    partial: Sequence[int] = ()  # channels that are left out, though live for some of the time
    gaps: Sequence[Span] = ()  # where fewer than two of the rig's channels are live


class RigFollower:
    """Call `look` on each block in turn. The other methods then concern that block."""

    def __init__(
        self, buffer: StreamBuffer, rate: int, repairs: bool, examine: Callable[[Tensor], Rig]
    ) -> None:
        self._buffer, self._rate, self._repairs, self._examine = buffer, rate, repairs, examine
        self._watch = Watch(buffer.read, buffer.reach, self._rate)
        self._tracker: Tracker | None = None
        self._lone: list[Finding] = []
        self._warned: set[tuple[str, int, int]] = set()
        self.rig: Rig | None = None  # as it was last adopted

    def look(self, block: Span) -> None:
        """Find the changes in the next block."""
        self._block, n_channels = block, self._buffer.n_channels
        self._span = span = (old := self._watch.changes).covering(block, n_channels)
        self._unmended = cache(lambda: self._examine(old.undone(self._buffer.read, span)))
        if self._repairs:
            clocks = self._tracker
            if clocks is None or not clocks.rig.is_conclusive:
                clocks = Tracker(self._unmended(), span.start, self._rate)
            self._watch.look(span, clocks.rig_at, self._unmended)
            self._span = self._watch.changes.covering(block, n_channels)

    def read(self) -> Tensor:
        """Read the block with its gain steps and drops undone."""
        return self._watch.read(self._span)

    def examined(self) -> Rig:
        """Examine the channels that are live."""
        rig, changes, span = self._unmended(), self._watch.changes, self._span
        live = changes.most_live(rig.kept, span)
        absent, gaps = set(rig.kept) - live, changes.gaps(live, span)
        if is_hopeless(rig) or not (absent or gaps or changes.gain_steps or changes.drops):
            return rig
        mended = self._examine(silenced(self.read(), span.start, absent, gaps))
        if is_hopeless(mended):  # too little is left to judge by
            return replace(rig, is_conclusive=False)
        return with_findings(mended, unless_out(mended.findings, absent))

    def adopt(self, rig: Rig) -> None:
        """Follow a rig that was examined on this block."""
        self.rig = during(rig, self._block.start / self._rate)
        self._tracker = Tracker(rig, self._span.start, self._rate)

    def view(self) -> View:
        """Read the block, and correct the clocks by it."""
        assert self._tracker is not None
        tracker, changes, span = self._tracker, self._watch.changes, self._span
        margin = min(tracker.margin(span.stop), round(HISTORY * self._rate))
        stop = max(span.stop, self._buffer.reach(span.stop + margin))
        read = Span(max(0, span.start - margin), stop)
        audio, wanted = self._watch.read(read), span.after(read.start)
        live = changes.most_live(tracker.rig.kept, span)
        rig = tracker.follow(audio, read.start, live)
        gaps = changes.gaps(live, span)
        seconds = [(gap.start / self._rate, gap.stop / self._rate) for gap in gaps]
        lone = (Finding("one channel", start=start, end=end) for start, end in seconds)
        self._lone = merged([*self._lone, *lone])
        if is_hopeless(rig):
            return View(audio, wanted, rig)
        derived = tuple(row for row in rig.derived if not changes.gaps([row], span))
        rig = replace(narrowed(rig, live), derived=derived)
        others = set(range(len(audio))) - live - set(derived)
        partial = sorted(row for row in others if changes.missed([row], span) < span.length)
        return View(audio, wanted, rig, partial, [gap.after(read.start) for gap in gaps])

    def wider(self, view: View) -> Rig | None:
        """Examine the block again if a channel is live that the rig lacks. None if no better."""
        assert self.rig is not None
        spare = set(view.partial) - set(self.rig.kept)
        if all(self._watch.changes.gaps([row], self._span) for row in spare):
            return None
        rig = self.examined()
        is_better = rig.is_conclusive and (len(rig.kept) > len(view.rig.kept) or view.gaps)
        return rig if is_better and spare & set(rig.kept) else None

    def as_recorded(self, images: Tensor) -> Tensor:
        """Put the gain steps and drops back into the images of a view's wanted part."""
        return self._watch.changes.redone(images, self._block)

    def forget(self, start: int) -> None:
        """Free what a block that begins there does not need."""
        lost = max(map(self._watch.changes.lost, range(self._buffer.n_channels)))
        self._buffer.forget(start - round(HISTORY * self._rate) - lost)

    def report(self) -> Rig:
        """Sum up the rig and every change so far. Each is warned of once, however long it lasts."""
        assert self.rig is not None
        changes = self._watch.findings()
        out = {row for change in changes if change.kind == "outage" for row in change.channels}
        changes += open_ended(self._lone, self._span.stop / self._rate) if out else []
        for change in changes:
            keys = {(change.kind, row, round(change.start)) for row in change.channels or [-1]}
            if not keys <= self._warned:
                warnings.warn(str(change), RigWarning, stacklevel=4)
            self._warned |= keys
        return with_findings(self.rig, [*unless_out(self.rig.findings, out), *changes])


SPARED = 0.25  # the share of a preview that is given up sooner than a channel that is out in it


def mended_preview(
    preview: Tensor, block: Tensor, rig: Rig, sample_rate: int
) -> tuple[Tensor, set[int]]:
    """Bring a preview to the gains and clocks of a block with that rig.

    Also returns those of the rig's channels that are out for too much of it, which are silenced.
    """
    audio = torch.cat([block.to(preview), preview], -1)
    whole, part = (Span(start, audio.shape[-1]) for start in (0, block.shape[-1]))
    changes = find_changes(decimated(audio, sample_rate), whole, whole.stop, rig, sample_rate)
    live = frozenset(rig.kept)
    if changes.missed(live, part) > SPARED * part.length:
        live = changes.most_live(live, part)
    if changes.missed(live, part) == part.length:
        return preview, set()
    absent = set(rig.kept) - live
    preview = changes.undone(lambda start, stop: shifted(audio, start, stop - start), part)
    return silenced(preview, part.start, absent, changes.gaps(live, part)), absent
