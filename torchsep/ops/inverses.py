"""Invert and solve with many small complex Hermitian matrices (..., channel, channel)."""

import torch
from torch import Tensor

FEW = 256  # matrices, for which LAPACK is quicker than the many small operators of a sweep
REAL_SOLVERS = {"mps"}  # the devices that solve only real systems
RESCUE_LOADING = 1e-3  # of the diagonal; far above the rounding errors of float32
# MKL shares each larger triangular system among its threads, which then meet at every bin.
LARGEST_TRIANGLE = 16


def unit_inverse(matrices: Tensor) -> Tensor:
    """Invert positive definite matrices, and scale each to a determinant of one."""
    is_few = matrices.device.type == "cpu" and matrices.shape[:-2].numel() <= FEW
    return _by_cholesky(matrices) if is_few else _by_sweeps(matrices)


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
    sweep = torch.addcmul if planes.requires_grad else Tensor.addcmul_
    for k in range(n_channels):
        pivots.append(planes[k, k].real.clamp_min(least))
        column, row = planes[:, k] - eye[k], (planes[k] - eye[k]) * pivots[-1].reciprocal()
        planes = sweep(planes, column.unsqueeze(1), row, value=-1)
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
