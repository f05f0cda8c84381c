"""Work through large tensors a piece at a time, on a CPU.

glibc maps each large allocation afresh, and faulting its pages in costs more than arithmetic on
them. Small temporaries are reused instead, and stay in the cache. So time grows only as the length
does. A GPU takes everything at once, so its kernels do not grow in number.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

PIECE = 1_000_000  # elements in the largest temporary of a piece


def large_empty(like: Tensor, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """Allocate a buffer of many megabytes, on the device of `like`.

    NumPy asks Linux for huge pages and torch does not, so its first touch is ten times as quick.
    """
    dtype = dtype or like.dtype
    if not like.is_cpu or math.prod(shape) < PIECE:
        return like.new_empty(shape, dtype=dtype)
    held = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
    return torch.from_numpy(held).view(dtype).view(shape)


def count_of(like: Tensor, factor: float = 1) -> int:
    """Count the pieces for work whose temporaries are `factor` times the size of a tensor."""
    count = round(factor * like.numel() / PIECE)
    return count if like.is_cpu and count > 2 else 1  # two gain less than joining them costs


def slices_of(size: int, count: int, multiple: int = 1) -> Iterator[slice]:
    """Cut a size into at most `count` slices of two or more, which start at a `multiple`."""
    n_units = size // multiple
    count = max(1, min(count, n_units, size // 2))
    starts = [multiple * (n_units * index // count) for index in range(count)]
    return (slice(*ends) for ends in pairwise([*starts, size]))


def part_of(value: Any, axis: int, part: slice) -> Any:
    """Cut a tensor, unless it is broadcast along the axis."""
    if not isinstance(value, Tensor) or value.ndim < -axis or value.shape[axis] == 1:
        return value
    return value.narrow(axis, part.start, part.stop - part.start)


def piecewise(
    step: Callable[..., Any], *arguments: Any, axis: int, count: int, out_axis: int | None = None
) -> Any:
    """Run a step on pieces of its arguments, and join its tensor, or each of its tuple of tensors.

    Axes count from the end. The pieces of the results lie along `out_axis`, if that is another.
    """
    if count == 1:
        return step(*arguments)
    size = arguments[0].shape[axis]
    parts = list(slices_of(size, count))
    results = (step(*(part_of(value, axis, part) for value in arguments)) for part in parts)
    return joined(results, parts, out_axis or axis)


def joined(results: Iterator[Any], parts: list[slice], axis: int) -> Any:
    """Join the results for some `parts` as they come, so that each one's memory serves the next."""
    first = next(results)
    if len(parts) == 1:
        return first
    is_tuple = isinstance(first, tuple)
    rows = (result if is_tuple else (result,) for some in ((first,), results) for result in some)
    firsts = first if is_tuple else (first,)
    if not firsts[0].is_cpu or any(tensor.requires_grad for tensor in firsts):
        wholes = [torch.cat(column, axis) for column in zip(*rows, strict=True)]
    else:
        wholes = [_whole_of(piece, parts, axis) for piece in firsts]
        for part, row in zip(parts, rows, strict=True):
            for whole, piece in zip(wholes, row, strict=True):
                part_of(whole, axis, part).copy_(piece)
    return tuple(wholes) if is_tuple else wholes[0]


def concatenated(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """Do as `torch.cat` does, into a `large_empty`. The axis counts from the end."""
    edges = accumulate((tensor.shape[axis] for tensor in tensors), initial=0)
    whole: Tensor = joined(iter(tensors), [slice(*ends) for ends in pairwise(edges)], axis)
    return whole


def _whole_of(piece: Tensor, parts: list[slice], axis: int) -> Tensor:
    shape = list(piece.shape)
    shape[axis] = parts[-1].stop
    return large_empty(piece, *shape)
