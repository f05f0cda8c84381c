"""Read meetings back from their output folders, so that adding to one enhances nothing again."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchsep.corpus.jobs import Job
from torchsep.corpus.records import State
from torchsep.corpus.results import Result
from torchsep.corpus.store import Store
from torchsep.dsp.times import Span, Turn
from torchsep.io.decoders import open_sound
from torchsep.io.formats import FORMATS
from torchsep.io.matching import Match
from torchsep.io.turns import read_file, read_seglst
from torchsep.tasks import writers

TURNS = "turns.json"
TURN_FILES = TURNS, "turns.rttm"


@dataclass(frozen=True)
class FinishedMeeting:
    recording: str
    turns: list[Turn]  # by their starts
    tracks: dict[str, Path]  # by speaker

    def waveform(self, index: int) -> Tensor:
        """Read a turn from its speaker's track."""
        turn = self.turns[index]
        with open_sound(self.tracks[turn.speaker]) as track:
            span = Span.of(turn, track.samplerate, track.frames)
            track.seek(span.start)
            return torch.from_numpy(track.read(span.length, "float32"))


@dataclass(frozen=True)
class FinishedMeetings:
    store: Store
    format: str
    given: dict[Path, Match]  # the turns of the jobs that had them

    def earlier_turns(self, result: Result) -> list[Turn]:
        """Give the turns of a result that is being restored, so that it fits what was added."""
        folder, record = self.store.root / result.name, self.store.record(result.name)
        for name in TURN_FILES if self.store.status(result).restores else ():
            if record.state_of(folder, name) in (State.UNCHANGED, State.UNPROVEN):
                if name == TURNS:
                    return [Turn(*turn) for turn in read_seglst(folder / name)[1]]
                return [
                    turn for some in read_file(folder / name).recordings.values() for turn in some
                ]
        return []

    def of(self, job: Job) -> FinishedMeeting:
        folder = self.store.root / job.name
        # The files were named in the order in which the turns were given.
        given = writers.inside(self.given.get(job.name, Match()).turns, job.header)
        if self.store.rule.is_input(folder / TURNS):  # so it is as the user wrote it
            recording, turns = job.name.name, sorted(given, key=lambda turn: turn[1:])
        else:
            recording, turns = read_seglst(folder / TURNS)
        stems, suffix = writers.speaker_stems(given + turns), FORMATS[self.format].suffix
        tracks = {turn.speaker: folder / (stems[turn.speaker] + suffix) for turn in turns}
        for speaker, track in tracks.items():
            if not track.exists():
                raise ValueError(f"{folder / TURNS} names {speaker!r}, who has no {track.name}")
        return FinishedMeeting(recording, turns, tracks)
