"""The rig of a meeting's block: its channels, its changes, and the clock of its turns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.rig.changes import Changes, Outage, Watch, find_changes, silenced
from torchsep.rig.examination import examine
from torchsep.rig.findings import (
    Finding,
    Rig,
    during,
    narrowed,
    unless_out,
    untouched,
    with_findings,
)
from torchsep.rig.health import decimated
from torchsep.rig.selection import selected
from torchsep.rig.tracking import Tracker


@dataclass(frozen=True)
class MeetingRigLimits:
    """How a block is examined."""

    examined: int = 16  # seconds of each block
    max_delay: float = 0.012  # seconds; devices may stand 4 m apart
    harmless_offset: float = 0.1  # seconds; below it, the turns fit any recorder
    reference_bonus: float = 0.01  # of correlation; the reference's clock wins a near tie


MEETING_RIG = MeetingRigLimits()


class RigOptions(NamedTuple):
    sample_rate: int
    repair: bool
    most_channels: int


def loudest_part(block: Tensor, sample_rate: int) -> Span:
    count = MEETING_RIG.examined
    if (n_seconds := block.shape[-1] // sample_rate) <= count:
        return Span(0, block.shape[-1])
    seconds = block[:, : n_seconds * sample_rate].unflatten(1, (n_seconds, -1))
    levels = torch.linalg.vector_norm(seconds[..., ::8], 1, -1).sqrt()
    loudness = (levels / (levels.mean(1, keepdim=True) + 1e-30)).mean(0, keepdim=True)
    first = int(avg_pool1d(loudness, count, 1).argmax())
    return Span(first * sample_rate, (first + count) * sample_rate)


class FirstLook(NamedTuple):
    part: Span  # of the block
    rig: Rig  # of the `part`, with no channels selected yet


def first_look(block: Tensor, config: RigOptions) -> FirstLook:
    """Examine the loudest part of (channel, time)."""
    part, rate = loudest_part(block, config.sample_rate), config.sample_rate
    if not config.repair:
        return FirstLook(part, untouched(len(block)))
    return FirstLook(
        part, examine(block[:, part.samples], rate, MEETING_RIG.max_delay, unmixes=False)
    )


def find_rig(block: Tensor, config: RigOptions, look: FirstLook | None = None) -> Rig:
    """Examine (channel, time), and select its best channels. Clocks are measured on all of it."""
    (part, rig), rate = look or first_look(block, config), config.sample_rate
    rig = selected(rig, block[:, part.samples], rate, config.most_channels)
    if not rig.is_mistimed or part.length == block.shape[-1]:
        return rig
    timed = examine(block[list(rig.kept)], rate, MEETING_RIG.max_delay, unmixes=False)
    offsets, drifts = [0.0] * len(block), [0.0] * len(block)
    for channel, offset, drift in zip(rig.kept, timed.offsets, timed.drifts, strict=True):
        offsets[channel], drifts[channel] = offset, drift
    findings = [finding for finding in rig.findings if finding.kind != "clock"]
    for finding in timed.findings:
        if finding.kind == "clock":
            channels = tuple(rig.kept[row] for row in finding.channels)
            findings.append(replace(finding, channels=channels))
    return with_findings(replace(rig, offsets=tuple(offsets), drifts=tuple(drifts)), findings)


def on_the_turns_clock(rig: Rig, block: Tensor, turns: Sequence[Span], sample_rate: int) -> Rig:
    """Make the recorder whose level rises and falls with the turns the reference.

    Where recorders started apart, the turns were timed on one of them.
    """
    clocks = {(rig.offsets[channel], rig.drifts[channel]): channel for channel in rig.kept[::-1]}
    largest, step = max(abs(offset) for offset, _ in clocks), sample_rate // 50
    if largest < MEETING_RIG.harmless_offset or block.shape[-1] < sample_rate:
        return rig
    power = avg_pool1d(block[list(clocks.values())].diff().square(), step).cpu()
    levels = (power / (power.mean(-1, keepdim=True) + 1e-30) + 1e-2).log()
    speaking = torch.zeros_like(levels[0])
    for turn in turns:
        speaking[max(0, turn.start // step) : max(0, turn.stop // step)] += 1
    fits = torch.corrcoef(torch.cat([speaking.sqrt()[None], levels]))[0, 1:].nan_to_num()
    fits += torch.tensor([MEETING_RIG.reference_bonus * (clock == (0, 0)) for clock in clocks])
    offset, drift = list(clocks)[int(fits.argmax())]
    offsets = tuple(late - offset for late in rig.offsets)
    return replace(rig, offsets=offsets, drifts=tuple(ppm - drift for ppm in rig.drifts))


# Find the changes in one block of a meeting, without help from the blocks before it.
#
# Ranks take blocks in any order. So each is compared with the meeting's opening, and that brings it
# back to the gains and the clock on which the turns were timed.


OPENING = 24.0  # seconds of a meeting, with which each block is compared
SEAM = 1.0  # seconds into a block, up to which a change is taken to lie before it


def changes_in(audio: Audio, samples: Tensor, block: Span, look: FirstLook, rate: int) -> Changes:
    """Find them in the block's `samples`. Those from before the block are put at sample zero."""
    low, first = decimated(samples, rate), block.start
    # An SRO adds up over the time between the two by more than can be predicted.
    if block.start and low.numel() and not any(look.rig.drifts):
        factor = block.length // low.shape[-1]
        opening = _opening(audio, rate)[:, : block.start // factor].to(low)
        low, first = torch.cat([opening, low], -1), first - factor * opening.shape[-1]
    rig = Tracker(look.rig, block.start + look.part.start, rate).rig_at(first)
    found = find_changes(low, Span(first, block.stop), audio.length, rig, rate)
    seam = block.start + round(SEAM * rate) if first else 0
    steps = (s._replace(ramp=Span(0, 0)) if s.ramp.stop < seam else s for s in found.gain_steps)
    drops = (drop._replace(at=0) if drop.at < seam else drop for drop in found.drops)
    outages = (Outage(row, span.within(block)) for row, span in found.outages if span.stop > seam)
    # A channel that is out throughout is simply dead, as the examination finds.
    partial = (outage for outage in outages if 0 < outage.span.length < block.length)
    return Changes(tuple(steps), tuple(drops), tuple(partial))


def _opening(audio: Audio, rate: int) -> Tensor:
    """Give the first seconds, `decimated`. They are kept, since a file rewinds slowly."""
    stop = min(audio.length, round(OPENING * rate))
    return audio.once("opening", lambda: decimated(audio.read(0, stop), rate))


def mended_audio(audio: Audio, changes: Changes) -> Audio:
    return Audio(lambda *ends: changes.undone(audio.read, Span(*ends)), audio.length, audio.device)


def usable_channels(rig: Rig, changes: Changes) -> frozenset[int]:
    """Find the channels that are of use for at least part of a block."""
    useless = {
        channel for flaw in rig.findings if not flaw.is_repaired for channel in flaw.channels
    }
    usable = set(rig.kept) - useless | {outage.channel for outage in changes.outages}
    return frozenset(usable if len(usable) > 1 else range(len(rig.offsets)))


def findings_of(changes: Changes, rate: int) -> list[Finding]:
    """Word the changes. One from before the block is just a level or an offset here."""
    lasting = {"gain": "level", "drop": "clock"}
    return [
        replace(finding, kind=lasting[finding.kind])
        if finding.kind in lasting and not finding.start
        else finding
        for finding in changes.findings(rate)
    ]


BRIEF = 0.5  # seconds of a block; a channel that is out for less makes no cluster of its own


def examined_tracker(watch: Watch, span: Span, config: RigOptions, rigs: list[Rig]) -> Tracker:
    """Find the rig of a block, on the channels that last through it, and add it to `rigs`."""
    samples, rate = watch.read(span), config.sample_rate
    look, failing = first_look(samples, config), set[int]()
    if config.repair:
        clocks = Tracker(look.rig, span.start + look.part.start, rate)
        watch.look(span, clocks.rig_at, lambda: look.rig)
    if watch.changes:
        failing = _failing(watch.changes, usable_channels(look.rig, watch.changes), span, rate)
        samples = silenced(watch.read(span), span.start, failing, ())
    rig = find_rig(samples, config, None if watch.changes else look)
    changing = {channel for change in watch.findings() for channel in change.channels}
    flaws = unless_out(rig.findings, failing & changing) if samples.any() else []
    rigs.append(during(with_findings(rig, flaws), span.start / rate, span.stop / rate))
    return Tracker(rig, span.start, rate)


def followed_tracker(watch: Watch, span: Span, config: RigOptions, tracker: Tracker) -> Tracker:
    """Give up the channels that fail in a block, for good."""
    if config.repair:
        watch.look(span, tracker.rig_at, lambda: first_look(watch.read(span), config).rig)
    kept = tracker.rig.kept
    if failing := _failing(watch.changes, frozenset(kept), span, config.sample_rate):
        tracker.rig = narrowed(tracker.rig, set(kept) - failing)
    return tracker


def _failing(changes: Changes, channels: frozenset[int], span: Span, rate: int) -> set[int]:
    """Find the channels that are out for more than a moment, as long as two are left."""
    missed = {row: changes.missed([row], span) for row in sorted(channels)}
    worst = sorted(missed, key=missed.__getitem__)[2:]
    return {channel for channel in worst if missed[channel] > BRIEF * rate}
