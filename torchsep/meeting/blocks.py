"""One block of a meeting: read it and mend its rig, and once it is separated, guard its turns."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.bleed import pipeline as bleed
from torchsep.dsp.blocks import Block, Segment
from torchsep.dsp.times import Span, inside
from torchsep.io.audio import Audio, Read
from torchsep.meeting import gss
from torchsep.meeting.channels import followed, kept_channels, on_the_turns_clock
from torchsep.meeting.guard import Guard
from torchsep.meeting.guidance import Excerpt, Soft
from torchsep.meeting.segments import (
    Channels,
    block_for,
    by_live_channels,
    joined_segments,
    n_selected,
    rows_of,
    with_context,
)
from torchsep.meeting.settings import EnhancerConfig
from torchsep.meeting.spectrum import grid_for
from torchsep.rig.findings import (
    Finding,
    Rig,
    is_one_signal,
    merged,
    narrowed,
    with_findings,
)
from torchsep.rig.repair import mixed, silenced
from torchsep.rig.selection import selected
from torchsep.runtime.cores import Later
from torchsep.runtime.memory import free_one_large_block

Enhanced = tuple[list[Tensor], Rig | None]  # waveforms, and what was found of the rig


def surveyed(audio: Audio, config: EnhancerConfig) -> bleed.Owners | None:
    """Say whose track is whose in a meeting that has a microphone each, and None in any other."""
    if not config.settings.own_microphones:
        return None
    return audio.once(
        "tracks", lambda: bleed.personal_survey(audio, config.sample_rate, config.repair)
    )


@dataclass(frozen=True)
class Meeting:
    """A recording, and what is known of who speaks in it."""

    audio: Audio
    config: EnhancerConfig
    turns: Sequence[Span]  # all of them
    soft: Soft | None = None  # of a batch of one; gradients then pass

    @property
    def read(self) -> Read:
        return self.audio.read_samples if self.soft else self.audio.read


class _Waiting(NamedTuple):
    """Joined segments that share their live channels, ready to be separated."""

    item: gss.Item
    segments: list[Segment]
    gaps: list[Span]
    rig: Rig


@dataclass
class Begun:
    """A block whose audio has been read, and whose segments are either done or waiting."""

    meeting: Meeting
    block: Block
    waveforms: dict[int, Tensor] = field(default_factory=dict)  # by the segments' indices
    personal: list[int] = field(default_factory=list)  # the segments that have a microphone
    cleaned: Later[list[Tensor]] = list  # and their waveforms
    waiting: list[_Waiting] = field(default_factory=list)
    guard: Guard | None = None
    rig: Rig | None = None
    findings: list[Finding] = field(default_factory=list)  # of what was not enhanced


def begin(meeting: Meeting, block: Block) -> Begun:
    """Do all that needs the audio."""
    if not block.segments:
        return Begun(meeting, block)
    free_one_large_block()
    if owners := surveyed(meeting.audio, meeting.config):
        personal, cleaned, rig = bleed.from_own_tracks(meeting.audio, owners, block, meeting.turns)
        begun = Begun(meeting, block, personal=personal, cleaned=cleaned, rig=rig)
    else:
        begun = _for_beamforming(meeting, block)
    # What is left has no microphone of its own, or too few of its own channels were selected.
    served = {n for waiting in begun.waiting for joined in waiting.segments for n in joined.serves}
    left: dict[Channels, dict[int, Segment]] = defaultdict(dict)
    for index, segment in enumerate(block.segments):
        if index not in served and index not in begun.waveforms and index not in begun.personal:
            left[segment.channels][index] = segment._replace(channels=())
    for channels, segments in left.items():
        rest, changes = _remaining(meeting, Block(block.span, [*segments.values()]), channels)
        begun.waveforms |= zip(segments, rest, strict=True)
        assert begun.rig
        begun.rig = with_findings(begun.rig, dict.fromkeys([*begun.rig.findings, *changes]))
    return begun


def _remaining(
    meeting: Meeting, block: Block, channels: Channels
) -> tuple[list[Tensor], list[Finding]]:
    """Beamform from all channels, or enhance in a block of some. Also return the rig's changes."""
    if channels:
        audio, config = meeting.audio, meeting.config
        block = block_for(block.segments, audio.length, config.sample_rate, config.settings.context)
        begun = begin(replace(meeting, audio=audio.of_channels(channels)), block)
    else:
        begun = _for_beamforming(meeting, block)
    ((waveforms, rig),) = finish([begun])
    changes = [found for found in rig.findings if found.is_change] if rig else []
    if channels:
        changes = [replace(c, channels=tuple(channels[n] for n in c.channels)) for c in changes]
    return waveforms, changes


