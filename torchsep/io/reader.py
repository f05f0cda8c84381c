"""Read a recording, whole or in stretches, from one file or from one file for each microphone."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp import resampling
from torchsep.io.decoders import Decoder, Ffmpeg, Sequential, open_stream
from torchsep.io.formats import AudioError, Format, Header
from torchsep.io.layout import Stream, streams_in


@dataclass
class Track:
    parts: list[Decoder]  # one after another, where files were joined end to end
    start: int = 0  # the sample of the recording at which it begins

    @property
    def sample_rate(self) -> int:
        return self.parts[0].header.sample_rate

    @property
    def n_channels(self) -> int:
        return self.parts[0].header.n_channels

    def length_at(self, rate: int) -> int:
        own = sum(part.header.length for part in self.parts)
        return resampling.length_at(own, self.sample_rate, rate)

    def read_into(self, rows: list[tuple[int, np.ndarray]], start: int, rate: int) -> None:
        """Fill the row of each of some channels from the recording's `start`, at its rate."""
        first = max(start, self.start)
        last = min(start + len(rows[0][1]), self.start + self.length_at(rate))
        if first < last:
            ends = first - self.start, last - self.start
            samples = resampling.at_rate(self._read, self.sample_rate, rate, *ends)
            for channel, row in rows:
                row[first - start : last - start] = samples[channel]

    def _read(self, start: int, stop: int) -> np.ndarray:
        pieces, offset = [np.zeros((max(0, min(stop, 0) - start), self.n_channels), np.float32)], 0
        for part in self.parts:
            first, last = max(start, offset), min(stop, offset + part.header.length)
            if first < last:
                pieces.append(part.read(first - offset, last - first))
            offset += part.header.length
        pieces.append(np.zeros((max(0, stop - max(start, offset)), self.n_channels), np.float32))
        filled = [piece for piece in pieces if len(piece)]
        return (filled[0] if len(filled) == 1 else np.concatenate(pieces)).T


def open_tracks(path: Path, all_tracks: bool, exact: bool, stack: ExitStack) -> list[Track]:
    """Open the track with the most channels, or all of them. They stay open in the `stack`."""
    try:
        if not path.is_file():
            raise AudioError("it is not a regular file" if path.exists() else "no such file")
        if path.stat().st_size == 0:
            raise AudioError("the file is empty; copy or record it again")
        streams = streams_in(path)
        parts = [open_stream(path, stream, exact, stack) for stream in streams]
        is_several = all_tracks and parts[0].n_tracks > 1
        if len({(p.header.sample_rate, p.header.n_channels, p.n_tracks) for p in parts}) > 1:
            raise AudioError("it joins streams of different rates or channels; split it")
        count = parts[0].n_tracks
        tracks = _every(path, streams, count, exact, stack) if is_several else [Track(parts)]
    except OSError as error:
        raise AudioError(f"it cannot be opened ({error.strerror})") from error
    if not any(track.length_at(track.sample_rate) for track in tracks):
        raise AudioError("it holds no samples; copy or record it again")
    return tracks


def _every(
    path: Path, streams: list[Stream], count: int, exact: bool, stack: ExitStack
) -> list[Track]:
    return [
        Track([stack.enter_context(closing(Ffmpeg(path, s, exact, number))) for s in streams])
        for number in range(count)
    ]


# Files of one recording may differ in length by the larger of these.
SLACK_SECONDS, SLACK_SHARE = 3.0, 0.02


@dataclass(frozen=True)
class Source:
    """Files whose channels stand side by side, and which of those to use; None is all."""

    paths: tuple[Path, ...]
    channels: tuple[int, ...] | None = None
    slack: float = 0.0  # seconds by which the files may differ, if that is more than usual
    all_tracks: bool = False  # every audio track of a file gives channels, and not only one
    pad: Literal["end", "start"] | None = None  # where files of any length get their silence


