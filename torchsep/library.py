"""A library of trained speakers, and its file format (docs/libraries.md)."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchsep.dsp import voice
from torchsep.dsp.stft import Grid
from torchsep.io.text import save_whole
from torchsep.runtime import limits
from torchsep.runtime.checks import check_floating
from torchsep.runtime.limits import check_integer, check_number, check_sample_rate, check_window
from torchsep.runtime.precision import full_precision
from torchsep.separation.voices import train_bases, train_print

FORMAT = "torchsep-library"
FORMAT_VERSION = 1


class Library:
    """The spectral bases and voiceprints of named speakers. It serves mixtures at any sample rate.

    Make one with `train` or `load`.

    Args:
        names: of the speakers.
        bases: (speaker, freq, basis).
        voiceprints: log-mel frames (speaker, frame, band).
        sample_rate: of the training speech, in Hz.
        window: of the bases' STFT, in seconds.

    Example:
        >>> torchsep.Library.train(torchsep.demo_speech(), 16000, n_iterations=5).save("voices")
        >>> torchsep.Library.load("voices").names
        ['high', 'low', 'middle', 'absent']
    """

    def __init__(
        self,
        names: Sequence[str],
        bases: Tensor,
        voiceprints: Tensor,
        sample_rate: int,
        window: float,
    ) -> None:
        _check_description(names, sample_rate, window)
        self.names, self.sample_rate, self.window = list(names), int(sample_rate), float(window)
        _check_shapes(len(names), self.grid, list(bases.shape), list(voiceprints.shape))
        self.bases, self.voiceprints = bases, voiceprints

    @property
    def grid(self) -> Grid:
        """The STFT grid of the bases."""
        return _grid(self.sample_rate, self.window)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        shown = ", ".join(self.names[:6]) + (", ..." if len(self) > 6 else "")
        return (
            f"Library({len(self)} speakers ({shown}), n_bases={self.bases.shape[-1]}, "
            f"sample_rate={self.sample_rate}, window={self.window})"
        )

    @classmethod
    def train(
        cls,
        speech: Mapping[str, Sequence[Tensor] | Tensor],
        sample_rate: int,
        n_bases: int = 35,
        beta: float = 0.9,
        *,
        window: float = 0.128,
        n_iterations: int = 100,
        seed: int = 0,
    ) -> "Library":
        """Train on clean speech (eq. 28 and eq. 29), on the device where it lies.

        Args:
            speech: each speaker's waveforms, (time,) or (channel, time), by name.
            sample_rate: of the speech, in Hz.
            n_bases: for each speaker; the paper's K.
            beta: of the divergence.
            window: of the STFT, in seconds.
            n_iterations: of the NMF.
            seed: of its initial values.

        Returns:
            The library.
        """
        if not isinstance(speech, Mapping):
            raise TypeError(f"speech must map names to waveforms, found {type(speech).__name__}")
        _check_description(list(speech), sample_rate, window)
        check_integer("n_bases", n_bases, 1, limits.MAX_BASES)
        check_integer("n_iterations", n_iterations, 1)
        check_integer("seed", seed, -(2**63))
        check_number("beta", beta)
        grid, bases, prints = _grid(sample_rate, window), [], []
        for name, waveforms in speech.items():
            joined = _joined(name, waveforms, grid)
            with torch.no_grad(), full_precision(joined.device):
                bases.append(train_bases(joined, grid, n_bases, beta, n_iterations, seed))
                prints.append(train_print(joined, sample_rate))
            if not bases[-1].isfinite().all():
                raise ValueError(f"training {name!r} overflowed with beta={beta}; try 0 to 2")
        return cls(list(speech), torch.stack(bases), torch.stack(prints), sample_rate, window)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file.

        Args:
            path: where. An existing file is replaced only by a whole new one.
        """
        metadata = {
            "format": FORMAT,
            "format_version": str(FORMAT_VERSION),
            "names": json.dumps(self.names),
            "sample_rate": str(self.sample_rate),
            "window": repr(self.window),
        }
        tensors = {"bases": self.bases, "voiceprints": self.voiceprints}
        tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
        save_whole(Path(path), safetensors.torch.save(tensors, metadata))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Library":
        """Read a library, without running any code from it. A damaged file raises `ValueError`.

        Args:
            path: of a file that `save` wrote, in this release or an earlier one.

        Returns:
            The library, on the CPU.
        """
        Path(path).open("rb").close()  # a missing file or a folder gets Python's own clear error
        try:
            with safetensors.safe_open(path, "pt") as file:
                names, sample_rate, window = _read_metadata(file.metadata() or {})
                shapes = (file.get_slice(name).get_shape() for name in ("bases", "voiceprints"))
                _check_shapes(len(names), _grid(sample_rate, window), *shapes)
                bases, prints = (file.get_tensor(name).clone() for name in ("bases", "voiceprints"))
            for tensor in (bases, prints):
                check_floating("each tensor", tensor)
            if not (bases.isfinite().all() and prints.isfinite().all() and (bases >= 0).all()):
                raise ValueError("it is damaged: its values are negative or not finite")
        except safetensors.SafetensorError as error:
            cause = f"it is truncated, or not a torchsep library ({error})"
            raise ValueError(f"cannot load {path}: {cause}") from error
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot load {path}: {error}") from error
        return cls(names, bases, prints, sample_rate, window)


