"""Remove the bleed between tracks, block by block, or from each turn on its speaker's track."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.bleed import activity, survey
from torchsep.bleed.filter import apply_filter, equalise, find_filter, read_aligned
from torchsep.bleed.speakers import Speakers, personal_survey
from torchsep.bleed.survey import (
    STRETCH_SAMPLES,
    Survey,
    personal_finding,
    rig_with_clocks,
    survey_of,
)
from torchsep.dsp.blocks import crossfaded
from torchsep.dsp.times import Span, bursts_of
from torchsep.io.audio import Audio, Read
from torchsep.meeting import segments
from torchsep.meeting.settings import EnhancerConfig
from torchsep.rig.findings import Rig
from torchsep.runtime.precision import full_precision

CROSSFADE, MARGIN = 0.05, 1.0  # seconds


class Block(NamedTuple):
    span: Span  # on the reference's clock
    offsets: list[int]
    wanted: list[Span]  # of each track, on its own clock


def blocks_of(survey: Survey, length: int) -> list[Block]:
    """Make a block for each stretch. The first and the last reach to each track's own ends."""
    fade, margin = (round(seconds * survey.grid.sample_rate) for seconds in (CROSSFADE, MARGIN))
    starts = np.array([stretch.start for stretch in survey.stretches])[:, None] + survey.offsets
    starts[0] = 0
    starts = np.maximum.accumulate(starts.clip(0, length))
    stops = np.vstack([starts[1:] + fade, np.full(starts.shape[1], length)]).clip(0, length)
    blocks = []
    for start, stop, offsets in zip(starts, stops, survey.offsets, strict=True):
        span = Span(int((start - offsets).min()) - margin, int((stop - offsets).max()) + margin)
        blocks.append(Block(span, offsets.tolist(), list(map(Span, start.tolist(), stop.tolist()))))
    return blocks


def stitched(blocks: Sequence[Block], results: Iterable[Sequence[Tensor]]) -> Iterator[Tensor]:
    """Yield (track, time) in order, from each block's waveforms, as far as all tracks are done."""
    held: list[Tensor] = []
    done = 0
    for index, (block, waveforms) in enumerate(zip(blocks, results, strict=True)):
        if held:
            earlier = [(Span(done, done + len(waveform)), waveform) for waveform in held]
            later = zip(block.wanted, waveforms, strict=True)
            waveforms = [crossfaded(pair) for pair in zip(earlier, later, strict=True)]
        following = blocks[index + 1].wanted if blocks[index + 1 :] else ()
        count = min((span.start - done for span in following), default=len(waveforms[0]))
        yield torch.stack([waveform[:count] for waveform in waveforms])
        held, done = [waveform[count:].clone() for waveform in waveforms], done + count


class Cleaned(NamedTuple):
    """One recording's block. Bursts are on the reference's clock."""

    waveforms: list[Tensor]  # what was wanted of each track
    speech: list[list[Span]]  # the bursts of each track's talker
    guest: list[Span]


def debleed(tracks: Tensor, sample_rate: int) -> tuple[Tensor, list[Rig]]:
    """Clean (batch, track, time). Also returns what was found of each item."""
    audios = [Audio.of(item) for item in tracks]
    surveys = [survey_of(audio, sample_rate) for audio in audios]
    cleaned, guests = list(tracks.unbind()), [list[Span]() for _ in audios]
    for group in _groups(surveys, tracks.shape[-1]):
        reads, known = [audios[item].read_samples for item in group], [surveys[i] for i in group]
        blocks = blocks_of(known[0], tracks.shape[-1])
        results = zip(*(debleed_block(reads, known, block) for block in blocks), strict=True)
        for item, parts in zip(group, results, strict=True):
            cleaned[item] = torch.cat(list(stitched(blocks, (p.waveforms for p in parts))), -1)
            guests[item] = [burst for part in parts for burst in part.guest]
    return torch.stack(cleaned), list(map(rig_of, surveys, guests))


def has_bleed(known: Survey) -> bool:
    return bool(known.owners.neighbours.any()) and not known.owners.is_array


def rig_of(known: Survey, guest: list[Span]) -> Rig:
    return survey.of_debleeding(known, activity.turns_of(guest, known.grid.sample_rate, True))


def _groups(surveys: Sequence[Survey], length: int) -> list[list[int]]:
    """Batch the items that have bleed and are on one clock. The others with bleed go alone."""
    wanted = [item for item, known in enumerate(surveys) if has_bleed(known)]
    in_time = [item for item in wanted if not surveys[item].offsets.any()]
    size = max(1, int(STRETCH_SAMPLES / length / surveys[0].offsets.shape[1]))
    together = [in_time[first : first + size] for first in range(0, len(in_time), size)]
    return together + [[item] for item in wanted if item not in in_time]


