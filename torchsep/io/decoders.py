"""Decode one stream of a file: by libsndfile, or else by FFmpeg. Samples are (time, channel).

FFmpeg's frames are placed where their timestamps say, as a player does. Silence fills a late start
and lost packets, and no sample is ever dropped.
"""

import os
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from torchsep.io.formats import REPAIR, AudioError, ByteRange, Header, NoSound, lossless, truncated
from torchsep.io.layout import Stream, looks_like_audio
from torchsep.runtime import limits

# All in seconds.
SHORTEST_GAP = 0.015  # under one packet of any common codec, and above the rounding of timestamps
LARGEST_DRIFT = 0.1  # by which timestamps may slowly run ahead of the samples
LOOKAHEAD = 0.5  # for which frames must stay late; those of browsers and calls jitter
LONGEST_BROADCAST_GAP = 10.0  # in an MPEG stream, a larger jump is a new clock and is not played


class Frame(NamedTuple):
    time: float | None
    samples: np.ndarray  # (time, channel)


def origin_of(container: Any) -> float | None:
    """Find the time at which playing starts. None means with the one track's first sample."""
    import av

    cover = av.stream.Disposition.attached_pic
    played = [*container.streams.audio, *container.streams.video]
    played = [stream for stream in played if not stream.disposition & cover]
    starts = [float(s.start_time * s.time_base) for s in played if s.start_time is not None]
    return max(0.0, min(starts)) if len(starts) > 1 else None


def check_silence(seconds: float) -> None:
    if seconds > 3600 * limits.MAX_SILENT_HOURS:
        found = f"its timestamps leave {seconds / 3600:.0f} hours without sound"
        raise AudioError(f"{found}, and the limit is {limits.MAX_SILENT_HOURS}; {REPAIR}")


def as_played(frames: Iterable[Frame], container: Any, rate: int) -> Iterator[np.ndarray]:
    """Yield the frames' samples, and the silence before and between them."""
    origin, is_broadcast = origin_of(container), container.format.name in ("mpeg", "mpegts")
    shift, before, total = 0.0, None, 0.0  # the shift is the lateness that is accounted for
    for samples, own, lasting in _latenesses(frames, rate):
        gap = 0.0
        if own is not None:
            if before is None:
                gap, shift = 0.0 if origin is None else max(0.0, own - origin), own
            elif is_broadcast and abs(lasting - shift) > LONGEST_BROADCAST_GAP:
                shift = own
            elif lasting - shift > (SHORTEST_GAP if own - before > SHORTEST_GAP else LARGEST_DRIFT):
                gap, shift = lasting - shift, lasting
            before = own
        check_silence(total := total + gap)
        for left in range(round(gap * rate), 0, -rate):
            yield np.zeros((min(left, rate), samples.shape[1]), np.float32)
        yield samples


def _latenesses(frames: Iterable[Frame], rate: int) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """Give each frame's time less the length of those before it, and the least of that ahead."""
    waiting: deque[tuple[np.ndarray, float | None]] = deque()
    n_taken = n_given = 0

    def oldest() -> tuple[np.ndarray, Any, Any]:
        least = min((late for _, late in waiting if late is not None), default=None)
        return *waiting.popleft(), least

    for time, samples in frames:
        waiting.append((samples, None if time is None else time - n_taken / rate))
        n_taken += len(samples)
        while n_taken - n_given - len(waiting[0][0]) > LOOKAHEAD * rate:
            n_given += len(waiting[0][0])
            yield oldest()
    while waiting:
        yield oldest()


# libsndfile shortens a chunk that runs past the end of the file, and says so only in its log.
_SHORTENED = re.compile(r"^\s*(?:data|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)
# Containers that hold their own audio. Playlists, which name other files and URLs, are left out.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,mxf,"
    "nistsphere,ogg,tta,w64,wav,wv"
)
# Seconds that stay decoded behind a read, since the next one often overlaps it.
HISTORY = 20
_SOUGHT_EXACTLY = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")  # subtypes; FLAC's are among them


