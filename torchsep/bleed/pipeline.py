"""Remove the bleed between tracks, block by block, or from each turn on its speaker's track."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.bleed.activity import ACTIVITY, find_speaking, turns_of
from torchsep.bleed.filter import bleed_in, grid_for
from torchsep.bleed.owners import STEP, Owners
from torchsep.bleed.speakers import Speakers, personal_survey
from torchsep.bleed.survey import BLOCK_SAMPLES, Survey, survey_of
from torchsep.dsp.blocks import Block, Segment, crossfaded
from torchsep.dsp.stft import Grid, shifted
from torchsep.dsp.times import Span, Turn, bursts_of, extent, turns_within
from torchsep.io.audio import Audio, Read
from torchsep.rig.findings import Finding, Rig
from torchsep.runtime.cores import BYTES_PER_SAMPLE, Later, gradients_for, spread
from torchsep.runtime.limits import DEFAULT_REDUCTION
from torchsep.runtime.precision import full_precision

# What other features may use.
__all__ = [
    "Owners",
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


def debleed(tracks: Tensor, sample_rate: int, reduction: float) -> tuple[Tensor, list[Rig]]:
    """Clean (batch, track, time). Also returns what was found of each item."""
    audios, cleaned = [Audio.of(item) for item in tracks], list(tracks.unbind())
    surveys = [survey_of(audio, sample_rate) for audio in audios]
    for group in _groups(surveys, tracks.shape[-1]):
        some = [(audios[item].read_samples, surveys[item]) for item in group]
        blocks = blocks_of(surveys[group[0]], tracks.shape[-1])
        works = (debleed_block(some, block, reduction) for block in blocks)
        with gradients_for(tracks):
            results = [*spread(works, tracks.device, len(blocks), BYTES_PER_SAMPLE * BLOCK_SAMPLES)]
        for item, *parts in zip(group, *results, strict=True):
            lefts = ([left for _, left in part] for part in parts)
            cleaned[item] = torch.cat(list(stitched(blocks, lefts)), -1)
    return torch.stack(cleaned), list(map(rig_of, surveys))


def rig_of(survey: Survey) -> Rig:
    """Sum up a recording whose bleed is removed."""
    if survey.is_array:
        return survey.rig(Finding("array"))
    kinds = {"mix": survey.is_mix, "clean": ~survey.neighbours.any(1) & ~survey.is_mix}
    tracks = {kind: tuple(flags.nonzero()[:, 0].tolist()) for kind, flags in kinds.items()}
    return survey.rig(*(Finding(kind, some) for kind, some in tracks.items() if some))


def _groups(surveys: Sequence[Survey], length: int) -> list[list[int]]:
    """Batch the items that have bleed, one clock and no echo. The others with bleed go alone."""
    wanted = [item for item, known in enumerate(surveys) if known.has_bleed]
    in_time = [n for n in wanted if surveys[n].timeline.is_on_time and not surveys[n].echoes]
    size = max(1, int(BLOCK_SAMPLES / length / len(surveys[0].timeline.clocks)))
    together = [in_time[first : first + size] for first in range(0, len(in_time), size)]
    return together + [[item] for item in wanted if item not in in_time]


class Cleaned(NamedTuple):
    """A span of one track."""

    heard: Tensor
    left: Tensor


def debleed_block(
    recordings: Sequence[tuple[Read, Survey]], block: Block, reduction: float
) -> Later[list[list[Cleaned]]]:
    """Read the same block of several recordings, to give what is wanted of each track."""
    wanted = [(track, own) for own, (track,), _ in block.segments]
    return _cleaned_within(recordings, block.span, wanted, reduction)


def _cleaned_within(
    recordings: Sequence[tuple[Read, Survey]],
    span: Span,
    wanted: Sequence[tuple[int, Span]],
    reduction: float,
) -> Later[list[list[Cleaned]]]:
    """Give some spans of tracks as they were recorded, and less the bleed found in a wider span.

    Only the bleed is moved from the rig's clock to a track's own, so the rest is not resampled.
    """
    start, stop, _ = extent([own for _, own in wanted])
    surveys = [survey for _, survey in recordings]
    wholes = [read(start, stop) for read, _ in recordings]
    levelled = [survey.levelled(read, span) for read, survey in recordings if survey.has_bleed]

    def cleaned() -> list[list[Cleaned]]:
        found = _bleed_in(levelled, surveys, reduction) if levelled else [None] * len(surveys)
        return list(map(without, surveys, wholes, found))

    def without(survey: Survey, whole: Tensor, bleed: Tensor | None) -> list[Cleaned]:
        scales, pairs = survey.scales[:, 0].tolist(), []
        for track, own in wanted:
            heard = left = shifted(whole[track], own.start - start, own.length)
            if bleed is not None and survey.neighbours[track].any():
                removed = survey.timeline.clocks[track].as_recorded(bleed[track], span.start, own)
                left = heard - scales[track] * removed.to(heard.dtype)
            pairs.append(Cleaned(heard, left))
        return pairs

    return cleaned


def _bleed_in(levelled: list[Tensor], surveys: list[Survey], reduction: float) -> Sequence[Tensor]:
    """Find each recording's bleed (track, time), on the rig's clock and at levels of one."""
    grid = grid_for(surveys[0].grid.sample_rate)
    samples = torch.stack(levelled) if levelled[1:] else levelled[0][None]
    every = [survey.paths(grid) for survey in surveys]
    paths = every[0]._replace(limits=torch.cat([own.limits for own in every]).to(samples.device))
    with full_precision(samples.device):
        return bleed_in(samples, paths, grid, reduction).unbind()


SLIGHT = 0.01  # of a turn's energy; filtering out less bleed than this gains a recogniser nothing
CONTEXT = 60.0  # seconds, from which the leakage of a lone turn is learnt


def own_tracks(
    audio: Audio, owners: Owners, turns: Sequence[Span]
) -> list[tuple[int, Span] | None]:
    """Find each turn on its speaker's own microphone, if they have one."""
    return list(map(_speakers(audio, owners, turns).on_own_track, turns))


