"""How well turns and words were found. Overlap counts, and the collar is 0.25 s on each side."""

import warnings
from collections import defaultdict
from dataclasses import astuple, dataclass
from functools import cache
from typing import Any

from benchmarks.machine import Row
from torchsep import Turn

SHORT = 1.0  # seconds
SLIGHT = 5.0  # seconds; a count may leave out those who say less


@dataclass(frozen=True)
class TurnScores:
    """Counts, which add up over recordings."""

    speech: float = 0.0
    errors: float = 0.0
    short: int = 0
    caught: int = 0  # of the short turns: their speaker was found for over half of one
    recordings: int = 0
    counted: int = 0  # of those, with the right number of speakers

    @classmethod
    def of(cls, true: list[Turn], found: list[Turn]) -> "TurnScores":
        from pyannote.metrics.diarization import DiarizationErrorRate

        metric, pair = DiarizationErrorRate(collar=0.5), (annotation(true), annotation(found))
        with warnings.catch_warnings(action="ignore"):  # that no region to score was given
            parts, names = metric(*pair, detailed=True), metric.optimal_mapping(*pair)
        errors = parts["missed detection"] + parts["false alarm"] + parts["confusion"]
        short, caught = [turn for turn in true if turn.end - turn.start < SHORT], 0
        for who, start, end in short:
            shared = (min(b, end) - max(a, start) for name, a, b in found if names.get(name) == who)
            caught += sum(max(0, seconds) for seconds in shared) > (end - start) / 2
        is_counted = n_speakers(true, SLIGHT) <= n_speakers(found) <= n_speakers(true)
        return cls(parts["total"], errors, len(short), caught, 1, int(is_counted))

    def __add__(self, other: "TurnScores") -> "TurnScores":
        return TurnScores(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def error_rate(self) -> float:
        return 100 * self.errors / self.speech

    @property
    def caught_rate(self) -> float:
        return 100 * self.caught / self.short if self.short else 100.0

    def row(self) -> Row:
        counted = f"{self.counted} of {self.recordings}"
        return {"DER": self.error_rate, "short caught": self.caught_rate, "counted right": counted}


def n_speakers(turns: list[Turn], least: float = 0.0) -> int:
    """Count those who speak for so many seconds."""
    names = {turn.speaker for turn in turns}
    return sum(sum(b - a for who, a, b in turns if who == name) >= least for name in names)


@dataclass(frozen=True)
class WordScores:
    """The errors of cpWER and the words that they are among, after Whisper's normaliser."""

    errors: int = 0
    words: int = 0

    @classmethod
    def of(cls, true: list[Turn], heard: list[Turn]) -> "WordScores":
        from meeteval.wer import cp_word_error_rate

        def by_speaker(turns: list[Turn]) -> dict[str, str]:
            texts = defaultdict[str, str](str)
            for turn in sorted(turns, key=lambda turn: turn.start):
                texts[turn.speaker] += f" {_tokenizer().normalize(turn.words or '')}"
            return dict(texts)

        result = cp_word_error_rate(by_speaker(true), by_speaker(heard), False, False)
        return cls(result.errors, result.length)

    def __add__(self, other: "WordScores") -> "WordScores":
        return WordScores(self.errors + other.errors, self.words + other.words)

    @property
    def error_rate(self) -> float:
        return 100 * self.errors / self.words


@cache
def _tokenizer() -> Any:
    from transformers import WhisperTokenizer

    return WhisperTokenizer.from_pretrained("openai/whisper-base")


def annotation(turns: list[Turn]) -> Any:
    from pyannote.core import Annotation, Segment

    annotation = Annotation()
    for index, (speaker, start, end) in enumerate(turns):
        annotation[Segment(start, end), index] = speaker
    return annotation
