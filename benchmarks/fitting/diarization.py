"""Fit diarization on some scenes and score it on others: `benchmarks.fitting.diarization`.

It searches the thresholds of the clusters and the speakers, trains the network that finds their
speech, and searches the thresholds of the turns. --write saves all of that in the package.
Folders hold the `talk`, `interviews` or `varied` set of `benchmarks.scenes`, or `field`'s meetings.
Segments are kept in --keep, which must be emptied after a change to how they are described.
"""

import argparse
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from random import Random
from statistics import mean
from unittest import mock

import torch
from safetensors.torch import save_file
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

from benchmarks.data import DATA
from benchmarks.fitting.examples import LEAST_SHARE, Example, Recording, one_talker, recordings
from benchmarks.machine import markdown
from benchmarks.scores import SLIGHT, TurnScores, n_speakers
from torchsep import Enhancer
from torchsep.diarization import activity, thresholds
from torchsep.diarization.activity import ActivityNetwork
from torchsep.diarization.clusters import spatial_fits
from torchsep.diarization.pipeline import turns_of
from torchsep.diarization.speakers import speakers_of
from torchsep.dsp.times import Span, bursts_of
from torchsep.runtime.networks import weights_of

# How much each kind of recording counts, for who is there and for when they speak.
WHO = {"conversation": 3, "other": 4, "excerpt": 0.5, "movers": 1, "sharers": 0.4, "real": 1}
WHEN = {"conversation": 1.5, "other": 1, "excerpt": 1, "movers": 0.4}
# The worth of 1% of each fault, in % of diarization error.
MISCOUNTED, LEFT_OUT, SHORT_MISSED = 0.15, 0.1, 0.1
N_STEPS, LEAST_GAIN = 8, 0.005  # across a threshold's range; a step must gain this share
SHORT_WEIGHT = 3.0  # of the frames of a short turn, which are few
BATCH, CROP = 8, 256  # blocks and frames


def search(stage: str, cost: Callable[[], float]) -> None:
    """Move each threshold of a stage through its range, for as long as the cost falls."""
    least = cost()
    for field in fields(getattr(thresholds, stage)):
        lowest, highest = field.metadata["range"]
        for step in (highest - lowest) / N_STEPS, (lowest - highest) / N_STEPS:
            start = kept = getattr(thresholds, stage)
            while lowest <= (value := float(f"{getattr(kept, field.name) + step:.3g}")) <= highest:
                setattr(thresholds, stage, tried := replace(kept, **{field.name: value}))
                if (found := cost()) >= (1 - LEAST_GAIN) * least:
                    break
                least, kept = found, tried
            setattr(thresholds, stage, kept)
            if kept != start:
                break
        print(f"{field.name} = {getattr(kept, field.name)} costs {least:.2f}", flush=True)


def grouping_cost(recording: Recording, fits: Tensor) -> float:
    """Add up the segments with the wrong speaker, in %, and the faults of the count."""
    found = one_hot(speakers_of(recording.segments, fits, None) + 1)[:, 1:].float()
    true = recording.speaking(recording.segments.times)
    spoken, shared = true.amax(0) @ found, (true @ found).numpy()
    wrong = 1 - shared[linear_sum_assignment(-shared)].sum() / max(1, float(spoken.sum()))
    count = int((spoken > LEAST_SHARE * found.sum(0)).sum())  # the network silences the others
    is_miscounted = not n_speakers(recording.turns, SLIGHT) <= count <= len(true)
    return 100 * float(
        wrong + MISCOUNTED * is_miscounted + LEFT_OUT * max(0, 1 - count / len(true))
    )


def fit_who(tuning: Sequence[Recording]) -> None:
    def cost(fits: Sequence[Tensor]) -> float:
        costs = defaultdict(list)
        for recording, own in zip(tuning, fits, strict=True):
            costs[recording.kind].append(grouping_cost(recording, own))
        return sum(WHO[kind] * mean(some) for kind, some in costs.items())

    def clustered() -> list[Tensor]:
        return [spatial_fits(recording.segments) for recording in tuning]

    search("SPEAKERS", partial(cost, clustered()))
    search("CLUSTERS", lambda: cost(clustered()))
    search("SPEAKERS", partial(cost, clustered()))


