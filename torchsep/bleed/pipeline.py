"""Remove the bleed between tracks, block by block, or from each turn on its speaker's track."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.bleed import survey
from torchsep.bleed.activity import (
    TURNS,
    find_speaking,
    only_speech,
    room_of,
    turns_of,
)
from torchsep.bleed.echoes import Delays, echo_delays, without_echoes
from torchsep.bleed.filter import apply_filter, equalise, find_filter
from torchsep.bleed.owners import STEP
from torchsep.bleed.speakers import Speakers, personal_survey
from torchsep.bleed.survey import (
    BLOCK_SAMPLES,
    Survey,
    personal_finding,
    rig_with_clocks,
    survey_of,
)
from torchsep.dsp.blocks import Block, Segment, crossfaded
from torchsep.dsp.stft import Grid
from torchsep.dsp.times import Span, Turn, bursts_of, extent, turns_within
from torchsep.io.audio import Audio, Read
from torchsep.rig.findings import Finding, Rig
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.precision import full_precision

# What other features may use.
__all__ = [
    "Survey",
    "debleed",
    "find_turns",
    "from_own_tracks",
    "levels_tell_who",
    "own_tracks",
    "personal_survey",
]

CROSSFADE, MARGIN = 0.05, 1.0  # seconds


def blocks_of(survey: Survey, length: int) -> list[Block]:
    """Make blocks on the rig's clock, with a segment for each track on its own clock.

    The first and the last reach to each track's own ends.
    """
    fade, margin = (round(seconds * survey.grid.sample_rate) for seconds in (CROSSFADE, MARGIN))
    timeline, blocks = survey.timeline, []
    starts = np.array(
        [[round(c.own(span.start)) for c in timeline.clocks] for span in survey.spans]
    )
    starts[0] = 0
    starts = np.maximum.accumulate(starts.clip(0, length))
    stops = np.vstack([starts[1:] + fade, np.full(starts.shape[1], length)]).clip(0, length)
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        wanted = list(enumerate(map(Span, start, stop)))
        span = extent([timeline.covered(track, own) for track, own in wanted]).widened(margin)
        blocks.append(Block(span, [Segment(own, [track]) for track, own in wanted]))
    return blocks


def stitched(blocks: Sequence[Block], results: Iterable[Sequence[Tensor]]) -> Iterator[Tensor]:
    """Yield (track, time) in order, from each block's waveforms, as far as all tracks are done."""
    held: list[Tensor] = []
    done = 0
    for index, (block, waveforms) in enumerate(zip(blocks, results, strict=True)):
        if held:
            earlier = [(Span(done, done + len(waveform)), waveform) for waveform in held]
            later = zip((segment.span for segment in block.segments), waveforms, strict=True)
            waveforms = [crossfaded(pair) for pair in zip(earlier, later, strict=True)]
        following = blocks[index + 1].segments if blocks[index + 1 :] else ()
        count = min((span.start - done for span, *_ in following), default=len(waveforms[0]))
        yield torch.stack([waveform[:count] for waveform in waveforms])
        held, done = [waveform[count:].clone() for waveform in waveforms], done + count


class Cleaned(NamedTuple):
    """One recording's block. Bursts are on the rig's clock."""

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
    return survey.of_debleeding(known, turns_of(guest, known.grid.sample_rate, True))


def _groups(surveys: Sequence[Survey], length: int) -> list[list[int]]:
    """Batch the items that have bleed and are on one clock. The others with bleed go alone."""
    wanted = [item for item, known in enumerate(surveys) if has_bleed(known)]
    in_time = [item for item in wanted if surveys[item].timeline.is_on_time]
    size = max(1, int(BLOCK_SAMPLES / length / len(surveys[0].timeline.clocks)))
    together = [in_time[first : first + size] for first in range(0, len(in_time), size)]
    return together + [[item] for item in wanted if item not in in_time]


