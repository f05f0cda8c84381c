"""Find audio in folders and in list files."""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchsep.files.formats import AUDIO_SUFFIXES


class Listed(NamedTuple):
    path: Path
    name: str | None = None  # a Kaldi utterance id
    error: str | None = None


def audio_in(folder: Path, excluded: Path | None = None) -> Iterator[Path]:
    """Audio files at any depth, in a fixed order. Hidden names are passed over, and a folder
    reached twice through links is read once."""
    visited = set() if excluded is None or excluded == folder.resolve() else {excluded}

    def refuse(error: OSError) -> None:
        raise error

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(names):
            if not name.startswith(".") and Path(name).suffix.lower() in AUDIO_SUFFIXES:
                yield Path(parent, name)


def read_list(path: Path) -> Iterator[Listed]:
    """One path per line, or Kaldi's `id path`. A command is reported, never run."""
    text = _decoded(path.read_bytes())
    if "\0" in text:
        raise ValueError(f"{path} is not a text file with one path on each line")
    for number, raw in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        line = raw.strip().strip("\ufeff\x1a").strip()
        if not line or (line.startswith("#") and not _located(line, path)[1]):
            continue
        if line.endswith("|") or line.startswith("|") or line.split(None, 1)[-1].startswith("|"):
            cause = "is a shell pipe, which torchsep never runs; list an audio file instead"
            yield Listed(Path(f"{path}:{number}"), error=f"the line {cause}")
            continue
        name, (found, exists) = None, _located(line, path)
        if not exists and len(fields := line.split(None, 1)) == 2:
            rest, exists = _located(fields[1], path)
            if exists or path.suffix.lower() == ".scp":
                name, found = fields[0], rest
        error = f"no such file (line {number} of {path})"
        if re.search("[\udc80-\udcff]", line):
            error = (
                f"line {number} of {path} is not UTF-8 and names no file; save the list as UTF-8"
            )
        yield Listed(found, name, None if exists else error)


def _located(text: str, list_file: Path) -> tuple[Path, bool]:
    """Relative to the working folder, as in Kaldi, or else to the list. Quotes may surround it."""
    text = os.fsdecode(text.encode("utf-8", "surrogateescape"))  # whatever the locale
    bare = text[1:-1] if len(text) > 2 and text[0] == text[-1] and text[0] in "\"'" else text
    for path in (Path(text), Path(bare), list_file.parent / bare):
        if os.path.exists(path):
            return path, True
    return Path(bare), False


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data:
        is_little = data[1::2].count(0) > data[::2].count(0)
        return data.decode("utf-16-le" if is_little else "utf-16-be", "replace")
    return data.decode("utf-8-sig", "surrogateescape")
