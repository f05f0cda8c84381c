"""Read audio through soundfile, and refuse what it would silently misread."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import soundfile
import torch
from torch import Tensor

_CONVERT = "convert it to WAV or FLAC, for example with `ffmpeg -i FILE out.wav`"
_REPAIR = "copy it again, or keep what is left with `ffmpeg -i FILE out.wav`"
# libsndfile shortens a chunk that runs past the end of the file, and says so only in its log.
_SHORTENED = re.compile(
    r"^\s*(?:data|SSND|Data Size|Riff size|riff)\s*: (\d+) \(should be (\d+)\)", re.M
)
_CUT_OFF = re.compile(
    r"does not match value from 'ds64'|lacks an end-of-stream|without an End-Of-Stream", re.I
)


class AudioError(ValueError):
    """One file cannot be used. The message gives the cause and what to do."""


@dataclass(frozen=True)
class Header:
    sample_rate: int
    n_channels: int
    length: int

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate


def open_sound(path: Path, mode: str = "r", **options: object) -> soundfile.SoundFile:
    """Bytes keep a name that is not valid in the file system's encoding."""
    return soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path, mode, **options)


@contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    try:
        if not path.is_file():
            raise AudioError("it is not a regular file" if path.exists() else "no such file")
        with path.open("rb") as raw:
            if not raw.read(1):
                raise AudioError("the file is empty; copy or record it again")
        file = open_sound(path)
    except OSError as error:
        raise AudioError(f"it cannot be opened ({error.strerror})") from error
    except (soundfile.SoundFileError, TypeError) as error:
        cause = getattr(error, "error_string", "it has no header").rstrip(".")
        raise AudioError(f"not audio that soundfile can read ({cause}); {_CONVERT}") from error
    try:
        with file:
            yield file
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise AudioError(f"it is truncated or damaged ({cause}); {_REPAIR}") from error


def probe(path: Path) -> Header:
    """The header, checked against what the file holds, without reading it all."""
    with _opened(path) as file:
        log = file.extra_info
        shortened = any(int(claimed) > int(held) + 1 for claimed, held in _SHORTENED.findall(log))
        if shortened or _CUT_OFF.search(log) or file.frames >= 2**62:
            raise AudioError(f"it is truncated: its header claims more than it holds; {_REPAIR}")
        if file.frames == 0:
            raise AudioError("it holds no samples; copy or record it again")
        if file.format == "FLAC":
            file.seek(file.frames - 1)
        return Header(file.samplerate, file.channels, file.frames)


def read_blocks(path: Path, size: int) -> Iterator[Tensor]:
    """Consecutive float32 blocks (channel, time)."""
    with _opened(path) as file:
        n_read = 0
        while (block := _next_block(file, size)).shape[-1]:
            n_read += block.shape[-1]
            yield block
        # An MP3 header may only estimate the length.
        if n_read < file.frames * (0.98 if file.format == "MP3" else 1):
            raise AudioError(
                f"it is truncated: {n_read} of {file.frames} samples are there; {_REPAIR}"
            )


def read(path: Path) -> tuple[Tensor, int]:
    """The whole file as (channel, time), and its sample rate."""
    header = probe(path)
    return torch.cat(list(read_blocks(path, 2**22)), -1), header.sample_rate


def read_named(path: Path) -> tuple[Tensor, int]:
    """As `read`, with the file's name in any error."""
    try:
        return read(path)
    except AudioError as error:
        raise AudioError(f"{path}: {error}") from error


def read_excerpts(path: Path, count: int, size: int) -> Tensor:
    """Excerpts spread evenly over the file, end to end."""
    with _opened(path) as file:
        excerpts = []
        for index in range(count):
            file.seek(max(0, file.frames - size) * (2 * index + 1) // (2 * count))
            excerpts.append(_next_block(file, size))
        return torch.cat(excerpts, -1)


def _next_block(file: soundfile.SoundFile, size: int) -> Tensor:
    block = torch.from_numpy(file.read(size, dtype="float32", always_2d=True).T.copy())
    if not block.isfinite().all():
        raise AudioError("it holds NaN or infinite samples; mend the program that wrote it")
    return block


def references_beside(path: Path, shape: Sequence[int]) -> Tensor | None:
    """True images of that shape (source, channel, time), where SiSEC's naming finds them:
    NAME_sim_1, NAME_sim_2, ... beside NAME_mix."""
    stem = path.stem.removesuffix("_mix")
    paths = [path.with_stem(f"{stem}_sim_{number + 1}") for number in range(shape[0])]
    try:
        headers = [probe(one) for one in paths]
        if any((one.n_channels, one.length) != tuple(shape[1:]) for one in headers):
            return None
        images = torch.stack([read(one)[0] for one in paths])
    except AudioError:
        return None
    return images if images.flatten(1).any(1).all() else None
