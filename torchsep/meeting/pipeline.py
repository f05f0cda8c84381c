"""Enhance a meeting block by block: mend the rig, dereverberate, find masks, and beamform."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.bleed import pipeline as bleed
from torchsep.dsp import blocks
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.meeting import segments
from torchsep.meeting.beamformer import beamform
from torchsep.meeting.guard import Guard
from torchsep.meeting.masks import guided_masks, reclaim
from torchsep.meeting.segments import Choice, Pass, Spell, n_selected, passes_of, rows_of, spells_of
from torchsep.meeting.settings import EnhancerConfig
from torchsep.meeting.spectrum import analyse
from torchsep.rig.changes import Changes, silenced
from torchsep.rig.findings import (
    Finding,
    Rig,
    during,
    merged,
    open_ended,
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


def rig_options(config: EnhancerConfig) -> RigOptions:
    return RigOptions(config.sample_rate, config.repair, config.settings.most_channels)


def enhance(
    audio: Audio,
    config: EnhancerConfig,
    wanted: Sequence[Span],
    guide: Sequence[Span],
    choices: Sequence[Choice] = (),
) -> tuple[list[Tensor], list[Rig]]:
    """Return a waveform for each turn that is `wanted`, and the rig of each block with any.

    With `choices`, each turn is made from its own channels.
    """
    pieces: list[list[tuple[Span, Tensor]]] = [[] for _ in wanted]
    rigs = []
    for block in segments.plan(wanted, audio.length, config.sample_rate, config.settings.context):
        if choices:
            block = block._replace(
                pieces=[p._replace(choice=choices[p.turn]) for p in block.pieces]
            )
        waveforms, rig = enhance_block(audio, config, block, guide)
        rigs += [rig] if rig else []
        for piece, waveform in zip(block.pieces, waveforms, strict=True):
            pieces[piece.turn].append((piece.span, waveform))
    return [
        blocks.crossfaded(p) if p else torch.zeros(0, device=audio.device) for p in pieces
    ], rigs


@torch.no_grad()
def enhance_block(
    audio: Audio, config: EnhancerConfig, block: segments.Block, guide: Sequence[Span]
) -> tuple[list[Tensor], Rig | None]:
    """Return a waveform for each of the block's pieces. The `guide` is all turns of the meeting."""
    if not block.pieces:
        return [], None
    free_one_large_block()
    waveforms, rig = _together(audio, config, block, guide)
    left: dict[Choice, dict[int, segments.Piece]] = defaultdict(dict)
    for index, piece in enumerate(block.pieces):
        if index not in waveforms:
            left[piece.choice][index] = piece._replace(choice=())
    for choice, pieces in left.items():
        apart, own = _apart(audio, config, choice, [*pieces.values()], guide)
        waveforms |= zip(pieces, apart, strict=True)
        rig = with_findings(rig, [*rig.findings, *(f for f in own if f not in rig.findings)])
    return [waveforms[index] for index in range(len(block.pieces))], rig


def _together(
    audio: Audio, config: EnhancerConfig, block: segments.Block, guide: Sequence[Span]
) -> tuple[dict[int, Tensor], Rig]:
    """Enhance the pieces by their places. One with a choice of channels may be left out."""
    if not (survey := bleed.surveyed(audio, config)):
        return _by_beamforming(audio, config, block, guide)
    waveforms, rig = bleed.from_own_tracks(audio, survey, block, guide)
    if rest := {n: p for n, p in enumerate(block.pieces) if n not in waveforms and not p.choice}:
        beams, array = _by_beamforming(
            audio, config, block._replace(pieces=[*rest.values()]), guide
        )
        waveforms |= {index: beams[place] for place, index in enumerate(rest)}
        rig = with_findings(rig, [*rig.findings, *(f for f in array.findings if f.is_change)])
    return waveforms, rig


def _apart(
    audio: Audio,
    config: EnhancerConfig,
    choice: Choice,
    pieces: list[segments.Piece],
    guide: Sequence[Span],
) -> tuple[list[Tensor], list[Finding]]:
    """Enhance pieces in a block of their own channels, and report its changes."""
    spans, whole = [piece.span for piece in pieces], Span(0, audio.length)
    block = segments.Block(
        segments.around(spans, whole, config.sample_rate, config.settings.context), pieces
    )
    waveforms, rig = enhance_block(audio.of_channels(choice), config, block, guide)
    changes = (one for one in (rig.findings if rig else ()) if one.is_change)
    return waveforms, [replace(f, channels=tuple(choice[c] for c in f.channels)) for f in changes]


