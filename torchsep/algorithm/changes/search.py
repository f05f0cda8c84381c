"""Look for all three kinds of change in a stretch of a recording."""

from dataclasses import replace

from torch import Tensor

from torchsep.algorithm.changes.drops import Drop, find_drops
from torchsep.algorithm.changes.gain_steps import find_gain_steps
from torchsep.algorithm.changes.low_rate import LowRate, runs_of
from torchsep.algorithm.changes.outages import find_outages
from torchsep.algorithm.changes.timeline import Changes, Outage
from torchsep.algorithm.channels.repair import on_one_clock
from torchsep.algorithm.channels.rig import Rig
from torchsep.dsp.times import Span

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
        for first, last in runs_of(flags):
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
