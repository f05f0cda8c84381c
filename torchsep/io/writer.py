"""Write images and tracks, block by block, with nothing clipped."""

import math
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchsep.io.decoders import open_sound
from torchsep.io.formats import FORMATS, AudioError, Format, Header

SYNCED = 2**23  # samples; a track goes to the disk in such steps, so that closing it is quick
LARGEST_WAV = 2**32 - 2**16
_FULL_SCALE = 1 - 2**-15


def check_format(name: str, header: Header) -> None:
    if FORMATS[name].container == "FLAC" and header.n_channels > 8:
        raise AudioError(
            f"FLAC holds at most 8 channels, found {header.n_channels}; use --format wav24"
        )
    # libsndfile writes FLAC's streamable subset, whose frames give high rates in tens of hertz.
    if FORMATS[name].container == "FLAC" and header.sample_rate > 65535 and header.sample_rate % 10:
        raise AudioError(f"FLAC cannot hold a rate of {header.sample_rate} Hz; use --format wav24")


def gain_for(peak: float, format_name: str) -> float:
    is_float = FORMATS[format_name].subtype == "FLOAT"
    return 1.0 if is_float or peak <= _FULL_SCALE else _FULL_SCALE / peak


def file_names(labels: Sequence[str], suffix: str) -> list[str]:
    """Make names that stay inside their folder, are not hidden, and differ even ignoring case."""
    names: list[str] = []
    for number, label in enumerate(labels, 1):
        stem = safe_name(label) or "_"
        while f"{stem}{suffix}".casefold() in map(str.casefold, names):
            stem = f"{stem}_{number}"
        names.append(f"{stem}{suffix}")
    return names


def safe_name(text: str) -> str:
    name = re.sub(r'^\.|[\x00-\x1f/\\:*?"<>|]', "_", text)
    return name.encode(errors="replace")[:200].decode(errors="ignore")


class ImageWriter:
    """Collects float images in `folder`. Their names and gain are known only at the end."""

    def __init__(self, folder: Path, header: Header) -> None:
        self.folder, self.header = folder, header
        self.files: list[soundfile.SoundFile] = []
        self.peak = 0.0

    def write(self, images: Tensor) -> None:
        """Append images (source, channel, time)."""
        # NumPy, since torch would start a second thread pool for a writing thread, and the
        # crowding slows the separation by half.
        samples = images.numpy(force=True)
        while len(self.files) < len(images):
            path = self.folder / f"{len(self.files)}.float"
            self.files.append(_create(path, self.header, FORMATS["wav"]))
        self.peak = max(self.peak, _peak(samples))
        for file, image in zip(self.files, samples, strict=True):
            _write(file, _interleaved(image))

    def close(self) -> None:
        for file in self.files:
            file.close()

    def finish(self, labels: Sequence[str], format_name: str) -> tuple[list[str], float]:
        """Give the files their format and names. Returns the names and the common gain."""
        self.close()
        target = FORMATS[format_name]
        is_float = target.subtype == "FLOAT"
        gain = gain_for(self.peak, format_name)
        paths = [self.folder / f"{index}.float" for index in range(len(self.files))]
        if not is_float:
            with ThreadPoolExecutor(torch.get_num_threads()) as threads:
                paths = list(threads.map(lambda path: self._converted(path, target, gain), paths))
        for path in paths:
            _sync(path)
        names = file_names(labels, target.suffix)
        for path, name in zip(paths, names, strict=True):
            path.rename(self.folder / name)
        return names, gain

    def _converted(self, path: Path, target: Format, gain: float) -> Path:
        converted = path.with_suffix(".converted")
        with open_sound(path) as source, _create(converted, self.header, target) as file:
            for block in source.blocks(2**18, dtype="float32", always_2d=True):
                _write(file, block if gain == 1 else block * gain)
        path.unlink()
        return converted


def write_images(
    folder: Path, images: Tensor, sample_rate: int, labels: Sequence[str], format_name: str
) -> tuple[list[str], float]:
    """Write whole images. Unlike those of `ImageWriter`, they need no float files on the way."""
    samples, target = images.numpy(force=True), FORMATS[format_name]
    gain, names = gain_for(_peak(samples), format_name), file_names(labels, target.suffix)
    for name, image in zip(names, samples, strict=True):
        with _create(folder / name, Header(sample_rate, *image.shape), target) as file:
            _write(file, _interleaved(image if gain == 1 else image * gain))
        _sync(folder / name)
    return names, gain


def _peak(samples: np.ndarray) -> float:
    if not math.isfinite(peak := float(np.maximum(samples.max(), -samples.min()))):
        raise AudioError("the separation overflowed; try the default settings")
    return peak


def _interleaved(image: np.ndarray) -> np.ndarray:
    """Interleave column by column, which is several times quicker than a transposing copy."""
    frames = np.empty(image.shape[::-1], np.float32)
    for column, channel in enumerate(image):
        frames[:, column] = channel
    return frames


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


class TrackWriter:
    """Some channels, written in order. An integer format clips, and `n_clipped` counts that."""

    def __init__(self, path: Path, header: Header, target: Format) -> None:
        self._file, self.path, self.n_clipped = _create(path, header, target), path, 0
        self._clips = target.subtype.startswith("PCM")

    def write(self, tracks: Tensor) -> None:
        samples = tracks.numpy(force=True)
        if samples.size and _peak(samples) > 1.001 and self._clips:
            self.n_clipped += int((abs(samples) > 1.001).sum())
        _write(self._file, samples[0] if len(samples) == 1 else _interleaved(samples))

    def close(self) -> None:
        if not self._file.closed:
            self._file.close()
            _sync(self.path)


class MonoWriter:
    """One channel of a known length, silent wherever nothing is written."""

    def __init__(self, path: Path, sample_rate: int, length: int, format_name: str) -> None:
        self._file = _create(path, Header(sample_rate, 1, length), FORMATS[format_name])
        self._path, self._length, self._written = path, length, 0

    def write(self, start: int, waveform: Tensor) -> None:
        """Write at a start no earlier than the last. Samples that are already written stay."""
        if start // SYNCED > self._written // SYNCED:
            self._file.flush()
        self._fill(start)
        samples = waveform.numpy(force=True)[self._written - start :]
        _write(self._file, samples)
        self._written += len(samples)

    def _fill(self, stop: int) -> None:
        while (count := min(stop - self._written, 2**18)) > 0:
            _write(self._file, np.zeros(count, np.float32))
            self._written += count

    def close(self) -> None:
        with self._file:
            self._fill(self._length)
        _sync(self._path)


def write_mono(path: Path, waveform: Tensor, sample_rate: int, format_name: str) -> None:
    with closing(MonoWriter(path, sample_rate, len(waveform), format_name)) as file:
        file.write(0, waveform)


def _create(path: Path, header: Header, target: Format) -> soundfile.SoundFile:
    container = target.container
    if container == "WAV" and header.length * header.n_channels * target.n_bytes > LARGEST_WAV:
        container = "RF64"
    # FLAC's fixed predictors are twice as quick as its default, for files a few percent larger.
    options = {"compression_level": 0.25} if container == "FLAC" else {}
    layout = {"samplerate": header.sample_rate, "channels": header.n_channels}
    return open_sound(path, "w", **layout, subtype=target.subtype, format=container, **options)


def _write(file: soundfile.SoundFile, samples: object) -> None:
    try:
        file.write(samples)
    except (soundfile.SoundFileError, AssertionError) as error:  # a short write is an assertion
        raise OSError("the output could not be written; is the disk full?") from error
