"""WebVTT subtitles and Praat's TextGrid. Neither names its recording."""

import html
import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from torchsep.dsp.times import Turn
from torchsep.files.turn_formats.entries import Entry, seconds

_VOICE = re.compile(r"<v(?:\.[^\s>]*)?\s+([^>]*)>")
_PREFIX = re.compile(r"\[?([^:\[\]\n]{1,60}?)\]?: (.*)", re.S)  # `Name: words`, or `[Name]: words`
_SILENCES = {"", "silent", "sil", "<sil>", "sp"}
# Praat reads texts, and numbers that stand alone. All else is comment, as is what follows `!`.
_NUMBER = r"(?<![^\s=])([-+]?\.?\d[\d.,]*(?:[eE][-+]?\d+)?)(?!\S)"
_PRAAT_TOKEN = re.compile(rf'"((?:[^"]|"")*+)"|!.*|{_NUMBER}')
_TIERS_OF_NAMES = {"speaker", "speakers", "diarization", "diarisation"}


def parse_webvtt(text: str) -> Iterator[Entry]:
    import webvtt

    lines = [line.strip() for line in text.split("\n")]
    # The library passes over a cue that it cannot read, so each is tried alone first.
    for index, line in enumerate(lines):
        if re.match(r"[\d:.,\s-]*-->", line):
            lines[index] = re.sub(r"(?<=\d),(?=\d{3}\b)", ".", line)
            if not webvtt.from_string(f"WEBVTT\n\n{lines[index]}\n.").captions:
                raise ValueError(f"line {index + 1} is not WebVTT's `01:02.500 --> 01:04.000`")
    body = "\n".join(lines)
    cues = webvtt.from_string(body[body.index("WEBVTT") :]).captions
    n_prefixed = sum(bool(_PREFIX.fullmatch(cue.raw_text)) for cue in cues)
    has_prefixes = not _VOICE.search(text) and 2 * n_prefixed > len(cues)
    for cue in cues:
        place, (_, *voices) = f"the cue at {cue.start}", _VOICE.split(cue.raw_text)
        if has_prefixes and (prefixed := _PREFIX.fullmatch(cue.raw_text)):
            voices = list(prefixed.groups())
        said: dict[str, str] = {} if voices else {"": ""}
        for speaker, words in zip(voices[::2], voices[1::2], strict=True):
            said[_plain(speaker)] = f"{said.get(_plain(speaker), '')} {words}"
        start, end = seconds(cue.start, place), seconds(cue.end, place)
        for speaker, words in said.items():
            yield Entry(place, "", Turn(speaker, start, end, _plain(words) or None))


def _plain(markup: str) -> str:
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", markup)).split())


def parse_textgrid(text: str) -> Iterator[Entry]:
    """Take each interval tier for a speaker, and its labelled intervals for their turns."""
    tiers = list(_interval_tiers(text))
    of_names = [tier for tier in tiers if tier.name.lower() in _TIERS_OF_NAMES]
    has_names = bool(of_names) and len(tiers) - len(of_names) < 2  # beside at most one of words
    entries = []
    for tier in of_names if has_names else tiers:
        # Forced aligners give each speaker a tier of words and one of phones.
        if re.fullmatch(r"(.* - )?phones", name := tier.name):
            continue
        for start, end, label in tier.intervals:
            place = f"the interval of {name!r} at {start} s"
            speaker, words = (label, None) if has_names else (name.removesuffix(" - words"), label)
            if label.lower() not in _SILENCES:
                turn = Turn(speaker, seconds(start, place), seconds(end, place), words)
                entries.append(Entry(place, "", turn))
    yield from sorted(entries, key=lambda entry: entry.turn.start)


class _Tier(NamedTuple):
    name: str
    intervals: list[tuple[str, str, str]]  # start, end and label


def _interval_tiers(text: str) -> Iterator[_Tier]:
    """Read a TextGrid. Its long and short layouts differ only in their comments."""
    tokens = (token for token in _PRAAT_TOKEN.finditer(text) if token.lastindex)

    def take(group: int, wanted: str) -> str:
        if (token := next(tokens, None)) is None or token[group] is None:
            where = f"line {text.count(chr(10), 0, token.start()) + 1}" if token else "the end"
            raise ValueError(
                f"it is a TextGrid that is cut short or damaged: {where} lacks {wanted}"
            )
        return token[group].replace('""', '"').strip()

    words, number = partial(take, 1, "a text in quotes"), partial(take, 2, "a number")
    _ = words(), words(), number(), number()  # the file's type, its class, its start and its end
    for _tier in range(0 if "<absent>" in text[:200] else int(number())):
        kind, name, _start, _end, count = words(), words(), number(), number(), int(number())
        if kind == "IntervalTier":
            yield _Tier(name, [(number(), number(), words()) for _ in range(count)])
        else:
            _points = [(number(), words()) for _ in range(count)]
    if next(tokens, None):
        raise ValueError("it is a TextGrid that holds more than its sizes say")
