"""Count the sources of one mixture, by what tells one more from an echo, from noise, or from sway.

Unlike the other steps, this reads values from the device.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.separation import directions, reverberation
from torchsep.separation.clustering import Clustering
from torchsep.separation.directions import SEARCHES, Candidates, propose, winners
from torchsep.separation.initialisation import TRIAL_WINDOW
from torchsep.separation.observation import Recording
from torchsep.separation.settings import Settings

N_SPARE = 2  # directions picked past the most sources, which explain only what chance does
N_ITERATIONS = 6  # of each count's clustering
BAND = (300.0, 5000.0)  # Hz; below it, every direction looks alike
COMPARED_BINS, COMPARED_WIDTH = 64, 100.0  # on which steering vectors are compared; Hz


class Features(NamedTuple):
    """What speaks for a source's being there, given those before it. Ratios are logarithms."""

    strength: float  # its direction's evidence, over the first one's
    novelty: float  # the evidence that it adds, over what chance would add
    similarity: float  # of its steering vector to the nearest earlier one, from 0 to 1
    gain: float  # in the likelihood of a short clustering
    directness: float  # the least cosine between a class's matrix and its steering vector's
    second_rank: float  # of the mixture; it and the next are zero past the second source
    is_second: float
    channels: float  # their number, since more of them raise any gain
    next_novelty: float  # of the direction picked after it, which is high among echoes


def features_of(recording: Recording, max_delay: float, most: int) -> Iterator[Features]:
    """Yield the features for the second source of one mixture, and so on up to the `most`."""
    recording = reverberation.early_part(recording, reverberation.FOR_CLUSTERING)
    recording = replace(recording, most_channels=directions.MOST_SEARCHED, is_moving=False)
    recording = directions.searched_channels(recording)
    observation = recording.view(TRIAL_WINDOW, TRIAL_WINDOW / 2)
    first, n_bins = map(observation.grid.bins_below, BAND)
    clustering = Clustering.of(observation, n_bins)
    searches = [propose(recording, search, max_delay) for search in SEARCHES]
    of_picks = (
        torch.stack([_features_of_picks(candidates, most) for candidates in searches])
        .mean(0)
        .tolist()
    )

    def clustered(count: int) -> list[float]:
        steered = directions.steered(*searches[0].choose(count), n_bins, observation.grid.bin_width)
        masks = winners(steered @ clustering.points.directions)
        fitted = clustering.trial(masks, N_ITERATIONS, steered)
        likelihood = clustering.likelihoods(fitted).sum() / (clustering.saliency.sum() + 1e-9)
        weights = (fitted.posteriors * clustering.saliency)[0, first:, :count]
        points = clustering.points.directions[0, first:]
        mean = points.sum(-1).unsqueeze(1) / observation.n_active[0]
        matrices = weights @ points.mT / (weights.sum(-1, keepdim=True) + 1e-9)
        aimed = observation.n_channels * steered[0, first:]
        own, wanted = (
            (covariances - mean).transpose(0, 1).flatten(1) for covariances in (matrices, aimed)
        )
        directness = torch.cosine_similarity(own, wanted).min()
        return torch.stack([likelihood, directness]).tolist()

    before, _ = clustered(1)
    for count in range(2, most + 1):
        after, directness = clustered(count)
        gain, before = math.log(max(after - before, 0.01)), after
        second = (_second_rank(recording), 1.0) if count == 2 else (0.0, 0.0)
        strength, novelty, similarity = of_picks[count - 1]
        context = math.log(observation.n_channels), of_picks[count][1]
        yield Features(strength, novelty, similarity, gain, directness, *second, *context)


def _features_of_picks(candidates: Candidates, most: int) -> Tensor:
    """Pick directions greedily. Give each one's strength, novelty and similarity, as (pick, 3)."""
    evidence = candidates.evidence[0]
    covered, picked, totals = torch.zeros_like(evidence[0]), [], [evidence.new_zeros(())]
    for _ in range(most + N_SPARE):
        options = torch.maximum(evidence, covered)
        picked.append(options.sum(-1).argmax(0, keepdim=True))
        covered = options[picked[-1]][0]
        totals.append(covered.sum())
    picks = torch.cat(picked)
    sums, added = evidence[picks].sum(-1), torch.stack(totals).diff()
    added = added + (1e-4 * totals[-1] + 1e-9)
    strengths, novelties = sums / (sums[0] + 1e-9) + 0.01, added / added[most:].mean()
    return torch.stack([strengths.log(), novelties.log(), _similarities(candidates, picks)], 1)


def _similarities(candidates: Candidates, picks: Tensor) -> Tensor:
    tdoas, levels = candidates.tdoas[..., picks], candidates.levels[..., picks]
    outers = directions.steered(tdoas, levels, COMPARED_BINS, COMPARED_WIDTH)[0]
    chance = 1 / tdoas.shape[1]
    return (((outers @ outers.mT).mean(0) - chance) / (1 - chance)).tril(-1).amax(1)


def _second_rank(recording: Recording) -> float:
    """Average the log ratio of the two largest eigenvalues, from 300 to 3,900 Hz.

    On a long window, a talker with all their echoes has rank one.
    """
    observation = recording.view(0.512, 0.128)
    first, last = map(observation.grid.bins_below, (300, 3900))
    rows = observation.unscaled[0, :, first:last:4].transpose(0, 1)
    strengths = torch.linalg.eigvalsh((rows @ rows.mH).cpu() + 1e-20 * torch.eye(rows.shape[1]))
    return float((strengths[:, -2] / strengths[:, -1]).clamp_min(1e-4).log().mean())


MOST_COUNTED = 8
# `python -m benchmarks.fitting.counting` prints these and the intercept.
_SLOPES = Features(
    strength=0.86,
    novelty=1.37,
    similarity=-5.7,
    gain=1.95,
    directness=1.26,
    second_rank=1.65,
    is_second=0.98,
    channels=-3.24,
    next_novelty=-0.77,
)


@dataclass(frozen=True)
class CountingRule:
    """A logistic fit of whether one more source is there.

    It was fitted to simulated clips, quiet and in noise.
    """

    intercept: float = 8.02
    slopes: Features = _SLOPES
    hopeless: float = -4.0  # log-odds, summed over the sources past the best count so far

    def count(self, by_count: Iterable[Features]) -> int:
        """Find the count whose sources have the highest sum of log-odds."""
        best, lead = 1, 0.0
        for count, features in enumerate(by_count, 2):
            lead += self.intercept + sum(a * b for a, b in zip(self.slopes, features, strict=True))
            if lead > 0:
                best, lead = count, 0.0
            elif lead < self.hopeless:
                break
        return best


COUNTING = CountingRule()


@torch.no_grad()
def count_sources(recording: Recording, settings: Settings) -> int:
    return COUNTING.count(features_of(recording, settings.max_delay, MOST_COUNTED))
