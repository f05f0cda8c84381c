"""Run a benchmark whose methods each yield the rows of one table."""

from collections.abc import Sequence
from typing import Protocol

from benchmarks.tables import markdown
from benchmarks.workload import describe_machine


class Study(Protocol):
    missed: list[str]  # the targets that its parts did not meet


def run_parts(study: Study, parts: Sequence[str]) -> None:
    """Print each part's table, and exit with 1 if a target was missed."""
    print(describe_machine())
    for part in parts:
        print(markdown(list(getattr(study, part)())), flush=True)
    if study.missed:
        raise SystemExit(f"Missed: {', '.join(study.missed)}")
