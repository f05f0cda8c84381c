"""Each step's share of a CPU's time and limits: `python -m benchmarks.profiling`.

An operator's least time is that of its bytes at the speed of a copy within the cache, or of its
arithmetic at the speed of a large matrix product, whichever is more.
"""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.machine import Row, images_of, markdown
from benchmarks.pretend import GPU, pretending
from torchsep import Enhancer, Separator
from torchsep.cli.bench import long_meeting
from torchsep.dsp import cacgmm, stft, wpe
from torchsep.meeting import beamformer, masks
from torchsep.rig import following
from torchsep.runtime.devices import time_in_turns
from torchsep.separation import clustering, directions, model, sources

CPU = torch.device("cpu")
# An operator belongs to the first step that has a module among its callers.
STEPS = {
    "examining and watching the rig": (following,),
    "STFT and its inverse": (stft,),
    "WPE": (wpe,),
    "finding directions": (directions,),
    "cACGMM": (cacgmm, clustering, masks),
    "NMF": (sources,),
    "Wiener filter and posterior": (model,),
    "beamforming": (beamformer,),
}


class Cost(NamedTuple):
    seconds: float
    step: str
    n_bytes: float
    n_flops: float


class Costs(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.each: list[Cost] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        began = time.perf_counter()
        result = func(*args, **(kwargs or {}))
        seconds, name = time.perf_counter() - began, func.overloadpacket.__name__
        if not func.is_view and "empty" not in name and "view" not in name:
            tensors = [one for one in tree_leaves((args, result)) if isinstance(one, Tensor)]
            self.each.append(
                Cost(seconds, _step(), sum(map(_bytes, tensors)), _flops(name, tensors))
            )
        return result


def _step() -> str:
    frame, callers = sys._getframe(), set()
    while frame.f_back is not None:
        callers.add(sys.modules.get(frame.f_globals.get("__name__", "")))
        frame = frame.f_back
    return next((step for step, modules in STEPS.items() if callers & {*modules}), "the rest")


def _bytes(tensor: Tensor) -> int:
    sizes = (size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return math.prod(sizes) * tensor.itemsize


def _flops(name: str, tensors: list[Tensor]) -> float:
    if name in ("mm", "bmm", "addmm", "baddbmm_"):
        *_, right, result = tensors
        return (8 if result.is_complex() else 2) * result.numel() * right.shape[-2]
    if name.startswith("_fft"):
        longer = max(tensors, key=Tensor.numel)
        return 2.5 * longer.numel() * math.log2(longer.shape[-1])
    return 0


def limits() -> tuple[float, float]:
    """Measure the bytes and the floating-point operations of a second."""
    plane, square = torch.ones(2**20), torch.ones(2048, 2048)
    copy = partial(torch.empty_like(plane).copy_, plane)
    timings = time_in_turns({"copy": lambda: [copy() for _ in range(100)]}, CPU, 9)
    timings |= time_in_turns({"product": lambda: square @ square}, CPU, 9)
    return 800 * 2**20 / timings["copy"].least, 2 * 2048**3 / timings["product"].least


def shares(work: Callable[[], object], bandwidth: float, speed: float) -> dict[str, str]:
    """Give each step's share of the time and of the limit. An operator counts at its quickest."""
    runs = []
    for _ in range(5):
        with Costs() as costs:
            work()
        runs.append(costs.each)
    took, least = defaultdict[str, float](float), defaultdict[str, float](float)
    for cost in map(min, zip(*runs[1:], strict=True)):
        took[cost.step] += cost.seconds
        least[cost.step] += max(cost.n_bytes / bandwidth, cost.n_flops / speed)
    total = sum(took.values())
    return {step: f"{took[step] / total:.0%}, at {least[step] / took[step]:.0%}" for step in took}


def rig_checks(clip: Tensor, meeting: Tensor, turns: Any) -> Iterator[Row]:
    for preset in ("fast", "balanced"):
        separators = (Separator(3, 16000, preset=preset, repair=on) for on in (True, False))
        enhancers = (Enhancer(16000, preset, repair=on) for on in (True, False))
        pairs = {"a clip": [partial(one, clip) for one in separators]}
        pairs["a meeting"] = [partial(one, meeting, turns) for one in enhancers]
        for name, (checked, plain) in pairs.items():
            on, off = (
                t.median for t in time_in_turns({"a": checked, "b": plain}, CPU, 15).values()
            )
            row: Row = {"the rig check": f"`{preset}`, {name}", "ms": round(1000 * (on - off))}
            yield row | {"time with it, over without": on / off}


def host_share(mixture: Tensor, turns: Any) -> float:
    """Find the share of a meeting's operator time that a GPU would leave to the host."""
    with pretending() as work:
        Enhancer(16000, "fast")(mixture.to(GPU), turns)
    return work.seconds["host"] / sum(work.seconds.values())


def main() -> None:
    clip, (mixture, turns, _) = images_of(10).sum(0), long_meeting(60)
    mixture = torch.cat([mixture, mixture.flip(0).roll(3, -1) + 0.1 * mixture.roll(16000, -1)])
    bandwidth, speed = limits()
    print(f"{bandwidth / 1e9:.0f} GB/s and {speed / 1e9:.0f} GFLOP/s\n")
    works: dict[str, Callable[[], object]] = {
        f"`{preset}`, a clip": partial(Separator(3, 16000, preset=preset), clip)
        for preset in ("fast", "balanced")
    }
    works["`fast`, a meeting"] = partial(Enhancer(16000, "fast"), mixture, turns)
    found = {name: shares(work, bandwidth, speed) for name, work in works.items()}
    steps = [*STEPS, "the rest"]
    print(markdown([{"step": s} | {name: found[name].get(s) for name in found} for s in steps]))
    print(markdown(list(rig_checks(clip, mixture, turns))))
    print(f"{host_share(mixture, turns):.1%} of a `fast` meeting stays on the host")


if __name__ == "__main__":
    main()
