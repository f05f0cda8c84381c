"""Read a file of turns as people save it, and write turns as RTTM and SegLST."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torchsep.dsp.times import Turn, one_spelling
from torchsep.io import annotations, rttm
from torchsep.io.rttm import Entry
from torchsep.io.text import numbered_lines, parse_json, read_text, write_json

SUFFIXES = {".rttm", ".json", ".seglst", ".jsonl", ".stm", ".vtt", ".textgrid"}
_SEGLST = "session_id", "speaker", "start_time", "end_time", "words"


@dataclass(eq=False)
class TurnFile:
    path: Path
    is_transcript: bool  # in a format that is made for words: any but RTTM and SegLST
    recordings: dict[str, list[Turn]] = field(default_factory=dict)  # by id, which may be empty
    devices: dict[str, list[Turn]] = field(default_factory=dict)  # CHiME-5's, such as S02_U01
    warnings: list[str] = field(default_factory=list)


def read_file(path: Path) -> TurnFile:
    """Read a file's turns. The content decides the format, not the name."""
    text = read_text(path)
    try:
        parse = _parser(text)
        is_seglst = parse is annotations.parse_json_turns and '"start"' not in text
        file = TurnFile(path, is_transcript=not (is_seglst or parse is rttm.parse_rttm))
        _fill(file, list(parse(text)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return file


def _parser(text: str) -> Callable[[str], Iterator[Entry]]:
    lines = (pair for pair in numbered_lines(text) if not pair[1].startswith((";", "#")))
    number, first = next(lines, (0, "SPEAKER"))
    if first.startswith(("[", "{")):
        return annotations.parse_json_turns
    if first.startswith("WEBVTT"):
        return annotations.parse_webvtt
    if "ooTextFile" in first:
        return annotations.parse_textgrid
    if rttm.is_rttm(first):
        return rttm.parse_rttm
    if rttm.is_stm(first):
        return rttm.parse_stm
    others = "STM, WebVTT, a TextGrid or JSON"
    raise ValueError(
        f"line {number} is neither RTTM's `{rttm.RTTM_LAYOUT}` nor the start of {others}"
    )


def _fill(file: TurnFile, entries: list[Entry]) -> None:
    """Sort the entries by recording. One that is no turn is skipped, with a warning."""
    entries = [e._replace(turn=e.turn._replace(speaker=one_spelling(e.turn[0]))) for e in entries]
    if entries and not any(entry.turn.speaker for entry in entries):
        wanted = "`speaker` in JSON, which whisperX writes with --diarize, or `<v NAME>` in WebVTT"
        raise ValueError(f"{entries[0].place} has no speaker, nor has any other; expected {wanted}")
    skipped: dict[str, list[str]] = {}
    # An id keeps its first spelling, since manifests must match it. A missing one is the only one.
    ids = {one_spelling(entry.recording): entry.recording.strip() for entry in reversed(entries)}
    if len(named := [name for key, name in ids.items() if key]) == 1:
        ids[""] = named[0]
    for place, spelled, turn, device in entries:
        if not (recording := ids[one_spelling(spelled)]) and named:
            skipped.setdefault("names no recording", []).append(place)
            continue
        if device:
            turns = file.devices.setdefault(f"{recording or file.path.stem}_{device}", [])
        else:
            turns = file.recordings.setdefault(recording, [])
        if turn.speaker and turn.start <= turn.end:
            turns.append(turn)
        else:
            cause = "ends before it starts" if turn.speaker else "has no speaker"
            skipped.setdefault(cause, []).append(place)
    for cause, places in skipped.items():
        first, *others = dict.fromkeys(places)
        more = f"; likewise {listed(others, 5)}" if others else ""
        file.warnings.append(f"{file.path}: {first} {cause}, and was skipped{more}")


def listed(words: Iterable[str], most: int = 20) -> str:
    words = list(words)
    shown = ", ".join(words[:most])
    return f"{shown} and {len(words) - most} more" if len(words) > most else shown


def write_turns(stem: Path, recording: str, turns: Iterable[Turn]) -> list[str]:
    """Write the turns in both formats, and return the files' names."""
    turns = sorted(turns, key=lambda turn: (turn.start, turn.end))
    stem.with_suffix(".rttm").write_text(rttm.text_of(recording, turns), "utf-8")
    write_seglst(stem.with_suffix(".json"), recording, turns)
    return [f"{stem.name}.rttm", f"{stem.name}.json"]


def write_seglst(path: Path, recording: str, turns: Iterable[Turn]) -> None:
    rows = ((recording, *turn, turn.words or "") for turn in turns)
    write_json(path, [dict(zip(_SEGLST, row, strict=True)) for row in rows])


def read_seglst(path: Path) -> tuple[str, list[Turn]]:
    """Read back exactly what `write_seglst` wrote: the recording's name, and its turns."""
    try:
        rows = [[entry[key] for key in _SEGLST] for entry in parse_json(read_text(path))]
        turns = [Turn(str(who), float(a), float(b), str(words)) for _, who, a, b, words in rows]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not SegLST ({error!r})") from error
    return rows[0][0] if rows else "", turns
