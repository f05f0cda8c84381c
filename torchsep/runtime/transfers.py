"""Copies between the host and a device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.ops.pieces import large_empty


def host_buffer(device: torch.device, *shape: int) -> Tensor:
    """Allocate float32 on the host, from where a copy to that device need not wait."""
    if device.type == "cuda":
        return torch.empty(shape, dtype=torch.float32, pin_memory=True)
    return large_empty(torch.empty(0, dtype=torch.float32), *shape)


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Copy to the device. From pinned memory that is queued like a kernel, and the host goes on."""
    is_queued = device.type == "cuda" and values.is_cpu
    return (values.pin_memory() if is_queued else values).to(device, non_blocking=is_queued)


def fetched(values: Tensor) -> Tensor:
    """Copy to the host, and wait for it."""
    if not values.is_cuda:
        return values.cpu()
    return torch.empty_like(values, device="cpu", pin_memory=True).copy_(values)


def all_fetched(rows: Sequence[Tensor]) -> list[Tensor]:
    """Copy tensors (time,) to the host, with one wait for all."""
    if not rows or rows[0].is_cpu:
        return list(rows)
    return list(fetched(torch.cat(list(rows))).split([len(row) for row in rows]))
