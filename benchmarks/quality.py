"""Separation quality of the presets beside their peers: `python -m benchmarks.quality`.

All figures are mean image SDR in dB. It exits with status 1 if a target is missed.
"""

import argparse
import csv
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

from torch import Tensor
from torchaudio.functional import resample

from benchmarks import peers
from benchmarks.scenes import (
    DATA,
    SAMPLE_RATE,
    Scene,
    dry_sources,
    load_scenes,
    named_correctly,
    names_given,
    training_speech,
)
from benchmarks.tables import Row, markdown
from torchsep import Library, Separator
from torchsep.metrics import image_sdr
from torchsep.runtime.devices import time_in_turns

TARGETS = {"fast": (7.5, 8.0), "balanced": (8.8, 9.5), "best": (9.8, 10.5)}  # sisec, rooms
ABLATIONS: dict[str, dict[str, Any]] = {
    "balanced, whole": {},
    "no second pass over the low band": {"n_passes": 1},
    "the paper's binary initialisation, no clustering": {"n_passes": 0},
    "the paper's 128 ms window, not 256 ms": {"window": 0.128},
    "one stage, not three": {"stages": (1.0,)},
    "no averaging of stages": {"n_averaged": 1},
    "no free iterations": {"n_free_iterations": 0},
}


def sdr(reference: Tensor, images: Tensor) -> float:
    return image_sdr(reference, images).mean().item()


def score(scene: Scene, **options: Any) -> float:
    return sdr(scene.images, Separator(len(scene.images), SAMPLE_RATE, **options)(scene.mixture))


