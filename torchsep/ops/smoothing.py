"""The 3 x 3 Hann neighbourhood of eq. 6: weights (0.5, 1, 0.5) along frequency and time.

`active` is (..., 1, frame): one for frames that hold signal, zero for frames to ignore.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.ops import hermitian


def _along_time(planes: Tensor) -> Tensor:
    padded = pad(planes, (1, 1))
    return torch.add(planes, padded[..., :-2] + padded[..., 2:], alpha=0.5)


def _along_frequency(planes: Tensor) -> Tensor:
    padded = pad(planes, (0, 0, 1, 1))
    return torch.add(planes, padded[..., :-2, :] + padded[..., 2:, :], alpha=0.5)


def _total_weight(planes: Tensor, active: Tensor) -> Tensor:
    bins = planes.new_ones(planes.shape[-2], 1)
    return _along_frequency(bins) * _along_time(active).clamp_min(1)


def smooth(planes: Tensor, active: Tensor) -> Tensor:
    """Take the weighted mean of each neighbourhood of planes that are zero in inactive frames."""
    return _along_frequency(_along_time(planes)) / _total_weight(planes, active)


def sum_smoothing_change(vectors: Tensor, weights: Tensor, active: Tensor) -> Tensor:
    """Sum smooth(x x^H) - x x^H over frames, with weights.

    Smoothing the weights instead of the matrices gives the same sum from one plane.
    """
    spread = _along_time(weights / _total_weight(weights, active))
    padded = pad(spread / 2, (0, 0, 1, 1))
    each = spread - weights, padded[..., :-2, :], padded[..., 2:, :]
    if vectors.shape[-3] == 2:  # forms x x^H once; with more channels it would triple the memory
        same_bin, for_lower, for_upper = hermitian.sum_outers(vectors, torch.stack(each)).unbind()
    else:
        same_bin, for_lower, for_upper = (hermitian.sum_outers(vectors, part) for part in each)
    return same_bin + pad(for_lower, (0, 0, -1, 1)) + pad(for_upper, (0, 0, 1, -1))
