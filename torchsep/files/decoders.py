"""Decode one stream of a file: by libsndfile, or else by FFmpeg. Samples are (time, channel)."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchsep.files.formats import lossless
from torchsep.files.header import REPAIR, AudioError, ByteRange, Header, NoSound, truncated
from torchsep.files.layout import Stream, looks_like_audio

# libsndfile shortens a chunk that runs past the end of the file, and says so only in its log.
_SHORTENED = re.compile(r"^\s*(?:data|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)
# Containers that hold their own audio. Playlists, which name other files and URLs, are left out.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,mxf,"
    "nistsphere,ogg,tta,w64,wav,wv"
)
# Seconds that stay decoded behind a read, since the next one often overlaps it.
HISTORY = 20


def open_sound(path: Path, mode: str = "r", **options: object) -> soundfile.SoundFile:
    """Open a file by its name's bytes, which need not be valid in the file system's encoding."""
    return soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path, mode, **options)


class Sndfile:
    n_tracks = 1

    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file, self.header = file, Header(file.samplerate, file.channels, file.frames)
        self.format = lossless(file.format, file.subtype)
        sizes = _SHORTENED.findall(file.extra_info)
        if file.format in ("AU", "CAF") and any(
            int(held) + 1 < int(claimed) < 2**32 - 1 for claimed, held in sizes
        ):
            raise truncated()
        if file.format == "FLAC":
            self.read(file.frames - 1, 1)

    def read(self, start: int, count: int) -> np.ndarray:
        try:
            if self._file.tell() != start:
                self._file.seek(start)
            samples: np.ndarray = self._file.read(count, dtype="float32", always_2d=True)
        except soundfile.SoundFileError as error:
            cause = getattr(error, "error_string", str(error)).rstrip(".")
            raise AudioError(f"it is truncated or damaged ({cause}); {REPAIR}") from error
        if len(samples) < count:
            raise truncated(f"{start + len(samples)} of {self.header.length} samples are there")
        return samples


class Ffmpeg:
    """Reads forwards, and starts again to go back, since seeking is not exact to the sample.

    Unless the length must be `exact`, it is estimated from the packets, with no decoding.
    Without the `number` of an audio track, it reads the first of those with the most channels.
    """

    format = None

    def __init__(self, path: Path, stream: Stream, exact: bool, number: int | None = None) -> None:
        self._path, self._stream, self._number = path, stream, number
        with self._opened() as (container, track):
            self.n_tracks = len(_audio_tracks(container))
            rate, n_channels = track.rate, track.channels
            seconds = _seconds_held(container, track)
            # An encoder pads its last frame; only MP4 says how much of it is the recording's.
            is_stated = "mp4" in container.format.name and track.duration and track.frames
            self._most = round(track.duration * track.time_base * rate) if is_stated else 2**62
        self._kind, self._frames = (rate, n_channels), self._decoded()
        length = round(seconds * rate)
        if exact or not length:
            length = sum(map(len, self._decoded()))
        self.header = Header(rate, n_channels, min(length, self._most))
        self._at, self._held = 0, np.empty((0, n_channels), np.float32)

    def close(self) -> None:
        self._frames.close()

    def first_second(self) -> float:
        """Say when the first sample sounds, on the clock that a file's tracks share."""
        with self._opened() as (container, track):
            return float(next((frame.time or 0 for frame in container.decode(track)), 0))

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        import av

        options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
        options |= self._stream.ffmpeg_options
        # Before version 19, PyAV fails on a tag that is not UTF-8 unless it is told not to.
        tags: dict[str, Any] = {"metadata_errors": "ignore"}
        tags = tags if int(av.__version__.partition(".")[0]) < 19 else {}
        try:
            with (
                ByteRange(self._path, self._stream.first, self._stream.last) as span,
                av.open(span, "r", container_options=options, **tags) as file,
            ):
                tracks = _audio_tracks(file)
                if not tracks and file.streams.video:
                    raise NoSound("it has no audio track")
                if not tracks:
                    raise AudioError(f"it is truncated, or holds no audio to decode; {REPAIR}")
                widest = max(tracks, key=lambda track: track.channels)
                yield file, widest if self._number is None else tracks[self._number]
        except av.FFmpegError as error:
            if looks_like_audio(self._path):
                cause = f"it is truncated or damaged ({error.strerror}); {REPAIR}"
            else:
                cause = "it is not audio in a known format; playlists and links are never followed"
            raise AudioError(cause) from error

    def _decoded(self) -> Any:
        import av

        with self._opened() as (container, track):
            interleave = av.AudioResampler("flt")
            for frame in container.decode(track):
                if (frame.sample_rate, frame.layout.nb_channels) != self._kind:
                    raise AudioError("its sample rate or channels change part way; split it there")
                for interleaved in interleave.resample(frame):
                    yield interleaved.to_ndarray().reshape(-1, self._kind[1])

    def read(self, start: int, count: int) -> np.ndarray:
        if start < self._at:
            self.close()
            self._frames, self._at, self._held = self._decoded(), 0, self._held[:0]
        pieces, end = [self._held], self._at + len(self._held)
        first = max(self._at, start - HISTORY * self.header.sample_rate)
        while end < start + count:
            if (frame := next(self._frames, None)) is None:
                raise truncated(f"{end} of {self.header.length} samples are there")
            if end <= first:
                pieces, self._at = [], end
            pieces.append(frame)
            end += len(frame)
        self._held, self._at = np.concatenate(pieces)[first - self._at :], first
        return self._held[start - first :][:count]


def _audio_tracks(container: Any) -> list[Any]:
    return [track for track in container.streams.audio if track.codec_context and track.rate]


def _seconds_held(container: Any, track: Any) -> float:
    """Sum the durations of a track's packets, and check that against the container's promise."""
    seconds, n_packets, last = 0.0, 0, 0.0
    for packet in container.demux():
        if packet.size and packet.time_base:
            duration = float((packet.duration or 0) * packet.time_base)
            last = max(last, float((packet.pts or 0) * packet.time_base) + duration)
            if packet.stream.index == track.index:
                seconds, n_packets = seconds + duration, n_packets + 1
    promised, kind = (container.duration or 0) / 1e6, container.format.name
    if "mp4" in kind and track.duration and n_packets < track.frames:
        promised, last = float(track.duration * track.time_base), seconds
    elif not ("matroska" in kind or kind in ("flac", "wv", "ape", "tta")):
        promised = 0  # only a guess from the bit rate
    if last < promised - 0.25:
        raise truncated(f"{last:.1f} of its {promised:.1f} seconds are there")
    return seconds


def open_stream(path: Path, stream: Stream, exact: bool, stack: ExitStack) -> Sndfile | Ffmpeg:
    if not stream.needs_ffmpeg:
        span = stack.enter_context(ByteRange(path, stream.first, stream.last))
        # A named file is read without Python in between, but libsndfile then trusts its suffix.
        is_plain = path.suffix.lower() in (".wav", ".flac") and not stream.raw
        is_plain &= (stream.first, stream.last) == (0, path.stat().st_size)
        with suppress(soundfile.SoundFileError):
            file = open_sound(path) if is_plain else soundfile.SoundFile(span, **stream.raw)
            stack.enter_context(file)
            if file.frames < 2**62 and file.subtype not in ("MPEG_LAYER_I", "MPEG_LAYER_II"):
                return Sndfile(file)
    return stack.enter_context(closing(Ffmpeg(path, stream, exact)))
