"""Diarize with the true turns at hand, to collect examples for the regressions, and fit those."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, pad

from benchmarks.turn_scores import SHORT
from torchsep import Turn
from torchsep.diarization import speakers, vad
from torchsep.diarization.clusters import Cluster, ClusteredBlock
from torchsep.diarization.pipeline import Diarization
from torchsep.diarization.vad import Evidence, Features, Regression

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
