"""Carry planes from one time-frequency grid to another."""

import math

import torch
from torch import Tensor


def resampled(values: Tensor, axis: int, places: Tensor, reach: float) -> Tensor:
    """Average values around fractional `places` of an axis.

    The weights are a triangle of half-width `reach`, or one if that is more. Past the ends the
    values count as zero.
    """
    reach, last = max(1.0, reach), values.shape[axis] - 1
    steps = torch.arange(1 - math.ceil(reach), 1 + math.ceil(reach), device=places.device)
    nearby = places.floor() + steps[:, None]
    weights = (reach - (nearby - places).abs()).clamp_min(0)
    inside = nearby.clamp(0, last)
    weights, nearby = weights / weights.sum(0) * (inside == nearby), inside.long()
    if axis == -1 and last < 1000 and values.device.type == "cpu":  # quicker than picking columns
        return values @ values.new_zeros(last + 1, len(places)).scatter_add_(0, nearby, weights)
    weights = weights.view(*weights.shape, *[1] * (values.ndim - 1 - axis % values.ndim))
    total = values.index_select(axis, nearby[0]).mul_(weights[0])
    for index, weight in zip(nearby[1:], weights[1:], strict=True):
        total.addcmul_(values.index_select(axis, index), weight)
    return total
