"""What the runner needs to know of a kind of work."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torchsep.jobs.inputs import Job
from torchsep.jobs.records import MAIN, Description, Result
from torchsep.runtime.cores import BYTES_PER_SAMPLE, Team


@dataclass
class Written:
    """What is known of a result beside its files."""

    outputs: list[str]  # the main files, relative to the result's folder
    entry: dict[str, Any]  # for the manifest, which gets no line without one
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # said even in a quiet run
    errors: list[str] = field(default_factory=list)  # of pieces; they set the exit status


class Abandoned(Exception):
    """A part will never come, since the work on it has stopped."""


class Parts:
    """Asking for a part that is `coming` waits until another thread has saved it.

    It is a context, at whose end any that have not come are abandoned.
    """

    def __init__(self, files: list[Path], coming: Iterable[int] = ()) -> None:
        self.files = files
        self._coming, self._is_abandoned = set(coming), False
        self._changed = threading.Condition()

    @property
    def folder(self) -> Path:
        return self.files[0].parent

    def __getitem__(self, index: int) -> Path:
        with self._changed:
            self._changed.wait_for(lambda: index not in self._coming or self._is_abandoned)
            if self._is_abandoned:
                raise Abandoned
        return self.files[index]

    def __iter__(self) -> Iterator[Path]:
        return (self[index] for index in range(len(self.files)))

    def present(self) -> list[Path]:
        with self._changed:
            return [file for index, file in enumerate(self.files) if index not in self._coming]

    def announce(self, index: int) -> None:
        with self._changed:
            self._coming.remove(index)
            self._changed.notify_all()

    def __enter__(self) -> "Parts":
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._is_abandoned = bool(self._coming)
            self._changed.notify_all()


@dataclass(frozen=True)
class Work:
    """A job whose result is to be written now."""

    job: Job
    folder: Path  # empty, for its files
    parts: Parts  # asking for one waits until it is there
    advance: Callable[[float], object]  # reports seconds of audio as done


class Part(NamedTuple):
    """One that is to be computed now."""

    job: Job
    number: int
    following: int | None  # the job's next part on this rank
    folder: Path  # which holds the job's parts


Write = Callable[[], Written]  # finishes filling a work's folder
Encode = Callable[[], bytes]  # gives the content of a part's file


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

    def compute_part(self, part: Part, team: Team) -> Encode:
        """Compute a part, or read it and leave the rest to the team. Return what encodes it."""
        raise NotImplementedError("this task has no parts")

    def compute_parts(self, parts: list[Part], team: Team) -> list[Encode]:
        """Compute some parts of one job, or the only parts of several."""
        return [self.compute_part(part, team) for part in parts]

    def bytes_needed(self, job: Job) -> float:
        """Estimate the peak memory of one core that is at work on a job."""
        seconds, header = max(self.parts(job), default=job.header.seconds), job.header
        return BYTES_PER_SAMPLE * seconds * header.sample_rate * header.n_channels

    def samples_at_once(self) -> int:
        """Count the samples, of all channels, that `compute_parts` gains by taking together."""
        return 0

    def batches(self, jobs: list[Job]) -> Iterable[list[Job]]:
        """Put the jobs that have no parts in batches, and in order. This may read them ahead."""
        return ([job] for job in jobs)

    def compute(self, batch: list[Work]) -> list[Write]:
        """Compute what is left of the results. A job with parts comes alone, with nothing left."""
        return [partial(self.assemble, work) for work in batch]

    def assemble(self, work: Work) -> Written:
        """Write a result from its parts."""
        raise NotImplementedError("this task has no parts")


Item = TypeVar("Item")


@contextmanager
def behind(take: Callable[[Item], None], most_waiting: int = 2) -> Iterator[Callable[[Item], None]]:
    """Yield a function that hands items to `take` in a thread. Its errors come back here."""
    pending: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as thread:

        def hand_over(item: Item) -> None:
            pending.append(thread.submit(take, item))
            if len(pending) > most_waiting:
                pending.popleft().result()

        yield hand_over
        for future in pending:
            future.result()
