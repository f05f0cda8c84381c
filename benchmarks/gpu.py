"""Check a GPU against the CPU, and time it, in about five minutes: `python -m benchmarks.gpu`.

It needs no peers and no data. It prints Markdown, and exits with status 1 if the two disagree.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from benchmarks.speed import describe_machine
from benchmarks.tables import Row, markdown
from benchmarks.workload import images_of, write
from torchsep import Enhancer, Separator
from torchsep.cli.main import main as command_line
from torchsep.files.turns import write_turns
from torchsep.runtime.devices import choose_device
from torchsep.runtime.memory import is_out_of_memory, release
from torchsep.runtime.timing import time_in_turns
from torchsep.tasks.bench import long_meeting

PRESETS = ("fast", "balanced")
LEAST_AGREEMENT = 25.0  # dB


def _agreement(expected: Tensor, found: Tensor) -> float:
    error = (expected - found.cpu()).square().sum() + 1e-30
    return float(10 * (expected.square().sum() / error).log10())


def _speed(work: Callable[[], object], seconds: float, device: torch.device) -> float | str:
    try:
        return seconds / time_in_turns({"": work}, device, 2)[""].median
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
    release(device)
    return "out of memory"


def busy_share(spans: list[tuple[float, float]], total: float) -> float:
    """Find the share of a time that some spans cover. Kernels and copies may overlap."""
    covered = latest = 0.0
    for start, end in sorted(spans):
        covered += max(0.0, end - max(start, latest))
        latest = max(latest, end)
    return covered / total


def _busy(work: Callable[[], object], device: torch.device) -> str:
    """Say for how much of a call's time the GPU runs anything. Profiling slows only the host."""
    seconds = time_in_turns({"": work}, device, 1)[""].median
    if device.type != "cuda":
        return "not a CUDA device"
    with profile(activities=[ProfilerActivity.CUDA]) as profiled:
        work()
        torch.cuda.synchronize(device)
    on_gpu = (event for event in profiled.events() if event.device_type == DeviceType.CUDA)
    spans = [(event.time_range.start, event.time_range.end) for event in on_gpu]
    return f"{busy_share(spans, 1e6 * seconds):.0%}"


def _run(folder: Path, *words: object) -> None:
    if command_line([*map(str, words), "-q", "-o", tempfile.mkdtemp(dir=folder)]):
        raise SystemExit(f"torchsep {words[0]} failed")


def commands(device: torch.device, args: argparse.Namespace) -> Iterator[Row]:
    """From files to files, which shows whether the host keeps the GPU fed."""
    with tempfile.TemporaryDirectory() as name:
        folder, (mixture, turns, _) = Path(name), long_meeting(6 * args.seconds**2)
        write_turns(talk := write(folder / "talk.flac", mixture), "talk", turns)
        clip = images_of(args.seconds).sum(0)
        for index in range(4 * max(args.batches)):
            write(folder / "clips" / f"{index}.flac", clip)
        lines = {"separate": [folder / "clips", "-n", 3]}
        lines["meeting"] = [talk, "--turns", talk.with_suffix(".rttm")]
        for command, given in lines.items():
            run = partial(_run, folder, command, *given, "--device", device)
            yield {"command": f"`{command}`", "GPU busy": _busy(run, device)}


def clips(device: torch.device, args: argparse.Namespace) -> Iterator[Row]:
    mixture = images_of(args.seconds).sum(0)
    deadline = time.monotonic() + 200
    for mode in args.modes:
        for preset in PRESETS:
            separator = Separator(3, 16000, preset=preset)
            expected, row = separator(mixture), dict[str, object](work=f"`{preset}`, {mode}")
            if time.monotonic() > deadline:
                yield row | {"note": "skipped for time"}
                continue
            if mode != "eager":
                separator = separator.compile() if mode == "compiled" else separator.replay()
            row["dB against the CPU"] = _agreement(expected, separator(mixture[None].to(device))[0])
            for size in args.batches:
                batch = mixture.to(device).repeat(size, 1, 1)
                row[f"x real time, {size}"] = _speed(
                    partial(separator, batch), size * args.seconds, device
                )
            if any(
                one and one.failed
                for one in (separator.configuration.compiler, separator._replayer)
            ):
                row["note"] = "ran eagerly"
            yield row


def meetings(device: torch.device, args: argparse.Namespace) -> Iterator[Row]:
    """A block's work is already a few large operators, so it always runs eagerly."""
    for preset in PRESETS:
        enhancer, row = Enhancer(16000, preset), dict[str, object](work=f"meeting, `{preset}`")
        mixture, turns, _ = long_meeting(2 * args.seconds)
        results = (torch.cat(enhancer(one, turns)) for one in (mixture, mixture.to(device)))
        row["dB against the CPU"] = _agreement(*results)
        for seconds in (6 * args.seconds, 24 * args.seconds):
            mixture, turns, _ = long_meeting(seconds)
            row[f"x real time, {seconds} s"] = _speed(
                partial(enhancer, mixture.to(device), turns), seconds, device
            )
        yield row


def main() -> None:
    modes = ["eager", "replayed", "compiled"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--modes", nargs="+", choices=modes, default=modes)
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 8, 32])
    parser.add_argument("--seconds", type=int, default=10, help="of each clip")
    args = parser.parse_args()
    try:
        device = choose_device(args.device)
    except ValueError as error:
        raise SystemExit(error) from error
    machine = describe_machine()
    hardware = ", ".join([*machine["gpus"], machine["processor"]])
    print(f"{device}: {hardware}; torch {torch.__version__}\n")
    agreements = []
    for part in (clips, meetings, commands):
        print(markdown(rows := list(part(device, args))), flush=True)
        agreements += [row["dB against the CPU"] for row in rows if "dB against the CPU" in row]
    if not all(one >= LEAST_AGREEMENT for one in agreements):
        raise SystemExit("the device disagrees with the CPU")


if __name__ == "__main__":
    main()
