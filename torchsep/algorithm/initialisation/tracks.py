"""Follow sources that move: a candidate direction for each source in each block of time."""

from functools import reduce

import torch
from torch import Tensor

from torchsep.algorithm.initialisation.directions import Candidates

# For a move as long as the mean distance between candidates, in blocks' worth of evidence.
STEP_COST, LEAP_COST = 0.1, 0.4


def follow(candidates: Candidates, n_sources: int) -> Tensor:
    """Picks (batch, source, block): greedy tracks, then each one revisited."""
    evidence = candidates.evidence.unflatten(-1, (-1, candidates.n_frames))
    evidence = evidence.unflatten(-1, (candidates.n_blocks, -1))
    evidence = evidence.permute(0, 3, 1, 2, 4).flatten(-2)  # (batch, block, candidate, cell)
    typical = evidence.sum(-1).amax(-1, keepdim=True)
    typical = (
        typical.sum(1, keepdim=True) / typical.sign().sum(1, keepdim=True).clamp_min(1) + 1e-20
    )
    costs = _costs(candidates)
    tracks: list[Tensor] = []
    rows: list[Tensor] = []
    for turn in range(2 * n_sources):
        if turn >= n_sources:
            del tracks[0], rows[0]
        covered = torch.maximum(evidence, reduce(torch.maximum, rows)) if rows else evidence
        # The first track of all stays put, or it would go to whoever is loudest.
        tracks.append(_best_path(covered.sum(-1) / typical, costs * (1 if turn else 100)))
        rows.append(
            evidence.gather(2, tracks[-1][..., None, None].expand(-1, -1, 1, evidence.shape[-1]))
        )
    return torch.stack(tracks, 1)


def _costs(candidates: Candidates) -> Tensor:
    """Of each move (batch, candidate, candidate). A leap costs more than many steps."""

    def distances(values: Tensor) -> Tensor:
        return (values.unsqueeze(-1) - values.unsqueeze(-2)).abs().sum(1)

    weights = candidates.evidence.sum(-1).square().unsqueeze(1)
    weights = weights / (weights.sum(-1, keepdim=True) + 1e-20)
    apart = distances(candidates.delays) + 1e-4 * distances(candidates.levels)
    apart = apart / (weights @ apart @ weights.mT + 1e-12)
    return STEP_COST * apart + LEAP_COST * apart.square()


def _best_path(gains: Tensor, costs: Tensor) -> Tensor:
    """Viterbi's, through gains (batch, block, candidate)."""
    total, origins = gains[:, 0], []
    for gain in gains[:, 1:].unbind(1):
        best, origin = (total.unsqueeze(1) - costs).max(-1)
        total = best + gain
        origins.append(origin)
    path = [total.argmax(-1, keepdim=True)]
    for origin in reversed(origins):
        path.append(origin.gather(-1, path[-1]))
    return torch.cat(path[::-1], -1)
