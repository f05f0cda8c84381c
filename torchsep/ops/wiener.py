"""The multichannel Wiener filter and the posterior of the source images (the E-step).

With Sx the covariance of the mixture x and y = Sx^-1 x, the image of a source is c = v R y and
its posterior covariance (eq. 13) is

    Rc = c c^H + (I - G) v R = v R + v^2 R (y y^H - Sx^-1) R.

The bracket, called the excess here, is the same for every source. The updates need only the
diagonal of Rc and its sum over frames, and both are linear in the excess, so Rc is never formed.

    mixture    (..., 2, channel, freq, frame)
    variances  (..., source, freq, frame)
    spatial    (..., source, channel, channel, freq, 1)
"""

import torch
from torch import Tensor

from torchsep.ops import hermitian, pairs


def filter_images(
    mixture: Tensor, variances: Tensor, spatial: Tensor, mu: float = 0.0, count: int | None = None
) -> Tensor:
    """Filter out the first `count` images (..., source, 2, channel, freq, frame) by eq. 9.

    Where mu is zero, that is eq. 8.
    """
    covariance = hermitian.mix(spatial, variances).unsqueeze(-5)
    variances, spatial = variances[..., :count, None, None, :, :], spatial[..., :count, :, :, :, :]
    if mu:
        covariance = torch.lerp(covariance, variances * spatial, mu)
    solved = hermitian.apply(hermitian.inverse(covariance)[0], mixture.unsqueeze(-5))
    return hermitian.apply(spatial, solved) * variances


def prepared(mixture: Tensor) -> Tensor:
    """Compute what `expect` needs of a mixture, which is the same in every iteration."""
    return pairs.outer_adjugate(mixture) if mixture.shape[-3] == 2 else mixture


def excess_of(mixture: Tensor, variances: Tensor, spatial: Tensor) -> Tensor:
    """Compute the excess, of a mixture that is `prepared`."""
    if spatial.shape[-3] == 2:
        return pairs.excess(mixture, variances, spatial)
    precision, _ = hermitian.inverse(hermitian.mix(spatial, variances))
    return hermitian.outer(hermitian.apply(precision, mixture)).sub_(precision)


def expect(
    mixture: Tensor, variances: Tensor, spatial: Tensor, pooled: bool
) -> tuple[Tensor, Tensor]:
    """Compute the excess, and the diagonal of Rc as (..., source, channel, freq, frame).

    With `pooled`, one plane stands for all channels: the mean of each over its level in R.
    """
    return expect_prepared(prepared(mixture), variances, spatial, pooled)


def expect_prepared(
    mixture: Tensor, variances: Tensor, spatial: Tensor, pooled: bool
) -> tuple[Tensor, Tensor]:
    excess = excess_of(mixture, variances, spatial)
    levels, probes = hermitian.diagonal(spatial), hermitian.column_outers(spatial)
    variances = variances.unsqueeze(-3)
    if pooled:
        probes = (probes / levels[..., None, None, :, :]).mean(-5, keepdim=True)
    change = hermitian.trace_with(probes.flatten(-6, -5), excess).unflatten(-3, probes.shape[-6:-4])
    if pooled:
        return excess, torch.addcmul(variances, change, variances * variances)
    return excess, torch.addcmul(levels, change, variances) * variances


def sum_posterior(excess: Tensor, variances: Tensor, spatial: Tensor, weights: Tensor) -> Tensor:
    """Sum Rc over frames with weights (..., source, freq, frame), shaped as `spatial`."""
    weighted = weights * variances
    change = hermitian.sandwich(spatial, hermitian.sum_over_frames(excess, weighted * variances))
    return torch.addcmul(change, spatial, weighted.sum(-1, keepdim=True)[..., None, None, :, :])


def negative_log_likelihood(mixture: Tensor, variances: Tensor, spatial: Tensor) -> Tensor:
    """Compute eq. 4 for each (..., freq, frame), without its constant."""
    precision, pivots = hermitian.inverse(hermitian.mix(spatial, variances))
    return (hermitian.apply(precision, mixture) * mixture).sum((-4, -3)) + pivots.log().sum(-3)


def em_step(mixture: Tensor, variances: Tensor, spatial: Tensor) -> tuple[Tensor, Tensor]:
    """Do one exact EM iteration for free variances (eq. 14).

    First v = tr(R^-1 Rc) / M, then R = the mean over frames of Rc / v.
    """
    n_channels, n_frames = spatial.shape[-3], variances.shape[-1]
    excess = excess_of(prepared(mixture), variances, spatial)
    change = hermitian.trace_with(spatial / n_channels, excess)
    eps = torch.finfo(variances.dtype).eps
    updated = torch.addcmul(variances, change, variances * variances).clamp_min(eps**1.25)
    spatial = sum_posterior(excess, variances, spatial, updated.reciprocal()) / n_frames
    return updated, hermitian.load(spatial, 100 * n_channels * eps)
