"""How well turns and words were found. Overlap counts, and the collar is 0.25 s on each side."""

import re
import warnings
from collections import defaultdict
from dataclasses import astuple, dataclass
from functools import cache
from statistics import median
from typing import TYPE_CHECKING, Any

from benchmarks.machine import Row
from torchsep import Turn

if TYPE_CHECKING:  # scenes need a simulator, which the tests do without
    from benchmarks.scenes.materials import Said

SHORT, LONG, COLLAR = 1.0, 4.0, 0.25  # seconds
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

        metric = DiarizationErrorRate(collar=2 * COLLAR)
        pair = annotation(true), annotation(found)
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


@dataclass(frozen=True)
class PlaceScores:
    """Where the rightly heard words were put, and which language the long turns were given."""

    offsets: tuple[float, ...] = ()  # of each word's start from the true one, in seconds
    placed: int = 0  # of those words, in a turn that holds their true start
    long: int = 0
    own_language: int = 0

    @classmethod
    def of(cls, true: list["Said"], heard: list[Turn]) -> "PlaceScores":
        import jiwer
        from pyannote.metrics.diarization import DiarizationErrorRate

        pair = annotation([Turn(*turn[:3]) for turn in true]), annotation(heard)
        with warnings.catch_warnings(action="ignore"):
            names = DiarizationErrorRate().optimal_mapping(*pair)
        offsets, placed = [], 0
        for name, who in names.items():
            theirs = sorted(turn for turn in true if turn.speaker == who)
            said = [pair for t in theirs for pair in zip(t.words.split(), t.onsets, strict=True)]
            found = [(*w, t) for t in sorted(heard) if t.speaker == name for w in t.timed_words]
            wanted, got = (" ".join(_letters(word) for word, *_ in some) for some in (said, found))
            for run in jiwer.process_words(wanted, got).alignments[0] if said and found else ():
                for n in range(run.ref_end_idx - run.ref_start_idx if run.type == "equal" else 0):
                    onset = said[run.ref_start_idx + n][1]
                    _, start, _, turn = found[run.hyp_start_idx + n]
                    offsets.append(start - onset)
                    placed += turn.start - COLLAR <= onset < turn.end
        long, own = [turn for turn in true if turn.end_time - turn.start_time >= LONG], 0
        for _, start, end, _, language, _ in long:
            nearest = max(heard, key=lambda turn: min(turn.end, end) - max(turn.start, start))
            own += nearest.language == language and bool(nearest.words)
        return cls(tuple(offsets), placed, len(long), own)

    def __add__(self, other: "PlaceScores") -> "PlaceScores":
        return PlaceScores(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def row(self) -> Row:
        return {
            "turns in their language": f"{self.own_language} of {self.long}",
            "words in their turn, %": 100 * self.placed / len(self.offsets),
            "error of a start, ms": round(1000 * median(map(abs, self.offsets))),
        }


def _letters(word: str) -> str:
    return re.sub(r"\W", "", word).casefold() or "_"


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
