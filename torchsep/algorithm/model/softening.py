"""Soften the variances for the filter, since free iterations leave them too sure."""

from torch import Tensor

from torchsep.algorithm.observation import by_bins
from torchsep.ops import nmf
from torchsep.ops.pieces import large_empty

# The neighbours' parts in a variance. Tuned on benchmarks/simulate.py.
FRAME_BEFORE, NEXT_BIN = 0.25, 0.3


def softened(variances: Tensor) -> Tensor:
    """Blur and flatten variances (batch, source, freq, frame)."""
    return by_bins(lambda some: some * flattening(some), blurred(variances))


def blurred(variances: Tensor) -> Tensor:
    sums = large_empty(variances, *variances.shape).copy_(variances)
    sums[..., 1:].add_(variances[..., :-1], alpha=FRAME_BEFORE)
    sums[..., 1:, :].add_(variances[..., :-1, :], alpha=NEXT_BIN)
    sums[..., :-1, :].add_(variances[..., 1:, :], alpha=NEXT_BIN)
    return sums


def flattening(powers: Tensor) -> Tensor:
    """Make factors that raise the weaker sources of each point."""
    return nmf.power(powers / powers.sum(1, keepdim=True), -0.25)
