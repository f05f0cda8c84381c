"""Find the outages, gain steps and drops of a recording, and read its audio without them.

Times are samples of the mended recording, which has every dropped sample put back.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.times import Span, united
from torchsep.io.audio import Read
from torchsep.rig.drops import Drop, find_drops
from torchsep.rig.findings import Finding, Rig, is_hopeless, merged, open_ended
from torchsep.rig.health import GainStep, LowRate, decimated, find_gain_steps, find_outages, runs_in
from torchsep.rig.repair import on_one_clock


class Outage(NamedTuple):
    channel: int
    span: Span


@dataclass(frozen=True)
class Changes:
    gain_steps: tuple[GainStep, ...] = ()
    drops: tuple[Drop, ...] = ()
    outages: tuple[Outage, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.gain_steps or self.drops or self.outages)

    def lost(self, channel: int) -> int:
        """Count the samples that a channel has dropped."""
        return sum(drop.length for drop in self.drops if channel in drop.channels)

    def gaps(self, channels: Collection[int], span: Span) -> list[Span]:
        """Find the parts of a span in which any of the channels is out."""
        return united(out.span.within(span) for out in self.outages if out.channel in channels)

    def missed(self, channels: Collection[int], span: Span) -> int:
        """Count the samples of those gaps."""
        return sum(gap.length for gap in self.gaps(channels, span))

    def most_live(self, channels: Collection[int], span: Span) -> frozenset[int]:
        """Find the channels that are live throughout a span, or else the two that are out least."""
        missed = {channel: self.missed([channel], span) for channel in channels}
        least = sorted(missed.values())[:2][-1]
        return frozenset(channel for channel, count in missed.items() if count <= least)

    def undone(self, read: Read, span: Span) -> Tensor:
        """Read a span with the gains turned back. Lost samples repeat those before them."""
        if not self.gain_steps and not self.drops:
            return read(span.start, span.stop)
        first = span.start - max((self.lost(row) for row in self._dropping()), default=0)
        recorded = read(first, span.stop)
        mended = recorded[:, span.start - first :].clone()
        for channel in self._dropping():
            for part, lost in self._parts(channel, span):
                source = recorded[channel, part.after(first + lost).samples]
                mended[channel, part.after(span.start).samples] = source
        for channels, gain in self._gains(span, mended):
            mended[channels] /= gain
        return mended

    def covering(self, span: Span, n_channels: int) -> Span:
        """Find the span that holds, in every channel, what a span of the recording does."""
        spans = [self.mended_span(channel, span) for channel in range(n_channels)]
        return Span(min(moved.start for moved in spans), max(moved.stop for moved in spans))

    def redone(self, images: Tensor, span: Span) -> Tensor:
        """Turn images (source, channel, time) of the span `covering` one into images of that."""
        if not self.gain_steps and not self.drops:
            return images
        covered, images, rows = self.covering(span, images.shape[1]), images.clone(), []
        for channels, gain in self._gains(covered, images):
            images[:, channels] *= gain
        for channel, row in enumerate(images.unbind(1)):
            is_recorded = torch.zeros(covered.length, dtype=torch.bool)
            is_recorded[self.mended_span(channel, span).after(covered.start).samples] = True
            for gap in self._inserted(channel):
                is_recorded[gap.within(covered).after(covered.start).samples] = False
            rows.append(row[:, is_recorded.to(row.device)])
        return torch.stack(rows, 1)

    def mended_span(self, channel: int, span: Span) -> Span:
        """Say where a span of a channel's recorded samples lies once it is mended."""
        start, stop, _ = span
        for gap in self._inserted(channel):
            start, stop = (end + gap.length * (gap.start <= end) for end in (start, stop))
        return Span(start, stop)

    def findings(self, sample_rate: int) -> Iterator[Finding]:
        for channels, ramp, level in self.gain_steps:
            yield Finding("gain", channels, level=level, start=ramp.start / sample_rate)
        for channels, at, count in self.drops:
            yield Finding("drop", channels, offset=-count / sample_rate, start=at / sample_rate)
        for channel, (start, stop, _) in self.outages:
            yield Finding("outage", (channel,), start=start / sample_rate, end=stop / sample_rate)

    def _dropping(self) -> set[int]:
        return {channel for drop in self.drops for channel in drop.channels}

    def _inserted(self, channel: int) -> Iterator[Span]:
        """Yield where a channel's lost samples are put back, in order."""
        stop = 0
        for _, at, count in sorted(
            (d for d in self.drops if channel in d.channels), key=lambda d: d.at
        ):
            yield Span(start := max(at, stop), stop := start + count)

    def _parts(self, channel: int, span: Span) -> Iterator[tuple[Span, int]]:
        """Cut a span at a channel's drops. Each part comes with the samples lost so far."""
        start, lost = span.start, 0
        for gap in [*self._inserted(channel), Span(span.stop, span.stop)]:
            stop = min(max(gap.start, start), span.stop)
            yield Span(start, stop), lost
            start, lost = stop, lost + gap.length

    def _gains(self, span: Span, like: Tensor) -> Iterator[tuple[list[int], Tensor]]:
        for channels, ramp, level in self.gain_steps:
            start, stop, _ = ramp.within(span).after(span.start)
            decibels = like.new_zeros(span.length)
            passed = torch.arange(start, stop) + (span.start - ramp.start)
            decibels[start:stop], decibels[stop:] = level * passed / max(1, ramp.length), level
            yield list(channels), 10 ** (decibels / 20)


