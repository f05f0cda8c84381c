"""The strongest few directions of each frequency, with no eigensolver to wait for."""

import torch
from torch import Tensor

N_ITERATIONS = 3


def strongest_directions(covariance: Tensor, count: int) -> Tensor:
    """Find orthonormal columns (..., channel, count) that follow the leading eigenvectors.

    This is subspace iteration on complex (..., channel, channel).
    """
    n_channels, dtype = covariance.shape[-1], covariance.real.dtype
    index = torch.arange(n_channels, dtype=dtype, device=covariance.device)
    angles = index[:, None] * index[:count] * (2 * torch.pi / len(index)) + index[:, None].square()
    basis = torch.polar(torch.ones_like(angles), angles)
    level = covariance.diagonal(0, -2, -1).real.mean(-1)[..., None, None]
    # The loading keeps the columns apart where the covariance has too low a rank.
    covariance = covariance / (level + 1e-20) + 1e-3 * torch.diag_embed(torch.ones_like(index))
    for _ in range(N_ITERATIONS):
        basis = _orthonormal(covariance @ basis)
    return basis


def transformed(matrices: Tensor, spectra: Tensor) -> Tensor:
    """Multiply (batch, ..., channel, freq, frame) by each bin's (batch, freq, row, channel).

    Both are laid out as whole matrices first. A CPU would otherwise multiply them one at a time,
    and its threads would wait for each other at every bin.
    """
    columns = spectra.movedim((-2, -3), (1, 2)).contiguous()
    product = matrices.resolve_conj().contiguous() @ columns.flatten(3)
    return product.unflatten(3, columns.shape[3:]).movedim((1, 2), (-2, -3))


def _orthonormal(columns: Tensor) -> Tensor:
    rest, done = columns.mT.contiguous(), []
    for _ in range(columns.shape[-1]):
        first, rest = rest[..., :1, :], rest[..., 1:, :]
        length = torch.view_as_real(first).square().sum((-2, -1)).unsqueeze(-1)
        done.append(first := first * (length + 1e-30).rsqrt())
        rest = rest - (rest * first.conj()).sum(-1, keepdim=True) * first
    return torch.cat(done, -2).mT
