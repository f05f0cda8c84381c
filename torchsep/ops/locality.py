"""Covariances that change slowly: one for each block of frames, shared with its neighbours."""

from torch import Tensor


def folded(planes: Tensor, n_blocks: int) -> Tensor:
    """View (..., freq, frame) as (..., freq * block, frame): each block then acts as a bin."""
    return planes if n_blocks == 1 else planes.unflatten(-1, (n_blocks, -1)).flatten(-3, -2)


def unfolded(planes: Tensor, n_blocks: int) -> Tensor:
    return planes if n_blocks == 1 else planes.unflatten(-2, (-1, n_blocks)).flatten(-2)
