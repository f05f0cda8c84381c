"""What measuring needs: audio of any size, time, memory, operators, and tables of the results."""

import ctypes
import platform
import re
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil
import soundfile
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchsep import Separator, demo_scene

Row = dict[str, Any]


def markdown(rows: Sequence[Mapping[str, Any]], digits: int = 2) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(name), digits) for name in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def put_on_page(name: str, text: str, page: Path) -> None:
    """Replace what stands between <!-- NAME --> and the next <!-- end -->."""
    between = rf"(?s)(<!-- {name} -->\n).*?(?=<!-- end -->)"
    written, count = re.subn(
        between, lambda found: f"{found[1]}\n{text}\n", page.read_text("utf-8")
    )
    if count != 1:
        raise SystemExit(f"{page} must have one place for the table {name}, found {count}")
    page.write_text(written, "utf-8")


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}f}"
    return "" if value is None else str(value)


PACKAGES = ["torchsep", "torch", "numpy"]
PACKAGES += ["pyroomacoustics", "torchiva", "nemo-toolkit"]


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


class Operators(TorchDispatchMode):
    """Records every operator but views, and the devices of all tensors touched."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []
        self.complex_names: set[str] = set()
        self.devices: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten":
            tensors = [one for one in tree_leaves((args, result)) if isinstance(one, torch.Tensor)]
            # A Python number reaches an operator as a CPU scalar, which is passed by value.
            self.devices |= {one.device.type for one in tensors if one.ndim}
            if not func.is_view and func is not torch.ops.aten._unsafe_view.default:
                self.names.append(func.overloadpacket.__name__)
                if any(one.is_complex() for one in tensors):
                    self.complex_names.add(self.names[-1])
        return result


def count_operators(preset: str, n_channels: int, repair: bool = False) -> int:
    with Operators() as operators:
        Separator(3, 16000, preset=preset, repair=repair)(
            torch.empty(2, n_channels, 160000, device="meta")
        )
    return len(operators.names)
