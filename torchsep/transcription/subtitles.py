"""Cut turns into cues, and write those as SubRip and WebVTT subtitles."""

import html
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

from wcwidth import wcwidth

from torchsep.dsp.times import Turn
from torchsep.transcription.words import Word, text_of


@dataclass(frozen=True)
class CueLimits:
    """The usual ones of subtitles: a cue has at most two lines."""

    width: int = 42  # columns
    longest: float = 7.0  # seconds
    pause: float = 1.2  # seconds between two words, that end a cue
    lead: float = 0.15  # seconds that a cue shows before its first word
    lingering: float = 0.85  # and after its last


CUES = CueLimits()
_CLAUSE_ENDS = tuple(".?!,;:\u3002\uff1f\uff01\uff0c\u3001")


class Cue(NamedTuple):
    start: int  # in milliseconds
    end: int
    speaker: str
    lines: list[str]


def cues_of(turn: Turn, words: list[Word]) -> list[Cue]:
    """Cut at pauses, and at the ends of clauses if possible. Room is left for `SPEAKER: `."""
    indent, groups = min(_width(turn.speaker) + 2, CUES.width // 2), []
    words = [part for word in words for part in _narrow(word, CUES.width - indent)]
    while words:
        groups.append(words[: (count := _count_in_cue(words, indent))])
        words = words[count:]
    times = _times(turn, groups)
    return [
        Cue(start, end, turn.speaker, _lines(group, indent))
        for group, (start, end) in zip(groups, times, strict=True)
    ]


def _count_in_cue(words: list[Word], indent: int) -> int:
    most_seconds, count = CUES.longest - CUES.lead - CUES.lingering, 1
    for last, word in pairwise(words):
        if word.start - last.end > CUES.pause:
            return count
        if word.end - words[0].start > most_seconds or _lines(words[: count + 1], indent)[2:]:
            ends = (
                n for n in range(count, count // 2, -1) if words[n - 1].text.endswith(_CLAUSE_ENDS)
            )
            # Without one, the rest is shared evenly, lest a word be left alone.
            return next(ends, min(count, -(-len(words) // 2)))
        count += 1
    return count


def _times(turn: Turn, groups: list[list[Word]]) -> list[tuple[int, int]]:
    """Time the cues in milliseconds: within the turn, in order, and none without a length."""
    first, last = round(1000 * turn.start), round(1000 * turn.end)
    least = max(1, min(500, (last - first) // max(1, len(groups))))
    wanted = [round(1000 * (group[0].start - CUES.lead)) for group in groups]
    starts = accumulate(wanted, lambda a, b: max(a + least, b), initial=first - least)
    inside = [
        min(start, last - least * (len(groups) - n)) for n, start in enumerate(list(starts)[1:])
    ]
    ends = (round(1000 * (group[-1].end + CUES.lingering)) for group in groups)
    return [
        (
            max(0, start),
            max(1, start + least, min(end, following, start + round(1000 * CUES.longest))),
        )
        for (start, following), end in zip(pairwise([*inside, last]), ends, strict=True)
    ]


def _lines(words: list[Word], indent: int) -> list[str]:
    lines: list[list[Word]] = [[]]
    for word in words:
        if (
            lines[-1]
            and _width(text_of([*lines[-1], word])) + indent * (len(lines) == 1) > CUES.width
        ):
            lines.append([])
        lines[-1].append(word)
    return list(map(text_of, lines))


def _narrow(word: Word, room: int) -> list[Word]:
    """Cut a word that no line can hold."""
    if _width(word.text.strip()) <= CUES.width or len(word.text) < 2:
        return [word]
    size = room // 2 if _width(word.text) > len(word.text) else room
    return [word._replace(text=word.text[at : at + size]) for at in range(0, len(word.text), size)]


def _width(text: str) -> int:
    """Count a text's columns. A control character takes one, as the blank that it becomes."""
    return sum(abs(wcwidth(character)) for character in text)


# SubRip has no escapes, so an invisible word joiner goes after whatever could start markup.
_SUBRIP_MARKUP = re.compile(r"[<{\\]|&(?=#?\w+;)|--(?=>)")


def subtitles_of(spoken: Iterable[tuple[Turn, list[Word]]]) -> tuple[str, str]:
    """Give the texts of a SubRip file and of a WebVTT file."""
    named = ((turn._replace(speaker=one_line(turn.speaker)), words) for turn, words in spoken)
    cues = sorted(cue for turn, words in named for cue in cues_of(turn, words))
    subrip = "".join(_subrip(number, cue) for number, cue in enumerate(cues, 1))
    return subrip, "WEBVTT\n\n" + "".join(map(_webvtt, cues))


def _subrip(number: int, cue: Cue) -> str:
    times = f"{clock(cue.start)} --> {clock(cue.end)}".replace(".", ",")
    text = _SUBRIP_MARKUP.sub("\\g<0>\u2060", f"{cue.speaker}: {_text(cue)}")
    return f"{number}\n{times}\n{text}\n\n"


def _webvtt(cue: Cue) -> str:
    speaker, text = (html.escape(part, quote=False) for part in (cue.speaker, _text(cue)))
    return f"{clock(cue.start)} --> {clock(cue.end)}\n<v {speaker}>{text}\n\n"


def _text(cue: Cue) -> str:
    """Join a cue's lines. An empty one would end it."""
    return "\n".join(filter(None, map(one_line, cue.lines)))


def one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


def clock(milliseconds: int) -> str:
    minutes, rest = divmod(milliseconds, 60000)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{rest / 1000:06.3f}"
