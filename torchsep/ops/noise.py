"""Random initial values that depend only on a seed and on each element's position.

A generator's values change with the shape drawn and with the device. These do not, so an item
gets the same values alone or in a padded batch, on any device, and no global state is touched.
"""

import torch
from torch import Tensor

_MASK = 2**31 - 1


def positive_noise(shape: tuple[int, int, int], seed: int, like: Tensor) -> Tensor:
    """Draw values spread evenly over [0.1, 1.1)."""
    first, second, third = (torch.arange(size, device=like.device) for size in shape)
    state = (first * 1_000_000_007 + seed * 668_265_263 % _MASK)[:, None] + second * 374_761_393
    state = _scramble(_scramble(state & _MASK)[..., None] + third)
    return _scramble(state).to(like.dtype) / 2**31 + 0.1


def scattered(shape: tuple[int, int], seed: int, like: Tensor) -> Tensor:
    """Draw mostly small values with a few near one, in few operators."""
    groups, frames = (torch.arange(size, device=like.device) for size in shape)
    state = torch.add(frames, groups[:, None], alpha=1_000_003) + seed * 668_265_263 % _MASK
    return (_scramble(_scramble(state)).to(like.dtype) / 2**31) ** 8 + 1e-8


def _scramble(state: Tensor) -> Tensor:
    return ((state ^ (state >> 15)) * 1_274_126_177) & _MASK
