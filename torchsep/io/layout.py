"""Find the audio in a file from its bytes, where decoders would trust a wrong length field.

A file is a list of streams: more than one if files were joined end to end.
"""

import mmap
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsep.io.formats import truncated

_SIGNATURE = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....(WAVE|AVI )|riff\x2e\x91|FORM....AIF|fLaC|OggS|ID3[\2-\4]|caff\0"
    rb"|\.snd\0|NIST_1A|....ftyp(?!hei|mif1|avif|crx)|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75|#!AMR"
    rb"|wvpk|MAC [\0-\xff][\0-\x1f]|FLV\x01|\xff[\xe2\xe3\xf0-\xf3\xf8-\xfb]",
    re.S,
)
_METADATA = {b"LIST", b"id3 ", b"ID3 ", b"cue ", b"bext", b"iXML", b"JUNK", b"PEAK", b"smpl"}
# Fewer stray bytes than this after the samples are padding, not a stale length.
_LEAST_STALE = 256
_MP3_KILOBITS = {
    True: (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    False: (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}


@dataclass
class Stream:
    first: int
    last: int
    raw: dict[str, Any] = field(default_factory=dict)  # soundfile's options, for bare samples
    needs_ffmpeg: bool = False  # libsndfile would guess its length
    ffmpeg_options: dict[str, str] = field(default_factory=dict)


def looks_like_audio(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return _SIGNATURE.match(file.read(16)) is not None
    except OSError:
        return False


def streams_in(path: Path) -> list[Stream]:
    """Find a file's streams. Raise an `AudioError` if it has lost its end."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start, found = _after_tags(data, 0), []
        magic = data[start : start + 4]
        try:
            if magic in (b"RIFF", b"RF64", b"BW64", b"riff", b"FORM"):
                found = _chunked(data, start)
            elif magic == b"OggS":
                found = _ogg(data, start)
            elif magic == b"NIST":
                _check_sphere(data)
            elif _mp3_frame_size(data, start):
                found = _mp3(data, start)
        except struct.error as error:
            raise truncated("it ends inside its header") from error
        return found or [Stream(0, len(data))]


def _after_tags(data: mmap.mmap, at: int) -> int:
    while data[at : at + 3] == b"ID3" and at + 10 <= len(data):
        at += 10 + sum(byte << 7 * (3 - k) for k, byte in enumerate(data[at + 6 : at + 10]))
    return at


def _chunked(data: mmap.mmap, start: int) -> list[Stream]:
    """Find the streams of a WAV, RF64, W64 or AIFF file."""
    streams = []
    while found := _chunked_stream(data, start):
        stream, start = found
        streams.append(stream)
    return streams


def _chunked_stream(data: mmap.mmap, start: int) -> tuple[Stream, int] | None:
    """Find the stream at `start`, and where another may follow."""
    magic = data[start : start + 4]
    is_w64, is_aiff = magic == b"riff", magic == b"FORM"
    if not (is_w64 or data[start + 8 : start + 11] in (b"WAV", b"AIF")):
        return None
    layout, align = ("<4s12xQ", 8) if is_w64 else (">4sI" if is_aiff else "<4sI", 2)
    head = struct.calcsize(layout)

    def chunk(at: int) -> tuple[bytes, int]:
        name, size = struct.unpack_from(layout, data, at)
        return name, max(0, size - head) if is_w64 else size

    at, fields = start + (40 if is_w64 else 12), {}
    while (found := chunk(at))[0] not in (b"data", b"SSND"):
        fields[found[0]] = data[at + head : at + head + min(found[1], 40)]
        at += head + found[1] + -found[1] % align
    first, size = at + head, found[1]
    if b"ds64" in fields:
        size = struct.unpack_from("<8xQ", fields[b"ds64"])[0]
    whole = start + head + chunk(start)[1]
    end, after = first + size, first + size + -size % align
    if end > len(data) + 1:
        if not _is_placeholder(size, whole == len(data)):
            raise truncated()
        end = after = len(data)
    elif len(data) - end >= (_LEAST_STALE if size else 1):
        for place in (after, end):  # not every writer pads
            name, length = chunk(place) if place + head <= len(data) else (b"", 0)
            fits = re.fullmatch(rb"[\w ]{4}", name) and place + head + length <= len(data)
            if fits or name in {*_METADATA, magic} or name[:3] in (b"ID3", b"TAG", b"APE"):
                after = max(place, min(whole, len(data)))
                break
        else:
            end = after = len(data)
    is_mended = end != first + size
    if not (is_mended or is_w64 or b"ds64" in fields):  # libsndfile takes W64's floats for integers
        return Stream(start, after), after
    if raw := _aiff_samples(fields) if is_aiff else _wav_samples(fields):
        return Stream(first + 8 * is_aiff, min(end, len(data)), raw), after
    return Stream(start, after, {}, is_mended, {"ignore_length": "1"}), after


def _is_placeholder(size: int, is_total_right: bool) -> bool:
    """Say whether a size is about the largest possible, as programs that write to a pipe claim."""
    is_largest = 0x7F000000 <= size <= 0x7F000010 or any(
        -(2**17) <= size - 2**bits <= 64 for bits in (31, 32, 63, 64)
    )
    return size == 2**32 - 1 or (is_largest and not is_total_right)


def _raw(rate: int, n_channels: int, subtype: str | None, endian: str) -> dict[str, Any]:
    options = {"samplerate": rate, "channels": n_channels, "subtype": subtype, "endian": endian}
    return options | {"format": "RAW"} if subtype and rate and n_channels else {}


def _wav_samples(fields: dict[bytes, bytes]) -> dict[str, Any]:
    description = fields.get(b"fmt ", b"")
    code, n_channels, rate, _, block = struct.unpack_from("<HHIIH", description)
    if code == 0xFFFE:
        (code,) = struct.unpack_from("<24xH", description)
    kinds = {(1, 1): "PCM_U8", (3, 4): "FLOAT", (3, 8): "DOUBLE", (6, 1): "ALAW", (7, 1): "ULAW"}
    kinds |= {(1, width): f"PCM_{8 * width}" for width in (2, 3, 4)}
    return _raw(rate, n_channels, kinds.get((code, block // max(1, n_channels))), "LITTLE")


def _aiff_samples(fields: dict[bytes, bytes]) -> dict[str, Any]:
    description = fields.get(b"COMM", b"")
    n_channels, _, bits, exponent, mantissa = struct.unpack_from(">HIHHQ", description)
    code = description[18:22].lower() or b"none"
    integers = {8: "PCM_S8", 16: "PCM_16", 24: "PCM_24", 32: "PCM_32"}.get(bits)
    kinds = {b"none": integers, b"sowt": integers, b"fl32": "FLOAT", b"fl64": "DOUBLE"}
    rate = mantissa >> max(0, 16446 - exponent)
    return _raw(rate, n_channels, kinds.get(code), "LITTLE" if code == b"sowt" else "BIG")


def _check_sphere(data: mmap.mmap) -> None:
    text = data[:1024]
    values = {name: int(value) for name, value in re.findall(rb"(\w+) -\w+ (\d+)\n", text)}
    size = values.get(b"sample_count", 0) * values.get(b"channel_count", 1)
    if b"embedded" not in text and 1024 + size * values.get(b"sample_n_bytes", 1) > len(data):
        raise truncated()


def _ogg(data: mmap.mmap, at: int) -> list[Stream]:
    streams: list[Stream] = []
    is_opening = is_multiplexed = False
    while 0 <= at < len(data) and (at := data.find(b"OggS\0", at)) >= 0:
        flags, n_segments = struct.unpack_from("5xB20xB", data, at)
        end = at + 27 + n_segments + sum(data[at + 27 : at + 27 + n_segments])
        if end > len(data):
            raise truncated("it ends inside a page")
        if not streams or (flags & 2 and not is_opening):
            streams.append(Stream(at, end))
        is_multiplexed |= is_opening and bool(flags & 2)  # libsndfile sees only the first track
        is_opening = bool(flags & 2)
        streams[-1].last, streams[-1].needs_ffmpeg, at = end, is_multiplexed or not flags & 4, end
    return streams


def _mp3_frame_size(data: mmap.mmap, at: int) -> int:
    """Give the size of the MPEG layer III frame that starts here, or zero if none does."""
    bits = int.from_bytes(data[at : at + 4])
    version, rate = bits >> 19 & 3, bits >> 10 & 3
    if bits & 0xFFE60000 != 0xFFE20000 or version == 1 or rate == 3:
        return 0
    kilobits = _MP3_KILOBITS[version == 3][bits >> 12 & 15]
    hertz = (44100, 48000, 32000)[rate] // (4, 0, 2, 1)[version]
    return kilobits and (144000 if version == 3 else 72000) * kilobits // hertz + (bits >> 9 & 1)


def _mp3(data: mmap.mmap, at: int) -> list[Stream]:
    """Find an MP3's streams. One ends at a tag, or where the frames in its index run out."""
    streams = []
    while at < len(data):
        first, n_frames, n_indexed = at, 0, _mp3_indexed_frames(data, at)
        while (size := _mp3_frame_size(data, at)) and at + size <= len(data):
            if n_frames and (n_frames == n_indexed or _mp3_indexed_frames(data, at)):
                break
            at, n_frames = at + size, n_frames + 1
        if n_frames < n_indexed - 2:
            raise truncated(f"{n_frames} of its {n_indexed} frames are there")
        if n_frames > 1:
            streams.append(Stream(first, at, needs_ffmpeg=n_frames != n_indexed))
        at = _next_mp3_frames(data, at + (n_frames == 0))
    return streams


def _mp3_indexed_frames(data: mmap.mmap, at: int) -> int:
    """Read the count in a Xing index, with the index's own frame. Zero if there is none."""
    found = re.search(rb"\0{9}(?:Xing|Info)\0\0\0([\0-\x0f])(....)", data[at : at + 48], re.S)
    count = int.from_bytes(found[2]) if found and found[1][0] & 1 else 0
    return count + (count > 0)


def _next_mp3_frames(data: mmap.mmap, at: int) -> int:
    """Skip past tags and junk, to where three frames follow each other."""
    while (at := data.find(b"\xff", min(len(data), _after_tags(data, at)))) >= 0:
        second = at + _mp3_frame_size(data, at)
        third = second + _mp3_frame_size(data, second)
        if at < second < third and _mp3_frame_size(data, third):
            return at
        at += 1
    return len(data)
