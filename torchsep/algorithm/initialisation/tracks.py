"""Follow sources that move: a candidate direction for each source in each block of time."""

from functools import reduce

import torch
from torch import Tensor

from torchsep.algorithm.initialisation.directions import Candidates, steered
from torchsep.algorithm.observation import Observation
from torchsep.dsp import cacgmm

# For a move as long as the mean distance between candidates, in blocks' worth of evidence.
STEP_COST, LEAP_COST = 0.1, 0.4


def match(observation: Observation, points: Tensor, candidates: Candidates, count: int) -> Tensor:
    """Score the points as `directions.match` does, against each block's own directions."""
    picks, grid = _follow(candidates, count), observation.grid
    blocks = torch.arange(observation.n_blocks, device=picks.device).clamp_max(picks.shape[-1] - 1)
    chosen = picks[..., blocks].mT.flatten(1).unsqueeze(1).expand(-1, observation.n_channels, -1)
    tdoas, levels = candidates.tdoas.gather(-1, chosen), candidates.levels.gather(-1, chosen)
    aimed = steered(tdoas, levels, points.shape[1], grid.bin_width)
    matches = aimed.unflatten(2, (-1, count)) @ cacgmm.by_block(points, observation.n_blocks)
    return matches.transpose(2, 3).flatten(-2)


def _follow(candidates: Candidates, n_sources: int) -> Tensor:
    """Pick a candidate (batch, source, block) for each track greedily, and then revisit each."""
    evidence = candidates.evidence.unflatten(-1, (-1, candidates.n_frames))
    evidence = evidence.unflatten(-1, (candidates.n_blocks, -1))
    evidence = evidence.permute(0, 3, 1, 2, 4).flatten(-2)  # (batch, block, candidate, cell)
    typical = evidence.sum(-1).amax(-1, keepdim=True)
    n_heard = typical.sign().sum(1, keepdim=True).clamp_min(1)
    typical = typical.sum(1, keepdim=True) / n_heard + 1e-20
    costs = _costs(candidates)
    tracks: list[Tensor] = []
    rows: list[Tensor] = []
    for step in range(2 * n_sources):
        if step >= n_sources:
            del tracks[0], rows[0]
        covered = torch.maximum(evidence, reduce(torch.maximum, rows)) if rows else evidence
        # The first track of all stays put, or it would go to whoever is loudest.
        tracks.append(_best_path(covered.sum(-1) / typical, costs * (1 if step else 100)))
        picks = tracks[-1][..., None, None].expand(-1, -1, 1, evidence.shape[-1])
        rows.append(evidence.gather(2, picks))
    return torch.stack(tracks, 1)


def _costs(candidates: Candidates) -> Tensor:
    """Price each move (batch, candidate, candidate). A leap costs more than many steps."""

    def distances(values: Tensor) -> Tensor:
        return (values.unsqueeze(-1) - values.unsqueeze(-2)).abs().sum(1)

    weights = candidates.evidence.sum(-1).square().unsqueeze(1)
    weights = weights / (weights.sum(-1, keepdim=True) + 1e-20)
    apart = distances(candidates.tdoas) + 1e-4 * distances(candidates.levels)
    apart = apart / (weights @ apart @ weights.mT + 1e-12)
    return STEP_COST * apart + LEAP_COST * apart.square()


def _best_path(gains: Tensor, costs: Tensor) -> Tensor:
    """Find the best path by Viterbi's algorithm, through gains (batch, block, candidate)."""
    total, origins = gains[:, 0], []
    for gain in gains[:, 1:].unbind(1):
        best, origin = (total.unsqueeze(1) - costs).max(-1)
        total = best + gain
        origins.append(origin)
    path = [total.argmax(-1, keepdim=True)]
    for origin in reversed(origins):
        path.append(origin.gather(-1, path[-1]))
    return torch.cat(path[::-1], -1)
