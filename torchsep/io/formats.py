"""Audio formats, headers, and their faults. It imports nothing heavy, since `--help` needs it."""

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple


class Format(NamedTuple):
    suffix: str
    container: str
    subtype: str
    n_bytes: int


FORMATS = {
    "wav": Format(".wav", "WAV", "FLOAT", 4),
    "wav16": Format(".wav", "WAV", "PCM_16", 2),
    "wav24": Format(".wav", "WAV", "PCM_24", 3),
    "flac": Format(".flac", "FLAC", "PCM_24", 3),
}

_SAMPLE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}


def lossless(container: str, subtype: str) -> Format | None:
    """Describe the format of a file that was read, if a result can be written in it too."""
    container = {"WAVEX": "WAV", "RF64": "WAV"}.get(container, container)
    if container in ("WAV", "FLAC", "AIFF", "CAF") and subtype in _SAMPLE_BYTES:
        return Format("", container, subtype, _SAMPLE_BYTES[subtype])
    return None


# A file with one of these names must be audio. Any other is taken if its content is.
AUDIO_SUFFIXES = {
    *(".wav", ".wave", ".rf64", ".w64", ".bwf", ".flac", ".ogg", ".oga", ".opus", ".mp3"),
    *(".aif", ".aiff", ".aifc", ".caf", ".au", ".snd", ".sph"),
    *(".m4a", ".aac", ".wma", ".amr", ".ac3", ".ape", ".wv", ".amb", ".mka", ".weba"),
    *(".mp4", ".mov", ".webm", ".mkv", ".3gp", ".mts", ".m2ts", ".mxf", ".mpg"),
}
LIST_SUFFIXES = {".txt", ".scp", ".list", ".lst"}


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
