"""A cACGMM whose mixture weights are shared within a band around each bin. See `cacgmm`.

Bins are summed in groups of a third of the band's half-width, and the weights are a triangle over
five groups. Between iterations only those sums and the matrices are kept.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.ops import cacgmm
from torchsep.ops.cacgmm import CACGMM, LEAST_WEIGHT, BayesRule, Expectation, Points
from torchsep.runtime import pieces


def fit(
    points: Points,
    posteriors: Tensor,
    half_widths: Sequence[float],
    saliency: Tensor | None = None,
    factors: Tensor | None = None,
    n_blocks: int = 1,
    bayes: BayesRule = cacgmm.bayes_rule,
) -> Expectation:
    """Run an iteration of EM for each half-width in bins, and return the last E step's result.

    `saliency` says how much each point counts in the M step, and `factors` scale the weights. With
    several blocks, each block of frames has matrices of its own, for sources that move.
    """
    if not half_widths:
        return Expectation(posteriors, torch.ones_like(posteriors))
    if n_blocks > 1:
        blocks = cacgmm.by_block(points.directions, n_blocks).contiguous()
        points = replace(points, directions=blocks)
    n_bins, count = posteriors.shape[1], pieces.count_of(posteriors, 2)
    zeros = posteriors.new_zeros(len(posteriors), 3, *posteriors.shape[2:])
    model: tuple[Tensor, Tensor, int] | None = None  # precisions, sums, and the size of a group

    def expectation(bins: slice) -> tuple[Tensor, Tensor | None]:
        if model is None:
            return posteriors[:, bins], None
        precisions, sums, size = model
        weights = _for_bins(_smoothed(sums, size, bins, LEAST_WEIGHT), size, bins)
        weights = weights if factors is None else weights * pieces.part_of(factors, -3, bins)
        return cacgmm.e_step(points.within(bins), CACGMM(weights, precisions[:, bins]), bayes)

    for size in map(_group_size, half_widths):
        matrices, totals = [], []
        for bins in pieces.slices_of(n_bins, count, size):
            weighted, inverse = expectation(bins)
            weighted = weighted if saliency is None else weighted * saliency[:, bins]
            totals.append(_sums(weighted, size))
            if inverse is not None:
                weighted = inverse * weighted if weighted.requires_grad else inverse.mul_(weighted)
            matrices.append(cacgmm.matrices_of(points.within(bins), weighted))
        padded = torch.cat([zeros[:, :2], *totals, zeros], 1)
        model = torch.cat(matrices, 1) if matrices[1:] else matrices[0], padded, size
    parts = list(pieces.slices_of(n_bins, count))
    return Expectation(*pieces.joined(map(expectation, parts), parts, -3))


def shares(posteriors: Tensor, half_width: float, least: float = 0.0, power: int = 1) -> Tensor:
    """Find each class's share of the posteriors in the band around each bin, to some power.

    Every class first gets `least` of the total, so that none dies out.
    """
    size, bins = _group_size(half_width), slice(0, posteriors.shape[1])
    weights = _smoothed(pad(_sums(posteriors, size), (0, 0, 0, 0, 2, 3)), size, bins, least)
    return _for_bins(cacgmm.whole_power(weights / weights.sum(2, keepdim=True), power), size, bins)


def _group_size(half_width: float) -> int:
    return max(1, round(half_width / 3))


def _sums(posteriors: Tensor, size: int) -> Tensor:
    """Sum groups of bins. Those left over join none, and take the weights past the last group."""
    whole = posteriors[:, : posteriors.shape[1] // size * size]
    return whole.unflatten(1, (-1, size)).sum(2) if size > 1 else whole


def _smoothed(padded: Tensor, size: int, bins: slice, least: float) -> Tensor:
    """Find the weights of the groups that hold some bins. The sums have two zeros before them."""
    sums = padded[:, bins.start // size : (bins.stop - 1) // size + 5]
    for _ in range(2):
        sums = (sums[:, :-2] + sums[:, 2:]).add_(sums[:, 1:-1])
    return sums.add_(sums.sum(-2, keepdim=True), alpha=least)


def _for_bins(groups: Tensor, size: int, bins: slice) -> Tensor:
    if size == 1:
        return groups
    rows = groups.unsqueeze(2).expand(-1, -1, size, -1, -1).flatten(1, 2)
    return rows[:, bins.start % size :][:, : bins.stop - bins.start]
