"""Algebra of many small Hermitian matrices, held as real planes.

A Hermitian matrix S + iA (S symmetric, A antisymmetric) is packed as the real matrix S + A. The
packing is linear, keeps the diagonal, and turns tr(XY) into a plain sum of products.

    matrices  (..., channel, channel, freq, frame)
    vectors   (..., 2, channel, freq, frame), real then imaginary part
    spatial   (..., source, channel, channel, freq, 1), matrices that do not change with time
"""

from typing import Any, cast

import torch
from torch import Tensor

from torchsep.dsp import pairs


def pack(matrices: Tensor) -> Tensor:
    return matrices.real + matrices.imag


def unpack(matrices: Tensor, axes: tuple[int, int] = (-4, -3)) -> Tensor:
    return torch.complex(matrices.transpose(*axes), matrices).mul_((1 - 1j) / 2)


def packed_covariance(rows: Tensor, weights: Tensor) -> Tensor:
    """Sum x x^H of complex (..., channel, frame) to packed (..., channel, channel).

    The weights are (..., 1, frame). Times 1 - i, a point holds the two factors of `outer`. So one
    real matrix product does, with half the arithmetic of a complex one.
    """
    if torch.is_grad_enabled() and (rows.requires_grad or weights.requires_grad):
        return cast(Tensor, _Covariance.apply(rows, weights))
    turned, plain = (
        torch.view_as_real(factor).flatten(-2)
        for factor in (rows * (weights * (1 - 1j)), rows.resolve_conj())
    )
    return turned @ plain.mT


class _Covariance(torch.autograd.Function):
    """Its gradients take one product where autograd's take two, and it keeps no weighted copy."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(rows, weights)
        return packed_covariance(rows, weights)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (rows, weights), wanted = ctx.saved_tensors, ctx.needs_input_grad
        products = unpack(gradient, (-2, -1)) @ rows
        to_weights = real_products(products, rows).unsqueeze(-2) if wanted[1] else None
        return products * (2 * weights).to(products.dtype) if wanted[0] else None, to_weights


def real_products(left: Tensor, right: Tensor) -> Tensor:
    """Compute Re(x^H y) of complex (..., channel, frame), as (..., frame)."""
    parts = (torch.view_as_real(left) * torch.view_as_real(right.resolve_conj())).sum(-3)
    return parts[..., 0] + parts[..., 1]


def as_spatial(covariances: Tensor) -> Tensor:
    """Pack complex (batch, freq, ..., channel, channel) as spatial matrices."""
    return pack(covariances).movedim(1, -1).unsqueeze(-1)


def from_spatial(spatial: Tensor) -> Tensor:
    return unpack(spatial.squeeze(-1).movedim(-1, 1), (-2, -1))


def to_vectors(spectrum: Tensor) -> Tensor:
    """Split complex (..., channel, freq, frame) into real planes."""
    return as_vectors(spectrum).clone(memory_format=torch.contiguous_format)


def as_vectors(spectrum: Tensor) -> Tensor:
    """View it so, without laying it out anew."""
    return torch.view_as_real(spectrum.resolve_conj()).movedim(-1, -4)


def from_vectors(vectors: Tensor) -> Tensor:
    return torch.complex(*vectors.unbind(-4))


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-3], dtype=like.dtype, device=like.device)[..., None, None]


def diagonal(matrices: Tensor) -> Tensor:
    """View the diagonal, as (..., channel, freq, frame)."""
    return matrices.flatten(-4, -3)[..., :: matrices.shape[-3] + 1, :, :]


def mean_diagonal(matrices: Tensor) -> Tensor:
    """Average the diagonal, shaped to broadcast against `matrices`."""
    return diagonal(matrices).mean(-3, keepdim=True).unsqueeze(-3)


def load(matrices: Tensor, amount: float) -> Tensor:
    """Add `amount` of the mean diagonal to the diagonal, which bounds the condition number."""
    return torch.addcmul(matrices, identity(matrices), amount * mean_diagonal(matrices))


def outer(vectors: Tensor, out: Tensor | None = None) -> Tensor:
    """Form the outer product x x^H."""
    real, imag = vectors.unbind(-4)
    first = torch.mul((real + imag).unsqueeze(-3), real.unsqueeze(-4), out=out)
    return first.addcmul_((imag - real).unsqueeze(-3), imag.unsqueeze(-4))


def powers(vectors: Tensor) -> Tensor:
    """Compute |x|^2, as (..., channel, freq, frame)."""
    real, imag = vectors.unbind(-4)
    return (real * real).addcmul_(imag, imag)


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Invert positive definite matrices.

    Also return the pivots (..., channel, freq, frame), whose product is the determinant.
    """
    if matrices.shape[-3] == 2:
        return pairs.inverse(matrices)
    return _inverse_by_sweeps(matrices)


def least_pivot(matrices: Tensor) -> Tensor:
    """Find the least pivot (..., freq, frame), which is positive only for a definite matrix."""
    if matrices.shape[-3] == 2:
        return pairs.least_pivot(matrices)
    return _inverse_by_sweeps(matrices)[1].amin(-3)