def _by_beamforming(
    audio: Audio, config: EnhancerConfig, block: segments.Block, guide: Sequence[Span]
) -> tuple[dict[int, Tensor], Rig]:
    rate, wanted = config.sample_rate, [piece.span for piece in block.pieces]
    with full_precision(audio.device):
        mended = _mended(audio, config, block.span, guide)
        usable = usable_channels(mended.look.rig, mended.changes)
        spells, waveforms, rigs = spells_of(block.pieces, mended.turns, rate), {}, list[Rig]()
        findings = findings_of(mended.changes, rate)
        for one in passes_of(spells, usable, mended.changes, block.span, rate):
            enhanced, rig, failures = _enhance_pass(mended, config, one)
            rigs, findings = [*rigs, rig], findings + failures
            for spell, waveform in enhanced:
                for index in spell.pieces:
                    part = waveform[wanted[index].after(spell.span.start).samples]
                    waveforms[index] = part.clone() if len(spell.pieces) > 1 else part
    rig, out = max(rigs, key=lambda rig: len(rig.kept)), {c for c, _ in mended.changes.outages}
    flaws = [*unless_out(rig.findings, out), *(one for one in findings if not one.is_change)]
    rig = during(with_findings(rig, flaws), block.span.start / rate, block.span.stop / rate)
    changes = open_ended(merged(one for one in findings if one.is_change), audio.length / rate)
    rig = with_findings(rig, [*rig.findings, *changes])
    return waveforms, rig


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
    look = first_look(samples, rig_options(config))
    changes = changes_in(audio, samples, span, look, rate) if config.repair else Changes()
    if changes.gain_steps or changes.drops:
        samples = (audio := mended_audio(audio, changes)).read(span.start, span.stop)
    turns = [turn.within(span) for turn in guide if turn.within(span).length]
    guard = Guard(samples, span, turns, changes, rate)
    return _Mended(audio, span, samples, turns, look, changes, guard)


def _enhance_pass(
    block: _Mended, config: EnhancerConfig, one: Pass
) -> tuple[list[tuple[Spell, Tensor]], Rig, list[Finding]]:
    """Enhance the spells of a pass. Also returns its rig, and what could not be enhanced."""
    rate, span, wanted = config.sample_rate, block.span, [spell.span for spell in one.spells]
    if block.changes.outages:
        span = segments.around(wanted, span, rate, config.settings.context)
    absent = {channel for channel, _ in block.changes.outages} - one.channels
    gaps = block.changes.gaps(one.channels, span)
    samples = block.samples[:, span.after(block.span.start).samples]
    samples = silenced(samples, span.start, absent, gaps)
    turns = [turn.after(span.start) for turn in block.turns if turn.within(span).length]
    most, chosen = config.settings.most_channels, [s.choice for s in one.spells if s.choice]
    count = n_selected(chosen, len(samples), most) if chosen else most
    rig = find_rig(samples, rig_options(config), None if block.changes else block.look, count)
    spells = [s for s in one.spells if not s.choice or rows_of(s.choice, rig.kept, most)]
    if not spells:
        return [], rig, []
    rig = on_the_turns_clock(rig, samples, turns, rate)
    margin = (tracker := Tracker(rig, span.start, rate)).margin(span.stop)
    samples = block.audio.widened(samples, span, margin)
    prepared = analyse(samples, config, tracker.rig_at(span.start - margin), margin)
    masks, clocks = guided_masks(prepared, config, turns), tracker.rig_at(block.span.start)
    reclaim(masks, prepared, spans := [spell.span.after(span.start) for spell in spells])
    rows = [rows_of(spell.choice, rig.kept, most) or () for spell in spells if spell.choice]
    waveforms = beamform(masks, prepared, config, turns, spans, rows)
    waveforms = [
        block.guard.patched(*pair, gaps, clocks) for pair in zip(waveforms, spells, strict=True)
    ]
    waveforms, failures = block.guard.checked(waveforms, spells, clocks)
    for gap in gaps:
        if any(gap.within(turn).length for turn in wanted):
            failures.append(Finding("unenhanced", start=gap.start / rate, end=gap.stop / rate))
    # Where the gaps cover all, the pass has heard nothing, which is no flaw of the rig.
    flaws = (flaw for flaw in rig.findings if flaw.is_repaired or not gaps)
    return list(zip(spells, waveforms, strict=True)), with_findings(rig, flaws), failures
