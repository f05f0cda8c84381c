"""The audio shipped with the package: synthesised speech in a simulated room."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.files.audio import read

_ASSETS = Path(__file__).parent / "assets"
_TALKERS = ("high", "low", "middle")


class DemoScene(NamedTuple):
    mixture: Tensor  # (channel, time)
    images: Tensor  # (source, channel, time)
    speakers: list[str]
    sample_rate: int


def demo_scene() -> DemoScene:
    """Six seconds of three synthesised voices at two microphones, with their true images."""
    files = [read(_ASSETS / f"image_{name}.flac") for name in _TALKERS]
    images = torch.stack([audio for audio, _ in files])
    return DemoScene(images.sum(0), images, list(_TALKERS), files[0][1])


def demo_speech() -> dict[str, list[Tensor]]:
    """Other sentences, for `Library.train`, by the demo's voices and by one that is absent."""
    return {name: [read(_ASSETS / f"speech_{name}.flac")[0]] for name in (*_TALKERS, "absent")}
