"""Audio of any size for speed benchmarks, the peak memory of some work, and the machine."""

import ctypes
import platform
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import soundfile
import torch
from torch import Tensor

from torchsep import demo_scene

PACKAGES = ["torchsep", "torch", "numpy"]
PACKAGES += ["pyroomacoustics", "ssspy", "norbert", "openunmix", "torchiva", "torchnmf", "mir_eval"]


def images_of(seconds: float, n_channels: int = 2, n_sources: int = 3) -> Tensor:
    """The demo's images at 16 kHz, repeated; further channels and sources are shifted copies."""
    length = round(seconds * 16000)
    demo = demo_scene().images
    demo = demo.tile(-(-length // demo.shape[-1]))[..., :length]
    rows = [
        [
            demo[n % 3, m % 2].roll(n // 3 * (9000 + 7 * m) + m // 2 * (3 * n - 2))
            for m in range(n_channels)
        ]
        for n in range(n_sources)
    ]
    return torch.stack([torch.stack(row) for row in rows])


def write(path: Path, audio: Tensor, rate: int = 16000) -> Path:
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, 0.5 * audio.T.numpy(), rate)
    return path


def timed(work: Callable[..., Any], *arguments: object) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(*arguments), time.perf_counter() - began


def peak_megabytes(work: Callable[[], object], device: torch.device) -> float:
    """Above what was held before. Off CUDA it is sampled from the process's resident size."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 2**20
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)  # or the work would reuse memory that an earlier one left resident
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return float(max(sizes) - sizes[0]) / 2**20


def describe_machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if "model name" in line).partition(": ")[2]
    versions = {"python": platform.python_version()}
    for name in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return {
        "processor": processor,
        "threads": torch.get_num_threads(),
        "memory GiB": round(psutil.virtual_memory().total / 2**30),
        "gpus": [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())],
        "system": platform.system(),
        "versions": versions,
    }
