"""Write images and tracks, block by block, with nothing clipped."""

import math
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


class Writer:
    """One audio file, written in order.

    It works on NumPy's arrays, since torch would start a second thread pool for a writing thread,
    and the crowding slows the separation by half.
    """

    def __init__(self, path: Path, header: Header, target: Format, spare: int = 0) -> None:
        """Leave room for so many `spare` bytes of metadata."""
        container, size = target.container, header.length * header.n_channels * target.n_bytes
        if container.startswith("WAV") and size + spare > LARGEST_WAV:
            container = "RF64"
        # FLAC's fixed predictors are twice as quick as its default, for files a few percent larger.
        options: dict[str, float] = {"compression_level": 0.25} if container == "FLAC" else {}
        options |= {"samplerate": header.sample_rate, "channels": header.n_channels}
        self.path, self.length, self.is_integer = path, 0, target.subtype.startswith("PCM")
        self._file = open_sound(path, "w", subtype=target.subtype, format=container, **options)

    def write(self, samples: np.ndarray) -> None:
        """Append (channel, time)."""
        frames = samples.T
        if not frames.flags.c_contiguous:  # column by column is quicker than a transposing copy
            frames = np.empty(frames.shape, np.float32)
            for column, channel in enumerate(samples):
                frames[:, column] = channel
        try:
            self._file.write(frames)
        except (soundfile.SoundFileError, AssertionError) as error:  # a short write is an assertion
            raise OSError("the output could not be written; is the disk full?") from error
        self.length += len(frames)

    def write_at(self, start: int, samples: np.ndarray) -> None:
        """Write (channel, time) after any silence that is needed. What is written already stays."""
        if start // SYNCED > self.length // SYNCED:
            self._file.flush()
        self.fill(start)
        self.write(samples[:, self.length - start :])

    def fill(self, stop: int) -> None:
        """Append silence up to that sample."""
        while (count := min(stop - self.length, 2**18)) > 0:
            self.write(np.zeros((self._file.channels, count), np.float32))

    def close(self) -> None:
        self._file.close()


def write_audio(path: Path, samples: np.ndarray, sample_rate: int, format_name: str) -> None:
    """Write a whole file from (channel, time)."""
    with closing(Writer(path, Header(sample_rate, *samples.shape), FORMATS[format_name])) as file:
        file.write(samples)


def largest_sample(samples: np.ndarray) -> float:
    if not math.isfinite(peak := float(np.maximum(samples.max(), -samples.min()))):
        raise AudioError("the separation overflowed; try the default settings")
    return peak


class ImageWriter:
    """Collects float images in a folder, since their names and gain are known only at the end."""

    def __init__(self, folder: Path, header: Header) -> None:
        self._folder, self._header = folder, header
        self._files: list[Writer] = []
        self.peak = 0.0

    def __len__(self) -> int:
        return len(self._files)

    def write(self, images: Tensor) -> None:
        """Append images (source, channel, time)."""
        samples = images.numpy(force=True)
        while len(self) < len(samples):
            path = self._folder / f"{len(self)}.float"
            self._files.append(Writer(path, self._header, FORMATS["wav"]))
        self.peak = max(self.peak, largest_sample(samples))
        for file, image in zip(self._files, samples, strict=True):
            file.write(image)

    def close(self) -> None:
        for file in self._files:
            file.close()

    def convert(self, names: Sequence[str], format_name: str, gain: float) -> None:
        """Give the closed files their names and their format."""

        def convert(source: Writer, name: str) -> None:
            path, target = self._folder / name, FORMATS[format_name]
            if target.subtype == "FLOAT":
                source.path.rename(path)
                return
            with (
                open_sound(source.path) as floats,
                closing(Writer(path, self._header, target)) as file,
            ):
                for block in floats.blocks(2**18, dtype="float32", always_2d=True):
                    file.write(block.T if gain == 1 else gain * block.T)
            source.path.unlink()

        with ThreadPoolExecutor(torch.get_num_threads()) as threads:
            list(threads.map(convert, self._files, names))