def open_sound(path: Path, mode: str = "r", **options: object) -> soundfile.SoundFile:
    """Open a file by its name's bytes, which need not be valid in the file system's encoding."""
    return soundfile.SoundFile(os.fsencode(path) if os.name == "posix" else path, mode, **options)


class Sndfile:
    """Reads a format in which every sample can be sought exactly."""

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
        with _damage_explained():
            if self._file.tell() != start:
                self._file.seek(start)
            samples: np.ndarray = self._file.read(count, dtype="float32", always_2d=True)
        if len(samples) < count:
            raise truncated(f"{start + len(samples)} of {self.header.length} samples are there")
        return samples


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", str(error)).rstrip(".")
        raise AudioError(f"it is truncated or damaged ({cause}); {REPAIR}") from error


class Sequential(ABC):
    """Decodes forwards, and starts again to go back, since a seek is not exact to the sample."""

    format = None
    n_tracks = 1

    def __init__(self, header: Header) -> None:
        self.header, self._frames = header, self._decoded()
        self._at, self._held = 0, np.empty((0, header.n_channels), np.float32)

    @abstractmethod
    def _decoded(self) -> Generator[np.ndarray, None, None]: ...

    def close(self) -> None:
        self._frames.close()

    def read(self, start: int, count: int) -> np.ndarray:
        if start < self._at:
            self.close()
            self._frames, self._at, self._held = self._decoded(), 0, self._held[:0]
        pieces, end = [self._held], self._at + len(self._held)
        at, first = self._at, max(self._at, start - HISTORY * self.header.sample_rate)
        try:
            while end < start + count:
                if (frame := next(self._frames, None)) is None:
                    raise truncated(f"{end} of {self.header.length} samples are there")
                if end <= first:
                    pieces, at = [], end
                pieces.append(frame)
                end += len(frame)
        except AudioError:
            self._at = 2**62  # so that the next read, which may end before the flaw, starts again
            raise
        self._held, self._at = np.concatenate(pieces)[first - at :], first
        return self._held[start - first :][:count]


class CompressedSndfile(Sequential):
    """Ogg, MP3, ADPCM and the like, by libsndfile."""

    def __init__(self, path: Path, stream: Stream, header: Header) -> None:
        self._path, self._stream = path, stream
        super().__init__(header)

    def _decoded(self) -> Generator[np.ndarray, None, None]:
        with (
            _damage_explained(),
            ByteRange(self._path, self._stream.first, self._stream.last) as span,
            _Unseekable(span) as file,
        ):
            while len(samples := file.read(2**15, dtype="float32", always_2d=True)):
                yield samples


