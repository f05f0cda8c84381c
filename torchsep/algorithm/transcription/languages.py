"""Decide each speaker's language. One who says little is taken to speak the recording's."""

from collections import Counter
from dataclasses import dataclass


@dataclass(frozen=True)
class LanguageLimits:
    """What proves that someone speaks another language than the rest. Set by reasoning."""

    least_speech: float = 8.0  # seconds
    sure: float = 0.9  # a probability


LANGUAGES = LanguageLimits()


def chosen(probabilities: list[dict[str, float]], seconds: list[float]) -> list[str | None]:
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
