"""EM for a complex angular central Gaussian mixture in each frequency bin.

The class weights change with time and are shared by a band of neighbouring bins, which keeps a
source in the same class across frequency.

    directions  (..., channel, channel, freq, frame), x x^H scaled to a mean diagonal of one
    shares      (..., source, freq, frame)
"""

from torch import Tensor
from torch.nn.functional import pad

from torchsep.ops import hermitian
from torchsep.ops.nmf import TINY, power

LOADING = 1e-3
SHRINKAGE = 0.3
LEAST_PRIOR = 0.02
# The likelihood's exponent is the number of channels; with many, it would drown the prior.
LARGEST_EXPONENT = 4


def band_prior(shares: Tensor, half_width: float) -> Tensor:
    """Each source's share of a triangular band of `half_width` bins around each bin."""
    n_bins, block = shares.shape[-2], max(1, round(half_width / 3))
    sums = shares
    if block > 1:  # a sum over one bin would be a slow copy
        whole = n_bins // block * block
        sums = shares[..., :whole, :].unflatten(-2, (whole // block, block)).sum(-2)
    # The bins left over join no sum, and take the prior of the block past the last.
    sums = pad(sums, (0, 0, 2, 3))
    for _ in range(2):
        sums = (sums[..., :-2, :] + sums[..., 1:-1, :]).add_(sums[..., 2:, :])
    prior = sums / (sums.sum(-3, keepdim=True) + TINY)
    repeated = prior.unsqueeze(-2).expand(*prior.shape[:-1], block, -1)
    return repeated.flatten(-3, -2)[..., :n_bins, :]


def common_part(directions: Tensor, n_frames: Tensor) -> Tensor:
    """What is added to each class's matrix. Many channels have too few frames to fit a matrix,
    so a share of the mean direction keeps a class from merely memorising its own points."""
    mean = directions.sum(-1, keepdim=True) / n_frames
    shrinkage = SHRINKAGE if directions.shape[-3] > 2 else 0.0
    return shrinkage * mean + LOADING * hermitian.identity(mean)


def misfits(directions: Tensor, spatial: Tensor, common: Tensor) -> Tensor:
    """z^H B^-1 z with B scaled to unit determinant; the likelihood is its power of -channels."""
    spatial = spatial / (hermitian.mean_diagonal(spatial) + TINY)
    inverse, pivots = hermitian.inverse(spatial + common.unsqueeze(-5))
    inverse = inverse * pivots.log().mean(-3).exp()[..., None, None, :, :]
    return hermitian.trace_with(inverse, directions).clamp_min(1e-6)


def joint_likelihoods(misfit: Tensor, prior: Tensor, n_channels: int) -> tuple[Tensor, Tensor]:
    """Prior times likelihood, relative to the least misfit so that many channels cannot overflow.
    Also returns that least misfit."""
    exponent = min(n_channels, LARGEST_EXPONENT)
    least = misfit.amin(-3, keepdim=True)
    relative = (least / misfit).clamp_min(1e-12 ** (1 / exponent))
    return power(relative, exponent) * (prior + LEAST_PRIOR), least


def step(
    directions: Tensor, weighted: Tensor, prior: Tensor, common: Tensor
) -> tuple[Tensor, Tensor]:
    """One iteration. `weighted` is the last shares over the last misfits; returns the new two."""
    spatial = hermitian.sum_over_frames(directions, weighted)
    misfit = misfits(directions, spatial, common)
    joint, _ = joint_likelihoods(misfit, prior, directions.shape[-3])
    return joint / joint.sum(-3, keepdim=True), misfit


def log_likelihood(misfit: Tensor, prior: Tensor, n_channels: int) -> Tensor:
    """(..., freq, frame)"""
    joint, least = joint_likelihoods(misfit, prior, n_channels)
    return joint.sum(-3).log() - min(n_channels, LARGEST_EXPONENT) * least.squeeze(-3).log()
