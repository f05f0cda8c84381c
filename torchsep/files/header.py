"""What is known of an audio file before its samples are read, and what can be wrong with it."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

REPAIR = "copy it again, or keep what is left with `ffmpeg -i FILE out.wav`"


class AudioError(ValueError):
    """One file cannot be used. The message gives the cause and what to do."""


class NoSound(AudioError):
    """A sound container with no audio track, such as a silent film."""


def truncated(evidence: str = "its header claims more than it holds") -> AudioError:
    return AudioError(f"it is truncated: {evidence}; {REPAIR}")


@dataclass(frozen=True)
class Header:
    sample_rate: int
    n_channels: int
    length: int
    unread_tracks: int = field(default=0, compare=False)  # audio tracks beside those that are read
    padded: tuple[str, ...] = field(default=(), compare=False)  # names of files far too short
    is_compressed: bool = field(default=False, compare=False)  # so that it cannot be sought in

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate


class ByteRange(io.RawIOBase):
    """Bytes `first` to `last` of a file, as a file with no name for a decoder to go by."""

    def __init__(self, path: Path, first: int, last: int) -> None:
        self._file, self._first, self._size, self._at = path.open("rb"), first, last - first, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(0, (0, self._at, self._size)[whence] + offset)
        return self._at

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._first + min(self._at, self._size))
        count = self._file.readinto(memoryview(buffer)[: max(0, self._size - self._at)])
        self._at += count
        return count

    def close(self) -> None:
        self._file.close()
        super().close()
