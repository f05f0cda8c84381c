"""Count the sources of one mixture. Unlike the other steps, this reads values from the device."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.algorithm.initialisation import directions
from torchsep.algorithm.initialisation.directions import SEARCHES, match, propose, winners
from torchsep.algorithm.initialisation.first_images import TRIAL_WINDOW
from torchsep.algorithm.initialisation.soft_masks import Clustering
from torchsep.algorithm.observation import Recording
from torchsep.algorithm.settings import Settings

MOST_COUNTED = 8


@dataclass(frozen=True)
class CountingRule:
    """Two logistic fits, each an intercept and two slopes, and the log-odds that decide.

    The first was fitted to the scenes of benchmarks/simulate.py, and the second to clips of one to
    four talkers. An echo raises the likelihood as a talker does, but it explains few new cells,
    and on a long window it leaves the mixture of rank one.
    """

    one_more: tuple[float, ...] = (17.6, 4.3, 2.25)  # on log new evidence and log likelihood gain
    only_one: tuple[float, ...] = (-16.5, -6.4, -1.2)  # on log new evidence and `_second_rank`
    sure_of_one: float = 1.0
    hopeless: float = -4.0  # summed over the sources past the best count so far


COUNTING = CountingRule()


def _log_odds(fit: tuple[float, ...], new_evidence: float, feature: float) -> float:
    return fit[0] + fit[1] * math.log(new_evidence + 0.005) + fit[2] * feature


def _second_rank(recording: Recording) -> float:
    """Average the log ratio of the two largest eigenvalues, from 300 to 3,900 Hz."""
    observation = recording.view(0.512, 0.128)
    first, last = map(observation.grid.bins_below, (300, 3900))
    rows = observation.unscaled[0, :, first:last:4].transpose(0, 1)
    strengths = torch.linalg.eigvalsh((rows @ rows.mH).cpu() + 1e-20 * torch.eye(rows.shape[1]))
    return float((strengths[:, -2] / strengths[:, -1]).clamp_min(1e-4).log().mean())


@torch.no_grad()
def count_sources(recording: Recording, settings: Settings) -> int:
    """Add sources while they explain new cells and raise the likelihood of a short clustering."""
    recording = replace(recording, most_channels=directions.MOST_SEARCHED, is_moving=False)
    recording = directions.searched_channels(recording)
    observation = recording.view(TRIAL_WINDOW, TRIAL_WINDOW / 2)
    clustering = Clustering.of(observation, observation.n_speech_bins)
    searches = [propose(recording, search, settings.max_delay) for search in SEARCHES]
    shares = [_new_evidence(candidates.evidence[0]) for candidates in searches]
    evidence = torch.stack(shares).mean(0).tolist()
    if _log_odds(COUNTING.only_one, evidence[1], _second_rank(recording)) > COUNTING.sure_of_one:
        return 1

    def likelihood(candidates: directions.Candidates, count: int) -> float:
        matches = match(observation, clustering.points.directions, *candidates.choose(count))
        fitted = clustering.trial(observation.with_noise(winners(matches)), 6)
        return float(clustering.likelihoods(fitted).sum() / (clustering.saliency.sum() + 1e-9))

    best, lead, before = 1, 0.0, max(likelihood(candidates, 1) for candidates in searches[:2])
    for count in range(2, MOST_COUNTED + 1):
        after = max(likelihood(candidates, count) for candidates in searches[:2])
        gain, before = math.log(max(after - before, 0.01)), after
        lead += _log_odds(COUNTING.one_more, evidence[count - 1], gain)
        if lead > 0:
            best, lead = count, 0.0
        elif lead < COUNTING.hopeless:
            break
    return best


def _new_evidence(evidence: Tensor) -> Tensor:
    """Find the share of the evidence (candidate, cell) that each greedy pick adds."""
    covered, totals = torch.zeros_like(evidence[0]), [evidence.new_zeros(())]
    for _ in range(MOST_COUNTED):
        options = torch.maximum(evidence, covered)
        covered = options[options.sum(-1).argmax()]
        totals.append(covered.sum())
    return torch.stack(totals).diff() / (totals[-1] + 1e-20)
