"""Batched linear algebra that never waits for the device: inverses, subspaces and assignment."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

FEW = 256  # matrices, for which LAPACK is quicker than the many small operators of a sweep
REAL_SOLVERS = {"mps"}  # the devices that solve only real systems
RESCUE_LOADING = 1e-3  # of the diagonal; far above the rounding errors of float32
# MKL shares each larger triangular system among its threads, which then meet at every bin.
LARGEST_TRIANGLE = 16


def unit_inverse(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices, and scale each to a determinant of one."""
    if torch.is_grad_enabled() and matrices.requires_grad:
        return cast(Tensor, _UnitInverse.apply(matrices))
    is_few = matrices.device.type == "cpu" and matrices.shape[:-2].numel() <= FEW
    return _by_cholesky(matrices) if is_few else _by_sweeps(matrices)


class _UnitInverse(torch.autograd.Function):
    """Its gradient is two products, where autograd would undo each step of the elimination."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> Tensor:
        ctx.save_for_backward(matrices, inverses := unit_inverse(matrices))
        return inverses

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        matrices, inverses = ctx.saved_tensors

        def mean_product(others: Tensor) -> Tensor:
            pairs = torch.view_as_real(inverses) * torch.view_as_real(others.resolve_conj())
            return pairs.sum((-3, -2, -1))[..., None, None] / inverses.shape[-1]

        change: Tensor = inverses * mean_product(gradient) - inverses @ gradient @ inverses
        return change * mean_product(matrices).reciprocal()


def _by_cholesky(matrices: Tensor) -> Tensor:
    root = torch.linalg.cholesky_ex(matrices)[0]
    scale = root.diagonal(0, -2, -1).real.log().mean(-1).exp()[..., None, None]
    eye = torch.eye(root.shape[-1], dtype=root.dtype)
    whitening = torch.linalg.solve_triangular(root, scale * eye, upper=False)
    return whitening.mH @ whitening


def _by_sweeps(matrices: Tensor) -> Tensor:
    """Run Gauss-Jordan elimination, with the batch innermost.

    Taking one from the pivot lets a single rank-one update sweep its row and column too. That is
    accurate as long as no entry is far above one.
    """
    n_channels = matrices.shape[-1]
    planes = matrices.reshape(-1, n_channels**2).T.clone(memory_format=torch.contiguous_format)
    planes = planes.unflatten(0, (n_channels, -1))
    eye = torch.eye(n_channels, dtype=planes.dtype, device=planes.device).unsqueeze(-1)
    least, pivots = torch.finfo(planes.dtype).eps / n_channels, []
    for k in range(n_channels):
        pivots.append(planes[k, k].real.clamp_min(least))
        column, row = planes[:, k] - eye[k], (planes[k] - eye[k]) * pivots[-1].reciprocal()
        planes.addcmul_(column.unsqueeze(1), row, value=-1)
    scale = torch.stack(pivots).log().mean(0).exp()
    return (2 * eye - planes).mul_(scale).flatten(0, 1).T.contiguous().view(matrices.shape)


def right_divided(rows: Tensor, matrices: Tensor) -> Tensor:
    """Compute rows (..., row, channel) times the inverse of each positive definite matrix.

    Cholesky's factor is used because `linalg.solve` makes the host wait for a GPU, and cannot be
    captured in a graph. A matrix that rounding has left indefinite is loaded first.
    """
    if matrices.device.type in REAL_SOLVERS:
        return right_divided_as_real(rows, matrices)
    root, failure = torch.linalg.cholesky_ex(matrices)
    if not matrices.is_cpu or failure.any():  # a GPU would have to be waited for
        loaded = matrices.clone()
        loaded.diagonal(0, -2, -1).mul_(1 + RESCUE_LOADING * (failure > 0).unsqueeze(-1))
        root = torch.linalg.cholesky_ex(loaded)[0]
    return _substituted(_substituted(rows, root.mH, upper=True), root, upper=False)


def _substituted(rows: Tensor, triangle: Tensor, upper: bool) -> Tensor:
    """Divide rows by a triangular matrix. A CPU solves a large one as two halves."""
    size = triangle.shape[-1]
    if not triangle.is_cpu or size <= LARGEST_TRIANGLE:
        solved: Tensor = torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)
        return solved
    order = 1 if upper else -1
    first, second = [slice(size // 2), slice(size // 2, size)][::order]
    known = _substituted(rows[..., first], triangle[..., first, first], upper)
    remainder = rows[..., second] - known @ triangle[..., first, second]
    rest = _substituted(remainder, triangle[..., second, second], upper)
    return torch.cat([known, rest][::order], -1)


def right_divided_as_real(rows: Tensor, matrices: Tensor) -> Tensor:
    """Do the same on real planes: S + iA acts as the real [[S, A], [-A, S]]."""
    real, imag = matrices.real, matrices.imag
    system = torch.cat([torch.cat([real, imag], -1), torch.cat([-imag, real], -1)], -2)
    solved = torch.linalg.solve_ex(system, torch.cat([rows.real, rows.imag], -1), left=False)[0]
    return torch.complex(*solved.chunk(2, -1))


N_SUBSPACE_ITERATIONS = 3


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
    for _ in range(N_SUBSPACE_ITERATIONS):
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


def cosines_of(products: Tensor) -> Tensor:
    """Scale the inner products (..., item, other). An item with no norm is like no other."""
    scales = (products.diagonal(0, -2, -1).clamp_min(0) + 1e-9).rsqrt()
    return products * (scales.unsqueeze(-1) * scales.unsqueeze(-2))


def best_assignment(scores: Tensor) -> Tensor:
    """Find the column (..., row) that each row of (..., row, column) takes, for the highest total.

    No column is taken twice, so there must be at least as many columns as rows.
    """
    if not scores.is_cpu:
        return assignment_without_waiting(scores)
    from scipy.optimize import linear_sum_assignment

    matrices = scores.detach().double().nan_to_num(0, 1e9, -1e9).reshape(-1, *scores.shape[-2:])
    columns = [linear_sum_assignment(matrix, maximize=True)[1] for matrix in matrices.numpy()]
    return torch.from_numpy(np.array(columns, np.int64)).view(scores.shape[:-1])


def assignment_without_waiting(scores: Tensor) -> Tensor:
    """Do the same in tensor operations, which a GPU queues and a compiler traces.

    Rows are added one by one. For each column, the best plan is found in which the new row, or one
    that it displaced, takes that column. Integers keep rounding from making a cycle seem to gain.
    """
    scores = scores.detach().float().nan_to_num(0, 1e9, -1e9).clamp(-1e9, 1e9)
    largest = scores.abs().amax((-2, -1), keepdim=True).clamp_min(1e-30)
    scores, n_columns = (scores / largest * 2**50).long(), scores.shape[-1]
    columns = torch.arange(n_columns, device=scores.device).expand_as(scores[..., 0, :])
    taken = columns[..., :0]
    for new in range(scores.shape[-2]):
        gains, earlier = scores[..., new, :], scores[..., :new, :]
        changes = earlier - earlier.gather(-1, taken[..., None])  # if an earlier row moves
        plans = torch.cat([taken[..., None, :].expand(*columns.shape, -1), columns[..., None]], -1)
        for _ in range(new):
            moved, rows = (gains.gather(-1, taken)[..., None] + changes).max(-2)
            sources = taken.gather(-1, rows)[..., None].expand_as(plans)
            longer = plans.gather(-2, sources).scatter(-1, rows[..., None], columns[..., None])
            plans, gains = longer.where((moved > gains)[..., None], plans), gains.maximum(moved)
        best = gains.scatter(-1, taken, -(2**62)).argmax(-1)
        taken = plans.gather(-2, best[..., None, None].expand_as(plans[..., :1, :]))[..., 0, :]
    return taken


def take_sources(values: Tensor, order: Tensor) -> Tensor:
    """Reorder values (batch, source, ...) by order (batch, source)."""
    return values[torch.arange(len(order), device=order.device)[:, None], order]