@torch.enable_grad()
def trained(examples: Sequence[tuple[Example, float]], n_steps: int) -> ActivityNetwork:
    """Train on crops of weighted blocks. Those of a batch have equally many rows."""
    chance, _ = Random(0), torch.manual_seed(0)
    by_rows = defaultdict[int, list[tuple[Example, float]]](list)
    for example, weight in examples:
        if (n_frames := example.labels.shape[-1]) >= CROP:
            by_rows[len(example.labels)].append((example, weight * n_frames))
    groups, network = list(by_rows.values()), ActivityNetwork()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, n_steps)

    def cropped(example: Example) -> list[Tensor]:
        first = chance.randrange(example.labels.shape[-1] - CROP + 1)
        return [values[..., first : first + CROP] for values in example[1:]]

    for _ in range(n_steps):
        optimiser.zero_grad()
        for group in chance.choices(groups, [sum(w for _, w in group) for group in groups], k=2):
            batch = chance.choices([block for block, _ in group], [w for _, w in group], k=BATCH)
            features, labels, weights = map(torch.stack, zip(*map(cropped, batch), strict=True))
            loss = binary_cross_entropy_with_logits(network(features), labels, weights)
            (loss * labels.shape[1]).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 2)
        optimiser.step()
        schedule.step()
    return network


def fit_when(tuning: Sequence[Recording], n_steps: int) -> ActivityNetwork:
    blocks = [(each, list(each.examples(SHORT_WEIGHT))) for each in tuning if each.kind in WHEN]
    network = trained([(block, WHEN[each.kind]) for each, own in blocks for block in own], n_steps)
    judged = [(each, [(b.origin, network(b.features)) for b in own]) for each, own in blocks]

    def cost() -> float:
        total = sum((_scores(*pair) for pair in judged if pair[0].kind != "movers"), TurnScores())
        return total.error_rate + SHORT_MISSED * (100 - total.caught_rate)

    search("TURNS", cost)
    return network


def _scores(recording: Recording, blocks: list[tuple[int, Tensor]]) -> TurnScores:
    """Score the speech that is found for the true speakers, block by block."""
    grid, total = recording.grid, TurnScores()
    pause = thresholds.TURNS.longest_pause
    for origin, log_odds in blocks:
        found = []
        for number, row in enumerate(activity.speaking(log_odds, recording.heard.speech[origin])):
            turns = turns_of(bursts_of(row, origin, grid), grid, recording.length, pause)
            found += [turn._replace(speaker=str(number)) for turn in turns]
        first, last = (n / grid.sample_rate for n in Span(origin, origin + grid.hop * len(row))[:2])
        true = [
            t._replace(start=max(t.start, first), end=min(t.end, last)) for t in recording.turns
        ]
        total += TurnScores.of([turn for turn in true if turn.end > turn.start], found)
    return total


def write(network: ActivityNetwork, weights: Path, source: Path) -> None:
    """Save the network, and put each threshold's value in its declaration."""
    save_file(network.state_dict(), weights)
    text = source.read_text()
    for stage in thresholds.CLUSTERS, thresholds.SPEAKERS, thresholds.TURNS:
        for name, value in vars(stage).items():
            text = re.sub(rf"(\b{name}: float = limit\()[^,]+", rf"\g<1>{value}", text)
    source.write_text(text)


def report(scored: Sequence[Recording]) -> None:
    totals = defaultdict[str, TurnScores](TurnScores)
    for recording in scored:
        mixture, turns, rate = recording.make()
        totals[recording.kind] += TurnScores.of(turns, Enhancer(rate).find_turns(mixture))
    print(markdown([{"scored on": kind} | each.row() for kind, each in totals.items()]))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", nargs="+", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--score", nargs="+", type=Path, default=[], metavar="FOLDER")
    parser.add_argument("--movers", type=int, default=60, help="how many to fit on")
    parser.add_argument("--speech", type=Path, default=DATA / "materials/speech", help="for those")
    parser.add_argument("--one-talker", type=Path, default=DATA / "real/walker.flac")
    parser.add_argument("--steps", type=int, default=4000, help="of training")
    parser.add_argument("--keep", type=Path, default=Path("results/tuning"))
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    every = [*recordings(args.tune, range(args.movers), args.speech, args.keep)]
    every += one_talker(args.one_talker, args.keep)
    tuning = [each for each in every if each.heard.segments and len(each.segments.times)]
    fit_who(tuning)
    network = fit_when(tuning, args.steps)
    if args.write:
        write(network, weights_of(ActivityNetwork), Path(thresholds.__file__))
    if args.score:
        others = range(10000, 10000 + args.movers // 2)
        with mock.patch("torchsep.diarization.pipeline.trained", return_value=network):
            report(list(recordings(args.score, others, args.speech, args.keep)))


if __name__ == "__main__":
    main()
