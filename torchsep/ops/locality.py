"""Covariances that change slowly: one for each block of frames, shared with its neighbours."""

import torch
from torch import Tensor

NEIGHBOUR, WHOLE = 0.5, 0.01


def spread(sums: Tensor, axis: int) -> Tensor:
    """Add to each block's sums a part of its neighbours', and of all.

    The second keeps the place of a source that is silent for a while.
    """
    count = sums.shape[axis]
    total = torch.add(sums, sums.sum(axis, keepdim=True), alpha=WHOLE)
    total.narrow(axis, 1, count - 1).add_(sums.narrow(axis, 0, count - 1), alpha=NEIGHBOUR)
    total.narrow(axis, 0, count - 1).add_(sums.narrow(axis, 1, count - 1), alpha=NEIGHBOUR)
    return total


def folded(planes: Tensor, n_blocks: int) -> Tensor:
    """View (..., freq, frame) as (..., freq * block, frame): each block then acts as a bin."""
    return planes if n_blocks == 1 else planes.unflatten(-1, (n_blocks, -1)).flatten(-3, -2)


def unfolded(planes: Tensor, n_blocks: int) -> Tensor:
    return planes if n_blocks == 1 else planes.unflatten(-2, (-1, n_blocks)).flatten(-2)
