"""A meeting on disk, and how well its turns were enhanced."""

from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any

import fast_bss_eval
from torch import Tensor

from benchmarks.scenes import SAMPLE_RATE, read
from torchsep import Turn, read_turns


@dataclass
class Meeting:
    name: str
    folder: Path

    def __post_init__(self) -> None:
        self.mixture = read(self.folder / f"{self.name}_mix.wav")
        self.turns = read_turns(self.folder / f"{self.name}.json")

    def early_images(self) -> list[Tensor]:
        """Each turn (channel, time) of its talker alone, with 50 ms of the room: the oracle."""
        whole = {
            who: read(self.folder / f"{self.name}_early_{who[1:]}.wav")
            for who in {turn.speaker for turn in self.turns}
        }
        return [whole[turn.speaker][:, _samples(turn)] for turn in self.turns]

    def cut(self, audio: Tensor) -> list[Tensor]:
        return [audio[..., _samples(turn)] for turn in self.turns]

    def sdr(self, waveforms: list[Tensor]) -> float:
        """Mean BSS Eval SDR of the turns, against the early image in the channel that fits best."""
        scores = []
        for early, waveform in zip(self.early_images(), waveforms, strict=True):
            true = early[:, None].double()
            scores.append(
                float(fast_bss_eval.sdr(true, waveform.double().expand_as(true), 128).max())
            )
        return mean(scores)


def _samples(turn: Turn) -> slice:
    return slice(round(turn.start * SAMPLE_RATE), round(turn.end * SAMPLE_RATE))


def annotation(turns: list[Turn]) -> Any:
    from pyannote.core import Annotation, Segment

    annotation = Annotation()
    for index, turn in enumerate(turns):
        annotation[Segment(turn.start, turn.end), index] = turn.speaker
    return annotation
