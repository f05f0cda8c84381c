"""Recognised words: how a text splits into them, and what a turn holds once it is heard."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from torchsep.dsp.times import Dropped, TimedWord, Turn

# Thai, Lao, Tibetan, Burmese, Khmer, Japanese and Chinese are written without spaces.
_UNSPACED = "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"\s*(?:[{_UNSPACED}][^\w\s]*|[^\s{_UNSPACED}]+)")


class Word(NamedTuple):
    """A word with its punctuation, or one character of a script that has no spaces."""

    text: str  # with the space before it, if there is one
    start: float  # in seconds
    end: float
    language: str | None = None

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2

    @property
    def letters(self) -> str:
        return re.sub(r"\W", "", self.text).casefold()

    @property
    def timed(self) -> TimedWord:
        return TimedWord(self.text.strip(), self.start, self.end)


def split(text: str) -> list[tuple[str, int, int]]:
    """Give each word's text, and where its letters start and stop in the whole."""
    words: list[tuple[str, int, int]] = []
    for match in _WORD.finditer(text):
        letters = [at for at in range(*match.span()) if text[at].isalnum()] or [match.end() - 1]
        is_spaced = match[0][0].isspace() if words else not re.search(f"[{_UNSPACED}]", match[0])
        words.append((" " * is_spaced + match[0].strip(), letters[0], letters[-1] + 1))
    return words


def text_of(words: Iterable[Word]) -> str:
    return "".join(word.text for word in words).strip()


def letters_of(words: Iterable[Word]) -> str:
    return "".join(word.letters for word in words)


def main_language(words: Iterable[Word]) -> str | None:
    counts = Counter(word.language for word in words)
    return max(counts, key=counts.__getitem__, default=None)


def dropping(words: list[Word], reason: str) -> Dropped:
    return Dropped(words[0].start, words[-1].end, reason, text_of(words))


class Said(NamedTuple):
    """What was recognised in a turn, and what was left out of it."""

    words: list[Word]
    dropped: list[Dropped]

    def within(self, turn: Turn) -> "Said":
        """Put it in order of time, in whole milliseconds, and with no word outside the turn."""

        def times(start: float, end: float) -> tuple[float, float]:
            start, end = (min(max(turn.start, round(time, 3)), turn.end) for time in (start, end))
            return start, end

        words = sorted(self.words, key=lambda word: word.middle)
        return Said(
            [Word(text, *times(a, b), language) for text, a, b, language in words],
            [Dropped(*times(a, b), *why) for a, b, *why in sorted(self.dropped)],
        )

    def added_to(self, turn: Turn, usual_language: str | None = None) -> Turn:
        language = main_language(self.words) or usual_language
        timed = [word.timed for word in self.words]
        return Turn(*turn, text_of(self.words), language, timed, self.dropped)
