"""What transcription asks of a speech recogniser."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.times import Span
from torchsep.transcription.utterances import spread_over_speech
from torchsep.transcription.words import Word

Recognise = Callable[[list[Tensor]], Sequence[str]]


class Encoded(NamedTuple):
    waveform: Tensor
    states: Tensor  # whatever a recogniser makes of it before it knows the language


class Hypothesis(NamedTuple):
    """What was recognised in one waveform."""

    words: list[Word]  # timed from its start
    no_speech: float = 0.0  # the probability that nobody speaks
    log_probability: float = 0.0  # the mean of the tokens'
    is_cut_short: bool = False  # by the limit on tokens


class Recogniser(ABC):
    times_words = False  # only then can turns be joined, and their words be told apart again
    languages: Sequence[str] = ()  # that it knows, if it can tell

    def encode(self, waveforms: list[Tensor]) -> list[Encoded]:
        return [Encoded(waveform, waveform) for waveform in waveforms]

    def detect_languages(self, encoded: Encoded, spans: list[Span]) -> Tensor:
        """Give the log probabilities (span, language) in short parts of a waveform."""
        return torch.zeros(len(spans), len(self.languages))

    @abstractmethod
    def recognise(
        self, encoded: list[Encoded], languages: list[str | None], prompt: Sequence[int] = ()
    ) -> list[Hypothesis]: ...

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
        self, encoded: list[Encoded], languages: list[str | None], prompt: Sequence[int] = ()
    ) -> list[Hypothesis]:
        waveforms = [waveform for waveform, _ in encoded]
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
