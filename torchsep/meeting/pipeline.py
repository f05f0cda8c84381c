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
from torchsep.meeting.channels import followed, kept_channels, on_the_turns_clock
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
from torchsep.rig.findings import (
    Finding,
    Rig,
    is_one_signal,
    merged,
    narrowed,
    summary,
    with_findings,
)
from torchsep.rig.repair import silenced
from torchsep.rig.selection import selected
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.memory import free_one_large_block
from torchsep.runtime.precision import full_precision

# What other features may use.
__all__ = [
    "EnhancerConfig",
    "analyse",
    "block_spans_of",
    "enhance",
    "enhance_block",
    "followed",
    "kept_channels",
    "surveyed",
]


@dataclass(frozen=True)
class EnhancerConfig:
    """The arguments of an `Enhancer`."""

    sample_rate: int
    settings: MeetingSettings
    preset: str
    repair: bool
    candidates: list[str]  # the names in the library

    def plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "EnhancerConfig":
        return replace(cls(**plain), settings=MeetingSettings(**plain["settings"]))


def surveyed(audio: Audio, config: EnhancerConfig) -> bleed.Owners | None:
    """Say whose track is whose in a meeting that has a microphone each, and None in any other."""
    if not config.settings.own_microphones:
        return None
    return audio.once(
        "tracks", lambda: bleed.personal_survey(audio, config.sample_rate, config.repair)
    )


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
    for span, segments in blocks:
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
    if owners := surveyed(audio, config):
        waveforms, rig = bleed.from_own_tracks(audio, owners, block, guide)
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
class _Aligned:
    """A block on the clock of its turns."""

    audio: Audio
    timeline: RigTimeline
    rig: Rig
    span: Span
    samples: Tensor  # roughly aligned
    turns: list[Span]
    guard: Guard


def _aligned(audio: Audio, config: EnhancerConfig, span: Span, guide: Sequence[Span]) -> _Aligned:
    timeline = followed(audio, config.sample_rate, config.repair, span.stop)
    rig, turns = timeline.rig(), [turn.within(span) for turn in guide if turn.within(span).length]
    timeline = on_the_turns_clock(timeline, audio, span, turns, rig.kept)
    samples = timeline.aligned(audio.read, span, roughly=True)
    return _Aligned(
        audio, timeline, rig, span, samples, turns, Guard(samples, span, turns, timeline)
    )


def _beamformed(
    audio: Audio, config: EnhancerConfig, block: Block, guide: Sequence[Span]
) -> tuple[dict[int, Tensor], Rig]:
    """Give the segments' waveforms by their indices. One that names channels may be left out."""
    waveforms, rigs, findings = {}, [], []
    with full_precision(audio.device):
        aligned = _aligned(audio, config, block.span, guide)
        if is_one_signal(aligned.rig):
            return dict(enumerate(map(aligned.guard.unenhanced, block.segments))), aligned.rig
        joined = joined_segments(block.segments, aligned.turns, config.sample_rate)
        usable = frozenset(aligned.rig.kept)
        for live in by_live_channels(joined, usable, aligned.timeline, block.span).items():
            enhanced, rig, failures = _guided_separation(aligned, config, *live)
            rigs.append(rig)
            findings += failures
            for (span, serves, _), waveform in enhanced:
                for index in serves:
                    part = waveform[block.segments[index].span.after(span.start).samples]
                    waveforms[index] = part.clone() if len(serves) > 1 else part
    rig = max(rigs, key=lambda rig: len(rig.kept))
    return waveforms, with_findings(rig, [*rig.findings, *merged(findings)])


def _guided_separation(
    block: _Aligned, config: EnhancerConfig, live: frozenset[int], segments: list[Segment]
) -> tuple[list[tuple[Segment, Tensor]], Rig, list[Finding]]:
    """Enhance segments from the `live` channels. Also return the rig, and what was not enhanced."""
    rate, settings, span, timeline = config.sample_rate, config.settings, block.span, block.timeline
    wanted, most = [segment.span for segment in segments], settings.most_channels
    if timeline.gaps(block.rig.kept, span):
        span = with_context(wanted, span, rate, settings.context)
    samples, gaps = (
        block.samples[:, span.after(block.span.start).samples],
        timeline.gaps(live, span),
    )
    turns = [turn.after(span.start) for turn in block.turns if turn.within(span).length]

    rig = selected(
        narrowed(block.rig, live), samples, rate, n_selected(segments, len(samples), most)
    )
    segments = [s for s in segments if not s.channels or rows_of(s, rig.kept, most)]
    if not segments:
        return [], rig, []
    samples = kept_channels(timeline, block.audio, span, samples, rig)
    analysis = analyse(
        silenced(samples, [gap.after(span.start) for gap in gaps]), rate, settings, rig
    )
    masks = guided_masks(analysis, settings, turns)
    spans = [segment.span.after(span.start) for segment in segments]
    reclaim(masks, analysis, spans)
    rows = [rows_of(segment, rig.kept, most) for segment in segments if segment.channels]
    waveforms = beamform(masks, analysis, settings, turns, spans, rows)

    waveforms = [block.guard.patched(*pair, gaps) for pair in zip(waveforms, segments, strict=True)]
    waveforms, failures = block.guard.checked(waveforms, segments, rig)
    heard = (gap for gap in gaps if any(gap.within(turn).length for turn in wanted))
    failures += [timeline.lasting("unenhanced", gap) for gap in heard]
    return list(zip(segments, waveforms, strict=True)), rig, failures
