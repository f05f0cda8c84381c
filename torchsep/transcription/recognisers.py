"""What transcription asks of a speech recogniser, and the words and languages that it gives."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

SAMPLE_RATE = 16000  # of all waveforms in this package
Recognise = Callable[[list[Tensor]], Sequence[str]]


class Hypothesis(NamedTuple):
    """What was recognised in one waveform."""

    text: str
    times: list[float] | None = None  # of each character, in seconds
    no_speech: float = 0.0  # the probability that nobody speaks
    log_probability: float = 0.0  # the mean of the tokens'
    is_cut_short: bool = False  # by the limit on tokens


class Recogniser(ABC):
    times_words = False  # only then can turns be joined, and their words be told apart again

    @abstractmethod
    def recognise(
        self, waveforms: list[Tensor], languages: list[str | None]
    ) -> list[Hypothesis]: ...

    def detect_languages(self, waveforms: list[Tensor]) -> list[dict[str, float]]:
        """Give each waveform's probability of each language, or none if it cannot tell."""
        return [{} for _ in waveforms]

    def code_of(self, language: str) -> str:
        """Give the code of a language, or raise a `ValueError` if it is not understood."""
        return language


@dataclass(frozen=True)
class OwnRecogniser(Recogniser):
    """A user's function from waveforms to texts."""

    function: Recognise
    device: torch.device

    def recognise(self, waveforms: list[Tensor], languages: list[str | None]) -> list[Hypothesis]:
        texts = self.function([waveform.to(self.device) for waveform in waveforms])
        is_list = isinstance(texts, Sequence) and not isinstance(texts, str)
        if (
            not is_list
            or len(texts) != len(waveforms)
            or not all(isinstance(t, str) for t in texts)
        ):
            wanted = f"a list with a string for each of its {len(waveforms)} waveforms"
            raise TypeError(f"the recogniser must return {wanted}, found {texts!r:.200}")
        return [Hypothesis(text) for text in texts]


# Thai, Lao, Tibetan, Burmese, Khmer, Japanese and Chinese are written without spaces.
_UNSPACED = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"\s*(?:[{_UNSPACED}][^\w\s]*|[^\s{_UNSPACED}]+)")


class Word(NamedTuple):
    """A word with its punctuation, or one character of a script that has no spaces."""

    text: str  # with the space before it, if there is one
    time: float  # in seconds, at some moment within it

    @property
    def letters(self) -> str:
        return re.sub(r"\W", "", self.text).casefold()

    @property
    def is_character(self) -> bool:
        return re.search(f"[{_UNSPACED}]", self.text) is not None


def words_of(text: str, times: list[float]) -> list[Word]:
    """Split a text, given the time of each of its characters."""
    words: list[Word] = []
    for match in _WORD.finditer(text):
        letters = [at for at in range(*match.span()) if text[at].isalnum()] or [match.start()]
        word = Word(match[0].strip(), fmean(times[at] for at in letters))
        is_spaced = match[0][0].isspace() if words else not word.is_character
        words.append(word._replace(text=f" {word.text}") if is_spaced else word)
    return words


def text_of(words: Iterable[Word]) -> str:
    return "".join(word.text for word in words).strip()


@dataclass(frozen=True)
class LanguageLimits:
    """What proves that someone speaks another language than the rest. Set by reasoning."""

    least_speech: float = 8.0  # seconds
    sure: float = 0.9  # a probability


LANGUAGES = LanguageLimits()


def chosen_languages(
    probabilities: list[dict[str, float]], seconds: list[float]
) -> list[str | None]:
    """Choose from each speaker's probabilities, which were judged on so much speech."""
    votes = Counter[str]()
    for judged, length in zip(probabilities, seconds, strict=True):
        votes.update({code: length * probability for code, probability in judged.items()})
    common = max(votes, key=votes.__getitem__, default=None)
    return [
        next((code for code in judged if judged[code] > LANGUAGES.sure), common)
        if length >= LANGUAGES.least_speech
        else common
        for judged, length in zip(probabilities, seconds, strict=True)
    ]
