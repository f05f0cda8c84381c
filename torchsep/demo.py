"""The audio shipped with the package: synthesised speech in a simulated room."""

from pathlib import Path
from typing import NamedTuple

import soundfile
import torch
from torch import Tensor

_ASSETS = Path(__file__).parent / "assets"
_SAMPLE_RATE = 16000
_TALKERS = ("high", "low", "middle")


class DemoScene(NamedTuple):
    mixture: Tensor  # (channel, time)
    images: Tensor  # (source, channel, time)
    speakers: list[str]
    sample_rate: int


def _read(name: str) -> Tensor:
    samples, _ = soundfile.read(_ASSETS / f"{name}.flac", dtype="float32", always_2d=True)
    return torch.from_numpy(samples.T.copy())


def demo_scene() -> DemoScene:
    """Six seconds of three synthesised voices at two microphones, with their true images."""
    images = torch.stack([_read(f"image_{name}") for name in _TALKERS])
    return DemoScene(images.sum(0), images, list(_TALKERS), _SAMPLE_RATE)


def demo_speech() -> dict[str, list[Tensor]]:
    """Other sentences, for `Library.train`, by the demo's voices and by one that is absent."""
    return {name: [_read(f"speech_{name}")] for name in (*_TALKERS, "absent")}
