"""Flawed rigs beside their sound twins: `python -m benchmarks.rigs FOLDER...`.

A folder holds scenes in SiSEC's naming, and `rigs.tsv`: each rig, its twin, and the channels to
score. It exits with status 1 if a rig is more than 1.5 dB below its twin.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path

from benchmarks.scenes import SAMPLE_RATE, Scene, load_scenes
from benchmarks.tables import Row, markdown
from torchsep import Separator
from torchsep.metrics import image_sdr

LARGEST_LOSS = 1.5


def score(scene: Scene, channels: list[int], repair: bool) -> tuple[float, str]:
    """Mean image SDR with the channels weighted alike, and what was repaired."""
    result = Separator(len(scene.images), SAMPLE_RATE, repair=repair).separate(scene.mixture)
    weights = scene.images[:, channels].square().mean((0, 2), keepdim=True).rsqrt()
    sdr = image_sdr(scene.images[:, channels] * weights, result.images[:, channels] * weights)
    return sdr.mean().item(), str(result.rig)


def rows(folder: Path, unrepaired: bool) -> Iterator[Row]:
    scenes = {scene.name: scene for scene in load_scenes(folder)}
    with (folder / "rigs.tsv").open() as file:
        table = list(csv.DictReader(file, delimiter="\t"))
    channels = {row["rig"]: list(map(int, row["channels"].split(","))) for row in table}
    found = {name: score(scenes[name], picked, True) for name, picked in channels.items()}
    for name, twin in ((row["rig"], row["compare_with"]) for row in table):
        row: Row = {"rig": name, "SDR": found[name][0], "twin": twin, "twin's SDR": found[twin][0]}
        if unrepaired:
            row["unrepaired"] = score(scenes[name], channels[name], False)[0]
        yield row | {"found": found[name][1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--unrepaired", action="store_true", help="score repair=False too")
    args, missed = parser.parse_args(), []
    for folder in args.folders:
        table = list(rows(folder, args.unrepaired))
        print(markdown(table), flush=True)
        missed += [row["rig"] for row in table if row["SDR"] < row["twin's SDR"] - LARGEST_LOSS]
    if missed:
        raise SystemExit(f"Missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