def _for_beamforming(meeting: Meeting, block: Block) -> Begun:
    """Read a block on the clock of its turns. A segment that names channels may be left out."""
    audio, config, span = meeting.audio, meeting.config, block.span
    timeline = followed(audio, config.sample_rate, config.repair, span.stop)
    rig, turns = timeline.rig(), inside(meeting.turns, span)
    likely = inside(meeting.soft.likely[0], span) if meeting.soft else turns
    timeline = on_the_turns_clock(timeline, audio, span, likely, rig.kept)
    samples = timeline.aligned(meeting.read, span, roughly=True)
    guard = Guard(samples, span, turns, timeline)
    if is_one_signal(rig):
        passed_on = dict(enumerate(map(guard.unenhanced, block.segments)))
        return Begun(meeting, block, passed_on, rig=rig)
    begun, rigs = Begun(meeting, block, guard=guard), []
    joined = joined_segments(block.segments, turns, config.sample_rate)
    for live, segments in by_live_channels(joined, frozenset(rig.kept), timeline, span).items():
        wanted, own = [segment.span for segment in segments], span
        if timeline.gaps(rig.kept, span):
            own = with_context(wanted, span, config.sample_rate, config.settings.context)
        heard, gaps = samples[:, own.after(span.start).samples], timeline.gaps(live, own)
        most = config.settings.most_channels
        count = n_selected(segments, len(heard), most)
        chosen = selected(narrowed(rig, live), heard.detach(), config.sample_rate, count)
        rigs.append(chosen)
        if segments := [s for s in segments if not s.channels or rows_of(s, chosen.kept, most)]:
            kept = kept_channels(timeline, meeting.read, own, heard, chosen)
            waveform = mixed(silenced(kept, [gap.after(own.start) for gap in gaps]), chosen)
            item = _item(meeting, waveform, own, segments, chosen)
            begun.waiting.append(_Waiting(item, segments, gaps, chosen))
            missed = (gap for gap in gaps if inside(wanted, gap))
            begun.findings += [timeline.lasting("unenhanced", gap) for gap in missed]
    begun.rig = max(rigs, key=lambda rig: len(rig.kept))
    return begun


def _item(
    meeting: Meeting, waveform: Tensor, span: Span, segments: list[Segment], rig: Rig
) -> gss.Item:
    config, turns = meeting.config, [turn.after(span.start) for turn in inside(meeting.turns, span)]
    wanted = [segment.span.after(span.start) for segment in segments]
    rows = [rows_of(s, rig.kept, config.settings.most_channels) for s in segments if s.channels]
    soft = meeting.soft and meeting.soft.within(span, grid_for(config.sample_rate, config.settings))
    speakers = soft.speakers if soft else sorted({turn.speaker for turn in turns})
    excerpt = Excerpt(span.length, speakers, turns, wanted, rows)
    return gss.Item(waveform, config.sample_rate, config.settings, excerpt, soft)


def finish(batch: list[Begun]) -> list[Enhanced]:
    """Separate all that waits, and see that no turn is lost."""
    items = [waiting.item for begun in batch for waiting in begun.waiting]
    beams, enhanced = iter(gss.separated_turns(items)), []
    for begun in batch:
        segments, waveforms, rig = begun.block.segments, begun.waveforms, begun.rig
        findings = begun.findings
        waveforms |= zip(begun.personal, begun.cleaned(), strict=True)
        for _, joined, gaps, own in begun.waiting:
            assert begun.guard
            pairs = zip(next(beams), joined, strict=True)
            wholes = [begun.guard.patched(*pair, gaps) for pair in pairs]
            if not begun.meeting.soft:  # a turn that is only possible may well be quiet
                wholes, failures = begun.guard.checked(wholes, joined, own)
                findings += failures
            cuts = {
                index: whole[segments[index].span.after(span.start).samples]
                for (span, serves, _), whole in zip(joined, wholes, strict=True)
                for index in serves
            }
            # Copies, by one operator, so that no two turns share their memory.
            waveforms |= zip(cuts, torch._foreach_mul([*cuts.values()], 1), strict=True)
        if rig and findings:
            rig = with_findings(rig, [*rig.findings, *merged(findings)])
        enhanced.append(([waveforms[index] for index in range(len(segments))], rig))
    return enhanced
