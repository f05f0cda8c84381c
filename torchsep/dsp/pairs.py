"""Closed forms for two channels, written plane by plane so that a compiler makes one loop of each.

Shapes are those of `hermitian`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

Planes = Sequence[Tensor]


def sum_of_products(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """Sum the products of pairs. For a few, this matches a matrix product, and it can be fused."""
    total = left[0] * right[0]
    for factor, other in zip(left[1:], right[1:], strict=True):
        total.addcmul_(factor, other)
    return total


def _planes(matrices: Tensor) -> Planes:
    return matrices.flatten(-4, -3).unbind(-3)


def _determinant(matrix: Planes) -> Tensor:
    first, upper, lower, last = matrix
    product = first * last
    difference = torch.addcmul(product, upper, upper, value=-0.5).addcmul_(lower, lower, value=-0.5)
    # It cancels for matrices of nearly rank one; keep it above its rounding error.
    return torch.maximum(difference, torch.finfo(first.dtype).eps * product)


def _inverse_planes(matrix: Planes) -> tuple[Planes, Tensor]:
    first, upper, lower, last = matrix
    determinant = _determinant(matrix)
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


def _adjugate(matrices: Tensor) -> Tensor:
    planes = matrices.flatten(-4, -3)
    parts = planes[..., 3:, :, :], -planes[..., 1:3, :, :], planes[..., :1, :, :]
    return torch.cat(parts, -3).unflatten(-3, (2, 2))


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


def sandwich(bread: Tensor, filling: Tensor) -> Tensor:
    """Form B F B, which is tr(B F) B - det(B) adj(F)."""
    first, upper, lower, last = _planes(bread)
    determinant = torch.addcmul(first * last, upper, upper, value=-0.5)
    determinant = determinant.addcmul_(lower, lower, value=-0.5)[..., None, None, :, :]
    trace = (bread * filling).sum((-4, -3), keepdim=True)
    return torch.addcmul(trace * bread, _adjugate(filling), determinant, value=-1)


def column_outers(matrices: Tensor) -> Tensor:
    first, upper, lower, last = _planes(matrices)
    coupling = (upper * upper).addcmul_(lower, lower).unsqueeze(-3) / 2
    planes = matrices.flatten(-4, -3)
    left = planes[..., :3, :, :] * first.unsqueeze(-3)
    right = planes[..., 1:, :, :] * last.unsqueeze(-3)
    return torch.cat([left, coupling, coupling, right], -3).unflatten(-3, (2, 2, 2))


def sum_outers(vectors: Tensor, weights: Tensor) -> Tensor:
    planes = _outer_planes(vectors.flatten(-4, -3).unbind(-3))
    return _stacked([(plane * weights).sum(-1, keepdim=True) for plane in planes])


def outer_adjugate(mixture: Tensor) -> Tensor:
    """Form adj(x x^H)."""
    return _adjugate(_stacked(_outer_planes(_planes(mixture))))


def excess(outer: Tensor, variances: Tensor, spatial: Tensor) -> Tensor:
    """Compute the excess of `wiener`, from the `outer_adjugate` of the mixture.

    For 2 x 2 matrices, P X P = tr(P X) P - det(P) adj(X), with X = x x^H.
    """
    weights = variances[..., None, None, :, :]
    adjugate = sum_of_products(_adjugate(spatial).unbind(-5), weights.unbind(-5))
    scale = _determinant(matrix := _planes(adjugate)).rsqrt().square()
    other = _planes(outer)
    trace = (matrix[0] * other[3]).addcmul_(matrix[3], other[0])
    trace = trace.addcmul_(matrix[1], other[1], value=-1).addcmul_(matrix[2], other[2], value=-1)
    weight = ((trace * scale - 1) * scale)[..., None, None, :, :]
    return (adjugate * weight).addcmul_(outer, scale[..., None, None, :, :], value=-1)
