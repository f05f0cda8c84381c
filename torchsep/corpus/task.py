"""What the runner needs to know of a kind of work."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from torchsep.corpus.jobs import Job
from torchsep.corpus.parts import Parts

Advance = Callable[[float], object]  # reports seconds of audio as done


@dataclass
class Written:
    """What is known of a result beside its files."""

    outputs: list[str]  # the main files, relative to the result's folder
    entry: dict[str, Any]  # for the manifest
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # said even in a quiet run
    errors: list[str] = field(default_factory=list)  # of pieces; they set the exit status


Write = Callable[[Path], Written]  # fills an empty folder
Save = Callable[[Path], object]  # writes a part to a file


class Task(Protocol):
    """Every task. Each also follows at least one of the protocols below."""

    @property
    def out_of_memory_advice(self) -> str: ...

    def check(self, job: Job) -> None:
        """Raise a `ValueError` if the job cannot be done. Only its header has been read."""


@runtime_checkable
class WholeTask(Task, Protocol):
    """Reads a recording itself, and writes its result."""

    def compute(self, job: Job, folder: Path, advance: Advance) -> Written: ...


@runtime_checkable
class QueuedTask(Task, Protocol):
    """Reads each recording itself, and may begin on the one that follows."""

    def computed(self, job: Job, following: Job | None) -> Write:
        """Compute the result, and return what writes it. That runs in another thread."""


@runtime_checkable
class BatchedTask(Task, Protocol):
    """Takes recordings that the runner has read ahead, several at a time."""

    def bytes_needed(self, job: Job) -> float | None:
        """Estimate the job's peak memory in a batch. None leaves it to be done whole."""

    def largest_batch(self, job: Job) -> float: ...

    def compute_batch(self, jobs: list[Job], samples: list[np.ndarray]) -> list[Write]:
        """Compute the results, and return what writes each. That runs in another thread."""


@runtime_checkable
class PartedTask(Task, Protocol):
    """Works in parts, which are sharded over the ranks and kept until all are there."""

    def parts(self, job: Job) -> list[float]:
        """Give the seconds of audio in each part. They must be the same on every rank."""

    def compute_part(self, job: Job, index: int, following: int | None, folder: Path) -> Save:
        """Compute a part, and return what saves it to the parts' `folder`, in another thread."""

    def assemble(self, job: Job, parts: Parts, folder: Path) -> Written:
        """Write the result. If one rank has all parts, this runs in a thread as they are saved."""
