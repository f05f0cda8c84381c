"""The recordings that diarization is fitted on, and the examples that their true turns give."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from benchmarks.data import SAMPLE_RATE, Meeting, read
from benchmarks.scenes.movers import movers, sharers
from benchmarks.scores import SHORT
from torchsep import Enhancer, Turn
from torchsep.diarization import speakers, vad
from torchsep.diarization.clusters import Cluster, ClusteredBlock
from torchsep.diarization.pipeline import Diarization, clustered_blocks
from torchsep.diarization.vad import Evidence, Features, Regression
from torchsep.dsp.resampling import resampled
from torchsep.io.audio import Audio

OWN_MICROPHONES = "lapels", "podcast"  # their turns are found on the tracks
Made = tuple[Tensor, list[Turn], int]  # a recording, its turns and its rate


@dataclass(frozen=True)
class Recording:
    name: str
    kind: str
    make: Callable[[], Made]
    keep: Path

    def clustered(self) -> tuple[list[ClusteredBlock], list[Turn]]:
        if not (path := self.keep / f"{self.kind}-{self.name}.pt").exists():
            mixture, turns, rate = self.make()
            blocks = list(clustered_blocks(Audio.of(mixture), Enhancer(rate).configuration, []))
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.save((blocks, turns), path)
        blocks, turns = torch.load(path, weights_only=False)
        return blocks, turns


def recordings(
    conversations: Sequence[Path], meetings: Sequence[Path], seeds: range, speech: Path, keep: Path
) -> Iterator[Recording]:
    """Yield the scenes, two variations of each conversation, and some `movers` and `sharers`."""
    for kind, folders in (("conversation", conversations), ("read", meetings)):
        for path in sorted(path for folder in folders for path in folder.glob("*.json")):
            if not path.stem.startswith(OWN_MICROPHONES):
                name = "-".join(path.with_suffix("").parts[-3:])
                yield Recording(name, kind, partial(_whole, path), keep)
                if kind == "conversation":
                    yield Recording(name, "excerpt", partial(_excerpt, path, Random(name)), keep)
                    yield Recording(name, "babble", partial(_in_babble, path, Random(name)), keep)
    for seed in seeds:
        yield Recording(str(seed), "movers", partial(_simulated, movers, speech, seed), keep)
    for seed in seeds[: len(seeds) // 2]:
        yield Recording(str(seed), "sharers", partial(_simulated, sharers, speech, seed), keep)


def one_talker(path: Path, keep: Path) -> Iterator[Recording]:
    """Yield a real recording of one person: all its channels, and each pair."""
    mixture = read(path)
    turns = [Turn("", 0, mixture.shape[-1] / SAMPLE_RATE)]  # only the count is known
    for rows in (every := range(len(mixture)), *combinations(every, 2)):
        name = "-".join(map(str, [path.stem, *rows]))
        yield Recording(name, "real", partial(_picked, mixture, rows, turns), keep)


def _picked(mixture: Tensor, rows: Sequence[int], turns: list[Turn]) -> Made:
    return mixture[list(rows)], turns, SAMPLE_RATE


def _whole(path: Path) -> Made:
    meeting = Meeting(path.stem, path.parent)
    return meeting.mixture, meeting.turns, SAMPLE_RATE


def _excerpt(path: Path, chance: Random) -> Made:
    """Cut out up to a minute of a few channels, perhaps at 8 kHz."""
    mixture, turns, _ = _whole(path)
    seconds = chance.choice([20, 40, 60])
    first = chance.randrange(mixture.shape[-1] // SAMPLE_RATE - seconds)
    channels = sorted(chance.sample(range(min(8, len(mixture))), min(len(mixture), 3)))
    cut = mixture[channels, first * SAMPLE_RATE : (first + seconds) * SAMPLE_RATE]
    inside = [Turn(who, max(0, a - first), min(seconds, b - first)) for who, a, b in turns]
    rate = chance.choice([8000, SAMPLE_RATE])
    return resampled(cut, SAMPLE_RATE, rate), [t for t in inside if t.end > t.start], rate


def _in_babble(path: Path, chance: Random) -> Made:
    """Take 100 s of six channels. The babble is the same talk, backwards and from all around."""
    mixture, turns, _ = _whole(path)
    whole, length = mixture[:6], 100 * SAMPLE_RATE
    shifts = [(chance.randrange(len(whole)), chance.randrange(whole.shape[1])) for _ in range(12)]
    babble = torch.stack([whole.roll(shift, (0, 1))[:, :length] for shift in shifts]).sum(0).flip(1)
    noisy = whole[:, :length] + babble * whole.std() / babble.std() * chance.uniform(0.3, 0.6)
    return noisy, [Turn(who, a, min(100, b)) for who, a, b in turns if a < 100], SAMPLE_RATE


def _simulated(
    make: Callable[[Path, int], tuple[Tensor, list[Turn]]], speech: Path, seed: int
) -> Made:
    return *make(speech, seed), SAMPLE_RATE


SHORT_WEIGHT = 3.0  # of the frames of a short turn, which are few
BRIEF = 60  # frames; a cluster with so few counts by half, since it seldom decides a count
FRAME_STEP = 5  # neighbouring frames say the same
# A cluster is a speaker's if their turns hold this share of its activity, at this many times the
# rate of the other frames. Babble has no such contrast.
LEAST_SHARE, LEAST_CONTRAST = 0.5, 5.0


class Examples(NamedTuple):
    features: Features  # each (example,)
    labels: Tensor
    weights: Tensor


class Labelled(Diarization):
    """Diarizes as usual, but knows whose each cluster is."""

    def __init__(self, blocks: list[ClusteredBlock], turns: list[Turn]) -> None:
        super().__init__()
        self.true = turns
        self.names = sorted({turn.speaker for turn in turns})
        self.heard = defaultdict[Cluster, Tensor](lambda: torch.zeros(2, 2, len(self.names)))
        for block in blocks:
            self.add(block)
        self.finish()

    def link(self, block: ClusteredBlock) -> list[Cluster]:
        clusters = super().link(block)
        if block.clusters:
            sides = torch.stack([speaking := self._speaking(block), 1 - speaking])
            for cluster, activity in zip(clusters, block.clusters.activity, strict=True):
                self.heard[cluster] += torch.stack([sides @ activity**3, sides.sum(-1)])
        return clusters

    def owner(self, cluster: Cluster) -> int:
        """Find whose cluster it is. One more than the last speaker's number stands for noise."""
        (inside, outside), (n_inside, n_outside) = self.heard[cluster]
        contrasts = inside * (n_outside + 1) / (outside * n_inside + 1e-9)
        contrasts *= inside > LEAST_SHARE * (inside + outside)
        return int(pad(contrasts, (0, 1), value=LEAST_CONTRAST).argmax())

    def true_odds(self) -> Tensor:
        owners = torch.tensor([self.owner(cluster) for cluster in self.clusters.all])
        return torch.where((owners[:, None] == owners) & (owners < len(self.names)), 99.0, -99.0)

    def pairs(self) -> list[Examples]:
        if len(self.clusters.all) < 2:
            return []
        is_owned = (odds := self.true_odds()).diagonal() > 0
        is_pair = is_owned.outer(is_owned).triu(1)
        picked = {
            name: each[is_pair] for name, each in speakers.pair_features(self.clusters).items()
        }
        labels = (odds > 0)[is_pair].float()
        lesser = picked["frames of the lesser"].exp()
        return [Examples(picked, labels, lesser / (lesser + BRIEF) / max(1, len(labels)) ** 0.5)]

    def _speaking(self, block: ClusteredBlock, longest: float = math.inf) -> Tensor:
        samples = block.origin + block.grid.hop * torch.arange(block.spectrum.shape[-1])
        seconds, rows = samples / block.grid.sample_rate, torch.zeros(len(self.names), len(samples))
        for who, start, end in self.true:
            if end - start < longest:
                rows[self.names.index(who), (seconds >= start) & (seconds < end)] = 1
        return rows


