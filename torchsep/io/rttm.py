"""NIST's formats of turns, RTTM and STM, and the entry that a parser of any format yields."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from torchsep.dsp.times import Turn
from torchsep.io.text import numbered_lines

UNAMBIGUOUS = "part its fields by tabs, or write `_` for the spaces in ids and names"


class Entry(NamedTuple):
    place: str  # for messages, such as "line 3"
    recording: str  # its id; empty in a format that has none
    turn: Turn  # not yet checked; its speaker is empty if the file names none
    device: str = ""  # on whose clock it is timed, if not on the recording's own


def is_time(value: Any) -> bool:
    return abs(_parsed(value)) < 1e9


def parse_seconds(value: Any, place: str) -> float:
    """Parse a time such as `62.5`, `62,5` or `0:01:02.5`."""
    if not is_time(value):
        raise ValueError(f"{place} must give times in seconds, found {value!r}")
    return _parsed(value)


def _parsed(value: Any) -> float:
    try:
        parts = [float(part) for part in str(value).replace(",", ".").split(":")]
    except ValueError:
        return math.nan
    if len(parts) > 3 or "_" in str(value):
        return math.nan
    total = sum(part * 60**power for power, part in enumerate(reversed(parts)))
    return total if len(parts) == 1 else round(total, 9)


# RTTM, whose ids and names may hold spaces though spaces part its fields.
#
# A line is anchored at its times, which come just before two `<NA>`. What stands before them is the
# id and the channel. What follows is the name, and up to two closing fields.


RTTM_LAYOUT = "SPEAKER ID CHANNEL START DURATION <NA> <NA> NAME <NA> <NA>"
_OTHER_RECORDS = {
    *("SPKR-INFO", "SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH"),
    *("FILLER", "EDIT", "IP", "SU", "CB", "A/P", "LANGUAGE"),
}
_BLANKS = {"<NA>", "NA", "N/A", "<N/A>", "-", ""}
# pandas, and so pyannote, reads these as missing values.
_MISSING = {*_BLANKS - {"-"}, "#N/A", "#NA", "NAN", "-NAN", "NULL", "NONE"}


class _Record(NamedTuple):
    recording: str
    start: str
    duration: str
    name: str
    number: str = ""  # after the name: a confidence, or the name's own last word
    n_closing: int | None = None  # the fields after the name, where that is certain


def is_rttm(line: str) -> bool:
    return line.split()[0].upper() in {"SPEAKER", *_OTHER_RECORDS} or line.count("<NA>") > 1


def parse_rttm(text: str) -> Iterator[Entry]:
    records = {}
    for number, line in numbered_lines(text):
        kind, *rest = line.split()
        if line.startswith((";", "#")) or kind.upper() in _OTHER_RECORDS:
            continue
        if kind.upper() == "SPEAKER":
            records[f"line {number}"] = _by_tabs(line) or _by_spaces(line, f"line {number}")
        elif not (len(rest) >= 8 and re.fullmatch(r"[A-Z_/-]+", kind)):
            raise ValueError(f"line {number} is not RTTM's `{RTTM_LAYOUT}`")
    are_names = _are_numbers_names(records)
    for place, record in records.items():
        name = f"{record.name} {record.number}".strip() if are_names else record.name
        start, duration = parse_seconds(record.start, place), parse_seconds(record.duration, place)
        recording = "" if record.recording == "<NA>" else record.recording
        yield Entry(place, recording, Turn(name or "<NA>", start, round(start + duration, 9)))


def _by_tabs(line: str) -> _Record | None:
    """Read tabs that align the fields, or else tabs that each end one, which may be empty."""
    cells = [cell.strip() for cell in line.split("\t")]
    filled = list(filter(None, cells))
    is_aligned = len(filled) >= 8 and all(map(_is_blank, filled[5:7])) and filled[7] != "<NA>"
    for fields in [filled, cells] if is_aligned else [cells, filled]:
        has_times = len(fields) >= 8 and all(map(is_time, fields[3:5]))
        if has_times and " " not in fields[0] and " <NA>" not in fields[7]:
            return _Record(fields[1], fields[3], fields[4], fields[7])
    return None


def _by_spaces(line: str, place: str) -> _Record:
    words = line.split()
    for fields in (words, re.split(r"\s", line)):  # the second keeps empty fields
        for at in range(2, len(fields) - 4):
            blanks = fields[at + 2 : at + 4]
            if all(map(is_time, fields[at : at + 2])) and all(map(_is_blank, blanks)):
                has_no_id = at == 2 and re.match(r"\S+\s\s+\d\s", line)
                recording = "" if has_no_id else _recording(fields[1:at])
                return _Record(recording, fields[at], fields[at + 1], *_name(fields[at + 4 :]))
    if len(words) < 8:
        raise ValueError(f"{place} is not RTTM's `{RTTM_LAYOUT}`")
    pairs = [at for at in range(3, len(words) - 4) if all(map(is_time, words[at : at + 2]))]
    if pairs not in ([], [3]):
        cause = "no `<NA> <NA>` follows its times"
        raise ValueError(f"{place} is ambiguous, since {cause}; {UNAMBIGUOUS}")
    return _Record(words[1], words[3], words[4], *_name(words[7:]))


def _is_blank(field: str) -> bool:
    return field.upper() in _BLANKS


def _recording(fields: Sequence[str]) -> str:
    """Take the channel, if there is one, off the id."""
    is_channel = re.fullmatch(r"-?\d+|[A-Za-z]", fields[-1]) or _is_blank(fields[-1])
    has_channel = len(fields) == 2 or (len(fields) > 2 and is_channel)
    return " ".join(fields[: len(fields) - bool(has_channel)]).strip()


def _name(fields: Sequence[str]) -> tuple[str, str, int | None]:
    """Split a name from the confidence and the lookahead time, which may each be missing."""
    count = next((at for at, word in enumerate(fields) if at and word in ("<NA>", "NA", "")), None)
    name, n_closing = list(fields[:count]), len(fields) - (count or len(fields))
    while n_closing < 2 and len(name) > 1 and is_time(name[-1]) and not name[-1].isdecimal():
        name, n_closing = name[:-1], n_closing + 1
    if n_closing < 2 and len(name) > 1 and name[-1].isdecimal():
        return " ".join(name[:-1]), name[-1], None
    return " ".join(name), "", n_closing


def _are_numbers_names(records: dict[str, _Record]) -> bool:
    """Decide for a whole file whether `Speaker 1 <NA>` is a name, or a name and a confidence."""
    doubtful = {place: record for place, record in records.items() if record.number}
    names = {record.name for record in doubtful.values()}
    labels = {(record.name, int(record.number)) for record in doubtful.values()}
    numbers = {number for _, number in labels}
    closings = {record.n_closing for record in records.values()} - {None}
    if names & {record.name for record in records.values() if record.n_closing == 2}:
        return False  # the same speaker elsewhere, with no number
    if len(names) <= 1 or (closings and 2 not in closings):
        return True
    if len(labels) == len(names):  # either reading gives the same turns to the same people
        return len(numbers) > 1
    if 1 < max(numbers) <= 2 * len(labels):  # counted up, as in Guest 1, Guest 2, Host 1
        return True
    place, record = next(iter(doubtful.items()))
    doubt = f"{record.number} may be a confidence, or the end of the name {record.name!r}"
    raise ValueError(f"{place} is ambiguous, since {doubt}; {UNAMBIGUOUS}")


def one_word(text: str) -> str:
    """Spell an id or a name so that any reader of RTTM takes it for one field of text."""
    word = re.sub(r'[\s"\x00-\x1f\x7f-\x9f]', "_", text.encode(errors="replace").decode())
    word = unicodedata.normalize("NFC", word)  # macOS spells the names of files decomposed
    return f"{word}_" if word.upper() in _MISSING else word


def words_for(speakers: Iterable[str]) -> dict[str, str]:
    """Spell each name as one word. Names that differ stay apart."""
    names = sorted(set(speakers))
    words = {name: name for name in names if one_word(name) == name}
    for name in (name for name in names if name not in words):
        word = one_word(name)
        while word in words.values():
            word += "_"
        words[name] = word
    return words


def text_of(recording: str, turns: Sequence[Turn]) -> str:
    words = words_for(turn.speaker for turn in turns)
    return "".join(
        f"SPEAKER {one_word(recording)} 1 {start:.3f} {end - start:.3f} <NA> <NA> "
        f"{words[speaker]} <NA> <NA>\n"
        for speaker, start, end in turns
    )


STM_LAYOUT = "ID CHANNEL NAME START END <LABELS> WORDS"
_NOBODY = {"inter_segment_gap", "excluded_region"}
_LABELS = re.compile(r"^<[^<> ]*,[^<> ]*> ?|^<(o|O|NA|)> ?")  # `<unk>` is a word


def is_stm(line: str) -> bool:
    return _place_of_times(_fields(line)) is not None


def parse_stm(text: str) -> Iterator[Entry]:
    for number, line in numbered_lines(text):
        if line.startswith((";", "#")):
            continue
        place, fields = f"line {number}", _fields(line)
        if (at := _place_of_times(fields)) is None:
            raise ValueError(f"{place} is not STM's `{STM_LAYOUT}`")
        channel = 1 if at == 3 else _place_of_channel(fields[:at], place)
        speaker, words = " ".join(fields[channel + 1 : at]), " ".join(fields[at + 2 :]).strip()
        words = _LABELS.sub("", words)
        if speaker.lower() not in _NOBODY and words.lower() != "ignore_time_segment_in_scoring":
            start, end = parse_seconds(fields[at], place), parse_seconds(fields[at + 1], place)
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
