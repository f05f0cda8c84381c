"""Load scenes stored in SiSEC's naming: NAME_mix and its true images NAME_sim_1, NAME_sim_2, ..."""

from dataclasses import dataclass
from pathlib import Path

import soundfile
import torch
from torch import Tensor

from torchsep import Separation
from torchsep.dsp.linalg import best_assignment

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SAMPLE_RATE = 16000


@dataclass(frozen=True)
class Scene:
    name: str
    mixture: Tensor  # (channel, time)
    images: Tensor  # (source, channel, time)
    talkers: list[str]


def read(path: Path) -> Tensor:
    return torch.from_numpy(soundfile.read(path, dtype="float32", always_2d=True)[0].T.copy())


def read_early_images(folder: Path, name: str) -> Tensor:
    return torch.stack([read(path) for path in sorted(folder.glob(f"{name}_early_*"))])


def load_scenes(folder: Path, pattern: str = "*") -> list[Scene]:
    talkers = {}
    if (folder / "talkers.tsv").exists():
        rows = (line.split("\t") for line in (folder / "talkers.tsv").read_text().splitlines())
        talkers = {name: names.split() for name, names in rows}
    scenes = []
    for path in sorted(folder.glob(f"{pattern}_mix.*")):
        name = path.stem.removesuffix("_mix")
        images = torch.stack([read(image) for image in sorted(folder.glob(f"{name}_sim_*"))])
        scenes.append(Scene(name, read(path), images, talkers.get(name, [])))
    if not scenes:
        raise SystemExit(f"no scene matches {folder / pattern}_mix.*; pass the folder with --data")
    return scenes


def training_speech(data: Path) -> dict[str, list[Tensor]]:
    folders = sorted(path for path in (data / "speakers").iterdir() if path.is_dir())
    return {one.name: [read(path) for path in sorted(one.glob("*.flac"))] for one in folders}


def dry_sources(data: Path, scene: Scene) -> dict[str, list[Tensor]]:
    """The dry sources of a SiSEC recording, in the order of its images."""
    prefix = scene.name.partition("_liverec")[0]
    return {path.stem: [read(path)] for path in sorted((data / "sisec").glob(f"{prefix}_src_*"))}


def names_given(scene: Scene, result: Separation) -> list[str | None]:
    """The name on the image closest to each true talker."""
    order = best_assignment(-torch.cdist(scene.images.flatten(1), result.images.flatten(1)))
    return [(result.speakers or [])[index] for index in order]


def named_correctly(scene: Scene, result: Separation) -> list[bool]:
    return [
        given == true for given, true in zip(names_given(scene, result), scene.talkers, strict=True)
    ]