class _Unseekable(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Keep soundfile from seeking after each read."""
        return False


class Ffmpeg(Sequential):
    """Gives the samples at the times that a player does, with silence where there are none.

    Unless the length must be `exact`, it is estimated from the packets, with no decoding.
    Without the `number` of an audio track, it reads the first of those with the most channels.
    """

    def __init__(self, path: Path, stream: Stream, exact: bool, number: int | None = None) -> None:
        self._path, self._stream, self._number = path, stream, number
        with self._opened() as (container, track):
            self.n_tracks = len(_audio_tracks(container))
            self._kind = rate, n_channels = track.codec_context.rate, track.codec_context.channels
            seconds, end = _seconds_held(container, track)
            start = float((track.start_time or 0) * track.time_base)
            origin = origin_of(container)
            lead = 0.0 if origin is None else max(0.0, start - origin)
            # An encoder pads its last frame; only MP4 says how much of it is the recording's.
            is_stated = "mp4" in container.format.name and track.duration and track.frames
            most = round((lead + track.duration * track.time_base) * rate) if is_stated else 2**62
        length = round((lead + end - start) * rate)
        check_silence(lead)
        # Packets' durations are rounded. Where they are further off, timestamps jump or are absent.
        if exact or not seconds or not 0.95 < (end - start) / seconds < 1.05:
            length = sum(map(len, self._decoded()))
        super().__init__(Header(rate, n_channels, min(length, most)))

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
                widest = max(tracks, key=lambda track: track.codec_context.channels)
                yield file, widest if self._number is None else tracks[self._number]
        except av.FFmpegError as error:
            if looks_like_audio(self._path):
                cause = f"it is truncated or damaged ({error.strerror}); {REPAIR}"
            else:
                cause = "it is not audio in a known format; playlists and links are never followed"
            raise AudioError(cause) from error

    def _decoded(self) -> Generator[np.ndarray, None, None]:
        with self._opened() as (container, track):
            frames = self._frames_of(container, track)
            yield from as_played(frames, container, self._kind[0])

    def _frames_of(self, container: Any, track: Any) -> Iterator[Frame]:
        import av

        interleave = av.AudioResampler("flt")
        for frame in container.decode(track):
            if (frame.sample_rate, frame.layout.nb_channels) != self._kind:
                raise AudioError("its sample rate or channels change part way; split it there")
            time = frame.time
            for interleaved in interleave.resample(frame):
                yield Frame(time, interleaved.to_ndarray().reshape(-1, self._kind[1]))
                time = None


def _audio_tracks(container: Any) -> list[Any]:
    known = (track for track in container.streams.audio if track.codec_context)
    return [track for track in known if track.codec_context.rate]


def _seconds_held(container: Any, track: Any) -> tuple[float, float]:
    """Sum the durations of a track's packets, and check that against the container's promise.

    Also give the time at which the track ends.
    """
    seconds, n_packets, end, last = 0.0, 0, 0.0, 0.0
    for packet in container.demux():
        if packet.size and packet.time_base:
            duration = float((packet.duration or 0) * packet.time_base)
            last = max(last, stop := float((packet.pts or 0) * packet.time_base) + duration)
            if packet.stream.index == track.index:
                seconds, n_packets, end = seconds + duration, n_packets + 1, max(end, stop)
    promised, kind = (container.duration or 0) / 1e6, container.format.name
    if "mp4" in kind and track.duration and n_packets < track.frames:
        promised, last = float(track.duration * track.time_base), seconds
    elif not ("matroska" in kind or kind in ("flac", "wv", "ape", "tta")):
        promised = 0  # only a guess from the bit rate
    if last < promised - 0.25:
        raise truncated(f"{last:.1f} of its {promised:.1f} seconds are there")
    return seconds, end


Decoder = Sndfile | Sequential


def open_stream(path: Path, stream: Stream, exact: bool, stack: ExitStack) -> Decoder:
    with ExitStack() as opened, suppress(soundfile.SoundFileError):
        if not stream.needs_ffmpeg:
            file = _by_libsndfile(path, stream, opened)
            if file.frames < 2**62 and file.subtype not in ("MPEG_LAYER_I", "MPEG_LAYER_II"):
                seekable = Sndfile(file)
                if file.subtype.startswith(_SOUGHT_EXACTLY):
                    stack.enter_context(opened.pop_all())
                    return seekable
                decoder = CompressedSndfile(path, stream, seekable.header)
                return stack.enter_context(closing(decoder))
    return stack.enter_context(closing(Ffmpeg(path, stream, exact)))


def _by_libsndfile(path: Path, stream: Stream, stack: ExitStack) -> soundfile.SoundFile:
    # A named file is read without Python in between, but libsndfile then trusts its suffix.
    is_plain = path.suffix.lower() in (".wav", ".flac") and not stream.raw
    if is_plain and (stream.first, stream.last) == (0, path.stat().st_size):
        return stack.enter_context(open_sound(path))
    span = stack.enter_context(ByteRange(path, stream.first, stream.last))
    return stack.enter_context(soundfile.SoundFile(span, **stream.raw))
