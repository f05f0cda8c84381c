"""Carry a WAV's metadata to the file that replaces it: timecode, iXML, markers and channel mask."""

import mmap
import os
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

# These hold or describe the samples, and would be wrong for others.
_OF_SAMPLES = {b"fmt ", b"data", b"fact", b"ds64", b"PEAK", b"levl", b"MD5 ", b"JUNK", b"PAD "}
_EXTENSIBLE = b"\xfe\xff"  # the tag of a format that has a mask of channels
_MASK = slice(20, 24)  # where that mask lies in the format's chunk


class Metadata(NamedTuple):
    chunks: list[tuple[bytes, bytes]]  # each one's name and content
    channel_mask: bytes | None

    @classmethod
    def of(cls, path: Path) -> "Metadata":
        """Read it. A file that is no WAV has none."""
        chunks, mask = [], None
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            for name, place in _chunks(data):
                if name == b"fmt " and data[place].startswith(_EXTENSIBLE):
                    mask = data[place][_MASK].ljust(4, b"\0")
                if name not in _OF_SAMPLES:
                    chunks.append((name, data[place]))
        return cls(chunks, mask)

    def add_to(self, path: Path) -> None:
        """Append it to a file that was just written, if that is a WAV."""
        with path.open("rb+") as file:
            with mmap.mmap(file.fileno(), 0) as data:
                if not (places := dict(_chunks(data))):
                    return
                if self.channel_mask and data[places[b"fmt "]].startswith(_EXTENSIBLE):
                    first = places[b"fmt "].start
                    data[first + _MASK.start : first + _MASK.stop] = self.channel_mask
            file.write(bytes(file.seek(0, os.SEEK_END) % 2))
            for name, content in self.chunks:
                file.write(
                    struct.pack("<4sI", name, len(content)) + content + bytes(len(content) % 2)
                )
            size, large = file.tell() - 8, places.get(b"ds64")
            file.seek(large.start if large else 4)
            file.write(struct.pack("<Q" if large else "<I", size))

    @property
    def n_bytes(self) -> int:
        return sum(len(content) + 9 for _, content in self.chunks)

    def track_names(self) -> dict[int, str]:
        """Give the names that a recorder's iXML has for its channels, which count from 0."""
        with suppress(ElementTree.ParseError, LookupError, ValueError):
            root = ElementTree.fromstring(dict(self.chunks)[b"iXML"].rstrip(b"\0 "))
            return {
                int(track.findtext("INTERLEAVE_INDEX", "0")) - 1: track.findtext("NAME", "").strip()
                for track in root.iterfind("TRACK_LIST/TRACK")
            }
        return {}


def _chunks(data: mmap.mmap) -> Iterator[tuple[bytes, slice]]:
    """Yield each chunk's name and the place of its content, up to the first that is not whole."""
    if not re.match(rb"(RIFF|RF64|BW64)....WAVE", data[:12], re.S):
        return
    at, large = 12, None
    while re.fullmatch(rb"[\w ]{4}....", head := data[at : at + 8], re.S):
        name, size = struct.unpack("<4sI", head)
        size = large if name == b"data" and large is not None else size
        if (stop := at + 8 + size) > len(data) or name in (b"RIFF", b"RF64"):
            return
        if name == b"ds64":
            large = int.from_bytes(data[at + 16 : at + 24], "little")
        yield name, slice(at + 8, stop)
        at = stop + (size % 2 and data[stop : stop + 1] in b"\0")  # not every writer pads