def _inverse_by_sweeps(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Invert by symmetric Gauss-Jordan elimination.

    This LDL^H factorisation builds the inverse as it goes, with one rank-one update per channel.
    """
    eye = identity(matrices)
    outside, minus_eye = 1 - eye, -eye
    kept = outside.unsqueeze(-3) * outside.unsqueeze(-4)
    least = torch.finfo(matrices.dtype).eps * diagonal(matrices)
    pivots = []
    for k in range(matrices.shape[-3]):
        pivot = torch.maximum(matrices[..., k, k : k + 1, :, :], least[..., k : k + 1, :, :])
        plus = torch.addcmul(minus_eye[k], matrices[..., :, k, :, :], outside[k])
        minus = torch.addcmul(minus_eye[k], matrices[..., k, :, :, :], outside[k])
        real, imag = (plus + minus) / pivot, (minus - plus) / pivot
        matrices = (
            matrices.mul_(kept[k]) if k and not matrices.requires_grad else matrices * kept[k]
        )
        matrices.addcmul_(plus.unsqueeze(-3), real.unsqueeze(-4), value=-0.5)
        matrices.addcmul_(minus.unsqueeze(-3), imag.unsqueeze(-4), value=-0.5)
        pivots.append(pivot)
    return -matrices, torch.cat(pivots, -3)


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply vectors by matrices: H x."""
    if matrices.shape[-3] == 2:
        return pairs.apply(matrices, vectors)
    real, imag = vectors.unbind(-4)
    plus, minus = (real + imag) / 2, (real - imag) / 2
    direct, mirrored = torch.stack([minus, plus], -4), torch.stack([plus, -minus], -4)
    matrices = matrices.unsqueeze(-5)
    columns_then_rows = matrices.unbind(-3) + matrices.unbind(-4)
    return pairs.sum_of_products(columns_then_rows, direct.split(1, -3) + mirrored.split(1, -3))


def sandwich(bread: Tensor, filling: Tensor) -> Tensor:
    """Form B F B. It is meant for matrices that do not change with time, whose planes are small."""
    if bread.shape[-3] == 2:
        return pairs.sandwich(bread, filling)
    mirrored = filling.transpose(-4, -3)
    real = (bread + bread.transpose(-4, -3)) / 2
    imag = bread - real
    left, right = torch.cat([real, imag], -3), torch.cat([real, imag], -4)
    rows = [torch.cat([filling, mirrored], -3), torch.cat([mirrored, -filling], -3)]
    return _product(_product(left, torch.cat(rows, -4)), right)


def _product(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[-4] <= 4:
        return (left.unsqueeze(-3) * right.unsqueeze(-5)).sum(-4)
    return torch.einsum("...ijfl,...jkfl->...ikfl", left, right)


def column_outers(matrices: Tensor) -> Tensor:
    """Form h h^H for each column h, as (..., column, channel, channel, freq, frame)."""
    if matrices.shape[-3] == 2:
        return pairs.column_outers(matrices)
    mirrored = matrices.transpose(-4, -3)
    return outer(torch.stack([mirrored + matrices, mirrored - matrices], -4) / 2)


def _per_frequency(spatial: Tensor) -> Tensor:
    """Lay spatial matrices out as (..., freq, source, channel * channel)."""
    return spatial.squeeze(-1).flatten(-3, -2).movedim(-1, -3).contiguous()


def mix(spatial: Tensor, weights: Tensor) -> Tensor:
    """Sum over sources of weights (..., source, freq, frame) times their spatial matrices."""
    if spatial.shape[-3] == 2:
        return pairs.sum_of_products(spatial.unbind(-5), weights[..., None, None, :, :].unbind(-5))
    planes = _per_frequency(spatial).mT @ weights.transpose(-3, -2)
    return planes.transpose(-3, -2).unflatten(-3, spatial.shape[-4:-2])


def trace_with(spatial: Tensor, matrices: Tensor) -> Tensor:
    """Compute tr(spatial[source] matrices), as (..., source, freq, frame)."""
    planes = matrices.flatten(-4, -3)
    if spatial.shape[-3] == 2:
        return pairs.sum_of_products(spatial.flatten(-4, -3).unbind(-3), planes.split(1, -3))
    return (_per_frequency(spatial) @ planes.transpose(-3, -2)).transpose(-3, -2)


def sum_over_frames(matrices: Tensor, weights: Tensor) -> Tensor:
    """Sum the matrices with each source's weights (..., source, freq, frame), as `spatial`."""
    sums = weights.transpose(-3, -2) @ matrices.flatten(-4, -3).movedim(-3, -1)
    return sums.movedim(-3, -1).contiguous().unflatten(-2, matrices.shape[-4:-2]).unsqueeze(-1)


def sum_outers(vectors: Tensor, weights: Tensor) -> Tensor:
    """Sum x x^H over frames, with weights (..., freq, frame).

    Only two channels form x x^H, where that is quicker than thousands of tiny products.
    """
    if vectors.shape[-3] == 2:
        return pairs.sum_outers(vectors, weights)
    rows = vectors.flatten(-4, -3).transpose(-3, -2).contiguous()
    gram = ((rows * weights.unsqueeze(-2)) @ rows.mT).movedim(-3, -1).unsqueeze(-1).contiguous()
    halves = (half.chunk(2, -3) for half in gram.chunk(2, -4))
    (real_real, real_imag), (imag_real, imag_imag) = halves
    return real_real + imag_imag + imag_real - real_imag
