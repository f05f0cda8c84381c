"""Link each channel to an earlier one that hears the same, and find its lag to the nearest frame.

The links form a tree. Within a device they show no lag, so its channels keep one clock, and one
link carries its lag against the rest. Onsets serve whatever the polarity, the mixing or the drift.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from torchsep.dsp.stft import irfft
from torchsep.rig.features import POOL, Effort, Features, picked
from torchsep.rig.thresholds import RIG

REACH = 40  # frames, by which a lag may differ from its usual one
DEPENDENT = 2.0  # neighbouring frames and bands that count as one independent value


class Links(NamedTuple):
    """A link for each channel but the first. One that relates to no earlier channel is idle."""

    is_related: Tensor  # (batch, channel, other)
    parents: Tensor  # (batch, link)
    is_idle: Tensor  # (batch, link)
    lags: Tensor  # (batch, link, window), in frames behind the parent

    @property
    def children(self) -> Tensor:
        return torch.ones_like(self.parents).cumsum(-1)

    def paths(self) -> Tensor:
        """Mark (batch, channel, link) with a one for the links that lead to each channel."""
        above = one_hot(self.parents, self.parents.shape[1] + 1) * ~self.is_idle.unsqueeze(-1)
        tree = pad(-above.float(), (0, 0, 1, 0))
        eye = torch.eye(tree.shape[-1], device=tree.device).expand_as(tree)
        paths: Tensor = torch.linalg.solve_triangular(tree, eye, upper=False, unitriangular=True)
        return paths[..., 1:] * ~self.is_idle.unsqueeze(1)


def find_links(features: Features, effort: Effort, earlier: Tensor) -> Links:
    """`earlier` (batch, link) are the parents to keep if they still serve, or -1."""
    heights, offsets = _peaks(features, effort)
    is_related = (heights > RIG.related).tril(-1)
    is_related = is_related | is_related.mT
    channels = torch.arange(heights.shape[-1], device=heights.device)
    merits = torch.where(channels == earlier.unsqueeze(-1), RIG.favour, 1) * heights[:, 1:]
    merit, parents = (merits * is_related[:, 1:]).tril().max(-1)
    usual = offsets[:, 1:].gather(-1, parents.unsqueeze(-1))
    links = Links(is_related, parents, merit == 0, usual)
    scores = _scores(features.onsets, links) * ~links.is_idle[..., None, None]
    lags = best_path(scores, RIG.jump, effort) - REACH
    if effort.is_needed(lags):
        lags = lags * ~_is_replay(scores, lags)
        lags = lags * ~_follows_the_talker(features.levels, links, scores, lags)
    lags = usual + lags
    return links._replace(lags=lags * ~links.is_idle.unsqueeze(-1))


def _peaks(features: Features, effort: Effort) -> tuple[Tensor, Tensor]:
    """Find the height and the lag of the best correlation of each (batch, channel, other)."""
    onsets, grid = features.onsets, features.grid
    n_frames, n_bands = onsets.shape[-2:]
    reach = min(n_frames - 1, round(effort.largest_offset * grid.sample_rate / grid.hop) + 1)
    size = -(-(n_frames + reach) // 256) * 256
    spectra = torch.fft.rfft(onsets.mT, size).movedim(-1, 1).contiguous()
    circular = irfft((spectra @ spectra.mH).movedim(1, -1), size)
    correlations = circular.roll(reach, -1)[..., : 2 * reach + 1]
    correlations[..., reach - 1 : reach + 2] *= RIG.favour
    heights, lags = correlations.max(-1)
    counts = features.is_sounding.sum(-1, keepdim=True).clamp_min(POOL)
    chance = (torch.minimum(counts, counts.mT) * (DEPENDENT / n_bands)).sqrt()
    return heights / chance, lags - reach


def _scores(onsets: Tensor, links: Links) -> Tensor:
    """Score each lag around the usual one, as (batch, link, window, lag). Chance scores nothing."""
    n_frames, n_bands = onsets.shape[-2:]
    frames = torch.arange(-REACH, n_frames + REACH, device=onsets.device)
    child = picked(onsets, links.children, frames + links.lags)
    parent = picked(onsets, links.parents, frames[REACH:-REACH].expand(*links.parents.shape, -1))
    products = parent.unflatten(2, (-1, POOL)) @ child.unfold(2, POOL + 2 * REACH, POOL)
    # Rows that are one longer turn the diagonals into columns.
    diagonals = pad(products.flatten(-2), (0, POOL)).unflatten(-1, (POOL, -1))
    scores = diagonals.sum(-2)[..., : 2 * REACH + 1] * (n_bands / DEPENDENT / POOL) ** 0.5
    scores[..., REACH - 1 : REACH + 2] *= RIG.favour
    scores = (scores - RIG.chance).clamp_min(0)
    scores[..., REACH] += 1e-2  # in a pause, the usual lag
    return scores


def _is_replay(scores: Tensor, lags: Tensor) -> Tensor:
    """Mark the lags of sound that is played again somewhere else, as by a second loudspeaker.

    They pass, and the usual lag holds beside them. A clock has only one lag at a time.
    """
    is_alike = (lags.unsqueeze(-1) == lags.unsqueeze(-2)).float()
    both = scores.gather(-1, REACH + torch.stack([0 * lags, lags], -1))
    usual, own = (is_alike @ both).unbind(-1)
    n_before = (lags == 0).cumsum(-1)
    passes = (n_before > 0) & (n_before < n_before[..., -1:])
    return passes & (lags.abs() > 1) & (usual > RIG.replay * own)


def _follows_the_talker(levels: Tensor, links: Links, scores: Tensor, lags: Tensor) -> Tensor:
    """Say whether the lag changes with who is louder, as the echo on two sides of a call does."""
    frames = torch.arange(levels.shape[-1], device=levels.device).expand(*links.parents.shape, -1)
    child = picked(levels, links.children, frames + (links.lags + lags).repeat_interleave(POOL, -1))
    child, parent = (
        (rows * (math.log(10) / 10)).unflatten(-1, (-1, POOL)).logsumexp(-1) * (10 / math.log(10))
        for rows in (child, picked(levels, links.parents, frames))
    )
    is_alike = lags.unsqueeze(-1) == lags.unsqueeze(-2)
    weights = normalize(scores.gather(-1, lags.unsqueeze(-1) + REACH).mT * is_alike, 1, -1)
    leads = (child - parent).unsqueeze(-1)
    means = weights @ leads
    within = (weights @ (leads - means).abs()).amax(-2)
    return means.amax(-2) - means.amin(-2) > (3 * within).clamp_min(RIG.lead)


def best_path(scores: Tensor, penalty: float, effort: Effort) -> Tensor:
    """Decode the states (..., time) from their scores (..., time, state), at a cost for each jump.

    This is Viterbi's path among those with a few jumps. It loops over the jumps, and not over time.
    """
    totals = scores.cumsum(-2)
    steady, state = totals[..., -1, :].max(-1, keepdim=True)
    path = state.expand(scores.shape[:-1])
    if not effort.is_needed(scores.amax(-1).sum(-1, keepdim=True) > steady + penalty):
        return path
    best, rounds = totals, []
    for _ in range(effort.most_steps):
        top, leaders = best.max(-1, keepdim=True)
        gains, times = (top - penalty - totals).cummax(-2)
        best = totals + gains.clamp_min(0)
        rounds.append((leaders[..., 0], torch.where(gains > 0, times, -1)))
    now = torch.full_like(state, scores.shape[-2] - 1)
    state = best[..., -1, :].argmax(-1, keepdim=True)
    path, time = state.expand_as(path), torch.arange(scores.shape[-2], device=scores.device)
    for leaders, times in reversed(rounds):
        jump = times.flatten(-2).gather(-1, now.clamp_min(0) * scores.shape[-1] + state)
        now = torch.where(now < 0, now, jump)
        state = leaders.gather(-1, now.clamp_min(0))
        path = torch.where(time <= now, state, path)
    return path
