"""Read meetings back from their output folders, so that adding to one enhances nothing again."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchsep.algorithm.times import Span, Turn
from torchsep.corpus.jobs import Job
from torchsep.corpus.store import Store
from torchsep.files.decoders import open_sound
from torchsep.files.formats import FORMATS
from torchsep.files.turn_matching import Match
from torchsep.files.turns import read_seglst
from torchsep.tasks import writers

TURNS = "turns.json"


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

    def of(self, job: Job) -> FinishedMeeting:
        folder = self.store.root / job.name
        recording, turns = read_seglst(folder / TURNS)
        # The files were named in the order in which the turns were given.
        given = writers.inside(self.given.get(job.name, Match()).turns, job.header)
        stems, suffix = writers.speaker_stems(given + turns), FORMATS[self.format].suffix
        tracks = {turn.speaker: folder / (stems[turn.speaker] + suffix) for turn in turns}
        for speaker, track in tracks.items():
            if not track.exists():
                raise ValueError(f"{folder / TURNS} names {speaker!r}, who has no {track.name}")
        return FinishedMeeting(recording, turns, tracks)
