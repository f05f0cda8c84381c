"""Soften variances and masks by their neighbours, since one point alone leaves them too sure."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.algorithm.observation import by_bins
from torchsep.dsp import nmf
from torchsep.runtime.pieces import large_empty


class Neighbours(NamedTuple):
    """Their parts in a point, whose own is one."""

    next_bin: float
    frame_before: float
    frame_after: float = 0.0


# Tuned on benchmarks/simulate.py, and those of masks on the wide and field clips too.
OF_VARIANCES, OF_MASKS = Neighbours(0.3, 0.25), Neighbours(0.6, 0.3, 0.3)
LEAST_MASK = 1e-4  # whose cube is far from a denormal


def softened(variances: Tensor) -> Tensor:
    """Blur and flatten variances (batch, source, freq, frame), for the filter."""
    return by_bins(lambda some: some * flattening(some), blurred(variances))


def masked_powers(masks: Tensor, power: Tensor) -> Tensor:
    """Estimate each source's power from its masks, and the mixture's `power`.

    Each mask is averaged with those of its loud neighbours, much as synthesis and analysis would
    do. It is then cubed and not squared, since the blur has flattened it.
    """

    def powers_of(magnitudes: Tensor, power: Tensor) -> Tensor:
        shares = magnitudes / magnitudes.sum(1, keepdim=True).add_(1e-20)
        return shares.clamp_min_(LEAST_MASK).pow_(3).mul_(power)

    magnitudes = by_bins(torch.mul, masks, by_bins(torch.sqrt, power))
    return by_bins(powers_of, blurred(magnitudes, OF_MASKS), power)


def blurred(planes: Tensor, parts: Neighbours = OF_VARIANCES) -> Tensor:
    sums = large_empty(planes, *planes.shape).copy_(planes)
    sums[..., 1:].add_(planes[..., :-1], alpha=parts.frame_before)
    if parts.frame_after:
        sums[..., :-1].add_(planes[..., 1:], alpha=parts.frame_after)
    sums[..., 1:, :].add_(planes[..., :-1, :], alpha=parts.next_bin)
    sums[..., :-1, :].add_(planes[..., 1:, :], alpha=parts.next_bin)
    return sums


def flattening(powers: Tensor) -> Tensor:
    """Make factors that raise the weaker sources of each point."""
    return nmf.power(powers / powers.sum(1, keepdim=True), -0.25)
