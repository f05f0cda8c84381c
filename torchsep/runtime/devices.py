"""Find devices, copy to and from them, and time work on them."""

import statistics
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from torchsep.runtime.pieces import large_empty


def _why_unusable(name: str) -> str | None:
    """Try a device out. NVML may list a GPU that the runtime cannot open."""
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return str(error).strip().partition("\n")[0]
    return None


def _listed() -> list[str]:
    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    return [*names, "mps"] if torch.backends.mps.is_available() else names


def present_devices() -> list[torch.device]:
    return [torch.device(name) for name in _listed() if _why_unusable(name) is None]


def choose_device(name: str | None, local_rank: int = 0) -> torch.device:
    """Choose the device named, or CUDA if it works. Plain "cuda" means this rank's own GPU."""
    chosen = name or ("cuda" if torch.cuda.is_available() or torch.cuda.device_count() else "cpu")
    if chosen == "cuda":
        chosen = f"cuda:{local_rank % max(1, torch.cuda.device_count())}"
    if name and chosen not in _listed():
        raise ValueError(
            f"device {name!r} is not available; this machine has {', '.join(_listed())}"
        )
    if (cause := _why_unusable(chosen)) is None:
        return torch.device(chosen)
    # In exclusive mode, a GPU that another job holds cannot be opened.
    for other in _listed() if name in (None, "cuda") else ():
        if other.startswith("cuda") and _why_unusable(other) is None:
            return torch.device(other)
    if name:
        raise ValueError(f"device {name!r} cannot be opened: {cause}")
    warnings.warn(f"{chosen} cannot be opened, so the CPU is used: {cause}", stacklevel=2)
    return torch.device("cpu")


def host_buffer(device: torch.device, *shape: int) -> Tensor:
    """Allocate float32 on the host, from where a copy to that device need not wait."""
    if device.type == "cuda":
        return torch.empty(shape, dtype=torch.float32, pin_memory=True)
    return large_empty(torch.empty(0, dtype=torch.float32), *shape)


def sent(values: Tensor, device: torch.device) -> Tensor:
    """Copy to the device. From pinned memory that is queued like a kernel, and the host goes on."""
    is_queued = device.type == "cuda" and values.is_cpu
    return (values.pin_memory() if is_queued else values).to(device, non_blocking=is_queued)


def items_of(batch: Tensor, rows: Sequence[int]) -> Tensor:
    """Take some items. A list as an index would wait for the device."""
    return batch.index_select(0, sent(torch.tensor(rows), batch.device))


def fetched(values: Tensor, waits: bool = True) -> Tensor:
    """Copy to the host. Unless it `waits`, the copy may be read only after some later wait."""
    if not values.is_cuda:
        return values.cpu()
    pinned = torch.empty_like(values, device="cpu", pin_memory=True)
    return pinned.copy_(values, non_blocking=not waits)


def all_fetched(rows: Sequence[Tensor]) -> list[Tensor]:
    """Copy tensors (time,) to the host, with one wait for all."""
    if not rows or rows[0].is_cpu:
        return list(rows)
    return list(fetched(torch.cat(list(rows))).split([len(row) for row in rows]))


class Timing(NamedTuple):
    """Seconds. `first` is the warm-up call, which includes any compiling."""

    median: float
    least: float
    most: float
    first: float


def time_in_turns(
    contenders: Mapping[str, Callable[[], object]],
    device: torch.device,
    repeats: int,
    rest: float = 0,
) -> dict[str, Timing]:
    """Warm each contender up, then time them in turns, so that drift touches all alike.

    Each first waits `rest` seconds, since the threads of the one before may spin for a while.
    """

    def synchronise() -> None:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        elif device.type == "mps":
            torch.mps.synchronize()

    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + repeats):
        for name, work in contenders.items():
            synchronise()
            time.sleep(rest)
            began = time.perf_counter()
            work()
            synchronise()
            times[name].append(time.perf_counter() - began)
    return {
        name: Timing(statistics.median(rest), min(rest), max(rest), first)
        for name, (first, *rest) in times.items()
    }


def holds_values(values: Tensor) -> bool:
    """Say whether there is anything to read: a meta tensor or a fake one has only a shape."""
    return not values.is_meta and not isinstance(values, FakeTensor)