def check_library(library: object) -> None:
    if library is not None and not isinstance(library, Library):
        raise TypeError(f"library must be a Library (see Library.load), found {library!r}")


def _grid(sample_rate: int, window: float) -> Grid:
    return Grid.from_seconds(sample_rate, window, window / 2)


def _read_metadata(metadata: dict[str, str]) -> tuple[list[str], int, float]:
    if metadata.get("format") != FORMAT:
        raise ValueError("it is a safetensors file, but not a torchsep library")
    try:
        if (version := int(metadata["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"it has format version {version}, from a newer torchsep; "
                f"this one reads up to version {FORMAT_VERSION}, so upgrade it"
            )
        names, sample_rate = json.loads(metadata["names"]), int(metadata["sample_rate"])
        window = float(metadata["window"])
    except KeyError as error:
        raise ValueError(f"it is damaged: its metadata lacks {error}") from error
    _check_description(names, sample_rate, window)
    return names, sample_rate, window


def _check_description(names: Sequence[str], sample_rate: int, window: float) -> None:
    if not isinstance(names, list | tuple) or not all(
        isinstance(name, str) and name for name in names
    ):
        raise TypeError(f"speaker names must be strings that are not empty, found {names!r}")
    check_integer("the number of speakers", len(names), 1, limits.MAX_SPEAKERS)
    if len(set(names)) < len(names):
        raise ValueError(f"speaker names must differ, found {names!r}")
    check_sample_rate(sample_rate)
    check_number("window", window)
    check_window(window, window / 2)


def _check_shapes(n_speakers: int, grid: Grid, bases: list[int], prints: list[int]) -> None:
    if len(bases) != 3 or bases[:2] != [n_speakers, grid.n_bins]:
        raise ValueError(
            f"bases must have shape ({n_speakers}, {grid.n_bins}, basis), found {bases}"
        )
    check_integer("the number of bases", bases[2], 1, limits.MAX_BASES)
    wanted = [n_speakers, voice.N_FRAMES, voice.bands_at(grid.sample_rate)]
    if prints != wanted:
        raise ValueError(f"voiceprints must have shape {wanted}, found {prints}")


def _joined(name: str, waveforms: Sequence[Tensor] | Tensor, grid: Grid) -> Tensor:
    """Join every channel of every waveform, end to end, with the waveforms at one level."""
    parts = []
    for waveform in [waveforms] if isinstance(waveforms, Tensor) else waveforms:
        check_floating(f"each waveform of {name!r}", waveform)
        if waveform.ndim not in (1, 2) or (
            waveform.ndim == 2 and len(waveform) > limits.MAX_CHANNELS
        ):
            raise ValueError(
                f"each waveform of {name!r} must have shape (time,) or (channel, time), "
                f"found {tuple(waveform.shape)}"
            )
        if not waveform.isfinite().all():
            raise ValueError(f"a waveform of {name!r} holds NaN or infinite samples")
        if waveform.any():
            samples = waveform.detach().to(torch.promote_types(waveform.dtype, torch.float32))
            samples = samples.flatten() / samples.abs().max()
            parts.append(samples / samples.square().mean().sqrt())
    if sum(map(len, parts)) < grid.size:
        raise ValueError(
            f"{name!r} has no speech to train on: it is silent or shorter than a window"
        )
    return torch.cat(parts)
