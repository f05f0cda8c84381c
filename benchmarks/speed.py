"""Speed on every device present: `python -m benchmarks.speed`.

Writes speed.json, speed.md and plots, and exits with status 1 if a target is missed.
With --compare A.json B.json it measures nothing, and compares two machines' results.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import torch

from benchmarks import charts, measurements
from benchmarks.tables import Row, markdown
from benchmarks.workload import describe_machine
from torchsep.runtime.devices import present_devices

IDENTITY = ("work", *measurements.BASE_CASE, "mode")


def measure(args: argparse.Namespace) -> dict[str, list[Row]]:
    most = torch.get_num_threads()
    counts = args.threads or sorted({most, *(2**power for power in range(most.bit_length()))})
    results: dict[str, list[Row]] = {}
    for part in args.parts:
        rows = results.setdefault(part, [])
        if part == "operators":
            rows += measurements.operators()
            continue
        for device in present_devices():
            # Races against peers run once, on all threads; the sweep compares the thread counts.
            for threads in counts if device.type == "cpu" and part == "sweep" else counts[-1:]:
                torch.set_num_threads(threads)
                label = f"cpu x{threads}" if device.type == "cpu" else str(device)
                for row in measurements.ON_A_DEVICE[part](device, args.repeats):
                    rows.append({"device": label} | row)
                    print(markdown(rows[-1:]).splitlines()[-1], flush=True)
    return results


def as_markdown(results: dict[str, list[Row]]) -> str:
    def shown(row: Row) -> Row:
        return {key: value for key, value in row.items() if key != "seconds"}

    return "\n".join(
        f"## {part}\n\n{markdown(list(map(shown, rows)))}" for part, rows in results.items()
    )


def compare(first: dict[str, Any], second: dict[str, Any]) -> list[Row]:
    """Each case that both measured, on each machine's quickest device for it."""

    def quickest(report: dict[str, Any]) -> dict[str, Row]:
        timed = [row for rows in report["results"].values() for row in rows if "seconds" in row]
        timed.sort(key=lambda row: -row["seconds"])
        return {
            ", ".join(f"{key} {row[key]}" for key in IDENTITY if key in row): row for row in timed
        }

    one, other = quickest(first), quickest(second)
    return [
        {
            "case": case,
            "A": f"{one[case]['device']}: {one[case]['ms']} ms",
            "B": f"{other[case]['device']}: {other[case]['ms']} ms",
            "B's speed over A's": one[case]["seconds"] / other[case]["seconds"],
        }
        for case in sorted(one.keys() & other.keys())
    ]


def main() -> None:
    parts = [*measurements.ON_A_DEVICE, "operators"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--threads", nargs="+", type=int, help="default: the powers of two, and all"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--compare", nargs=2, type=Path, metavar=("A.json", "B.json"))
    args = parser.parse_args()
    if args.compare:
        print(markdown(compare(*(json.loads(path.read_text()) for path in args.compare))))
        return
    machine, results = describe_machine(), measure(args)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "speed.json").write_text(
        json.dumps({"machine": machine, "results": results}, indent=1)
    )
    text = f"{json.dumps(machine)}\n\n{as_markdown(results)}"
    (args.out / "speed.md").write_text(text)
    print(f"\n{text}")
    charts.draw(results, args.out)
    if any(row.get("verdict") == "MISSED" for rows in results.values() for row in rows):
        raise SystemExit("a target was missed")


if __name__ == "__main__":
    main()
