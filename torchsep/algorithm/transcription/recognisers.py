"""What transcription asks of a speech recogniser."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
