"""Split a text into words that know their times."""

import re
from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple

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
        words.append(word._replace(text=" " * is_spaced + word.text))
    return words


def text_of(words: Iterable[Word]) -> str:
    return "".join(word.text for word in words).strip()
