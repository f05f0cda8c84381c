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
from torch.nn.functional import pad

from torchsep.dsp import hermitian, pairs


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

    The mixture is `prepared`. With `pooled`, one plane stands for all channels: the mean of each
    over its level in R.
    """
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


# The 3 x 3 Hann neighbourhood of eq. 6: weights (0.5, 1, 0.5) along frequency and time.
#
# `active` is (..., 1, frame): one for frames that hold signal, zero for frames to ignore.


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
    shares = spread - weights, padded[..., :-2, :], padded[..., 2:, :]
    if vectors.shape[-3] == 2:  # forms x x^H once; with more channels it would triple the memory
        same_bin, for_lower, for_upper = hermitian.sum_outers(vectors, torch.stack(shares)).unbind()
    else:
        same_bin, for_lower, for_upper = (hermitian.sum_outers(vectors, part) for part in shares)
    return same_bin + pad(for_lower, (0, 0, -1, 1)) + pad(for_upper, (0, 0, 1, -1))
