"""Text and JSON files as people save them, within limits of size and nesting; and saving."""

import codecs
import gzip
import json
import os
import re
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchsep.io.layout import looks_like_audio
from torchsep.runtime import limits

_ONLY_A_MARK = (b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def read_text(path: Path, most_mib: int = limits.MAX_TEXT_MIB) -> str:
    """Read a file in Unicode or Windows-1252, with any line ending. It may be gzipped."""
    from bs4 import UnicodeDammit

    if looks_like_audio(path):
        raise ValueError(f"{path} is audio, and not a text file")
    if (data := _bytes_of(path, most_mib)) in _ONLY_A_MARK:
        return ""
    text = UnicodeDammit(data, [json.detect_encoding(data), "cp1252", "latin-1"]).unicode_markup
    if text is None or "\0" in text:
        raise ValueError(f"{path} is not a text file")
    # Joined files leave byte-order marks inside.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _bytes_of(path: Path, most_mib: int) -> bytes:
    most = most_mib * 2**20
    with path.open("rb") as file:
        try:
            if file.peek(2).startswith(b"\x1f\x8b"):
                with gzip.open(file) as unpacked:
                    if unpacked.seek(most + 1) <= most:  # which measures it and keeps nothing
                        unpacked.rewind()
                        return unpacked.read()
            elif (size := path.stat().st_size) <= most:
                data = file.read(size if path.is_file() else most + 1)  # a pipe has no size
                if len(data) <= most:
                    return data
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is gzipped, but cut short or damaged ({error})") from error
    raise ValueError(f"{path} holds more than the limit of {most_mib} MiB; split it")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, trimmed."""
    number, counted = 1, 0
    for found in re.finditer(r"[^\s\x1a].*", text):
        number, counted = number + text.count("\n", counted, found.start()), found.start()
        yield number, found[0].rstrip("\x1a").rstrip()


def parse_json(text: str, **options: Any) -> Any:
    """Parse JSON, or JSON lines into a list. The `options` are those of `json.loads`."""
    too_deep = ValueError(f"it is nested more deeply than the limit of {limits.MAX_NESTING} levels")
    decoder = json.JSONDecoder(**options)
    try:
        try:
            value = decoder.decode(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            value = [decoder.decode(line) for _, line in numbered_lines(text)]
    except RecursionError:
        raise too_deep from None
    level = [value] if isinstance(value, list | dict) else []
    for _ in range(limits.MAX_NESTING):
        within = (
            x
            for container in level
            for x in (container.values() if isinstance(container, dict) else container)
        )
        level = [x for x in within if isinstance(x, (list, dict))]
    if level:
        raise too_deep
    return value


def write_json(path: Path, value: object) -> None:
    """Write JSON that people can read. Only what UTF-8 cannot hold becomes an escape."""
    path.write_text(json.dumps(value, ensure_ascii=False, indent=1), "utf-8", "backslashreplace")


def save_whole(path: Path, data: bytes, folder: Path | None = None, syncs: bool = True) -> None:
    """Write a file that appears whole or not at all, by way of a temporary one in the `folder`."""
    staged = (folder or path.parent) / f".{uuid.uuid4().hex}.partial"
    try:
        with staged.open("wb") as file:
            file.write(data)
            if syncs:
                file.flush()
                os.fsync(file.fileno())
        staged.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        staged.unlink(missing_ok=True)