def _speakers(audio: Audio, owners: Owners, guide: Sequence[Span]) -> Speakers:
    return audio.once(("speakers", *guide), lambda: Speakers(owners, guide))


def from_own_tracks(
    audio: Audio, owners: Owners, block: Block, guide: Sequence[Span]
) -> tuple[list[int], Later[list[Tensor]], Rig]:
    """Pick and enhance the segments whose speakers have a microphone, and choose no channels."""
    speakers = _speakers(audio, owners, guide)
    placed = [not channels and speakers.on_own_track(span) for span, _, channels in block.segments]
    own = {index: place for index, place in enumerate(placed) if place}
    cleaned = _cleaned(audio, owners.survey, list(own.values())) if own else list
    return list(own), cleaned, _rig_of_meeting(owners)


def _rig_of_meeting(owners: Owners, *findings: Finding) -> Rig:
    personal = Finding("personal", tuple(owners.has_talker.nonzero()[:, 0].tolist()))
    return owners.survey.rig(personal, *findings)


def _cleaned(audio: Audio, survey: Survey, wanted: list[tuple[int, Span]]) -> Later[list[Tensor]]:
    """Remove the bleed from some spans of tracks, unless it is slight."""
    rate = survey.grid.sample_rate
    whole = extent([survey.timeline.covered(track, span) for track, span in wanted])
    margin = round(max(rate, (CONTEXT * rate - whole.length) / 2))
    whole = whole.widened(margin).within(extent([whole, Span(0, audio.length)]))
    cleaned = _cleaned_within([(audio.read, survey)], whole, wanted, DEFAULT_REDUCTION)
    return lambda: [
        torch.where((heard - left).norm() > SLIGHT**0.5 * heard.norm(), left, heard)
        for heard, left in cleaned()[0]
    ]