def silenced(
    samples: Tensor, start: int, channels: Collection[int], gaps: Collection[Span]
) -> Tensor:
    """Zero some channels of (channel, time) that begins at sample `start`, and all in the gaps."""
    if not channels and not gaps:
        return samples
    samples, span = samples.clone(), Span(start, start + samples.shape[-1])
    samples[list(channels)] = 0
    for gap in gaps:
        samples[:, gap.within(span).after(start).samples] = 0
    return samples


SHORTEST = 1.0  # seconds; less audio shows no change
EDGE = 0.15  # seconds by which an outage may exceed the offset that explains it


def find_changes(audio: Tensor, span: Span, length: int, rig: Rig, sample_rate: int) -> Changes:
    """Find the changes in a span's `decimated` audio, which is of a recording of that length.

    The `rig` is a first guess at the clocks at the span's start, and at the usable channels.
    """
    if len(audio) < 2 or span.length < SHORTEST * sample_rate or not audio.any():
        return Changes()
    low = LowRate.of(audio, sample_rate)
    spread = max(rig.offsets) - min(rig.offsets)
    is_out = find_outages(low, spread)
    reference = min(rig.kept, key=lambda channel: is_out[channel].sum())
    changes = Changes(drops=tuple(_drops(low, reference, span, rig, sample_rate)))
    if lost := max(map(changes.lost, range(len(audio)))):
        is_out = find_outages(low, spread + lost / sample_rate)

    def mended(channel: int, part: Span) -> Span:
        return changes.mended_span(channel, part.after(-span.start))

    steps = find_gain_steps(low, is_out)
    steps = [step._replace(ramp=mended(step.channels[0], step.ramp)) for step in steps]
    outages, more = [], round(spread * sample_rate)
    for channel, flags in enumerate(is_out):
        for first, last in runs_in(flags):
            part = mended(channel, low.span_of(first, last))
            part = Span(part.start, span.stop) if last == len(flags) else part
            # A recorder that began late or ended early leaves an edge, which aligning deals with.
            is_at_end = part.start == 0 or part.stop == length
            if not is_at_end or part.length > more + EDGE * sample_rate:
                outages.append(
                    Outage(channel, Span(part.start - more, part.stop + more).within(span))
                )
    return replace(changes, gain_steps=tuple(steps), outages=tuple(outages))


def _drops(low: LowRate, reference: int, span: Span, rig: Rig, sample_rate: int) -> list[Drop]:
    aligned = on_one_clock(low.audio, rig, low.sample_rate, Span(0, low.audio.shape[-1]))
    drops = []
    for drop in find_drops(aligned, low, reference):
        own_time = max(0, drop.at + round(rig.offsets[drop.channels[0]] * sample_rate))
        drops.append(drop._replace(at=span.start + own_time))
    return drops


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
        return [change for change in found if change.start > 0 or change.end < math.inf]
