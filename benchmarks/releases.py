"""Race this source against an earlier commit's: `python -m benchmarks.releases [MEETING.json...]`.

Each runs in a process of its own, and they are timed in turns. A meeting has NAME_mix.wav beside
its turns. It exits with status 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

import torch

from benchmarks.meeting_scenes import Meeting
from benchmarks.tables import Row, markdown
from benchmarks.workload import images_of

ROOT = Path(__file__).resolve().parents[1]
TARGET = 1.4  # times as fast as 2a0d098


def _cases(args: argparse.Namespace) -> Iterator[tuple[str, dict[str, Any]]]:
    for preset, calls in (("fast", 3), ("balanced", 1)) * (not args.no_clips):
        mixture = images_of(10).sum(0)
        yield f"`{preset}`, 10 s of stereo", {"preset": preset, "mixture": mixture, "calls": calls}
    for path in args.meetings:
        meeting = Meeting(path.stem, path.parent)
        given = {"mixture": meeting.mixture, "turns": [tuple(turn) for turn in meeting.turns]}
        yield f"`fast`, {meeting.name}", given | {"preset": "fast", "calls": 1}


def _race(case: Path, sources: list[Path], repeats: int) -> list[list[float]]:
    """Give each round's seconds for each source, without the round that warms up."""
    command = [sys.executable, "-P", str(ROOT / "benchmarks" / "contender.py"), str(case)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(source)}, **pipes)
            )
            for source in sources
        ]

        def seconds(worker: Any) -> float:
            print(file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        return [list(map(seconds, workers)) for _ in range(1 + repeats)][1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("meetings", nargs="*", type=Path, metavar="MEETING.json")
    parser.add_argument("--commit", default="2a0d098")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--no-clips", action="store_true")
    parser.add_argument("--keeping", action="store_true", help="both keep freed memory")
    args, rows = parser.parse_args(), list[Row]()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.commit, "torchsep"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        for name, case in _cases(args):
            torch.save(case | {"keeps": args.keeping}, file := Path(folder, "case.pt"))
            rounds = _race(file, [Path(folder), ROOT], args.repeats)
            old, new = (1000 * median(times) for times in zip(*rounds, strict=True))
            ratios = [theirs / ours for theirs, ours in rounds]
            row: Row = {"work": name, f"{args.commit}, ms": round(old), "ms": round(new)}
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            rows.append(row | {"times as fast": median(ratios), "spread": spread})
    print(markdown(rows))
    if any(row["times as fast"] < TARGET for row in rows):
        raise SystemExit("a target was missed")


if __name__ == "__main__":
    main()
