"""Turns in WebVTT subtitles, in Praat's TextGrid, and in JSON: SegLST, CHiME's and whisperX's."""

import html
import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from torchsep.dsp.times import TimedWord, Turn
from torchsep.io.rttm import Entry, is_time, parse_seconds
from torchsep.io.text import parse_json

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
        start, end = parse_seconds(cue.start, place), parse_seconds(cue.end, place)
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
                turn = Turn(speaker, parse_seconds(start, place), parse_seconds(end, place), words)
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


_EXPECTED = (
    "expected a list of segments, each with `speaker` and either `start_time` and `end_time` "
    "(SegLST, CHiME) or `start` and `end`, or whisperX's object with such a list as `segments`"
)


def parse_json_turns(text: str) -> Iterator[Entry]:
    segments, language = _loaded(text), None
    if isinstance(segments, dict) and isinstance(segments.get("segments"), list):
        segments, language = segments["segments"], segments.get("language")
    elif isinstance(segments, dict):
        if not {"start", "start_time"} & set(segments):
            keys = ", ".join(list(segments)[:8]) or "none"
            raise ValueError(f"it is a JSON object whose keys are {keys}; {_EXPECTED}")
        segments = [segments]
    for number, segment in enumerate(segments, 1):
        yield from _entries(segment, f"segment {number}", language)


def _loaded(text: str) -> Any:
    try:
        return parse_json(text, parse_int=str, parse_float=str)  # so that speaker 7 is "7"
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not SegLST or other JSON ({error})") from error


def _entries(segment: Any, place: str, language: Any) -> Iterator[Entry]:
    if not isinstance(segment, dict):
        raise ValueError(f"{place} has no speaker or times; {_EXPECTED}")
    keys = ("start_time", "end_time") if "start_time" in segment else ("start", "end")
    if missing := [key for key in keys if segment.get(key) is None]:
        raise ValueError(f"{place} has no {missing[0]}; {_EXPECTED}")
    texts = (segment.get(key) for key in ("words", "text"))
    words = next((text.strip() for text in texts if isinstance(text, str)), None) or None
    recording = str(segment.get("session_id") or segment.get("session") or "")
    starts, ends = (_by_device(segment[key], place) for key in keys)
    timed = _timed_words(segment, place)
    for device in (device for device in starts if device in ends):
        times = parse_seconds(starts[device], place), parse_seconds(ends[device], place)
        turn = Turn(_speaker(segment), *times, words, segment.get("language", language), timed)
        yield Entry(place, recording, turn, device)


def _timed_words(segment: dict[str, Any], place: str) -> list[TimedWord]:
    """Give the words that have times. whisperX leaves numbers without."""
    rows = ([word.get(key) for key in TimedWord._fields] for word in _words_in(segment))
    return [
        TimedWord(word.strip(), parse_seconds(start, place), parse_seconds(end, place))
        for word, start, end in rows
        if isinstance(word, str) and is_time(start) and is_time(end)
    ]


def _words_in(segment: dict[str, Any]) -> list[dict[str, Any]]:
    words = segment["words"] if isinstance(segment.get("words"), list) else []
    return [word for word in words if isinstance(word, dict)]


def _by_device(time: Any, place: str) -> dict[str, Any]:
    """Give a time on each clock. CHiME-5's devices each have their own."""
    if not isinstance(time, dict):
        return {"": time}
    if "original" not in time:
        raise ValueError(f"{place} has times for several devices, but none that is `original`")
    return {"" if device == "original" else device: value for device, value in time.items()}


def _speaker(segment: dict[str, Any]) -> str:
    """Give the segment's speaker. whisperX may name one for its words alone."""
    parts = [segment] if segment.get("speaker") is not None else _words_in(segment)
    named = (part.get("speaker") for part in parts)
    counts = Counter(name for name in named if isinstance(name, str))
    return max(counts, key=counts.__getitem__, default="")