def debleed_block(reads: Sequence[Read], surveys: Sequence[Survey], block: Block) -> list[Cleaned]:
    """Clean the same block of several recordings."""
    aligned = [surveys[0].timeline.aligned(read, block.span) for read in reads]
    samples = torch.stack(aligned) if len(aligned) > 1 else aligned[0][None]
    with full_precision(samples.device):
        equalised = equalise(samples, surveys)
        bleed_filter = find_filter(equalised)
        cleaned = apply_filter(bleed_filter, equalised, samples)
    start, grid = block.span.start, equalised.grid
    talkers = find_speaking(equalised.room, bleed_filter.activity).talkers.cpu()
    guests = (bleed_filter.activity.guest > 0.5).cpu()
    wanted = list(zip(surveys[0].timeline.clocks, block.segments, strict=True))
    return [
        Cleaned(
            [clock.as_recorded(item[track], start, own) for clock, (own, (track,), _) in wanted],
            [bursts_of(row, start, grid) for row in speech],
            bursts_of(guest, start, grid),
        )
        for item, speech, guest in zip(cleaned, talkers, guests, strict=True)
    ]


SLIGHT = 0.01  # of a turn's energy; filtering out less bleed than this gains a recogniser nothing
CONTEXT = 60.0  # seconds, from which the leakage of a lone turn is learnt


def own_tracks(
    audio: Audio, survey: Survey, turns: Sequence[Span]
) -> list[tuple[int, Span] | None]:
    """Find each turn on its speaker's own microphone, if they have one."""
    return list(map(_speakers(audio, survey, turns).on_own_track, turns))


def _speakers(audio: Audio, survey: Survey, guide: Sequence[Span]) -> Speakers:
    return audio.once(("speakers", *guide), lambda: Speakers(survey, guide))


