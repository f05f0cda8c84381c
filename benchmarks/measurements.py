"""The parts of the speed benchmark. Each yields rows for one device at one thread count."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from benchmarks import peers
from benchmarks.operators import count_operators
from benchmarks.peers import Work
from benchmarks.scaling import scaling
from benchmarks.steps import Contest, step_contests
from benchmarks.tables import Row
from benchmarks.workload import images_of, peak_megabytes
from torchsep import Separator
from torchsep.metrics import bss_eval_images, image_sdr
from torchsep.runtime.compiling import Compiler, Fuse, eager
from torchsep.runtime.devices import Timing, time_in_turns
from torchsep.separation.settings import PRESETS

BASE_CASE: dict[str, Any] = {
    "preset": "fast",
    "batch": 1,
    "duration": 10,
    "microphones": 2,
    "sources": 3,
}
VARIED: dict[str, list[Any]] = {
    "batch": [10],
    "duration": [3, 30],
    "microphones": [4],
    "sources": [2, 4],
    "preset": ["balanced", "best"],
}


def _spread(timing: Timing) -> str:
    return f"{1000 * timing.median:.1f} ({1000 * timing.least:.1f} to {1000 * timing.most:.1f})"


def _separation(
    device: torch.device, preset: str, n_channels: int, targets: tuple[float, float]
) -> Contest:
    mixture = images_of(10, n_channels).sum(0)

    def ours(fuse: Fuse) -> Work:
        separator = Separator(3, 16000, preset=preset)
        return partial(separator if fuse is eager else separator.compile(), mixture.to(device))

    def fastmnmf2() -> Work:
        import pyroomacoustics  # noqa: F401 (so that a missing peer is found before the timing)

        return partial(peers.fastmnmf2, mixture, 3)

    return Contest(f"`{preset}`, {n_channels} microphones", ours, {"fastmnmf2": fastmnmf2}, targets)


def _metrics(device: torch.device) -> Contest:
    reference = images_of(10)
    estimate = Separator(3, 16000, preset="fast")(reference.sum(0))
    ours = partial(bss_eval_images, reference.to(device), estimate.to(device))
    mir_eval = partial(peers.mir_eval_images, reference, estimate)
    return Contest(
        "image metrics", lambda _: ours, {"mir_eval": mir_eval}, (10, None), compiles=False
    )


def _machine_rates(device: torch.device) -> tuple[float, float]:
    """Bytes per second of a large copy, and operations per second of a large product."""
    source, square = torch.ones(2**26, device=device), torch.ones(2048, 2048, device=device)
    work: dict[str, Work] = {
        "copy": partial(torch.empty_like(source).copy_, source),
        "product": lambda: square @ square,
    }
    timings = time_in_turns(work, device, 5)
    return 8 * 2**26 / timings["copy"].median, 2 * 2048**3 / timings["product"].median


def _race(
    contest: Contest, device: torch.device, repeats: int, rates: tuple[float, float]
) -> Iterator[Row]:
    ours = {"eager": contest.ours(eager)}
    if contest.compiles:
        ours["compiled"] = contest.ours(Compiler())
    rivals = {}
    for name, make in contest.peers.items():
        try:
            rivals[name] = make()
        except ImportError:
            yield {"work": contest.name, "peer": name, "verdict": "skipped: not installed"}
    timings = time_in_turns(ours | rivals, device, repeats)
    peer = min(rivals, key=lambda name: timings[name].median, default=None)
    for mode, target in zip(ours, contest.targets, strict=False):
        own = timings[mode]
        row: Row = {"work": contest.name, "mode": mode, "seconds": own.median, "ms": _spread(own)}
        if peer is not None:
            ratio = timings[peer].median / own.median
            row |= {
                "peer": peer,
                "peer ms": _spread(timings[peer]),
                "ratio": ratio,
                "target": target,
            }
            row["verdict"] = None if target is None else "met" if ratio >= target else "MISSED"
        row["compile s"] = max(0.0, own.first - own.median) if mode == "compiled" else None
        if contest.least_bytes:
            row["of the machine"] = (
                f"{contest.least_bytes / own.median / rates[0]:.0%} of {rates[0] / 1e9:.0f} GB/s"
            )
        if contest.flops:
            row["of the machine"] = (
                f"{contest.flops / own.median / rates[1]:.0%} of {rates[1] / 1e9:.0f} GFLOP/s"
            )
        yield row


def steps(device: torch.device, repeats: int) -> Iterator[Row]:
    rates = _machine_rates(device)
    for contest in step_contests(device):
        yield from _race(contest, device, 5 * repeats, rates)


def separators(device: torch.device, repeats: int) -> Iterator[Row]:
    cases = [
        ("fast", 2, (12, 20)),
        ("balanced", 2, (3, 5)),
        ("balanced", 4, (1, 1.5)),
        ("balanced", 8, (10, 10)),
    ]
    contests = [_separation(device, *case) for case in cases]
    if device.type != "mps":  # the metrics need float64
        contests.append(_metrics(device))
    for contest in contests:
        yield from _race(contest, device, repeats, (1, 1))


def sweep(device: torch.device, repeats: int) -> Iterator[Row]:
    """One thing varied at a time from the base case."""
    varied = (
        VARIED if device.type == "cpu" else VARIED | {"batch": [10, 32, 100], "microphones": [4, 8]}
    )
    for case in [BASE_CASE] + [BASE_CASE | {key: one} for key in varied for one in varied[key]]:
        mixture = images_of(case["duration"], case["microphones"], case["sources"]).sum(0)
        batch = mixture.to(device).expand(case["batch"], -1, -1)
        make = partial(Separator, case["sources"], 16000, preset=case["preset"])
        work = {"eager": partial(make(), batch), "compiled": partial(make().compile(), batch)}
        try:
            timings = time_in_turns(work, device, repeats)
        except torch.OutOfMemoryError:
            yield case | {"verdict": "skipped: out of memory"}
            continue
        for mode, own in timings.items():
            yield case | {
                "mode": mode,
                "seconds": own.median,
                "ms": _spread(own),
                "x real time": case["batch"] * case["duration"] / own.median,
                "peak MiB": round(peak_megabytes(work[mode], device)),
                "compile s": max(0.0, own.first - own.median) if mode == "compiled" else None,
            }


def tradeoff(device: torch.device, repeats: int) -> Iterator[Row]:
    """SDR against time on the demo mixture."""
    images = images_of(6)
    mixture = images.sum(0)
    work: dict[str, Callable[[], torch.Tensor]] = {
        preset: partial(Separator(3, 16000, preset=preset), mixture.to(device))
        for preset in PRESETS
    }
    work |= {name: partial(separate, mixture, 3) for name, separate in peers.SEPARATORS.items()}
    scores = {}
    for name, separate in work.items():
        try:
            scores[name] = image_sdr(images, separate().cpu()).mean().item()
        except ImportError:
            yield {"work": name, "verdict": "skipped: not installed"}
    for name, own in time_in_turns({name: work[name] for name in scores}, device, repeats).items():
        yield {"work": name, "seconds": own.median, "ms": _spread(own), "SDR": scores[name]}


def operators() -> Iterator[Row]:
    for preset in PRESETS:
        yield {"work": preset} | {
            f"{count} microphones": count_operators(preset, count) for count in (2, 4)
        }


ON_A_DEVICE = {part.__name__: part for part in (steps, separators, sweep, scaling, tradeoff)}