# Told of each block: the talkers' tracks, their aligned samples, their speech by frame, the grid.
Listen = Callable[[list[int], Tensor, Tensor, Grid], None]


CLEARLY_ISOLATED = 11.5  # dB


def levels_tell_who(owners: Owners) -> bool:
    """Say whether turns can be found on the tracks. Where they hear much alike, TDOAs tell more."""
    return owners.isolation > CLEARLY_ISOLATED or bool(owners.survey.echoes)


def find_turns(
    audio: Audio, owners: Owners, n_speakers: int | None, listen: Listen | None
) -> tuple[dict[int | None, list[Turn]], Rig]:
    """Find the turns of each track that has a talker, in the order in which they first speak.

    Those who have no microphone are one speaker, under None. The turns have no names yet.
    """
    rate = owners.survey.grid.sample_rate
    bursts, duration = _bursts(audio, owners, listen), audio.length / rate
    found = {track: turns_of(own, rate, is_guest=track is None) for track, own in bursts.items()}
    most_heard = sorted(found, key=lambda track: -_seconds_in(found[track]))[:n_speakers]
    kept = {track: found[track] for track in most_heard if found[track]}
    others = [burst for track in bursts if track not in kept for burst in bursts[track]]
    for nearest, more in _unclaimed(others, kept, owners).items():
        found[nearest] = turns_of(bursts[nearest] + more, rate)
    by_track, findings = {}, []
    for track in sorted(kept, key=lambda track: found[track][0]):
        by_track[track] = turns_within(found[track], duration)
        lost = _seconds_in(found[track]) - _seconds_in(by_track[track])
        if lost > 0.5 and track is not None:
            findings.append(Finding("outside", (track,), seconds=lost))
    return by_track, _rig_of_meeting(owners, *findings)


def _unclaimed(
    bursts: list[Span], kept: dict[int | None, list[Turn]], owners: Owners
) -> dict[int, list[Span]]:
    """Give each burst that lies in nobody's turn to the kept track that hears it best."""
    grid, given = owners.survey.grid, defaultdict(list)
    rate, step = grid.sample_rate, STEP * grid.hop
    tracks = [track for track in kept if track is not None]
    claimed = (
        np.array([turn[1:] for turns in kept.values() for turn in turns]).reshape(-1, 2) * rate
    )
    for burst in bursts if tracks else ():
        if not ((claimed[:, 0] <= burst.middle) & (burst.middle <= claimed[:, 1])).any():
            windows = slice(max(0, burst.start // step), max(0, burst.stop // step) + 1)
            given[tracks[owners.levels[tracks, windows].sum(1).argmax()]].append(burst)
    return given


def _seconds_in(turns: list[Turn]) -> float:
    return sum(turn.end - turn.start for turn in turns)


def _bursts(audio: Audio, owners: Owners, listen: Listen | None) -> dict[int | None, list[Span]]:
    """Find the bursts of each track's talker and of guests, on the rig's clock."""
    survey, grid, talkers = owners.survey, owners.survey.grid, owners.talkers
    bursts: dict[int | None, list[Span]] = {track: [] for track in talkers}
    if not survey.echoes:  # a call has no room in which a guest could be
        bursts[None] = []
    spare = torch.zeros(len(survey.is_twin))  # frames that each leads, beyond those it must
    for block in blocks_of(survey, audio.length):
        span = Span(block.span.start // grid.hop * grid.hop, block.span.stop)
        samples = survey.timeline.aligned(audio.read, span, talkers, roughly=True)
        speech, leading, is_guest = (flags.cpu() for flags in find_speaking(owners, span, samples))
        spare += leading.sum(-1) - ACTIVITY.least_leading * speech.sum(-1)
        for track, own in bursts.items():
            own += bursts_of(is_guest if track is None else speech[track], span.start, grid)
        if listen:
            listen(talkers, samples, speech[talkers], grid)
    return {
        track: own if track is None or spare[track] > 0 else [] for track, own in bursts.items()
    }
