"""Noise, echo, movement and music beside FastMNMF2: `python -m benchmarks.field FOLDER...`.

A folder holds clips/, moving/ and music/, with scenes in SiSEC's naming and NAME_early_K beside
them. Figures are mean image SDR in dB. It exits with status 1 if the first folder misses a target.
"""

import argparse
import time
from pathlib import Path
from statistics import mean
from typing import Any

import torch

from benchmarks import peers
from benchmarks.scenes import SAMPLE_RATE, load_scenes, read_early_images
from benchmarks.tables import Row, markdown
from torchsep import Separator
from torchsep.metrics import image_sdr

# Each kind's scenes, its options, and its target.
KINDS: dict[str, tuple[str, dict[str, Any], float]] = {
    "two talkers in hiss or babble": ("clips/*-[hb]*", {"noise": True}, 10.0),
    "one talker in babble": ("clips/*-alone_*", {"noise": True}, 7.0),
    "three talkers, against the early images": ("clips/????_?x3", {"dereverberate": True}, 11.0),
    "one of two talkers walks": ("moving/*", {"moving": True}, 8.5),
    "three instruments": ("music/*", {}, 8.0),
}


def measure(folder: Path, scenes: str, options: dict[str, Any], with_peer: bool) -> Row:
    part, pattern = scenes.split("/")
    scores: dict[str, list[float]] = {}
    seconds = {"balanced": 0.0, "without the option": 0.0}
    for scene in load_scenes(folder / part, pattern):
        true, count = scene.images, len(scene.images)
        if options.get("dereverberate"):
            true = read_early_images(folder / part, scene.name)
        for name, chosen in (("balanced", options), ("without the option", {})):
            if chosen or name == "balanced" or (options and count > 1):
                began = time.perf_counter()
                images = Separator(count, SAMPLE_RATE, **chosen)(scene.mixture)
                seconds[name] += time.perf_counter() - began
                scores.setdefault(name, []).append(image_sdr(true, images).mean().item())
        if with_peer:
            # In noise it gets one more source, and the images that fit best are scored.
            images = peers.fastmnmf2(scene.mixture, count + bool(options.get("noise")))
            choices = torch.combinations(torch.arange(len(images)), count)
            best = max(image_sdr(true, images[one]).mean().item() for one in choices)
            scores.setdefault("FastMNMF2", []).append(best)
    row: Row = {name: mean(values) for name, values in scores.items()}
    if seconds["without the option"]:
        row["time with it, over without"] = seconds["balanced"] / seconds["without the option"]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--no-peer", action="store_true")
    args, missed = parser.parse_args(), []
    for folder in args.folders:
        rows: list[Row] = [
            {folder.name: name}
            | measure(folder, scenes, options, not args.no_peer)
            | {"target": target}
            for name, (scenes, options, target) in KINDS.items()
        ]
        print(markdown(rows), flush=True)
        if folder == args.folders[0]:
            missed = [row[folder.name] for row in rows if row["balanced"] < row["target"]]
    if missed:
        raise SystemExit(f"Missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
