"""Count the sources of one mixture. This is the one step that reads values from the device."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.initialisation.directions import SEARCHES, match, propose, winners
from torchsep.algorithm.initialisation.first_images import (
    MOST_SEARCHED,
    TRIAL_WINDOW,
    searched_channels,
)
from torchsep.algorithm.initialisation.soft_masks import Clusters
from torchsep.algorithm.observation import Recording
from torchsep.algorithm.settings import Settings

MOST_COUNTED = 8


def _log_odds(new_evidence: float, likelihood_gain: float) -> float:
    """That one more source is real. A logistic fit to the scenes of benchmarks/simulate.py."""
    return 17.6 + 4.3 * math.log(new_evidence + 0.005) + 2.25 * math.log(max(likelihood_gain, 0.01))


def _log_odds_of_one(new_evidence: float, second_rank: float) -> float:
    """An echo raises the likelihood as a talker does, but explains few new cells, and on a long
    window leaves the mixture of rank one. A logistic fit to clips of one to four talkers."""
    return -16.5 - 6.4 * math.log(new_evidence + 0.005) - 1.2 * second_rank


def _second_rank(recording: Recording) -> float:
    """The mean log ratio of the two largest eigenvalues, from 300 to 3,900 Hz."""
    observation = recording.view(0.512, 0.128)
    rows = observation.unscaled[
        0, :, observation.grid.bins_below(300) : observation.grid.bins_below(3900) : 4
    ].transpose(0, 1)
    strengths = torch.linalg.eigvalsh((rows @ rows.mH).cpu() + 1e-20 * torch.eye(rows.shape[1]))
    return float((strengths[:, -2] / strengths[:, -1]).clamp_min(1e-4).log().mean())


@torch.no_grad()
def count_sources(recording: Recording, settings: Settings) -> int:
    """Add sources while they explain new cells and raise the likelihood of a short clustering."""
    recording = searched_channels(replace(recording, most_channels=MOST_SEARCHED, is_moving=False))
    observation = recording.view(TRIAL_WINDOW, TRIAL_WINDOW / 2)
    clusters = Clusters.of(observation, observation.n_speech_bins)
    directions = clusters.directions
    searches = [propose(recording, search, settings.max_delay) for search in SEARCHES]
    evidence = torch.stack([_new_evidence(one.evidence[0]) for one in searches]).mean(0).tolist()

    if _log_odds_of_one(evidence[1], _second_rank(recording)) > 1:
        return 1

    def likelihood(count: int) -> float:
        masks = (
            winners(match(observation, directions, *one.choose(count))) for one in searches[:2]
        )
        return max(_likelihood(clusters, one) for one in masks)

    best, lead, before = 1, 0.0, likelihood(1)
    for count in range(2, MOST_COUNTED + 1):
        after = likelihood(count)
        lead += _log_odds(evidence[count - 1], after - before)
        before = after
        if lead > 0:
            best, lead = count, 0.0
        elif lead < -4:
            break
    return best


def _likelihood(clusters: Clusters, masks: Tensor) -> float:
    """The mean log-likelihood after a short clustering from the masks."""
    masks = clusters.observation.with_noise(masks) if clusters.observation.has_noise else masks
    total = clusters.likelihoods(*clusters.trial(masks, 6)).sum()
    return float(total / (clusters.saliency.sum() + 1e-9))


def _new_evidence(evidence: Tensor) -> Tensor:
    """The share of the evidence (candidate, cell) that each greedy pick adds."""
    covered, totals = torch.zeros_like(evidence[0]), [evidence.new_zeros(())]
    for _ in range(MOST_COUNTED):
        options = torch.maximum(evidence, covered)
        covered = options[options.sum(-1).argmax()]
        totals.append(covered.sum())
    return torch.stack(totals).diff() / (totals[-1] + 1e-20)
