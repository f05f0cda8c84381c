"""Check a GPU against the CPU, and time it, in about five minutes: `python -m benchmarks.gpu`.

It needs no peers and no data. It prints Markdown, and exits with status 1 if the two disagree.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from benchmarks.speed import describe_machine
from benchmarks.tables import Row, markdown
from benchmarks.workload import images_of
from torchsep import Enhancer, Separator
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
    for part in (clips, meetings):
        print(markdown(rows := list(part(device, args))), flush=True)
        agreements += [row["dB against the CPU"] for row in rows if "dB against the CPU" in row]
    if not all(one >= LEAST_AGREEMENT for one in agreements):
        raise SystemExit("the device disagrees with the CPU")


if __name__ == "__main__":
    main()