def debleed_block(reads: Sequence[Read], surveys: Sequence[Survey], block: Block) -> list[Cleaned]:
    """Clean the same block of several recordings."""
    each = [read_aligned(read, block.span, block.offsets) for read in reads]
    samples = torch.stack(each) if each[1:] else each[0][None]
    with full_precision(samples.device):
        prepared = equalise(samples, surveys)
        estimated = find_filter(prepared)
        restored = apply_filter(estimated, prepared, samples)
    start, speaks = (
        block.span.start,
        activity.find_speaking(prepared.room, estimated.activity).talkers,
    )
    is_removed = estimated.activity.guest > 0.5
    cuts = [
        span.after(start + late) for span, late in zip(block.wanted, block.offsets, strict=True)
    ]
    return [
        Cleaned(
            [row[cut.samples] for row, cut in zip(item, cuts, strict=True)],
            [bursts_of(row, start, prepared.grid) for row in speech],
            bursts_of(guest, start, prepared.grid),
        )
        for item, speech, guest in zip(restored, speaks.cpu(), is_removed.cpu(), strict=True)
    ]


SLIGHT = 0.01  # of a turn's energy; filtering out less bleed than this gains a recogniser nothing
CONTEXT = 60.0  # seconds, from which the leakage of a lone turn is learnt


def surveyed(audio: Audio, config: EnhancerConfig) -> Survey | None:
    """Give the survey of a meeting that has a microphone each, and None for any other."""
    if not config.repair:
        return None
    return audio.once("tracks", lambda: personal_survey(audio, config.sample_rate))


def own_tracks(
    audio: Audio, config: EnhancerConfig, turns: Sequence[Span]
) -> list[tuple[int, Span] | None]:
    """Find each turn on its speaker's own microphone, if they have one."""
    if not (survey := surveyed(audio, config)):
        return [None] * len(turns)
    return list(map(_speakers(audio, survey, turns).on_own_track, turns))


def _speakers(audio: Audio, survey: Survey, guide: Sequence[Span]) -> Speakers:
    return audio.once(("speakers", *guide), lambda: Speakers(survey, guide))


def from_own_tracks(
    audio: Audio, survey: Survey, block: segments.Block, guide: Sequence[Span]
) -> tuple[dict[int, Tensor], Rig]:
    """Enhance the pieces whose speakers have a microphone, unless they choose their channels."""
    speakers = _speakers(audio, survey, guide)
    placed = [not piece.choice and speakers.on_own_track(piece.span) for piece in block.pieces]
    own = {index: place for index, place in enumerate(placed) if place}
    near = (turn for turn in guide if turn.within(block.span).length)
    known = [place for turn in near if (place := speakers.on_own_track(turn))]
    cleaned = _cleaned(audio, survey, list(own.values()), known) if own else []
    waveforms = dict(zip(own, cleaned, strict=True))
    return waveforms, rig_with_clocks(survey, personal_finding(survey))


def _cleaned(
    audio: Audio, survey: Survey, wanted: list[tuple[int, Span]], known: list[tuple[int, Span]]
) -> list[Tensor]:
    """Remove the bleed from some spans of tracks, guided by the turns that are `known`."""
    grid, offsets = survey.grid, survey.offsets_at(wanted[len(wanted) // 2][1].start)
    spans = [span.after(offsets[track]) for track, span in wanted]
    start, stop = min(span.start for span in spans), max(span.stop for span in spans)
    more = round(max(grid.sample_rate, (CONTEXT * grid.sample_rate - (stop - start)) / 2))
    whole = Span(start - more, stop + more).within(Span(min(start, 0), max(stop, audio.length)))
    samples = read_aligned(audio.read, whole, offsets)[None]
    guide = torch.zeros(*samples.shape[:2], grid.n_frames(whole.length))
    for track, span in known + wanted:
        first, last, _ = span.after(offsets[track]).within(whole).after(whole.start)
        guide[0, survey.owners.is_twin[track], first // grid.hop : -(-last // grid.hop)] = 1
    restored = samples
    if survey.owners.neighbours.any():
        with full_precision(audio.device):
            prepared = equalise(samples, [survey])
            restored = apply_filter(
                find_filter(prepared, guide.to(audio.device)), prepared, samples
            )
    waveforms = []
    for (track, _), span in zip(wanted, spans, strict=True):
        cut = 0, track, span.after(whole.start).samples
        removed, heard = map(torch.linalg.vector_norm, (samples[cut] - restored[cut], samples[cut]))
        waveforms.append(torch.where(removed > SLIGHT**0.5 * heard, restored[cut], samples[cut]))
    return waveforms