class FileLayout(NamedTuple):
    """Where one file lies among a recording's channels and samples."""

    path: Path
    channels: range  # before any are picked
    span: slice
    format: Format | None  # None where libsndfile cannot write the same without loss
    header: Header  # of the file alone, whose rate may be below the recording's


class Reader(ExitStack):
    """An open recording, at the highest rate of its tracks. Shorter files end in silence."""

    def __init__(self, source: Source | Path, exact: bool = True) -> None:
        super().__init__()
        self.source = source if isinstance(source, Source) else Source((source,))
        try:
            self._files = [self._open(path, exact) for path in self.source.paths]
            self.header = self._common_header()
        except BaseException:
            self.close()
            raise

    def _open(self, path: Path, exact: bool) -> list[Track]:
        try:
            return open_tracks(path, self.source.all_tracks, exact, self)
        except AudioError as error:
            if len(self.source.paths) > 1:
                raise AudioError(f"{path.name}: {error}") from error
            raise

    def _common_header(self) -> Header:
        rate = max(track.sample_rate for tracks in self._files for track in tracks)
        lengths = [max(track.length_at(rate) for track in tracks) for tracks in self._files]
        padded = self._far_shorter(lengths, rate)
        if self.source.pad == "start":
            for tracks, length in zip(self._files, lengths, strict=True):
                for track in tracks:
                    track.start += max(lengths) - length
        total = sum(track.n_channels for tracks in self._files for track in tracks)
        self._channels = self.source.channels or range(total)
        if (highest := max(self._channels)) >= total:
            raise AudioError(f"it has channels 0 to {total - 1}, so no channel {highest}")
        unread = sum(tracks[0].parts[0].n_tracks - len(tracks) for tracks in self._files)
        parts = (part for tracks in self._files for track in tracks for part in track.parts)
        is_compressed = any(isinstance(part, Sequential) for part in parts)
        return Header(rate, len(self._channels), max(lengths), unread, padded, is_compressed)

    def _far_shorter(self, lengths: list[int], rate: int) -> tuple[str, ...]:
        """Name the files that lack more than the slack. Unless they may be padded, refuse them."""
        named, longest = list(zip(self.source.paths, lengths, strict=True)), max(lengths)
        slack = max(SLACK_SECONDS * rate, self.source.slack * rate, SLACK_SHARE * longest)
        short = [(path, length) for path, length in named if longest - length > slack]
        if short and self.source.pad is None:
            (path, length), (other, _) = short[0], named[lengths.index(longest)]
            raise AudioError(
                f"{path.name} lasts {length / rate:.1f} s and {other.name} {longest / rate:.1f} s, "
                "too different to be one recording; if it is one, pass --pad to add silence at "
                "the end of the shorter files, or --pad-start if they began late"
            )
        return tuple(path.name for path, _ in short)

    @property
    def layouts(self) -> list[FileLayout]:
        layouts, lowest = [], 0
        for path, tracks in zip(self.source.paths, self._files, strict=True):
            channels = range(lowest, lowest := lowest + sum(track.n_channels for track in tracks))
            length = max(track.length_at(self.header.sample_rate) for track in tracks)
            span = slice(tracks[0].start, tracks[0].start + length)
            rate = max(track.sample_rate for track in tracks)
            own = Header(rate, len(channels), max(track.length_at(rate) for track in tracks))
            layouts.append(FileLayout(path, channels, span, tracks[0].parts[0].format, own))
        return layouts

    def read(self, start: int, stop: int) -> Tensor:
        """Read float32 (channel, time), which is silent before the start and past the end."""
        samples, lowest = np.zeros((len(self._channels), stop - start), np.float32), 0
        for track in (track for tracks in self._files for track in tracks):
            channels = range(lowest, lowest := lowest + track.n_channels)
            wanted = zip(self._channels, samples, strict=True)
            if rows := [(n - channels.start, row) for n, row in wanted if n in channels]:
                track.read_into(rows, start, self.header.sample_rate)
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
