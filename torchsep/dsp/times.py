"""Stretches of a recording: a `Turn` in seconds, and a `Span` in samples."""

import math
import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.stft import Grid
from torchsep.runtime import limits


class _Triple(NamedTuple):
    speaker: str
    start: float
    end: float


class TimedWord(NamedTuple):
    """A word with its punctuation, or one character of a script that has no spaces."""

    word: str
    start: float  # in seconds from the beginning of the recording
    end: float


class Dropped(NamedTuple):
    """A stretch of a turn in which a guard left out text, or let none be recognised."""

    start: float
    end: float
    reason: str
    text: str = ""


class Turn(_Triple):
    """A stretch in which one person speaks. It unpacks and compares as (speaker, start, end).

    Args:
        speaker: their name.
        start: in seconds from the beginning of the recording.
        end: likewise.
        words: what they say, where a file of turns gives that.
        language: of the words, or of most of them, likewise.
        timed_words: each (word, start, end), likewise.
        dropped: each (start, end, reason, text) that `transcribe` left out.

    Example:
        >>> speaker, start, end = torchsep.Turn("ada", 0.5, 2.0, words="good morning")
        >>> end - start
        1.5
    """

    __module__ = "torchsep"  # saved objects give the public name
    words: str | None = None
    language: str | None = None
    timed_words: Sequence[TimedWord] = ()
    dropped: Sequence[Dropped] = ()

    def __new__(
        cls,
        speaker: str,
        start: float,
        end: float,
        words: Any = None,
        language: Any = None,
        timed_words: Sequence[TimedWord] = (),
        dropped: Sequence[Dropped] = (),
    ) -> "Turn":
        turn = super().__new__(cls, speaker, start, end)
        turn.words, turn.language = words, language
        turn.timed_words, turn.dropped = timed_words, dropped
        return turn

    def _replace(self, **changes: Any) -> "Turn":  # type: ignore[override]
        return Turn(**self._asdict() | vars(self) | changes)


def one_spelling(name: str) -> str:
    """Spell a speaker's name in Unicode's composed form, with no blanks around it."""
    return unicodedata.normalize("NFC", name).strip().strip("\u200b\ufeff").strip()


class Span(NamedTuple):
    """The samples from `start` up to `stop`, and who speaks in them if that matters."""

    start: int
    stop: int
    speaker: str = ""

    @classmethod
    def of(cls, turn: Turn, sample_rate: int, length: int) -> "Span":
        """Find the part of a turn that lies within a recording of that length."""
        start, stop = (round(time * sample_rate) for time in turn[1:])
        return cls(start, stop, turn.speaker).within(cls(0, length))

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def middle(self) -> int:
        return (self.start + self.stop) // 2

    @property
    def samples(self) -> slice:
        return slice(self.start, self.stop)

    def within(self, other: "Span") -> "Span":
        """Cut it at the ends of another. Where the two do not meet, it has no length."""
        start, stop = (min(max(end, other.start), other.stop) for end in self[:2])
        return Span(start, stop, self.speaker)

    def widened(self, margin: int) -> "Span":
        return Span(self.start - margin, self.stop + margin, self.speaker)

    def after(self, origin: int) -> "Span":
        """Count the same samples from `origin`."""
        return Span(self.start - origin, self.stop - origin, self.speaker)


def extent(spans: Sequence[Span]) -> Span:
    """Find the shortest span that holds them all."""
    start = min((span.start for span in spans), default=0)
    return Span(start, max((span.stop for span in spans), default=0))


def inside(spans: Iterable[Span], limits: Span) -> list[Span]:
    """Cut spans at the ends of another, and drop those that then have no length."""
    return [cut for span in spans if (cut := span.within(limits)).length]


def united(spans: Iterable[Span], gap: int = 0) -> list[Span]:
    """Join the spans that overlap, or lie within `gap` samples of each other, and sort them."""
    joined: list[Span] = []
    for span in sorted(span for span in spans if span.length > 0):
        if joined and span.start <= joined[-1].stop + gap:
            joined[-1] = joined[-1]._replace(stop=max(joined[-1].stop, span.stop))
        else:
            joined.append(span)
    return joined


def bursts_of(speech: Tensor, origin: int, grid: Grid) -> list[Span]:
    """Find where (frame,) is true. Frame zero is centred on the sample `origin`."""
    edges = pad(speech.cpu(), (1, 1)).int().diff().nonzero().view(-1, 2)
    return [Span(*pair) for pair in (edges * grid.hop + origin - grid.hop // 2).tolist()]


def turns_in(
    bursts: list[Span], sample_rate: int, longest_pause: float, shortest: float, padding: float
) -> Iterator[tuple[Turn, float]]:
    """Join bursts of speech across short pauses. Yield each turn, unnamed, and its speech.

    A turn with less speech than the `shortest` is left out. All times are in seconds.
    """
    left = united(bursts)[::-1]
    for run in united(left, round(longest_pause * sample_rate)):
        spoken = 0
        while left and left[-1].stop <= run.stop:
            spoken += left.pop().length
        if spoken >= shortest * sample_rate:
            start, end = run.start / sample_rate - padding, run.stop / sample_rate + padding
            yield Turn("", round(start, 3), round(end, 3)), spoken / sample_rate


def turns_within(turns: Iterable[Turn], duration: float) -> list[Turn]:
    """Cut turns at the ends of a recording, and drop those that then have no length."""
    cut = (turn._replace(start=max(0.0, turn.start), end=min(turn.end, duration)) for turn in turns)
    return [turn for turn in cut if turn.end > turn.start]


def checked_turns(turns: Iterable[Any]) -> list[Turn]:
    wanted = "each turn must be (speaker, start, end) in seconds"
    if isinstance(turns, str | os.PathLike) or not isinstance(turns, Iterable):
        raise TypeError(f"turns must be a list of turns (see read_turns), found {turns!r}")
    checked = []
    for turn in turns:
        try:
            speaker, start, end = turn
            checked.append(Turn(one_spelling(str(speaker)), float(start), float(end)))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{wanted}, found {turn!r}") from error
        if not -math.inf < checked[-1].start <= checked[-1].end < math.inf:
            raise ValueError(f"{wanted}, finite and in that order, found {turn!r}")
    check_given_speakers(checked)
    return checked


def check_given_speakers(turns: Iterable[Turn]) -> None:
    if (count := len({turn.speaker for turn in turns})) > limits.MAX_GIVEN_SPEAKERS:
        found = f"the turns name {count} speakers, and the limit is {limits.MAX_GIVEN_SPEAKERS}"
        raise ValueError(f"{found} in a recording")
