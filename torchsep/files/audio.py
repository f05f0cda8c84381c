"""Read a recording, whole or in stretches, from one file or from one file for each microphone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsep.files.decoders import Ffmpeg, Sndfile, open_stream
from torchsep.files.header import AudioError, Header
from torchsep.files.layout import streams_in

# Files of one recording may differ in length by the larger of these.
SLACK_SECONDS, SLACK_SHARE = 3.0, 0.02


@dataclass(frozen=True)
class Source:
    """Files whose channels stand side by side, and which of those to use; None is all."""

    paths: tuple[Path, ...]
    channels: tuple[int, ...] | None = None
    slack: float = 0.0  # seconds by which the files may differ, if that is more than usual


class Reader(ExitStack):
    """An open recording. Files shorter than the longest are continued with silence."""

    def __init__(self, source: Source | Path, exact: bool = True) -> None:
        super().__init__()
        self.source = source if isinstance(source, Source) else Source((source,))
        try:
            self._files = [self._open(path, exact) for path in self.source.paths]
            self.header = self._common_header()
        except BaseException:
            self.close()
            raise

    def _open(self, path: Path, exact: bool) -> list[Sndfile | Ffmpeg]:
        try:
            try:
                if not path.is_file():
                    cause = "it is not a regular file" if path.exists() else "no such file"
                    raise AudioError(cause)
                if path.stat().st_size == 0:
                    raise AudioError("the file is empty; copy or record it again")
                parts = [open_stream(path, stream, exact, self) for stream in streams_in(path)]
            except OSError as error:
                raise AudioError(f"it cannot be opened ({error.strerror})") from error
            if len({(part.header.sample_rate, part.header.n_channels) for part in parts}) > 1:
                raise AudioError("it joins streams of different rates or channels; split it")
            if not any(part.header.length for part in parts):
                raise AudioError("it holds no samples; copy or record it again")
        except AudioError as error:
            if len(self.source.paths) > 1:
                raise AudioError(f"{path.name}: {error}") from error
            raise
        return parts

    def _common_header(self) -> Header:
        paths, first = self.source.paths, self._files[0][0].header
        lengths = [sum(part.header.length for part in parts) for parts in self._files]
        rate, length = first.sample_rate, max(lengths)
        for path, parts, held in zip(paths, self._files, lengths, strict=True):
            if (found := parts[0].header.sample_rate) != rate:
                raise AudioError(f"{path.name} is at {found} Hz, but {paths[0].name} is at {rate}")
            slack = max(SLACK_SECONDS * rate, self.source.slack * rate, SLACK_SHARE * length)
            if length - held > slack:
                longest = f"{paths[lengths.index(length)].name} {length / rate:.1f} s"
                both = f"{path.name} lasts {held / rate:.1f} s and {longest}"
                raise AudioError(f"{both}, too different to be one recording")
        total = sum(parts[0].header.n_channels for parts in self._files)
        self._channels = self.source.channels or range(total)
        if (highest := max(self._channels)) >= total:
            raise AudioError(f"it has channels 0 to {total - 1}, so no channel {highest}")
        return Header(rate, len(self._channels), length)

    def read(self, start: int, stop: int) -> Tensor:
        """Read float32 (channel, time), which is silent before the start and past the end."""
        samples, lowest = np.zeros((len(self._channels), stop - start), np.float32), 0
        for parts in self._files:
            channels, offset = range(lowest, lowest + parts[0].header.n_channels), 0
            rows = [(row, n - lowest) for row, n in enumerate(self._channels) if n in channels]
            for part in parts if rows else ():
                first, last = max(start, offset), min(stop, offset + part.header.length)
                if first < last:
                    block = part.read(first - offset, last - first)
                    for row, column in rows:
                        samples[row, first - start : last - start] = block[:, column]
                offset += part.header.length
            lowest = channels.stop
        if not np.isfinite(samples).all():
            raise AudioError("it holds NaN or infinite samples; mend the program that wrote it")
        return torch.from_numpy(samples)

    def blocks(self, size: int) -> Iterator[Tensor]:
        for start in range(0, self.header.length, size):
            yield self.read(start, min(start + size, self.header.length))

    def excerpts(self, count: int, size: int) -> Tensor:
        """Read excerpts spread evenly over the recording, end to end."""
        room = max(0, self.header.length - size)
        starts = (room * (2 * index + 1) // (2 * count) for index in range(count))
        return torch.cat([self.read(start, start + size) for start in starts], -1)


def probe(source: Source | Path) -> Header:
    """Read the header, and check it against the files. A lossy file's length may be an estimate."""
    with Reader(source, exact=False) as reader:
        return reader.header


def read(source: Source | Path) -> tuple[Tensor, int]:
    """Read the whole recording as (channel, time), and its sample rate."""
    with Reader(source) as reader:
        return reader.read(0, reader.header.length), reader.header.sample_rate


def read_named(path: Path) -> tuple[Tensor, int]:
    """Read as `read` does, with the file's name in any error."""
    try:
        return read(path)
    except AudioError as error:
        raise AudioError(f"{path}: {error}") from error


def references_beside(path: Path, shape: Sequence[int]) -> Tensor | None:
    """Read true images of that shape (source, channel, time), if there are any.

    In SiSEC's naming they are NAME_sim_1, NAME_sim_2, ... beside NAME_mix.
    """
    stem = path.stem.removesuffix("_mix")
    paths = [path.with_stem(f"{stem}_sim_{number + 1}") for number in range(shape[0])]
    try:
        headers = [probe(path) for path in paths]
        if any((found.n_channels, found.length) != tuple(shape[1:]) for found in headers):
            return None
        images = torch.stack([read(path)[0] for path in paths])
    except AudioError:
        return None
    return images if images.flatten(1).any(1).all() else None
