"""Enhance a meeting block by block: mend the rig, dereverberate, find masks, and beamform."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsep.bleed import pipeline as bleed
from torchsep.dsp.blocks import Block, Segment, crossfaded
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.meeting.beamformer import beamform
from torchsep.meeting.guard import Guard
from torchsep.meeting.masks import guided_masks, reclaim
from torchsep.meeting.segments import (
    Channels,
    block_for,
    block_spans_of,
    by_live_channels,
    joined_segments,
    n_selected,
    plan,
    rows_of,
    with_context,
)
from torchsep.meeting.settings import MeetingSettings
from torchsep.meeting.spectrum import analyse
from torchsep.rig.changes import Changes, silenced
from torchsep.rig.findings import (
    Finding,
    Rig,
    during,
    merged,
    open_ended,
    summary,
    unless_out,
    with_findings,
)
from torchsep.rig.meetings import (
    FirstLook,
    RigOptions,
    changes_in,
    find_rig,
    findings_of,
    first_look,
    mended_audio,
    on_the_turns_clock,
    usable_channels,
)
from torchsep.rig.tracking import Tracker
from torchsep.runtime.memory import free_one_large_block
from torchsep.runtime.precision import full_precision

# What other features may use.
__all__ = ["EnhancerConfig", "analyse", "block_spans_of", "enhance", "enhance_block", "surveyed"]


@dataclass(frozen=True)
class EnhancerConfig:
    """The arguments of an `Enhancer`."""

    sample_rate: int
    settings: MeetingSettings
    preset: str
    repair: bool
    candidates: list[str]  # the names in the library

    @property
    def rig_options(self) -> RigOptions:
        return RigOptions(self.sample_rate, self.repair, self.settings.most_channels)

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "EnhancerConfig":
        return replace(cls(**plain), settings=MeetingSettings(**plain["settings"]))


def surveyed(audio: Audio, config: EnhancerConfig) -> bleed.Survey | None:
    """Give the survey of a meeting that has a microphone each, and None for any other."""
    if not config.settings.own_microphones:
        return None
    return audio.once("tracks", lambda: bleed.personal_survey(audio, config.sample_rate))


def enhance(
    audio: Audio,
    config: EnhancerConfig,
    wanted: Sequence[Span],
    guide: Sequence[Span],
    choices: Sequence[Channels] = (),
) -> tuple[list[Tensor], Rig | None]:
    """Return a waveform for each turn that is `wanted`, and what was found of the rig.

    With `choices`, each turn is made from its own channels.
    """
    results: list[list[tuple[Span, Tensor]]] = [[] for _ in wanted]
    rigs = []
    blocks = plan(wanted, audio.length, config.sample_rate, config.settings.context)
    for span, segments, _ in blocks:
        if choices:
            segments = [s._replace(channels=choices[s.serves[0]]) for s in segments]
        waveforms, rig = enhance_block(audio, config, Block(span, segments), guide)
        if rig:
            rigs.append(rig)
        for segment, waveform in zip(segments, waveforms, strict=True):
            results[segment.serves[0]].append((segment.span, waveform))
    empty = torch.zeros(0, device=audio.device)
    waveforms = [crossfaded(parts) if parts else empty for parts in results]
    return waveforms, summary(rigs) if rigs else None


@torch.no_grad()
def enhance_block(
    audio: Audio, config: EnhancerConfig, block: Block, guide: Sequence[Span]
) -> tuple[list[Tensor], Rig | None]:
    """Return a waveform for each of the block's segments. The `guide` is all the turns."""
    if not block.segments:
        return [], None
    free_one_large_block()
    if survey := surveyed(audio, config):
        waveforms, rig = bleed.from_own_tracks(audio, survey, block, guide)
    else:
        waveforms, rig = _beamformed(audio, config, block, guide)
    # What is left has no microphone of its own, or too few of its own channels were selected.
    left: dict[Channels, dict[int, Segment]] = defaultdict(dict)
    for index, segment in enumerate(block.segments):
        if index not in waveforms:
            left[segment.channels][index] = segment._replace(channels=())
    for channels, segments in left.items():
        rest, changes = _remaining(
            audio, config, Block(block.span, [*segments.values()]), channels, guide
        )
        waveforms |= zip(segments, rest, strict=True)
        rig = with_findings(rig, dict.fromkeys([*rig.findings, *changes]))
    return [waveforms[index] for index in range(len(block.segments))], rig


def _remaining(
    audio: Audio, config: EnhancerConfig, block: Block, channels: Channels, guide: Sequence[Span]
) -> tuple[list[Tensor], list[Finding]]:
    """Beamform from all channels, or enhance in a block of some. Also return the rig's changes."""
    if not channels:
        beams, rig = _beamformed(audio, config, block, guide)
        changes = [found for found in rig.findings if found.is_change]
        return [beams[index] for index in sorted(beams)], changes
    block = block_for(block.segments, audio.length, config.sample_rate, config.settings.context)
    waveforms, own = enhance_block(audio.of_channels(channels), config, block, guide)
    changes = [found for found in own.findings if found.is_change] if own else []
    return waveforms, [replace(c, channels=tuple(channels[n] for n in c.channels)) for c in changes]


