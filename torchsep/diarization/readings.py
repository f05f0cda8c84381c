"""Read a meeting twice, block by block: first for who is there, and then for when each speaks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.diarization.activity import features_of
from torchsep.diarization.evidence import Competition
from torchsep.diarization.segments import Segments, grid_for, segments_of
from torchsep.dsp import voice
from torchsep.dsp.times import Span
from torchsep.dsp.vad import SPEECH, speech_probabilities
from torchsep.io.audio import Audio
from torchsep.meeting import pipeline as meeting
from torchsep.rig.findings import Rig, narrowed, with_findings
from torchsep.rig.repair import mixed, rows_of
from torchsep.rig.selection import selected
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.cores import Later

ANY_SPEECH = 0.2  # the probability from which a segment is kept
REACH = 0.4  # seconds from its middle, to which a segment hears
_Described = tuple[Tensor, Segments | None]


class Heard(NamedTuple):
    rig: Rig  # its kept channels are those of the segments
    speech: dict[int, Tensor]  # each block's probabilities (frame,), by its first sample
    segments: Segments | None  # that may hold speech, if any block does


def first_reading(audio: Audio, config: meeting.EnhancerConfig) -> Heard:
    """Describe each block. The first with speech fixes the channels, so that all compare."""
    rate, blocks, has_speech = config.sample_rate, dict[int, Later[_Described]](), False
    with meeting.team_for(audio, rate) as team:
        for index, (span, timeline, samples) in enumerate(_blocks(audio, config)):
            rig = timeline.rig()
            if not has_speech:
                chosen = selected(rig, samples, rate, config.settings.most_channels)
            live = [row for row in rig.kept if row not in timeline.left_out] or rig.kept
            pair = rows_of(samples, live[:: -(-len(live) // 2)])
            speech: Later[Tensor] = cache(partial(_speech_in, pair, rate))
            has_speech = has_speech or bool((speech() > SPEECH).any())
            kept = meeting.kept_channels(timeline, audio.read, span, samples, chosen)
            gaps = [timeline.gaps([channel], span) for channel in chosen.kept]
            spectrum = partial(_spectrum, kept, config, chosen)
            work = partial(_described, speech, spectrum, gaps, rate, span.start, index)
            blocks[span.start] = team.start(work)
    described = {origin: block() for origin, block in blocks.items()}
    parts = [found for _, found in described.values() if found is not None]
    findings = [] if timeline.is_silent else list(rig.findings)  # silence is only no speech
    findings += [finding for finding in chosen.findings if finding.kind == "selected"]
    rig = with_findings(replace(rig, kept=chosen.kept, matrix=chosen.matrix), findings)
    segments = Segments(*map(torch.cat, zip(*parts, strict=True))) if parts else None
    return Heard(rig, {origin: own for origin, (own, _) in described.items()}, segments)


def _speech_in(pair: Tensor, rate: int) -> Tensor:
    grid = grid_for(rate)
    centres = grid.hop * torch.arange(grid.n_frames(pair.shape[-1]), device=pair.device)
    return speech_probabilities(pair, rate, centres)


def _described(
    speech: Later[Tensor],
    spectrum: Callable[[slice], Tensor],
    gaps: list[list[Span]],
    rate: int,
    origin: int,
    block: int,
) -> _Described:
    """Give a block's probabilities of speech, and any segments. Each channel has its `gaps`."""
    if not ((probabilities := speech()) > SPEECH).any():
        return probabilities, None
    bins = slice((grid := grid_for(rate)).bins_below(voice.EDGES[1]))
    found = segments_of(spectrum(bins), probabilities, grid, origin, block)
    for row, own in enumerate(gaps):
        found.levels[:, row].masked_fill_(_reaching(found.times, own, rate), torch.nan)
    return probabilities, found.only(found.speech > ANY_SPEECH)


def second_reading(
    audio: Audio, config: meeting.EnhancerConfig, heard: Heard, competition: Competition
) -> Iterator[tuple[int, list[int], Tensor]]:
    """Yield the first sample of each block with speech, its speakers, and their features."""
    for index, (span, timeline, samples) in enumerate(_blocks(audio, config)):
        if ((speech := heard.speech[span.start]) > SPEECH).any():
            rig = narrowed(heard.rig, timeline.most_live(heard.rig.kept, span))
            kept = meeting.kept_channels(timeline, audio.read, span, samples, rig)
            spectrum = _spectrum(kept, config, rig, competition.bins_for(rig.kept))
            evidence = competition.evidence(spectrum, speech, index, span.start)
            yield span.start, evidence.speakers, features_of(evidence, speech)


def _blocks(
    audio: Audio, config: meeting.EnhancerConfig
) -> Iterator[tuple[Span, RigTimeline, Tensor]]:
    """Yield each block, what is known of the rig by then, and all its channels, roughly aligned."""
    for index, span in enumerate(spans := meeting.block_spans_of(audio.length, config.sample_rate)):
        audio.expect_blocks(spans[index : index + 2], config.sample_rate)
        timeline = meeting.followed(audio, config.sample_rate, config.repair, span.stop)
        yield span, timeline, timeline.aligned(audio.read, span, roughly=True)


def _reaching(times: Tensor, gaps: list[Span], sample_rate: int) -> Tensor:
    """Mark the segments, by their middles, that hear any of the gaps."""
    is_near = torch.zeros_like(times, dtype=torch.bool)
    for start, stop, _ in gaps:
        is_near |= (times > start / sample_rate - REACH) & (times < stop / sample_rate + REACH)
    return is_near


def _spectrum(samples: Tensor, config: meeting.EnhancerConfig, rig: Rig, bins: slice) -> Tensor:
    """Analyse the kept channels, without WPE: onsets leave the echoes out, at far less cost."""
    rate, settings = config.sample_rate, replace(config.settings, dereverberate=False)
    waveforms = mixed(samples.float(), rig)[None]
    return meeting.analyse(waveforms, rate, settings, grid=grid_for(rate), bins=bins).spectrum[:, 0]
