"""Check a GPU against the CPU, and time it. It needs no peers and no data.

Each row is printed and saved as soon as it is measured. The status is 1 if one failed.
"""

import argparse
import json
import time
from pathlib import Path

import torch

from benchmarks.data import DATA
from benchmarks.gpu import rows
from benchmarks.machine import Row, describe_machine
from torchsep.runtime.devices import choose_device

# The sizes that fill a large card, and those that let the check run on a CPU.
ON_A_GPU = {
    "batches": [1, 16, 128],
    "meeting_seconds": 600,
    "clips": 1500,
    "long_meeting_seconds": 3600,
}
ON_A_CPU = {"batches": [1], "meeting_seconds": 24, "clips": 8, "long_meeting_seconds": 48}


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    add = parser.add_argument
    add("--device", default="cuda")
    parts = ", ".join(dict.fromkeys(name.partition("/")[0] for name in rows.ROWS))
    add("--parts", nargs="+", help=f"{parts}; or single rows, such as replayed/fast (default: all)")
    add("--list", action="store_true", help="name the rows, and measure nothing")
    add("--minutes", type=float, default=7.5, help="rows that do not fit are left out")
    add("--out", type=Path, default=Path("results/gpu.json"), help="default: %(default)s")
    add("--seconds", type=int, default=10, help="of each clip (default: 10)")
    add("--batches", nargs="+", type=int, help="sizes, of which the quickest counts")
    add("--repeats", type=int, default=3)
    add("--meeting-seconds", type=int, help="of a meeting in Python")
    add("--clips", type=int, help="in the corpus of `torchsep separate`")
    add("--long-meeting-seconds", type=int, help="of the recording of `torchsep meeting`")
    add("--sisec", type=Path, default=DATA / "sisec", help="NAME_mix.wav, NAME_sim_1.wav, ...")
    add("--whisper", metavar="FOLDER", help="default: openai/whisper-tiny, if it is downloaded")
    args = parser.parse_args(arguments)
    for part in args.parts or ():
        if not rows.named([part]):
            parser.error(f"there is no part or row {part!r}; --list names them")
    return args


def shown(name: str, row: Row) -> str:
    cells = [
        f"{key}: {value:.4g}" if isinstance(value, float) else f"{key}: {value}"
        for key, value in row.items()
        if key not in ("kernels", "failed")
    ]
    return f"{name:28}{'FAILED; ' if row.get('failed') else ''}{'; '.join(cells)}"


def main(arguments: list[str] | None = None) -> None:
    args = parse(arguments)
    names, deadline = rows.named(args.parts), time.monotonic() + 60 * args.minutes
    if args.list:
        print("\n".join(names))
        return
    try:
        device = choose_device(args.device)
    except ValueError as error:
        raise SystemExit(error) from error
    for name, size in (ON_A_CPU if device.type == "cpu" else ON_A_GPU).items():
        setattr(args, name, getattr(args, name) or size)
    machine, measured = describe_machine(), dict[str, Row]()
    hardware = ", ".join([*machine["gpus"], machine["processor"]])
    print(f"{device}: {hardware}; torch {torch.__version__}", flush=True)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    for name, row in rows.measured(names, device, args, deadline):
        measured[name] = row
        report = {"device": str(device), "machine": machine, "rows": measured}
        (staged := args.out.with_suffix(".partial")).write_text(json.dumps(report, indent=1))
        staged.replace(args.out)
        print(shown(name, row), flush=True)
    if left := [name for name in names if name not in measured]:
        print(f"Time ran out. For the rest, pass another --out and --parts {' '.join(left)}")
    print(f"{args.out} has these rows, with the costliest kernels of each.")
    if failed := [name for name, row in measured.items() if row.get("failed")]:
        raise SystemExit(f"failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
