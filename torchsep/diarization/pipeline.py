"""Find who speaks when: on an array, in one signal, or on a microphone each."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.bleed import pipeline as bleed
from torchsep.diarization import activity, thresholds
from torchsep.diarization.clusters import spatial_fits
from torchsep.diarization.evidence import Competition
from torchsep.diarization.listening import odds_of_one
from torchsep.diarization.names import speaker_names
from torchsep.diarization.readings import Heard, first_reading, second_reading
from torchsep.diarization.segments import Segments, grid_for
from torchsep.diarization.speakers import speakers_of
from torchsep.dsp import voice
from torchsep.dsp.stft import Grid
from torchsep.dsp.times import Span, Turn, bursts_of, turns_in, turns_within
from torchsep.dsp.vad import speech_in
from torchsep.io.audio import Audio
from torchsep.meeting import pipeline as meeting
from torchsep.rig.findings import Rig, is_one_signal
from torchsep.runtime.networks import trained
from torchsep.runtime.precision import full_precision

NO_SPEECH = "no speech was found, so there are no turns"
ONE_SPEAKER = (
    "all speech is given to one speaker, since speakers are told apart by where they sit and there "
    "is only one signal; for more, pass a diarizer's turns with --turns, or to `Enhancer`"
)
LONE_PAUSE = 0.5  # seconds that end a turn in one signal, since another person may speak next
SHORTEST_SPEECH = 0.1  # seconds in a turn


class Speaker(NamedTuple):
    turns: list[Turn]  # unnamed
    voice: Tensor | None  # mel powers (..., band)
    track: int | None = None  # their own


@torch.no_grad()
def find_turns(
    audio: Audio,
    config: meeting.EnhancerConfig,
    n_speakers: int | None,
    voiceprints: Tensor | None,
    track_names: Sequence[str] = (),
) -> tuple[list[Turn], Rig]:
    """Diarize. A speaker with a microphone of their own takes its name, if the tracks have any."""
    with full_precision(audio.device):
        if (owners := meeting.surveyed(audio, config)) and bleed.levels_tell_who(owners):
            found, rig = _on_tracks(audio, owners, n_speakers, voiceprints is not None)
        else:
            heard = first_reading(audio, config)
            found, rig = _on_an_array(audio, config, heard, n_speakers), heard.rig
    found = sorted((speaker for speaker in found if speaker.turns), key=lambda each: each.turns[0])
    given = [track_names[s.track] if track_names and s.track is not None else None for s in found]
    voices = [speaker.voice for speaker in found]
    names = speaker_names(voices, voiceprints, config.candidates, given)
    pairs = zip(names, found, strict=True)
    named = [turn._replace(speaker=name) for name, speaker in pairs for turn in speaker.turns]
    return sorted(named, key=lambda turn: turn[1:]), rig


def _on_an_array(
    audio: Audio, config: meeting.EnhancerConfig, heard: Heard, most: int | None
) -> list[Speaker]:
    """Tell the speakers apart by place and voice, if there are places."""
    if heard.segments is None:
        return []
    grid, segments = grid_for(config.sample_rate), heard.segments.on_the_host()
    if is_one_signal(heard.rig) or not len(segments.times):
        return [_one_speaker(heard, segments, grid, audio.length)]
    fits = spatial_fits(heard.segments).cpu()
    listen = partial(odds_of_one, audio, config, heard.rig, segments)
    if not ((owners := speakers_of(segments, fits, most, listen)) >= 0).any():
        return [_one_speaker(heard, segments, grid, audio.length)]
    bursts = defaultdict[int, list[Span]](list)
    competition = Competition(segments, fits, owners, grid)
    for origin, speakers, features in second_reading(audio, config, heard, competition):
        log_odds = trained(activity.ActivityNetwork, features)(features)
        speaking = activity.speaking(log_odds, heard.speech[origin]).cpu()
        for speaker, row in zip(speakers, speaking, strict=True):
            bursts[speaker] += bursts_of(row, origin, grid)
    pause = thresholds.TURNS.longest_pause
    return [
        Speaker(turns_of(own, grid, audio.length, pause), segments.frames[owners == speaker])
        for speaker, own in bursts.items()
    ]


def _one_speaker(heard: Heard, segments: Segments, grid: Grid, length: int) -> Speaker:
    """Give all speech to one. If all tracks but one are dead, that one is theirs."""
    rows = ((origin, speech_in(row[None])[0]) for origin, row in heard.speech.items())
    bursts = [burst for origin, row in rows for burst in bursts_of(row, origin, grid)]
    hopeless = (finding for finding in heard.rig.findings if not finding.is_repaired)
    live = set(heard.rig.kept).difference(*(finding.channels for finding in hopeless))
    track = live.pop() if len(live) == 1 else None
    return Speaker(turns_of(bursts, grid, length, LONE_PAUSE), segments.frames, track)


def turns_of(bursts: list[Span], grid: Grid, length: int, longest_pause: float) -> list[Turn]:
    """Make one speaker's turns, within a recording of that length."""
    rate, padding = grid.sample_rate, thresholds.TURNS.padding
    found = turns_in(bursts, rate, longest_pause, SHORTEST_SPEECH, padding)
    return turns_within((turn for turn, _ in found), length / rate)


def _on_tracks(
    audio: Audio, owners: bleed.Owners, n_speakers: int | None, is_named: bool
) -> tuple[list[Speaker], Rig]:
    """Diarize a meeting with a microphone each."""
    voices: dict[int | None, Tensor] = {}

    def listen(tracks: list[int], samples: Tensor, speech: Tensor, grid: Grid) -> None:
        for row, track in enumerate(tracks):
            mels = voice.mel_powers(samples[row, None].float(), grid.sample_rate).cpu().T[::2]
            is_alone = speech[row] & (speech.sum(0) == 1)
            own = mels[pad(is_alone, (0, len(mels) - len(is_alone)))]
            voices[track] = max(own, voices.get(track, own), key=len)

    found, rig = bleed.find_turns(audio, owners, n_speakers, listen if is_named else None)
    return [Speaker(turns, voices.get(track), track) for track, turns in found.items()], rig
