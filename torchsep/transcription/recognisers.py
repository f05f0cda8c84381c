"""What transcription asks of a speech recogniser."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.transcription.utterances import spread_over_speech
from torchsep.transcription.words import Word

Recognise = Callable[[list[Tensor]], Sequence[str]]


class Hypothesis(NamedTuple):
    """What was recognised in one waveform."""

    words: list[Word]  # timed from its start
    no_speech: float = 0.0  # the probability that nobody speaks
    log_probability: float = 0.0  # the mean of the tokens'
    is_cut_short: bool = False  # by the limit on tokens
    prompted: list[Word] | None = None  # the words with a prompt; the rest is without


class Recogniser(ABC):
    times_words = False  # only then can turns be joined, and their words be told apart again
    may_quit = False  # whether it may end a long turn after its first words
    languages: Sequence[str] = ()  # that it knows, if it can tell

    @abstractmethod
    def recognise(
        self, waveforms: list[Tensor], languages: list[str | None], prompt: Sequence[int] = ()
    ) -> list[Hypothesis]: ...

    def detect_languages(self, waveforms: list[Tensor]) -> Tensor:
        """Give the log probabilities (waveform, language) of phrases of a few seconds."""
        return torch.zeros(len(waveforms), len(self.languages))

    def tokens_of(self, prompt: str) -> list[int]:
        """Encode a prompt, or raise a `ValueError` if it cannot be used."""
        raise ValueError("a prompt is for Whisper; give your own recogniser its own")

    def code_of(self, language: str) -> str:
        """Give the code of a language, or raise a `ValueError` if it is not understood."""
        return language


@dataclass(frozen=True)
class OwnRecogniser(Recogniser):
    """A user's function from waveforms to texts."""

    function: Recognise
    device: torch.device

    def recognise(
        self, waveforms: list[Tensor], languages: list[str | None], prompt: Sequence[int] = ()
    ) -> list[Hypothesis]:
        texts = self.function([waveform.to(self.device) for waveform in waveforms])
        is_list = isinstance(texts, Sequence) and not isinstance(texts, str)
        if (
            not is_list
            or len(texts) != len(waveforms)
            or not all(isinstance(t, str) for t in texts)
        ):
            wanted = f"a list with a string for each of its {len(waveforms)} waveforms"
            raise TypeError(f"the recogniser must return {wanted}, found {texts!r:.200}")
        return [Hypothesis(words) for words in map(spread_over_speech, texts, waveforms)]