def from_own_tracks(
    audio: Audio, survey: Survey, block: Block, guide: Sequence[Span]
) -> tuple[dict[int, Tensor], Rig]:
    """Enhance the segments whose speakers have a microphone, unless they choose their channels."""
    speakers = _speakers(audio, survey, guide)
    placed = [not channels and speakers.on_own_track(span) for span, _, channels in block.segments]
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
    grid, timeline = survey.grid, survey.timeline
    whole = extent([timeline.covered(track, span) for track, span in wanted])
    margin = round(max(grid.sample_rate, (CONTEXT * grid.sample_rate - whole.length) / 2))
    whole = whole.widened(margin).within(extent([whole, Span(0, audio.length)]))
    samples = timeline.aligned(audio.read, whole)[None]
    guide = torch.zeros(*samples.shape[:2], grid.n_frames(whole.length))
    for track, span in known + wanted:
        first, last, _ = timeline.covered(track, span).within(whole).after(whole.start)
        guide[0, survey.owners.is_twin[track], first // grid.hop : -(-last // grid.hop)] = 1
    cleaned = samples
    if survey.owners.neighbours.any():
        with full_precision(audio.device):
            equalised = equalise(samples, [survey])
            bleed_filter = find_filter(equalised, guide.to(audio.device))
            cleaned = apply_filter(bleed_filter, equalised, samples)
    waveforms = []
    for track, span in wanted:
        pair = torch.stack([samples[0, track], cleaned[0, track]])
        heard, left = timeline.clocks[track].as_recorded(pair, whole.start, span)
        waveforms.append(
            torch.where((heard - left).norm() > SLIGHT**0.5 * heard.norm(), left, heard)
        )
    return waveforms


# Told of each block: the talkers' tracks, their aligned samples, their speech by frame, the grid.
Listen = Callable[[list[int], Tensor, Tensor, Grid], None]


CLEARLY_LED = 0.6  # of the loud patches


def levels_tell_who(survey: Survey) -> bool:
    """Say whether turns can be found on the tracks. Where few lead clearly, TDOAs tell more."""
    return survey.owners.led_share > CLEARLY_LED or bool(echo_delays(survey))


def find_turns(
    audio: Audio, survey: Survey, n_speakers: int | None, listen: Listen | None
) -> tuple[dict[int | None, list[Turn]], Rig]:
    """Find the turns of each track that has a talker, in the order in which they first speak.

    Those who have no microphone are one speaker, under None. The turns have no names yet.
    """
    rate, duration = survey.grid.sample_rate, audio.length / survey.grid.sample_rate
    if echoes := echo_delays(survey):  # they were taken for a late clock
        survey = replace(survey, timeline=RigTimeline.sound(audio.n_channels, rate))
    bursts = _bursts(audio, survey, echoes, listen)
    found = {track: turns_of(own, rate, is_guest=track is None) for track, own in bursts.items()}
    most_heard = sorted(found, key=lambda track: -_seconds_in(found[track]))[:n_speakers]
    kept = {track: found[track] for track in most_heard if found[track]}
    others = [burst for track in bursts if track not in kept for burst in bursts[track]]
    for nearest, more in _unclaimed(others, kept, survey).items():
        found[nearest] = turns_of(bursts[nearest] + more, rate)
    by_track, findings = {}, [personal_finding(survey)]
    for track in sorted(kept, key=lambda track: found[track][0]):
        by_track[track] = turns_within(found[track], duration)
        lost = _seconds_in(found[track]) - _seconds_in(by_track[track])
        if lost > 0.5 and track is not None:
            findings.append(Finding("outside", (track,), seconds=lost))
    return by_track, rig_with_clocks(survey, *findings)


def _unclaimed(
    bursts: list[Span], kept: dict[int | None, list[Turn]], survey: Survey
) -> dict[int, list[Span]]:
    """Give each burst that lies in nobody's turn to the kept track that hears it best."""
    rate, step, given = survey.grid.sample_rate, STEP * survey.grid.hop, defaultdict(list)
    tracks = [track for track in kept if track is not None]
    claimed = (
        np.array([turn[1:] for turns in kept.values() for turn in turns]).reshape(-1, 2) * rate
    )
    for burst in bursts if tracks else ():
        if not ((claimed[:, 0] <= burst.middle) & (burst.middle <= claimed[:, 1])).any():
            windows = slice(max(0, burst.start // step), max(0, burst.stop // step) + 1)
            given[tracks[survey.owners.levels[tracks, windows].sum(1).argmax()]].append(burst)
    return given


def _seconds_in(turns: list[Turn]) -> float:
    return sum(turn.end - turn.start for turn in turns)


def _bursts(
    audio: Audio, survey: Survey, echoes: Delays, listen: Listen | None
) -> dict[int | None, list[Span]]:
    """Find the bursts of each track's talker and of guests, on the rig's clock."""
    grid, talkers = survey.grid, survey.owners.talkers
    bursts: dict[int | None, list[Span]] = {track: [] for track in talkers}
    if not echoes:  # a call has no room in which a guest could be
        bursts[None] = []
    spare = torch.zeros(len(survey.owners.is_twin))  # frames that each leads, beyond those it must
    for block in blocks_of(survey, audio.length):
        span = Span(block.span.start // grid.hop * grid.hop, block.span.stop)
        powers = without_echoes(survey.powers_in(span), echoes)
        room, _ = room_of(powers[None].to(audio.device), [survey])
        samples = survey.timeline.aligned(audio.read, span, talkers, roughly=True)
        speaking = find_speaking(room, only_speech(room, samples, talkers, grid))
        speech, leading, is_guest = (flags[0].cpu() for flags in speaking)
        spare += leading.sum(-1) - TURNS.least_leading * speech.sum(-1)
        for track, own in bursts.items():
            own += bursts_of(is_guest if track is None else speech[track], span.start, grid)
        if listen:
            listen(talkers, samples, speech[talkers], grid)
    return {
        track: own if track is None or spare[track] > 0 else [] for track, own in bursts.items()
    }
