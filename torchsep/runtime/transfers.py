"""Copies between the host and a device."""

import torch
from torch import Tensor


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Copy to the device. From pinned memory that is queued like a kernel, and the host goes on."""
    is_queued = device.type == "cuda" and values.device.type == "cpu"
    return (values.pin_memory() if is_queued else values).to(device, non_blocking=is_queued)


def fetched(values: Tensor) -> Tensor:
    """Copy to the host, and wait for it."""
    if not values.is_cuda:
        return values.cpu()
    return torch.empty_like(values, device="cpu", pin_memory=True).copy_(values)
