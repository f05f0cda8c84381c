"""Closed forms for two channels, written plane by plane so that a compiler makes one loop of each.

Shapes are those of `hermitian`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

Planes = Sequence[Tensor]


def sum_of_products(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """For a few terms this is as quick as a matrix product, and a compiler can fuse it."""
    total = left[0] * right[0]
    for one, other in zip(left[1:], right[1:], strict=True):
        total.addcmul_(one, other)
    return total


def _planes(matrices: Tensor) -> Planes:
    return matrices.flatten(-4, -3).unbind(-3)


def _inverse_planes(matrix: Planes) -> tuple[Planes, Tensor]:
    first, upper, lower, last = matrix
    product = first * last
    coupling = (upper * upper).addcmul_(lower, lower)
    # The determinant cancels for matrices of nearly rank one; keep it above its rounding error.
    least = torch.finfo(first.dtype).eps * product
    determinant = torch.maximum(torch.sub(product, coupling, alpha=0.5), least)
    scale = determinant.rsqrt().square()  # a reciprocal's gradient would overflow on silence
    negated = -scale
    return (last * scale, upper * negated, lower * negated, first * scale), determinant


def _apply_planes(matrix: Planes, vectors: Tensor) -> Planes:
    first, upper, lower, last = matrix
    real, imag = upper + lower, upper - lower  # twice the upper right entry
    real0, real1, imag0, imag1 = vectors.flatten(-4, -3).unbind(-3)
    return (
        (first * real0).addcmul_(real, real1, value=0.5).addcmul_(imag, imag1, value=-0.5),
        (last * real1).addcmul_(real, real0, value=0.5).addcmul_(imag, imag0, value=0.5),
        (first * imag0).addcmul_(real, imag1, value=0.5).addcmul_(imag, real1, value=0.5),
        (last * imag1).addcmul_(real, imag0, value=0.5).addcmul_(imag, real0, value=-0.5),
    )


def _outer_planes(vector: Planes) -> Planes:
    real0, real1, imag0, imag1 = vector
    real = (real0 * real1).addcmul_(imag0, imag1)
    imag = (imag0 * real1).addcmul_(real0, imag1, value=-1)
    first, last = (real0 * real0).addcmul_(imag0, imag0), (real1 * real1).addcmul_(imag1, imag1)
    return first, real + imag, real - imag, last


def _stacked(planes: Planes) -> Tensor:
    return torch.stack(list(planes), -3).unflatten(-3, (2, 2))


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    planes, determinant = _inverse_planes(_planes(matrices))
    first = matrices[..., 0, 0, :, :]
    return _stacked(planes), torch.stack([first, determinant / first], -3)


def least_pivot(matrices: Tensor) -> Tensor:
    first, upper, lower, last = _planes(matrices)
    coupling = (upper * upper).addcmul_(lower, lower)
    return torch.minimum(first, torch.addcdiv(last, coupling, first, value=-0.5))


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return _stacked(_apply_planes(_planes(matrices), vectors))


def column_outers(matrices: Tensor) -> Tensor:
    first, upper, lower, last = _planes(matrices)
    coupling = (upper * upper).addcmul_(lower, lower).unsqueeze(-3) / 2
    planes = matrices.flatten(-4, -3)
    left, right = (
        planes[..., :3, :, :] * first.unsqueeze(-3),
        planes[..., 1:, :, :] * last.unsqueeze(-3),
    )
    return torch.cat([left, coupling, coupling, right], -3).unflatten(-3, (2, 2, 2))


def sum_outers(vectors: Tensor, weights: Tensor) -> Tensor:
    planes = _outer_planes(vectors.flatten(-4, -3).unbind(-3))
    return _stacked([(plane * weights).sum(-1, keepdim=True) for plane in planes])


def excess(mixture: Tensor, variances: Tensor, spatial: Tensor) -> Tensor:
    """See `wiener`."""
    sources = variances.unbind(-3)
    covariance = [sum_of_products(plane.unbind(-3), sources) for plane in _planes(spatial)]
    precision, _ = _inverse_planes(covariance)
    outer = _outer_planes(_apply_planes(precision, mixture))
    return _stacked([one.sub_(other) for one, other in zip(outer, precision, strict=True)])
