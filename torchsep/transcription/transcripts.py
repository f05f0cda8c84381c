"""Who said what, in the order in which it was spoken: as text, as JSON and as subtitles."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from torchsep.dsp.times import Turn
from torchsep.io.text import write_json
from torchsep.transcription.subtitles import clock, one_line, subtitles_of
from torchsep.transcription.words import Said, Word, main_language, text_of

SUFFIXES = ".json", ".txt", ".srt", ".vtt"
_SENTENCE_END = re.compile(r"[.?!\u2026\u3002\uff1f\uff01\u061f\u0964]\W*$")
_ABBREVIATION = re.compile(r"\W*(Mrs?|Ms|Mme|Dra?|Prof|St|Sra?|Nr|[A-HJ-Z]|(\w\.)+\w)\.")


@dataclass(frozen=True)
class SegmentLimits:
    """In seconds."""

    pause: float = 2.0  # between two words, that ends a segment
    longest: float = 30.0  # of one that has no full stop
    shortest_part: float = 0.75  # that another speaker cuts off a sentence
    edge: float = 0.5  # of a turn, beyond its words, that its segments keep


SEGMENTS = SegmentLimits()


class Segment(NamedTuple):
    """A sentence in one language, or as much of one as is said before someone else begins."""

    start: float
    end: float
    speaker: str
    words: list[Word]


def segments_of(spoken: Sequence[tuple[Turn, list[Word]]]) -> list[Segment]:
    """Cut turns into segments, by their starts. What is left of a sentence interrupts nobody."""
    sentences = [(turn, said, some) for turn, said in spoken for some in _sentences(said)]
    onsets = sorted((words[0].start, turn.speaker) for turn, _, words in sentences)
    segments = []
    for turn, said, sentence in sentences:
        first, last = (
            bisect_left(onsets, (time,)) for time in (sentence[0].start, sentence[-1].end)
        )
        others = (time for time, speaker in onsets[first:last] if speaker != turn.speaker)
        for words in _interrupted(sentence, others):
            start = max(turn.start, words[0].start - SEGMENTS.edge * (words[0] is said[0]))
            end = min(turn.end, words[-1].end + SEGMENTS.edge * (words[-1] is said[-1]))
            segments.append(Segment(round(start, 3), round(end, 3), turn.speaker, words))
    return sorted(segments, key=lambda segment: segment[:2])


def _sentences(words: list[Word]) -> Iterator[list[Word]]:
    first = 0
    for at, (last, word) in enumerate(pairwise(words), 1):
        is_over = _SENTENCE_END.search(last.text) and not _ABBREVIATION.fullmatch(last.text)
        if (
            (is_over and not word.text.strip()[0].islower())
            or word.language != last.language
            or word.start - last.end > SEGMENTS.pause
        ):
            yield from _short(words[first:at])
            first = at
    yield from _short(words[first:]) if words else ()


def _short(words: list[Word]) -> list[list[Word]]:
    """Cut a sentence that goes on and on at the longest pause near its middle."""
    if len(words) < 4 or words[-1].end - words[0].start <= SEGMENTS.longest:
        return [words]
    middle = range(len(words) // 4, len(words) - len(words) // 4)
    at = max(middle, key=lambda at: words[at].start - words[at - 1].end)
    return _short(words[:at]) + _short(words[at:])


def _interrupted(words: list[Word], times: Iterable[float]) -> Iterator[list[Word]]:
    for time in times:
        if (at := sum(word.start <= time for word in words)) < len(words):
            before, after = time - words[0].start, words[-1].end - words[at].start
            if min(before, after) >= SEGMENTS.shortest_part:
                yield words[:at]
                words = words[at:]
    yield words


def write_transcripts(stem: Path, heard: Sequence[tuple[Turn, Said]]) -> list[str]:
    """Write turns in every format, and return the files' names."""
    segments = segments_of(spoken := [(turn, said.words) for turn, said in heard])
    write_json(stem.with_suffix(".json"), _as_whisperx(segments) | {"dropped": _dropped(heard)})
    lines = (
        f"[{clock(round(1000 * start))[:-4]}] {one_line(speaker)}: {one_line(text_of(words))}\n"
        for start, _, speaker, words in segments
    )
    for suffix, text in zip(SUFFIXES[1:], ("".join(lines), *subtitles_of(spoken)), strict=True):
        stem.with_suffix(suffix).write_text(text, "utf-8", "replace")
    return [stem.name + suffix for suffix in SUFFIXES]


def _as_whisperx(segments: list[Segment]) -> dict[str, object]:
    rows = [
        {"start": start, "end": end, "speaker": speaker, "language": words[0].language}
        | {"text": text_of(words), "words": [word.timed._asdict() for word in words]}
        for start, end, speaker, words in segments
    ]
    language = main_language(word for segment in segments for word in segment.words)
    return {"language": language, "segments": rows}


def _dropped(heard: Iterable[tuple[Turn, Said]]) -> list[dict[str, object]]:
    pairs = sorted((each, turn.speaker) for turn, said in heard for each in said.dropped)
    return [{"speaker": speaker} | each._asdict() for each, speaker in pairs]
