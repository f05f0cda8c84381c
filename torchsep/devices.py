"""Find devices, and time work on them."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch


def present_devices() -> list[torch.device]:
    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    return [torch.device(name) for name in names + ["mps"] * torch.backends.mps.is_available()]


def choose_device(name: str | None, local_rank: int = 0) -> torch.device:
    """The device named, or CUDA if present. Plain "cuda" means this rank's own GPU."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{local_rank % torch.cuda.device_count()}"
    present = [str(device) for device in present_devices()]
    if name not in present:
        raise ValueError(f"device {name!r} is not available; this machine has {', '.join(present)}")
    return torch.device(name)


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
