"""NIST's segment time marks (STM). Ids and names may hold spaces, so the times anchor a line."""

import re
from collections.abc import Iterator, Sequence

from torchsep.dsp.times import Turn
from torchsep.files.text import numbered_lines
from torchsep.files.turn_formats.entries import UNAMBIGUOUS, Entry, is_time, seconds

LAYOUT = "ID CHANNEL NAME START END <LABELS> WORDS"
_NOBODY = {"inter_segment_gap", "excluded_region"}
_LABELS = re.compile(r"^<[^<> ]*,[^<> ]*> ?|^<(o|O|NA|)> ?")  # `<unk>` is a word


def is_record(line: str) -> bool:
    return _place_of_times(_fields(line)) is not None


def parse(text: str) -> Iterator[Entry]:
    for number, line in numbered_lines(text):
        if line.startswith((";", "#")):
            continue
        place, fields = f"line {number}", _fields(line)
        if (at := _place_of_times(fields)) is None:
            raise ValueError(f"{place} is not STM's `{LAYOUT}`")
        channel = 1 if at == 3 else _place_of_channel(fields[:at], place)
        speaker, words = " ".join(fields[channel + 1 : at]), " ".join(fields[at + 2 :]).strip()
        words = _LABELS.sub("", words)
        if speaker.lower() not in _NOBODY and words.lower() != "ignore_time_segment_in_scoring":
            start, end = seconds(fields[at], place), seconds(fields[at + 1], place)
            yield Entry(place, " ".join(fields[:channel]), Turn(speaker, start, end, words or None))


def _fields(line: str) -> list[str]:
    cells = [cell.strip() for cell in line.split("\t")]
    return cells if len(cells) >= 5 and all(map(is_time, cells[3:5])) else line.split()


def _place_of_times(fields: Sequence[str]) -> int | None:
    """Find the start. Among neighbouring numbers, the times are those with fractions."""
    pairs = [at for at in range(3, len(fields) - 1) if all(map(is_time, fields[at : at + 2]))]
    if pairs[:1] == [3] and not is_time(fields[2]):  # numbers further on are words
        pairs = [at for count, at in enumerate(pairs) if at == 3 + count]
    fractions = {at: sum(not field.isdecimal() for field in fields[at : at + 2]) for at in pairs}
    return max(pairs, key=fractions.__getitem__, default=None)


def _place_of_channel(fields: Sequence[str], place: str) -> int:
    """Find the channel between an id and a name: the last of a run of numbers or letters."""
    fits = [bool(re.fullmatch(r"\d+|[A-Z]|<?NA>?", field)) for field in fields]
    found = [at for at in range(1, len(fields) - 1) if fits[at] and not fits[at + 1]]
    if len(found) != 1:
        raise ValueError(f"{place} is ambiguous, since its channel cannot be told; {UNAMBIGUOUS}")
    return found[0]
