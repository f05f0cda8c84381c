"""Lists of segments in JSON: SegLST, CHiME's transcripts, whisperX's output, and flat lists."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

from torchsep.dsp.times import Turn
from torchsep.files.text import parse_json
from torchsep.files.turn_formats.entries import Entry, seconds

_EXPECTED = (
    "expected a list of segments, each with `speaker` and either `start_time` and `end_time` "
    "(SegLST, CHiME) or `start` and `end`, or whisperX's object with such a list as `segments`"
)


def parse(text: str) -> Iterator[Entry]:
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
    for device in (device for device in starts if device in ends):
        times = seconds(starts[device], place), seconds(ends[device], place)
        turn = Turn(_speaker(segment), *times, words, segment.get("language", language))
        yield Entry(place, recording, turn, device)


def _by_device(time: Any, place: str) -> dict[str, Any]:
    """Give a time on each clock. CHiME-5's devices each have their own."""
    if not isinstance(time, dict):
        return {"": time}
    if "original" not in time:
        raise ValueError(f"{place} has times for several devices, but none that is `original`")
    return {"" if device == "original" else device: value for device, value in time.items()}


def _speaker(segment: dict[str, Any]) -> str:
    """Give the segment's speaker. whisperX may name one for its words alone."""
    words = segment["words"] if isinstance(segment.get("words"), list) else []
    parts = [segment] if segment.get("speaker") is not None else words
    named = (part.get("speaker") for part in parts if isinstance(part, dict))
    counts = Counter(name for name in named if isinstance(name, str))
    return max(counts, key=counts.__getitem__, default="")
