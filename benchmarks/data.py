"""Load scenes and meetings from disk. `benchmarks.scenes` describes their files."""

import os
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import soundfile
import torch
from torch import Tensor

from torchsep import Turn, read_turns

DATA = Path(os.environ.get("TORCHSEP_DATA") or Path(__file__).resolve().parents[2] / "shared/data")
SAMPLE_RATE = 16000


class Scene(NamedTuple):
    name: str
    mixture: Tensor  # (channel, time)
    images: Tensor  # (source, channel, time)


def read(path: Path) -> Tensor:
    return torch.from_numpy(soundfile.read(path, dtype="float32", always_2d=True)[0].T.copy())


def read_early_images(folder: Path, name: str) -> Tensor:
    return torch.stack([read(path) for path in sorted(folder.glob(f"{name}_early_*"))])


def load_scenes(folder: Path, pattern: str = "*") -> list[Scene]:
    scenes = []
    for path in sorted(folder.glob(f"{pattern}_mix.*")):
        name = path.stem.removesuffix("_mix")
        images = torch.stack([read(image) for image in sorted(folder.glob(f"{name}_sim_*"))])
        scenes.append(Scene(name, read(path), images))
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


@dataclass
class Meeting:
    name: str
    folder: Path

    def __post_init__(self) -> None:
        self.mixture = read(self.folder / f"{self.name}_mix.wav")
        self.turns = read_turns(self.folder / f"{self.name}.json")

    def early_images(self) -> list[Tensor]:
        """Each turn (channel, time) of its talker alone, with 50 ms of the room: the oracle."""
        whole = {
            who: read(self.folder / f"{self.name}_early_{who[1:]}.wav")
            for who in {turn.speaker for turn in self.turns}
        }
        return [whole[turn.speaker][:, _samples(turn)] for turn in self.turns]

    def cut(self, audio: Tensor) -> list[Tensor]:
        return [audio[..., _samples(turn)] for turn in self.turns]

    def sdr(self, waveforms: list[Tensor]) -> float:
        """Mean BSS Eval SDR of the turns, against the early image in the channel that fits best."""
        import fast_bss_eval  # a GPU's machine may lack it

        scores = []
        for early, waveform in zip(self.early_images(), waveforms, strict=True):
            true = early[:, None].double()
            scores.append(
                float(fast_bss_eval.sdr(true, waveform.double().expand_as(true), 128).max())
            )
        return mean(scores)


def _samples(turn: Turn) -> slice:
    return slice(round(turn.start * SAMPLE_RATE), round(turn.end * SAMPLE_RATE))
