"""What the runner needs to know of a kind of work."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.corpus.jobs import Job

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


class Task:
    """A recording is worked on in one of three ways: read ahead and computed in a batch; read by
    the task itself; or in parts, which are dealt to the ranks and kept until all are there."""

    out_of_memory_advice = "free some memory"

    def check(self, job: Job) -> None:
        """Raise a `ValueError` if the job cannot be done. Only its header has been read."""

    def bytes_needed(self, job: Job) -> float | None:
        """Peak memory in a batch, or None if the task reads the recording itself."""
        return None

    def largest_batch(self, job: Job) -> float:
        return 1

    def parts(self, job: Job) -> list[float]:
        """The seconds of audio in each part. They must be the same on every rank."""
        return []

    def compute_batch(self, jobs: list[Job], samples: list[np.ndarray]) -> list[Write]:
        """What is returned runs in a writing thread."""
        raise NotImplementedError

    def compute_part(self, job: Job, index: int, file: Path) -> None:
        raise NotImplementedError

    def compute(self, job: Job, parts: list[Path], folder: Path, advance: Advance) -> Written:
        """Write the result of a job that is in no batch, from its parts if it has any."""
        raise NotImplementedError
