"""A meeting with a microphone each: find the turns on the tracks, and take each from its own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.algorithm.bleed import findings, turns
from torchsep.algorithm.bleed.activity import find_activity
from torchsep.algorithm.bleed.blocks import blocks_of
from torchsep.algorithm.bleed.estimate import estimate
from torchsep.algorithm.bleed.prepare import prepare, read_aligned, room_of
from torchsep.algorithm.bleed.restore import restore
from torchsep.algorithm.bleed.speakers import Speakers, personal_survey
from torchsep.algorithm.bleed.survey import Survey
from torchsep.algorithm.diarization.beams import Beams
from torchsep.algorithm.diarization.names import speaker_names
from torchsep.algorithm.diarization.voices import FEWEST_FRAMES, Voice
from torchsep.algorithm.meeting.plan import Block
from torchsep.dsp.times import Span, Turn, bursts_of
from torchsep.io.audio import Audio
from torchsep.meeting.settings import EnhancerConfig
from torchsep.rig.findings import Finding, Rig
from torchsep.runtime.precision import full_precision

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


def enhance_block(
    audio: Audio, survey: Survey, block: Block, guide: Sequence[Span]
) -> tuple[dict[int, Tensor], Rig]:
    """Enhance the pieces whose speakers have a microphone, unless they choose their channels."""
    speakers = _speakers(audio, survey, guide)
    placed = [not piece.choice and speakers.on_own_track(piece.span) for piece in block.pieces]
    own = {index: place for index, place in enumerate(placed) if place}
    near = (turn for turn in guide if turn.within(block.span).length)
    known = [place for turn in near if (place := speakers.on_own_track(turn))]
    cleaned = _cleaned(audio, survey, list(own.values()), known) if own else []
    waveforms = dict(zip(own, cleaned, strict=True))
    return waveforms, findings.rig_of(survey, findings.personal(survey))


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
            prepared = prepare(samples, [survey])
            restored = restore(estimate(prepared, guide.to(audio.device)), prepared, samples)
    waveforms = []
    for (track, _), span in zip(wanted, spans, strict=True):
        cut = 0, track, span.after(whole.start).samples
        removed, heard = map(torch.linalg.vector_norm, (samples[cut] - restored[cut], samples[cut]))
        waveforms.append(torch.where(removed > SLIGHT**0.5 * heard, restored[cut], samples[cut]))
    return waveforms


def find_turns(
    audio: Audio,
    survey: Survey,
    n_speakers: int | None,
    library: tuple[Tensor | None, Sequence[str]],
    track_names: Sequence[str],
) -> tuple[list[Turn], Rig]:
    """Diarize by the tracks. `library` is its voiceprints and names. Guests are one speaker."""
    rate, talkers = survey.grid.sample_rate, survey.owners.talkers
    with full_precision(audio.device):
        bursts, guest, voices = _heard(audio, survey, library[0] is not None)
    each: dict[int | None, list[Turn]] = {t: turns.turns_of(bursts[t], rate) for t in talkers}
    each[None] = turns.turns_of(guest, rate, is_guest=True)
    most_heard = sorted(each, key=lambda track: -sum(end - start for _, start, end in each[track]))
    tracks = sorted(filter(each.get, most_heard[:n_speakers]), key=lambda track: each[track][0])
    given = [track_names[track] if track_names and track is not None else None for track in tracks]
    names = speaker_names([voices.get(track) for track in tracks], *library, given)
    found, flaws, duration = [], [findings.personal(survey)], audio.length / rate
    for name, track in zip(names, tracks, strict=True):
        inside = [Turn(name, max(a, 0.0), min(b, duration)) for _, a, b in each[track]]
        found += [turn for turn in inside if turn.end > turn.start]
        lost = sum(
            max(0.0, min(b, 0) - a) + max(0.0, b - max(a, duration)) for _, a, b in each[track]
        )
        if lost > 0.5 and track is not None:
            flaws.append(Finding("outside", (track,), seconds=lost))
    return sorted(found, key=lambda turn: turn[1:]), findings.rig_of(survey, *flaws)


def _heard(
    audio: Audio, survey: Survey, wants_voices: bool
) -> tuple[list[list[Span]], list[Span], dict[int | None, Voice]]:
    """Find the bursts of each track's talker and of guests, on the reference's clock."""
    grid, guest, voices = survey.grid, list[Span](), dict[int | None, Voice]()
    bursts: list[list[Span]] = [[] for _ in survey.owners.is_twin]
    spare = torch.zeros(len(bursts))  # frames that each track leads, beyond those it must
    for block in blocks_of(survey, audio.length):
        span = Span(block.span.start // grid.hop * grid.hop, block.span.stop)
        room, _ = room_of(survey.powers_in(span, block.offsets)[None].to(audio.device), [survey])
        speaking = turns.speaking(room, find_activity(room))
        speech, leading, is_guest = (each[0].cpu() for each in speaking)
        spare += leading.sum(-1) - turns.TURNS.least_leading * speech.sum(-1)
        guest += bursts_of(is_guest, span.start, grid)
        for track, row in enumerate(speech):
            bursts[track] += bursts_of(row, span.start, grid)
        if wants_voices:
            samples, talkers = read_aligned(audio.read, span, block.offsets), survey.owners.talkers
            for row, track in enumerate(talkers):
                if speech[track].sum() >= FEWEST_FRAMES:
                    beams = Beams(samples[track, None], grid, speech.shape[-1])
                    voice = beams.voices(speech[talkers].float())[row]
                    voices[track] = voices[track].with_more(voice) if track in voices else voice
    return (
        [some if left > 0 else [] for some, left in zip(bursts, spare, strict=True)],
        guest,
        voices,
    )
