"""Where a device's time goes: its kernels, its bandwidth, and how long it is busy."""

from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from benchmarks.profiling import Costs
from torchsep.runtime.devices import time_in_turns

N_KERNELS = 10


class Kernel(NamedTuple):
    name: str
    start: float  # seconds
    end: float


def seconds_of(work: Callable[[], object], device: torch.device, repeats: int = 3) -> float:
    return time_in_turns({"": work}, device, repeats)[""].median


@cache
def bandwidth(device: torch.device) -> float:
    """Measure the bytes a second, read and written, of a copy that no cache holds."""
    source = torch.rand(2**28 if device.type == "cuda" else 2**25, device=device)
    target = torch.empty_like(source)
    return 2 * source.nbytes / seconds_of(lambda: target.copy_(source), device, 5)


def bytes_moved(work: Callable[[], object]) -> float:
    """Sum the bytes that each operator of an eager call reads and writes."""
    with Costs() as costs:
        work()
    return sum(cost.n_bytes for cost in costs.each)


def kernels_of(work: Callable[[], object], device: torch.device) -> list[Kernel]:
    """Record what a GPU runs. On any other device, the outermost operators stand in."""
    is_cuda = device.type == "cuda"
    with profile(activities=[ProfilerActivity.CUDA if is_cuda else ProfilerActivity.CPU]) as record:
        work()
        if is_cuda:
            torch.cuda.synchronize(device)
    return [
        Kernel(event.name, event.time_range.start / 1e6, event.time_range.end / 1e6)
        for event in record.events()
        if (event.device_type == DeviceType.CUDA if is_cuda else event.cpu_parent is None)
    ]


def costliest(kernels: list[Kernel]) -> list[dict[str, object]]:
    seconds, calls = dict[str, float](), Counter(kernel.name for kernel in kernels)
    for name, start, end in kernels:
        seconds[name] = seconds.get(name, 0.0) + end - start
    total = sum(seconds.values())
    return [
        {"name": name, "share": round(seconds[name] / total, 3), "calls": calls[name]}
        for name in sorted(seconds, key=seconds.__getitem__, reverse=True)[:N_KERNELS]
    ]


def busy_seconds(kernels: list[Kernel]) -> float:
    """Find for how long anything runs. Kernels and copies may overlap."""
    covered, latest = 0.0, -float("inf")
    for _, start, end in sorted(kernels, key=lambda kernel: kernel.start):
        covered += max(0.0, end - max(start, latest))
        latest = max(latest, end)
    return covered
