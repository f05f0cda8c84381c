"""Open the audio tracks of one file. Most files have one; cameras and screen recorders more."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsep.dsp import resampling
from torchsep.files.decoders import Decoder, Ffmpeg, open_stream
from torchsep.files.header import AudioError
from torchsep.files.layout import Stream, streams_in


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