@dataclass(frozen=True)
class _Mended:
    """A block, with its gain steps and drops undone."""

    audio: Audio
    span: Span
    samples: Tensor
    turns: list[Span]
    look: FirstLook  # at the block as it was recorded
    changes: Changes
    guard: Guard


def _mended(audio: Audio, config: EnhancerConfig, span: Span, guide: Sequence[Span]) -> _Mended:
    samples, rate = audio.read(span.start, span.stop), config.sample_rate
    look = first_look(samples, config.rig_options)
    changes = changes_in(audio, samples, span, look, rate) if config.repair else Changes()
    if changes.gain_steps or changes.drops:
        audio = mended_audio(audio, changes)
        samples = audio.read(span.start, span.stop)
    turns = [turn.within(span) for turn in guide if turn.within(span).length]
    guard = Guard(samples, span, turns, changes, rate)
    return _Mended(audio, span, samples, turns, look, changes, guard)


def _beamformed(
    audio: Audio, config: EnhancerConfig, block: Block, guide: Sequence[Span]
) -> tuple[dict[int, Tensor], Rig]:
    """Give the segments' waveforms by their indices. One that names channels may be left out."""
    rate, waveforms, rigs = config.sample_rate, {}, []
    with full_precision(audio.device):
        mended = _mended(audio, config, block.span, guide)
        usable = usable_channels(mended.look.rig, mended.changes)
        joined = joined_segments(block.segments, mended.turns, rate)
        findings = findings_of(mended.changes, rate)
        for live in by_live_channels(joined, usable, mended.changes, block.span, rate).items():
            enhanced, rig, failures = _guided_separation(mended, config, *live)
            rigs.append(rig)
            findings += failures
            for (span, serves, _), waveform in enhanced:
                for index in serves:
                    part = waveform[block.segments[index].span.after(span.start).samples]
                    waveforms[index] = part.clone() if len(serves) > 1 else part
    rig, out = max(rigs, key=lambda rig: len(rig.kept)), {c for c, _ in mended.changes.outages}
    flaws = [*unless_out(rig.findings, out), *(found for found in findings if not found.is_change)]
    rig = during(with_findings(rig, flaws), block.span.start / rate, block.span.stop / rate)
    changes = open_ended(
        merged(found for found in findings if found.is_change), audio.length / rate
    )
    return waveforms, with_findings(rig, [*rig.findings, *changes])


def _guided_separation(
    block: _Mended, config: EnhancerConfig, live: frozenset[int], segments: list[Segment]
) -> tuple[list[tuple[Segment, Tensor]], Rig, list[Finding]]:
    """Enhance segments from the `live` channels. Also return the rig, and what was not enhanced."""
    rate, settings, span = config.sample_rate, config.settings, block.span
    wanted, most = [segment.span for segment in segments], settings.most_channels
    if block.changes.outages:
        span = with_context(wanted, span, rate, settings.context)
    absent = {channel for channel, _ in block.changes.outages} - live
    gaps = block.changes.gaps(live, span)
    samples = block.samples[:, span.after(block.span.start).samples]
    samples = silenced(samples, span.start, absent, gaps)
    turns = [turn.after(span.start) for turn in block.turns if turn.within(span).length]

    options = config.rig_options._replace(most_channels=n_selected(segments, len(samples), most))
    rig = find_rig(samples, options, None if block.changes else block.look)
    segments = [s for s in segments if not s.channels or rows_of(s, rig.kept, most)]
    if not segments:
        return [], rig, []
    rig = on_the_turns_clock(rig, samples, turns, rate)
    tracker = Tracker(rig, span.start, rate)
    margin, clocks = tracker.margin(span.stop), tracker.rig_at(block.span.start)
    samples = block.audio.widened(samples, span, margin)

    analysis = analyse(samples, rate, settings, tracker.rig_at(span.start - margin), margin)
    masks = guided_masks(analysis, settings, turns)
    spans = [segment.span.after(span.start) for segment in segments]
    reclaim(masks, analysis, spans)
    rows = [rows_of(segment, rig.kept, most) for segment in segments if segment.channels]
    waveforms = beamform(masks, analysis, settings, turns, spans, rows)

    pairs = zip(waveforms, segments, strict=True)
    waveforms = [block.guard.patched(*pair, gaps, clocks) for pair in pairs]
    waveforms, failures = block.guard.checked(waveforms, segments, clocks)
    for gap in gaps:
        if any(gap.within(turn).length for turn in wanted):
            failures.append(Finding("unenhanced", start=gap.start / rate, end=gap.stop / rate))
    # Where the gaps cover everything, nothing was heard, and that is no flaw of the rig.
    flaws = (flaw for flaw in rig.findings if flaw.is_repaired or not gaps)
    return list(zip(segments, waveforms, strict=True)), with_findings(rig, flaws), failures
