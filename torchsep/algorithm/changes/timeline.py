"""The changes that were found in a recording, and how its audio reads without them.

Times are samples of the mended recording, which has every dropped sample put back.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.algorithm.changes.drops import Drop
from torchsep.algorithm.changes.gain_steps import GainStep
from torchsep.algorithm.channels.rig import Finding
from torchsep.dsp.times import Span, united
from torchsep.io.audio import Read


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
        each = [self.mended_span(channel, span) for channel in range(n_channels)]
        return Span(min(one.start for one in each), max(one.stop for one in each))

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
