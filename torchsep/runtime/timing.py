"""Time work on a device."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch


class Timing(NamedTuple):
    """Seconds. `first` is the warm-up call, which includes any compiling."""

    median: float
    least: float
    most: float
    first: float


def time_in_turns(
    contenders: Mapping[str, Callable[[], object]], device: torch.device, repeats: int
) -> dict[str, Timing]:
    """Warm each contender up, then time them in turns, so that drift touches all alike."""

    def synchronise() -> None:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        elif device.type == "mps":
            torch.mps.synchronize()

    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + repeats):
        for name, work in contenders.items():
            synchronise()
            began = time.perf_counter()
            work()
            synchronise()
            times[name].append(time.perf_counter() - began)
    return {
        name: Timing(statistics.median(rest), min(rest), max(rest), first)
        for name, (first, *rest) in times.items()
    }
