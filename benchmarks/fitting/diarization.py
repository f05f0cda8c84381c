"""Fit diarization on some seeds and score it on others: `benchmarks.fitting.diarization`.

Folders hold the `talk` set of `benchmarks.scenes`, or the meetings of its `field` set.
It fits the two regressions of `diarization/tuned.json`,
then searches the thresholds there, and with --write replaces that file. Clustered blocks are kept
in --keep, which must be emptied after a change to the clustering.
"""

import argparse
import json
from collections import defaultdict
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from benchmarks.data import DATA
from benchmarks.fitting.examples import Labelled, Recording, Taught, fitted, one_talker, recordings
from benchmarks.machine import markdown
from benchmarks.scores import TurnScores
from torchsep.diarization import speakers, vad
from torchsep.diarization.clusters import Cluster, ClusteredBlock
from torchsep.diarization.pipeline import Diarization
from torchsep.diarization.vad import Evidence
from torchsep.diarization.voices import Beams

FRAME_RIDGE, PAIR_RIDGE = 3e-5, 3e-4
# Read turns hold the readers' pauses, and a real recording has none, so those count speakers only.
FRAME_WEIGHTS = {"conversation": 1.0, "excerpt": 1.0, "babble": 0.3, "movers": 0.3}
THRESHOLDS_ONLY = "real", "sharers"  # whose clusters have no one owner that is known
CHOICES: list[tuple[ModuleType, str, dict[str, list[float]]]] = [
    # A lower slope leaves no margin for a real voice, which varies more than a read one.
    (speakers, "PEOPLE", {"same_person": [-0.5, -0.25, 0.0], "slope": [1.5, 2.0]}),
    (speakers, "PEOPLE", {"alone": [2.0, 1.5]}),
    (speakers, "PEOPLE", {"wide": [1.0, 0.5, 1.5]}),
    (speakers, "PEOPLE", {"least_speech": [1.0, 0.5]}),
    (speakers, "SPLITTING", {"least_contrast": [3.5, 3.0]}),
    (speakers, "SPLITTING", {"least_frames": [100, 75]}),
    (vad, "VAD", {"sure": [0.65, 0.75, 0.85]}),
    (vad, "VAD", {"audible": [0.3, 0.45, 0.6]}),
    (vad, "VAD", {"shortest_speech": [0.05, 0.15]}),
    (vad, "VAD", {"longest_pause": [1.0, 1.2]}),  # less of these two costs a recogniser words
    (vad, "VAD", {"padding": [0.2, 0.25]}),
]
# The worth of 1% of each fault, in % of the conversations' diarization error.
ERRORS = {"conversation": 1.0, "excerpt": 0.1, "babble": 0.1, "movers": 0.1, "sharers": 0.05}
MISCOUNTS = {"conversation": 0.1, "movers": 0.05, "read": 0.05, "real": 0.2}
SHORT_MISSED = 0.3


class Trial(Diarization):
    """Keeps each block's evidence, so that other thresholds are quick to try."""

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        blocks, self.true = recording.clustered()
        self.kind = recording.kind
        self.kept: list[tuple[ClusteredBlock, list[list[Cluster]], Evidence]] = []
        for block in blocks:
            self.add(block)
        self.finish()
        last = blocks[-1]
        self.timing = last.grid.sample_rate, last.origin + last.grid.hop * last.spectrum.shape[-1]

    def find_speech(
        self, block: ClusteredBlock, groups: list[list[Cluster]], evidence: Evidence
    ) -> Tensor:
        nothing = Beams(torch.zeros(1, 1), block.grid, 1)
        light = replace(block, beams=nothing, spectrum=torch.zeros(0), clusters=None)
        self.kept.append((light, groups, evidence))
        return super().find_speech(block, groups, evidence)

    def scores(self) -> TurnScores:
        for cluster in self.clusters.all:
            cluster.speech = []
        for kept in self.kept:
            super().find_speech(*kept)
        return TurnScores.of(self.true, self.turns(*self.timing, None, []))


def fit_regressions(tuning: list[Recording]) -> None:
    """Fit who speaks first, since voices are sampled from the speech that is found."""
    frames, pairs = [], []
    for recording in tuning:
        if weight := FRAME_WEIGHTS.get(recording.kind):
            taught = Taught(*recording.clustered())
            frames += [each._replace(weights=weight * each.weights) for each in taught.frames]
    vad.SPEAKS = fitted(frames, FRAME_RIDGE)
    for recording in tuning:
        if recording.kind not in THRESHOLDS_ONLY:
            pairs += Labelled(*recording.clustered()).pairs()
    speakers.SAME_PERSON = fitted(pairs, PAIR_RIDGE)


def by_kind(trials: list[Trial]) -> dict[str, TurnScores]:
    totals = defaultdict[str, TurnScores](TurnScores)
    for trial in trials:
        totals[trial.kind] += trial.scores()
    return totals


def cost(trials: list[Trial]) -> float:
    totals = by_kind(trials)
    errors = sum(ERRORS.get(kind, 0) * each.error_rate for kind, each in totals.items())
    miscounts = sum(MISCOUNTS.get(kind, 0.02) * each.miscount_rate for kind, each in totals.items())
    return errors + miscounts + SHORT_MISSED * (100 - totals["conversation"].caught_rate)


def search_thresholds(trials: list[Trial]) -> None:
    """Set each group of thresholds in turn to the best of its choices."""
    for module, rule, choices in CHOICES:
        costs = {}
        for values in product(*choices.values()):
            tried = dict(zip(choices, values, strict=True))
            setattr(module, rule, limits := replace(getattr(module, rule), **tried))
            costs[limits] = cost(trials)
            print(tried, f"costs {costs[limits]:.1f}")
        setattr(module, rule, min(costs, key=costs.__getitem__))


def report(title: str, trials: list[Trial]) -> None:
    print(markdown([{title: kind} | each.row() for kind, each in by_kind(trials).items()]))


def write() -> None:
    rules: dict[str, Any] = {"VAD": vad.VAD, "PEOPLE": speakers.PEOPLE}
    rules |= {"SPLITTING": speakers.SPLITTING}
    rules |= {"SAME_PERSON": speakers.SAME_PERSON, "SPEAKS": vad.SPEAKS}
    values = {name: asdict(rule) for name, rule in rules.items()}
    vad.FILE.write_text(json.dumps(values, indent=1) + "\n")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, text in (("tune", "fitted on"), ("score", "only scored")):
        folders: dict[str, Any] = {"nargs": "+", "type": Path, "default": [], "metavar": "FOLDER"}
        parser.add_argument(f"--{name}", **folders, required=True, help=f"conversations, {text}")
        parser.add_argument(f"--{name}-read", **folders, help=f"read meetings, {text}")
    parser.add_argument("--movers", type=int, default=160, help="how many to fit on")
    parser.add_argument("--speech", type=Path, default=DATA / "materials/speech", help="for those")
    parser.add_argument("--one-talker", type=Path, default=DATA / "real/walker.flac")
    parser.add_argument("--keep", type=Path, default=Path("results/tuning"))
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    rest, others = (args.speech, args.keep), range(10000, 10000 + args.movers // 4)
    tuning = list(recordings(args.tune, args.tune_read, range(args.movers), *rest))
    tuning += one_talker(args.one_talker, args.keep)
    fit_regressions(tuning)
    search_thresholds(trials := list(map(Trial, tuning)))
    report("tuned on", trials)
    report("scored on", list(map(Trial, recordings(args.score, args.score_read, others, *rest))))
    if args.write:
        write()


if __name__ == "__main__":
    main()
