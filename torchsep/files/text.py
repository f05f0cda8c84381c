"""Text files as people save them: any Unicode encoding, any line ending."""

import codecs
from collections.abc import Iterator
from pathlib import Path


def read_text(path: Path) -> str:
    """Decode a text file. Bytes that are not UTF-8 come back as surrogates; see `is_undecoded`."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32", "replace")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif b"\0" in data:
        is_little = data[1::2].count(0) > data[::2].count(0)
        text = data.decode("utf-16-le" if is_little else "utf-16-be", "replace")
    else:
        text = data.decode("utf-8-sig", "surrogateescape")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, trimmed. Joined files leave byte-order marks inside."""
    for number, raw in enumerate(text.split("\n"), 1):
        if line := raw.strip().strip("\ufeff\x1a").strip():
            yield number, line


def is_undecoded(text: str) -> bool:
    return any("\udc80" <= character <= "\udcff" for character in text)