class Study:
    """Each public method is one part of the benchmark, and yields the rows of one table."""

    def __init__(self, data: Path, simulated: Path | None, peer_iterations: int) -> None:
        self.data, self.peer_iterations = data, peer_iterations
        self.sets = {name: load_scenes(data / name) for name in ("sisec", "rooms")}
        # The parts that repeat every scene many times leave out the three slow arrays.
        self.stereo = {
            f"{name}, stereo": [scene for scene in scenes if len(scene.mixture) == 2]
            for name, scenes in self.sets.items()
        }
        self.tuning = load_scenes(simulated) if simulated else []
        self.missed: list[str] = []
        self._scores: dict[tuple[str, str], float] = {}

    def _score(self, scene: Scene, **options: Any) -> float:
        key = scene.name, repr(sorted(({"preset": "balanced", "seed": 0} | options).items()))
        if key not in self._scores:
            self._scores[key] = score(scene, **options)
        return self._scores[key]

    def _require(self, what: str, found: float, least: float) -> None:
        if not found >= least:
            self.missed.append(f"{what}: {found:.2f}, below {least:.2f}")

    def _peers(self, scene: Scene) -> Row:
        row: Row = {}
        for name, separate in peers.SEPARATORS.items():
            options = {"n_iter": self.peer_iterations} if name == "fastmnmf2" else {}
            try:
                row[name] = sdr(scene.images, separate(scene.mixture, len(scene.images), **options))
            except ImportError:
                row[name] = "skipped"
        return row

    def presets(self) -> Iterator[Row]:
        with (self.data / "baselines.tsv").open() as file:
            recorded = {row["scene"]: row for row in csv.DictReader(file, delimiter="\t")}
        for index, (name, scenes) in enumerate(self.sets.items()):
            rows = []
            for scene in scenes:
                row = {preset: self._score(scene, preset=preset) for preset in TARGETS}
                peer = max(float(recorded[scene.name][one]) for one in peers.SEPARATORS)
                self._require(f"balanced on {scene.name}", row["balanced"], peer)
                rows.append(row | self._peers(scene) | {"better peer, recorded": peer})
                yield {"scene": scene.name} | rows[-1]
            means = {
                key: mean(row[key] for row in rows) for key in rows[0] if rows[0][key] != "skipped"
            }
            for preset, targets in TARGETS.items():
                self._require(f"{preset} on {name}", means[preset], targets[index])
            yield {"scene": f"**{name}, mean**"} | means

    def determined(self) -> Iterator[Row]:
        """Beside AuxIVA, on each scene cut to as many talkers as microphones."""
        scores: dict[int, list[tuple[float, ...]]] = {}
        for scene in (scene for scenes in self.sets.values() for scene in scenes):
            count = min(scene.images.shape[:2])
            images = scene.images[:count, :count]
            work: dict[str, Callable[[], Tensor]] = {
                "fast": partial(Separator(count, SAMPLE_RATE, preset="fast"), images.sum(0)),
                "AuxIVA": partial(peers.auxiva, images.sum(0)),
            }
            ours, theirs = time_in_turns(work, images.device, 2).values()
            found = (sdr(images, separate()) for separate in work.values())
            scores.setdefault(count, []).append((*found, theirs.median / ours.median))
        for count, each in scores.items():
            means = map(mean, zip(*each, strict=True))
            row: Row = {"talkers and microphones": count, "scenes": len(each)}
            yield row | dict(zip(("fast", "AuxIVA", "its time over ours"), means, strict=True))

    def seeds(self) -> Iterator[Row]:
        for preset in TARGETS:
            row: Row = {"five seeds": preset}
            for name, scenes in self.stereo.items():
                means = [
                    mean(self._score(one, preset=preset, seed=seed) for one in scenes)
                    for seed in range(5)
                ]
                row[name] = f"{min(means):.2f} to {max(means):.2f}"
            yield row

    def ablation(self) -> Iterator[Row]:
        for name, options in ABLATIONS.items():
            yield {"ablation": name} | {
                key: mean(self._score(one, **options) for one in scenes)
                for key, scenes in self.stereo.items()
            }

    def library(self) -> Iterator[Row]:
        informed = []
        for scene in self.sets["sisec"]:
            library = Library.train(dry_sources(self.data, scene), SAMPLE_RATE)
            informed.append(score(scene, preset="best", library=library, speakers=library.names))
        self._require("best, informed", mean(informed), 10.5)
        yield {"measure": "`best`, informed, on `sisec` (dB)", "value": mean(informed)}

        six, rooms = Library.train(training_speech(self.data), SAMPLE_RATE), self.sets["rooms"]
        correct, scores, unknown = [], [], []
        for index, scene in enumerate(rooms):
            count = len(scene.images)
            result = Separator(count, SAMPLE_RATE, library=six).separate(scene.mixture)
            correct += named_correctly(scene, result)
            scores.append(sdr(scene.images, result.images))
            rows = [
                row for row, name in enumerate(six.names) if name != scene.talkers[index % count]
            ]
            five = Library(
                [six.names[row] for row in rows],
                six.bases[rows],
                six.voiceprints[rows],
                SAMPLE_RATE,
                six.window,
            )
            result = Separator(count, SAMPLE_RATE, library=five).separate(scene.mixture)
            unknown.append(names_given(scene, result)[index % count] is None)
        gain = mean(scores) - mean(map(self._score, rooms))
        self._require("share of talkers named", mean(correct), 0.95)
        self._require("gain from a library", gain, 0)
        yield {"measure": "talkers in `rooms` named correctly", "value": _share(correct)}
        yield {"measure": "left-out talkers reported as unknown", "value": _share(unknown)}
        yield {"measure": "gain over blind from the library, on `rooms` (dB)", "value": gain}

    def abilities(self) -> Iterator[Row]:
        scenes = self.sets["sisec"] + self.sets["rooms"]
        counted = list(map(_is_counted, scenes))
        self._require("scenes counted", sum(counted), 16)
        yield {"measure": "scenes counted correctly", "value": _share(counted)}
        changes = []
        for scene in self.sets["sisec"]:
            images = resample(scene.images, SAMPLE_RATE, 48000, lowpass_filter_width=64)
            changes.append(sdr(images, Separator(3, 48000)(images.sum(0))) - self._score(scene))
        self._require("48 kHz against 16 kHz", -max(map(abs, changes)), -0.5)
        yield {
            "measure": "largest change at 48 kHz, on `sisec` (dB)",
            "value": max(changes, key=abs),
        }

    def simulated(self) -> Iterator[Row]:
        stereo = [scene for scene in self.tuning if len(scene.mixture) == 2]
        columns: dict[str, dict[str, Any]] = {preset: {"preset": preset} for preset in TARGETS}
        columns["balanced, one pass"] = {"n_passes": 1}
        for kind in [*dict.fromkeys(scene.name.partition("_")[0] for scene in stereo), ""]:
            scenes = [scene for scene in stereo if scene.name.startswith(kind)]
            yield {"simulated": kind or "**all**", "scenes": len(scenes)} | {
                name: mean(self._score(scene, **options) for scene in scenes)
                for name, options in columns.items()
            }

    def microphones(self) -> Iterator[Row]:
        """The same scenes with fewer microphones, always scored on the same two."""
        for name, scenes in (self.sets | {"simulated": self.tuning}).items():
            if arrays := [scene for scene in scenes if len(scene.mixture) > 4]:
                yield {"set": name, "scenes": len(arrays)} | {
                    label: mean(_with_microphones(scene, count) for scene in arrays)
                    for label, count in (("2 microphones", 2), ("4", 4), ("all 6 or 8", None))
                }


def _with_microphones(scene: Scene, count: int | None) -> float:
    total = len(scene.mixture)
    order = list(dict.fromkeys([0, total // 2, total // 4, 3 * total // 4, *range(total)]))
    images = Separator(len(scene.images), SAMPLE_RATE)(scene.mixture[order[:count]])
    return sdr(scene.images[:, order[:2]], images[:, :2])


def _is_counted(scene: Scene) -> bool:
    return len(Separator(None, SAMPLE_RATE, preset="fast")(scene.mixture)) == len(scene.images)


def _share(outcomes: list[bool]) -> str:
    return f"{sum(outcomes)} of {len(outcomes)}"


def main() -> None:
    parts = ["presets", "library", "abilities", "ablation", "seeds", "simulated", "microphones"]
    parts.append("determined")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts[:3])
    parser.add_argument("--simulated", type=Path, help="the output of benchmarks.simulate")
    parser.add_argument(
        "--peer-iterations", type=int, default=30, help="of FastMNMF2 (default: its own, 30)"
    )
    args = parser.parse_args()
    if "simulated" in args.parts and args.simulated is None:
        parser.error("the part `simulated` needs --simulated")
    study = Study(args.data, args.simulated, args.peer_iterations)
    for part in args.parts:
        print(markdown(list(getattr(study, part)())), flush=True)
    if study.missed:
        raise SystemExit("\n".join(["Missed:", *study.missed]))


if __name__ == "__main__":
    main()
