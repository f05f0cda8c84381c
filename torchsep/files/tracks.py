"""Open the audio tracks of one file. Most files have one; cameras and screen recorders more."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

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

    @property
    def stop(self) -> int:
        return self.start + sum(part.header.length for part in self.parts)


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
    if all(track.stop == track.start for track in tracks):
        raise AudioError("it holds no samples; copy or record it again")
    return tracks


def _every(
    path: Path, streams: list[Stream], count: int, exact: bool, stack: ExitStack
) -> list[Track]:
    return [
        Track([stack.enter_context(closing(Ffmpeg(path, s, exact, number))) for s in streams])
        for number in range(count)
    ]
