"""Find audio in folders and in list files, and tell which files are one array's microphones."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from torchsep.io.formats import AUDIO_SUFFIXES
from torchsep.io.layout import looks_like_audio
from torchsep.io.text import numbered_lines, read_text

_MICROPHONE = re.compile(
    r"(.*?)(?:[._ -]*(?:channel|chan|ch|mic|track|tr)[._ -]?\d+|[._ -]+(?:\d+|l|r|left|right))",
    re.I,
)


class Listed(NamedTuple):
    paths: tuple[Path, ...]
    name: str | None = None  # a Kaldi utterance id
    error: str | None = None


@dataclass
class Contents:
    audio: list[Path] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)  # by reason
    unreadable: list[OSError] = field(default_factory=list)


def look_in(folder: Path, excluded: Path | None = None) -> Contents:
    """Find audio files at any depth, by name or by content, in a fixed order.

    A folder reached twice through links is read once.
    """
    visited = set() if excluded is None or excluded == folder.resolve() else {excluded}
    found = Contents()
    for parent, folders, names in os.walk(folder, True, found.unreadable.append, True):
        if (real := Path(parent).resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(parent, name) for name in sorted(names)):
            if path.name.startswith("."):
                found.passed_over["hidden"] += 1
            elif path.suffix.lower() in AUDIO_SUFFIXES or looks_like_audio(path):
                found.audio.append(path)
            else:
                found.passed_over["not audio"] += 1
    return found


def by_array(paths: Iterable[Path]) -> dict[Path, tuple[Path, ...]]:
    """Group files whose names differ only in a closing microphone number, by their shared name."""
    groups: dict[Path, list[Path]] = {}
    for path in paths:
        named = _MICROPHONE.fullmatch(path.stem)
        stem = (named[1] or path.absolute().parent.name) if named else None
        groups.setdefault(path.with_name(stem + path.suffix) if stem else path, []).append(path)
    return {
        name if len(group) > 1 else group[0]: tuple(sorted(group, key=_in_numeric_order))
        for name, group in groups.items()
    }


def by_folder(paths: Iterable[Path]) -> dict[Path, tuple[Path, ...]]:
    """Group as `by_array` does, but join a whole folder in which that leaves a file alone."""
    folders: dict[Path, list[Path]] = {}
    for path in paths:
        folders.setdefault(path.parent, []).append(path)
    groups: dict[Path, tuple[Path, ...]] = {}
    for folder, files in folders.items():
        arrays = by_array(files)
        if len(files) == 1 or min(map(len, arrays.values())) > 1:
            groups |= arrays
        else:
            name = folder / f"{folder.resolve().name}{files[0].suffix or '.wav'}"
            groups[name] = tuple(sorted(files, key=_in_numeric_order))
    return groups


def folders_of(path: Path) -> tuple[str, ...]:
    """Name the folders that lead to a file, without the root."""
    return Path(os.path.abspath(path)).parent.parts[1:]


def shared_start(*sequences: Sequence[str]) -> list[str]:
    columns = takewhile(lambda column: len(set(column)) == 1, zip(*sequences, strict=False))
    return [column[0] for column in columns]


def _in_numeric_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name)


def read_list(path: Path) -> Iterator[Listed]:
    """Read a list with a path, or Kaldi's `id path`, on each line.

    Several paths are one recording's microphones. A command is reported, never run.
    """
    is_kaldi = path.suffix.lower() == ".scp"
    for number, line in numbered_lines(read_text(path)):
        whole = _located(line, path)
        if line.startswith("#") and whole is None:
            continue
        if line.endswith("|") or line.startswith("|") or line.split(None, 1)[-1].startswith("|"):
            cause = "is a shell pipe, which torchsep never runs; list an audio file instead"
            yield Listed((Path(f"{path}:{number}"),), error=f"the line {cause}")
            continue
        name, rest = line.split(None, 1)[0], line.split(None, 1)[-1]
        words = re.findall(r"\"[^\"]+\"|'[^']+'|\S+", line)
        readings = [(None, [line]), (name, [rest]), (None, words), (name, words[1:])]
        for label, texts in readings[:2] + readings[2 + is_kaldi :]:
            paths = [_located(text, path) for text in texts]
            if paths and all(paths):
                yield Listed(tuple(filter(None, paths)), label)
                break
        else:
            missing = rest if is_kaldi else line
            if any(_located(word, path) for word in words):
                missing = next(word for word in words[is_kaldi:] if not _located(word, path))
            error = f"no such file (line {number} of {path})"
            yield Listed((Path(missing),), name if is_kaldi else None, error)


def _located(text: str, list_file: Path) -> Path | None:
    """Find a listed file, relative to the working folder as in Kaldi, or else to the list.

    Quotes may surround it, and backslashes may part its folders.
    """
    text = os.fsdecode(text.encode())  # whatever the locale
    bare = text[1:-1] if len(text) > 2 and text[0] == text[-1] and text[0] in "\"'" else text
    for spelling in (text, bare, bare.replace("\\", "/")):
        for path in (Path(spelling), list_file.parent / spelling):
            if os.path.exists(path):
                return path
    return None
