"""RTTM and SegLST, as people save them."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torchsep.algorithm.times import Turn
from torchsep.files.text import is_undecoded, numbered_lines, read_text

SUFFIXES = (".json", ".seglst", ".jsonl", ".rttm")  # in a folder, the first of these is preferred
_OTHER_RECORDS = {
    *("SPKR-INFO", "SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH"),
    *("FILLER", "EDIT", "IP", "SU", "CB", "A/P", "LANGUAGE"),
}
_MOST_NAMED = 20


Recordings = dict[str, list[Turn]]


def read_file(path: Path) -> Recordings:
    """Read a file's turns, by recording id. The content decides the format, not the name."""
    text = read_text(path)
    if is_undecoded(text):
        text = path.read_bytes().decode("cp1252", "replace").replace("\r", "\n")
    is_json = text.lstrip().startswith(("[", "{"))
    found: Recordings = {}
    try:
        for recording, turn in _seglst(text) if is_json else _rttm(text):
            found.setdefault(recording, []).append(turn)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return found


def _rttm(text: str) -> Iterator[tuple[str, Turn]]:
    for number, line in numbered_lines(text):
        fields = [field.strip() for field in re.split(r"\t+", line)]
        fields = fields if len(fields) >= 8 and " " not in fields[0] else line.split()
        kind = fields[0].upper()
        if line.startswith((";", "#")) or kind in _OTHER_RECORDS:
            continue
        if kind != "SPEAKER" and len(fields) >= 9 and re.fullmatch(r"[A-Z_/-]+", fields[0]):
            continue
        if kind != "SPEAKER" or len(fields) < 8:
            wanted = "SPEAKER ID CHANNEL START DURATION <NA> <NA> NAME <NA> <NA>"
            raise ValueError(f"line {number} is neither SegLST nor RTTM's `{wanted}`")
        # A name may hold spaces, if the record is closed by its <NA>.
        closing = [place for place, field in enumerate(fields) if place > 7 and field == "<NA>"]
        is_spaced = closing and len(fields) > 10 and len(fields) - closing[0] >= 2
        speaker = " ".join(fields[7 : closing[0] if is_spaced else 8])
        start, duration = (_seconds(field, f"line {number}") for field in fields[3:5])
        turn = Turn(speaker, start, round(start + duration, 9))
        yield fields[1], _checked(turn, f"line {number}")


def _seglst(text: str) -> Iterator[tuple[str, Turn]]:
    try:
        is_list = text.lstrip().startswith("[")
        lines = [text] if is_list else [line for _, line in numbered_lines(text)]
        read = [json.loads(line, parse_int=str, parse_float=str) for line in lines]
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not SegLST, a JSON list of segments ({error})") from error
    for number, entry in enumerate(read[0] if is_list else read, 1):
        where = f"segment {number}"
        for key in ("speaker", "start_time", "end_time"):
            if not isinstance(entry, dict) or not isinstance(entry.get(key), str | float):
                raise ValueError(f"{where} has no {key}, which SegLST needs")
        start, end = (_seconds(entry[key], where) for key in ("start_time", "end_time"))
        turn = Turn(str(entry["speaker"]), start, end, str(entry.get("words") or "") or None)
        yield str(entry.get("session_id", "")), _checked(turn, where)


def _seconds(value: Any, where: str) -> float:
    """Parse a time such as `62.5`, `62,5` or `0:01:02.5`."""
    try:
        parts = [float(part) for part in str(value).replace(",", ".").split(":")]
    except ValueError:
        parts = [math.nan]
    seconds = sum(part * 60**place for place, part in enumerate(reversed(parts[-3:])))
    if len(parts) > 3 or not abs(seconds) < 1e9:
        raise ValueError(f"{where} must give times in seconds, found {value!r}")
    return float(seconds)


def _checked(turn: Turn, where: str) -> Turn:
    if turn.end < turn.start:
        raise ValueError(f"{where} ends at {turn.end} s, before its start at {turn.start} s")
    return turn


def of_recording(found: Recordings, names: Sequence[str], where: object) -> list[Turn]:
    """Get the turns under the first of a recording's `names` that is there."""
    for name in (*names, *map(_one_word, names), ""):
        if name in found:
            return found[name]
    ids = ", ".join(list(found)[:_MOST_NAMED]) + ", ..." * (len(found) > _MOST_NAMED)
    raise ValueError(f"{where} has no turns for {names[0]!r}; the ids found are: {ids or 'none'}")


def read_all(path: Path) -> tuple[Recordings, list[str]]:
    """Read a file, or those in a folder. Also returns why some of those could not be read."""
    if not path.is_dir():
        return read_file(path), []
    found: Recordings = {}
    faults = []
    inside = (file.relative_to(path) for file in path.rglob("*"))
    visible = [path / file for file in inside if not re.search(r"(^|/)\.", file.as_posix())]
    for suffix in SUFFIXES:
        of_kind: Recordings = {}
        for file in sorted(file for file in visible if file.suffix.lower() == suffix):
            try:
                for name, turns in read_file(file).items():
                    known = of_kind.setdefault(name or file.stem, [])
                    said = {(turn, turn.words) for turn in known}  # a copy of a file adds nothing
                    known += [turn for turn in turns if (turn, turn.words) not in said]
            except (ValueError, OSError) as error:
                faults.append(str(error))
        found = of_kind | found
    return found, faults


def _one_word(text: str) -> str:
    return re.sub(r"\s", "_", text.encode(errors="replace").decode()) or "_"


def write_turns(stem: Path, recording: str, turns: Iterable[Turn]) -> list[str]:
    """Write the turns in both formats, and return the files' names."""
    turns = sorted(turns, key=lambda turn: (turn.start, turn.end))
    lines = [
        f"SPEAKER {_one_word(recording)} 1 {turn.start:.3f} {turn.end - turn.start:.3f} <NA> <NA> "
        f"{_one_word(turn.speaker)} <NA> <NA>\n"
        for turn in turns
    ]
    keys = ("session_id", "speaker", "start_time", "end_time", "words")
    rows = ((recording, *turn, turn.words or "") for turn in turns)
    entries = [dict(zip(keys, row, strict=True)) for row in rows]
    stem.with_suffix(".rttm").write_text("".join(lines), "utf-8")
    stem.with_suffix(".json").write_text(json.dumps(entries, indent=1))
    return [f"{stem.name}.rttm", f"{stem.name}.json"]
