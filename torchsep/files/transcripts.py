"""Write who said what: as text to read, and as SubRip and WebVTT subtitles."""

import html
import re
from collections.abc import Sequence
from pathlib import Path

from torchsep.algorithm.transcription.words import Word, text_of
from torchsep.dsp.times import Turn
from torchsep.files.cues import Cue, cues_of

SUFFIXES = ".txt", ".srt", ".vtt"
# SubRip has no escapes, so an invisible word joiner goes after whatever could start markup.
_SUBRIP_MARKUP = re.compile(r"[<{\\]|&(?=#?\w+;)|--(?=>)")


def write_transcripts(stem: Path, said: Sequence[tuple[Turn, list[Word]]]) -> list[str]:
    """Write turns that are in order of time in all three formats, and return the files' names."""
    spoken = [
        (turn._replace(speaker=_one_line(turn.speaker)), words) for turn, words in said if words
    ]
    cues = sorted(cue for turn, words in spoken for cue in cues_of(turn, words))
    lines = (
        f"[{_clock(round(1000 * turn.start))[:-4]}] {turn.speaker}: {_one_line(text_of(words))}\n"
        for turn, words in spoken
    )
    subrip = "".join(_subrip(number, cue) for number, cue in enumerate(cues, 1))
    texts = "".join(lines), subrip, "WEBVTT\n\n" + "".join(map(_webvtt, cues))
    for suffix, text in zip(SUFFIXES, texts, strict=True):
        stem.with_suffix(suffix).write_text(text, "utf-8", "replace")
    return [stem.name + suffix for suffix in SUFFIXES]


def _subrip(number: int, cue: Cue) -> str:
    times = f"{_clock(cue.start)} --> {_clock(cue.end)}".replace(".", ",")
    text = _SUBRIP_MARKUP.sub("\\g<0>\u2060", f"{cue.speaker}: {_text(cue)}")
    return f"{number}\n{times}\n{text}\n\n"


def _webvtt(cue: Cue) -> str:
    speaker, text = (html.escape(each, quote=False) for each in (cue.speaker, _text(cue)))
    return f"{_clock(cue.start)} --> {_clock(cue.end)}\n<v {speaker}>{text}\n\n"


def _text(cue: Cue) -> str:
    """Join a cue's lines. An empty one would end it."""
    return "\n".join(filter(None, map(_one_line, cue.lines)))


def _one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).split())


def _clock(milliseconds: int) -> str:
    minutes, rest = divmod(milliseconds, 60000)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{rest / 1000:06.3f}"
