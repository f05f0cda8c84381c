"""Separation in noise and echo, over many rooms: `python -m benchmarks.wide FOLDER`.

The folder is one half of the output of benchmarks.wide_scenes. Figures are mean image SDR in dB. It
exits with status 1 if a target is missed.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import torch

from benchmarks.scenes import SAMPLE_RATE, Scene, load_scenes, read_early_images
from benchmarks.studies import run_parts
from benchmarks.tables import Row
from benchmarks.workload import timed
from torchsep import Separator
from torchsep.metrics import image_sdr

# Each kind's clips, its option, and the target of `balanced`.
KINDS = {
    "two talkers in hiss or babble at 5 dB": ("[hb]*x2_*", "noise", 8.0),
    "two talkers and a fan at 5 dB": ("fan*x2_*", "noise", None),
    "one talker in babble at 0 dB": ("crowd*", "noise", 6.0),
    "three talkers, against the early images": ("quiet*x3_*", "dereverberate", 8.0),
}
MOST_LOST, MOST_TIME = 0.5, 2.0  # by an option: dB on any clip, and the time with it over without


def _worst_tenth(scores: list[float]) -> float:
    return mean(sorted(scores)[: max(1, len(scores) // 10)])


class Study:
    def __init__(self, folder: Path, preset: str) -> None:
        self.folder, self.preset, self.missed = folder, preset, list[str]()

    def _run(self, scene: Scene, option: str, is_set: bool) -> tuple[float, float]:
        """Give the SDR and the seconds."""
        true = scene.images if option == "noise" else read_early_images(self.folder, scene.name)
        options: dict[str, Any] = {option: is_set}
        separator = Separator(len(true), SAMPLE_RATE, preset=self.preset, **options)
        images, seconds = timed(separator, scene.mixture)
        return image_sdr(true, images).mean().item(), seconds

    def options(self) -> Iterator[Row]:
        for name, (pattern, option, target) in KINDS.items():
            scenes = load_scenes(self.folder, pattern)
            flags = (True, False) if len(scenes[0].images) > 1 else (True,)
            runs = torch.tensor([[self._run(one, option, on) for on in flags] for one in scenes])
            (scores, *plain), seconds = runs[..., 0].T.tolist(), runs[..., 1].sum(0)
            row: Row = {"clips": f"{name} ({len(scenes)})", "mean": mean(scores)}
            row |= {"worst tenth": _worst_tenth(scores), "target": target}
            self.missed += [name] * (mean(scores) < (target or 0))
            if plain:
                gains = [on - off for on, off in zip(scores, plain[0], strict=True)]
                least, n_lost = min(gains), sum(gain < -MOST_LOST for gain in gains)
                ratio = float(seconds[0] / seconds[1])
                row |= {"without the option": mean(plain[0]), "its least gain": least}
                row |= {"clips that lose 0.5 dB": n_lost, "time with it, over without": ratio}
                self.missed += [f"a loss by `{option}` on {name}"] * (n_lost > 0)
                self.missed += [f"the time of `{option}` on {name}"] * (ratio > MOST_TIME)
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--preset", default="balanced")
    args = parser.parse_args()
    run_parts(Study(args.folder, args.preset), ["options"])


if __name__ == "__main__":
    main()
