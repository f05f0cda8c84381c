"""EM for a complex angular central Gaussian mixture in each frequency bin.

The class weights change with time and are shared by a band of neighbouring bins, which keeps a
source in the same class across frequency. Frequency leads here, so that the sums over frames and
the quadratic forms are both plain matrix products.

    directions  (batch, freq, channel * channel, frame), x x^H scaled to a mean diagonal of one
    shares      (batch, freq, source, frame)
    spatial     (batch, freq, source, channel * channel)
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.ops import hermitian
from torchsep.ops.locality import spread
from torchsep.ops.nmf import TINY

LOADING = 1e-3
SHRINKAGE = 0.15
LEAST_PRIOR = 0.02
# The likelihood's exponent is the number of channels; with many, it would drown the prior.
LARGEST_EXPONENT = 4


def packed_outers(vectors: Tensor) -> Tensor:
    """x x^H of vectors (batch, 2, channel, freq, frame), laid out as `directions`."""
    by_bin = vectors.movedim(-2, 1).contiguous().unsqueeze(-2)
    return hermitian.outer(by_bin).flatten(2, 4)


def n_channels_of(directions: Tensor) -> int:
    return math.isqrt(int(directions.shape[-2]))


def band_prior(shares: Tensor, half_width: float, least: float = LEAST_PRIOR) -> Tensor:
    """Each source's share of a triangular band of `half_width` bins around each bin, plus
    `least`. It is not normalised: a factor common to all sources changes nothing."""
    n_bins, block = shares.shape[1], max(1, round(half_width / 3))
    sums = shares.unfold(1, block, block).sum(-1) if block > 1 else shares
    # The bins left over join no sum, and take the prior of the block past the last.
    sums = pad(sums, (0, 0, 0, 0, 2, 3)).unfold(1, 3, 1).sum(-1).unfold(1, 3, 1).sum(-1)
    prior = sums.add(sums.sum(-2, keepdim=True), alpha=least)
    return prior.unsqueeze(2).expand(-1, -1, block, -1, -1).flatten(1, 2)[:, :n_bins]


def common_part(directions: Tensor, n_frames: Tensor | int, shrinkage: float = SHRINKAGE) -> Tensor:
    """What is added to each class's matrix. Many channels have too few frames to fit a matrix,
    so a share of the mean direction keeps a class from merely memorising its own points."""
    n_channels = n_channels_of(directions)
    eye = torch.eye(n_channels, dtype=directions.dtype, device=directions.device).flatten()
    if n_channels == 2:
        return _pair_tables(eye)
    return torch.add(LOADING * eye, directions.sum(-1).unsqueeze(-2) / n_frames, alpha=shrinkage)


def _pair_tables(eye: Tensor) -> Tensor:
    """Loading a 2 x 2 matrix is linear, and so is its adjugate. Four rows map a matrix to the two
    side by side, and a fifth keeps an empty class's from zero."""
    traces, same = torch.outer(eye, eye), torch.eye(4, dtype=eye.dtype, device=eye.device)
    loaded = torch.cat([torch.add(same, traces, alpha=LOADING / 2), 1e-12 * eye[None]])
    return torch.cat([loaded, loaded @ (traces - same)], -1)


def precisions(spatial: Tensor, common: Tensor) -> Tensor:
    """The inverse of each class's matrix, scaled to a determinant of one."""
    n_channels = n_channels_of(spatial.mT)
    if n_channels == 2:
        both = torch.addmm(common[4], spatial.flatten(0, -2), common[:4])
        loaded, adjugate = both[:, :4], both[:, 4:]
        scale = (loaded * adjugate).sum(-1, keepdim=True).rsqrt()
        return (adjugate * scale).view_as(spatial)
    level = spatial[..., :: n_channels + 1].mean(-1, keepdim=True).clamp_min(TINY)
    loaded = torch.addcdiv(common, spatial, level)
    planes = loaded.flatten(1, -2).mT.contiguous().unflatten(1, (n_channels, -1)).unsqueeze(-2)
    inverse, pivots = hermitian.inverse(planes)
    inverse = inverse * pivots.log().mean(-3).exp()[:, None, None]
    return inverse.flatten(1, 3).mT.contiguous().view_as(spatial)


def posterior(misfit: Tensor, prior: Tensor, exponent: int) -> tuple[Tensor, Tensor, Tensor]:
    """The shares, the reciprocals of the misfits z^H B^-1 z, and what the shares summed to."""
    closeness = misfit.clamp(1e-3, 1e5).reciprocal()
    factor = closeness
    if exponent > LARGEST_EXPONENT:  # which would leave float32's range
        factor = (closeness / closeness.amax(-2, keepdim=True)).clamp_min(1e-15 ** (1 / exponent))
    joint = whole_power(factor, exponent) * prior
    total = joint.sum(-2, keepdim=True)
    return joint / total, closeness, total


def whole_power(values: Tensor, exponent: int) -> Tensor:
    if exponent <= 3:
        return values**exponent
    square = whole_power(values, exponent // 2).square()
    return square * values if exponent % 2 else square


Posterior = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor, Tensor]]


def step(
    directions: Tensor,
    weighted: Tensor,
    prior: Tensor,
    common: Tensor,
    exponent: int,
    finish: Posterior = posterior,
) -> tuple[Tensor, Tensor, Tensor]:
    """One iteration. `weighted` is the last shares times the last closeness; see `posterior`.

    `finish` may be its compiled form.
    """
    return finish(precisions(weighted @ directions.mT, common) @ directions, prior, exponent)


def by_block(planes: Tensor, n_blocks: int) -> Tensor:
    """(batch, freq, any, frame) as (batch, freq, block, any, frame)."""
    return planes.unflatten(-1, (n_blocks, -1)).transpose(2, 3)


def local_step(
    directions: Tensor,
    weighted: Tensor,
    prior: Tensor,
    common: Tensor,
    exponent: int,
    finish: Posterior = posterior,
) -> tuple[Tensor, Tensor, Tensor]:
    """`step` for sources that move, with directions `by_block`."""
    spatial = spread(by_block(weighted, directions.shape[2]) @ directions.mT, 2)
    misfit = precisions(spatial, common.unsqueeze(2) if common.ndim > 2 else common) @ directions
    return finish(misfit.transpose(2, 3).flatten(-2), prior, exponent)
