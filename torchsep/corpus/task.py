"""What the runner needs to know of a kind of work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsep.corpus.jobs import Job
from torchsep.corpus.parts import Parts
from torchsep.corpus.results import MAIN, Description, Result


@dataclass
class Written:
    """What is known of a result beside its files."""

    outputs: list[str]  # the main files, relative to the result's folder
    entry: dict[str, Any]  # for the manifest, which gets no line without one
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # said even in a quiet run
    errors: list[str] = field(default_factory=list)  # of pieces; they set the exit status


@dataclass(frozen=True)
class Work:
    """A job whose result is to be written now."""

    job: Job
    folder: Path  # empty, for its files
    parts: Parts  # asking for one waits until it is there
    advance: Callable[[float], object]  # reports seconds of audio as done


Write = Callable[[], Written]  # finishes filling a work's folder
Save = Callable[[Path], object]  # writes a part to a file


class Task(ABC):
    """Computing happens in the main thread. What it returns is called in another, beside the next.

    Long work is done in parts first. Those are shared among the ranks, and outlast a stopped run.
    """

    description: Description  # of every job's result
    step = MAIN
    out_of_memory_advice: str

    @abstractmethod
    def result(self, job: Job) -> Result:
        """Describe a job's result from its header. Raise a `ValueError` if it cannot be made."""

    def parts(self, job: Job) -> list[float]:
        """Give the seconds of audio in each part. They must be the same on every rank."""
        return []

    def compute_part(self, job: Job, index: int, following: int | None, folder: Path) -> Save:
        """Compute a part, and return what saves it to the parts' `folder`."""
        raise NotImplementedError("this task has no parts")

    def batches(self, jobs: list[Job]) -> Iterable[list[Job]]:
        """Put the jobs that have no parts in batches, and in order. This may read them ahead."""
        return ([job] for job in jobs)

    @abstractmethod
    def compute(self, batch: list[Work]) -> list[Write]:
        """Compute what is left of the results. A job with parts comes alone."""