class Taught(Labelled):
    """Groups the clusters as the true turns say, and collects each person's frames."""

    def __init__(self, blocks: list[ClusteredBlock], turns: list[Turn]) -> None:
        self.frames = list[Examples]()
        super().__init__(blocks, turns)

    def log_odds(self) -> Tensor:
        return self.true_odds()

    def find_speech(
        self, block: ClusteredBlock, groups: list[list[Cluster]], evidence: Evidence
    ) -> Tensor:
        owners, short = [self.owner(group[0]) for group in groups], self._speaking(block, SHORT)
        labels, is_short = (
            pad(rows, (0, 0, 0, 1))[owners, ::FRAME_STEP].flatten()  # noise never speaks
            for rows in (self._speaking(block), short)
        )
        features = vad.frame_features(evidence.measures)
        picked = {name: each[:, ::FRAME_STEP].flatten() for name, each in features.items()}
        self.frames.append(Examples(picked, labels, 1 + (SHORT_WEIGHT - 1) * is_short))
        return torch.zeros(len(groups), short.shape[-1], dtype=torch.bool)  # no voice is needed


@torch.enable_grad()
def fitted(examples: Sequence[Examples], ridge: float) -> Regression:
    """Fit a logistic regression. The `ridge` keeps it from leaning on small differences."""
    names = list(examples[0].features)
    values = torch.cat([torch.stack([e.features[name] for name in names], 1) for e in examples])
    labels = torch.cat([each.labels for each in examples])
    shares = torch.cat([each.weights for each in examples])
    means, spreads = values.mean(0), values.std(0) + 1e-6
    values, shares = (values - means) / spreads, shares / shares.mean()
    weights, bias = torch.zeros(len(names), requires_grad=True), torch.zeros((), requires_grad=True)
    optimiser = torch.optim.LBFGS([weights, bias], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        error = binary_cross_entropy_with_logits(values @ weights + bias, labels, shares)
        (total := error + ridge * weights.square().sum()).backward()
        return total.detach()

    optimiser.step(loss)
    plain = (weights / spreads).detach()
    rounded = {name: round(weight, 4) for name, weight in zip(names, plain.tolist(), strict=True)}
    return Regression(round(float(bias.detach() - plain @ means), 4), rounded)
