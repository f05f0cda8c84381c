"""Do a task on a list of jobs: read ahead, compute, write behind, and go on past a bad file."""

import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, cast

import soundfile
import torch
from tqdm import tqdm

from torchsep.corpus import batches
from torchsep.corpus.batches import Loaded
from torchsep.corpus.jobs import Job
from torchsep.corpus.parts import Parts
from torchsep.corpus.ranks import Rank
from torchsep.corpus.store import Store
from torchsep.corpus.task import (
    BatchedTask,
    PartedTask,
    QueuedTask,
    Save,
    Task,
    WholeTask,
    Write,
    Written,
)
from torchsep.runtime import memory
from torchsep.runtime.overlap import behind
from torchsep.runtime.terminal import remark

_FILE_ERRORS = (ValueError, OSError, soundfile.SoundFileError)


@dataclass
class Tally:
    done: int = 0
    skipped: int = 0
    failed: int = 0
    finished: list[Job] = field(default_factory=list)  # those done or skipped; each is one rank's


@dataclass
class Runner:
    task: Task
    store: Store
    rank: Rank
    device: torch.device
    workers: int = 1
    quiet: bool = False
    shares: bool = True  # the jobs with the other ranks; or else they are all this rank's
    title: str | None = None  # of the progress bar

    def run(self, jobs: list[Job]) -> Tally:
        self._tally, self._most_samples = Tally(), float("inf")
        self._writing: deque[tuple[Job, Future[Written]]] = deque()
        mine = [(job, parts) for job, parts in self._shard(jobs) if self._is_wanted(job, parts)]
        grouped = []
        if isinstance(task := self.task, BatchedTask):
            budget = 0.6 * memory.free_memory(self.device) / self.rank.sharing(self.device)
            grouped = batches.group([job for job, _ in mine], task, budget)
        reader = batches.read_ahead(grouped, self.workers)  # forks before the writer starts
        self._progress = tqdm(
            desc=self.title,
            total=sum(sum(parts.values()) or job.header.seconds for job, parts in mine),
            bar_format="{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]",
            disable=self.quiet or not mine,
            position=self.rank.local_index,
            mininterval=0.2 if sys.stderr.isatty() else 30,
        )
        n_writers = max(1, torch.get_num_threads())
        with self._progress, ThreadPoolExecutor(n_writers) as self._writers, torch.no_grad():
            for batch in reader:
                for item in batch:
                    if item.error is not None:
                        self._fail(item.job, item.error)
                self._compute_halving([item for item in batch if item.error is None])
                self._advance(sum(item.job.header.seconds for item in batch))
                self._collect(keep=max(len(batch), n_writers))
            self._collect(keep=0)
            batched = {id(job) for batch in grouped for job in batch}
            for place, (job, parts) in enumerate(mine, 1):
                with self._reporting(job):
                    if isinstance(task, PartedTask):
                        self._compute_parts(task, job, parts)
                    elif isinstance(task, QueuedTask):
                        self._compute_queued(task, job, mine[place][0] if mine[place:] else None)
                    elif isinstance(task, WholeTask) and id(job) not in batched:
                        self._finish(job, partial(task.compute, job, advance=self._advance))
            self._collect(keep=0)
        return self._tally

    def _shard(self, jobs: list[Job]) -> list[tuple[Job, dict[int, float]]]:
        """Find this rank's jobs, each with the index and seconds of any parts that it takes."""
        units: list[tuple[Job, int | None, float]] = []
        for job in jobs:
            try:
                if job.error is None:
                    self.task.check(job)
            except _FILE_ERRORS as error:
                job.error = str(error)
            task, whole = self.task, [(job, None, job.header.seconds)]
            parts = task.parts(job) if isinstance(task, PartedTask) and job.error is None else []
            units += [(job, *part) for part in enumerate(parts)] or whole
        mine: dict[int, tuple[Job, dict[int, float]]] = {}
        for place in (self.rank if self.shares else Rank()).shard([unit[2] for unit in units]):
            job, index, seconds = units[place]
            taken = mine.setdefault(id(job), (job, {}))[1]
            if index is not None:
                taken[index] = seconds
        return list(mine.values())

    def _is_wanted(self, job: Job, parts: dict[int, float]) -> bool:
        with self._reporting(job):
            if job.error is not None:
                raise ValueError(job.error)
            if not self.store.is_done(job.name, job.source.paths):
                return True
            if not parts or 0 in parts:
                self._tally.skipped += 1
                self._tally.finished.append(job)
        return False

    def _advance(self, seconds: float) -> None:
        self._progress.update(min(seconds, self._progress.total - self._progress.n))

    def _compute_halving(self, batch: list[Loaded]) -> None:
        """Halve a batch that fails, until it fits or the file to blame stands alone."""
        if len(batch) == 1:
            with self._reporting(batch[0].job):
                self._compute(batch)
        elif batch:
            n_samples = sum(item.samples.size for item in batch)
            try:
                if n_samples < self._most_samples:
                    return self._compute(batch)
            except (ValueError, RuntimeError, MemoryError) as error:
                if memory.is_out_of_memory(error):
                    self._most_samples = n_samples
            memory.release(self.device)  # only now, once the error has let go of its tensors
            self._compute_halving(batch[: len(batch) // 2])
            self._compute_halving(batch[len(batch) // 2 :])

    def _compute(self, batch: list[Loaded]) -> None:
        jobs, samples = [item.job for item in batch], [item.samples for item in batch]
        writes = cast(BatchedTask, self.task).compute_batch(jobs, samples)
        for item, write in zip(batch, writes, strict=True):
            written = self._writers.submit(self._write, item.job, item.fingerprint, write)
            self._writing.append((item.job, written))

    def _compute_queued(self, task: QueuedTask, job: Job, following: Job | None) -> None:
        write = task.computed(job, following)
        self._writing.append((job, self._writers.submit(self._write_whole, job, write)))
        self._advance(job.header.seconds)
        self._collect(keep=1)

    def _compute_parts(self, task: PartedTask, job: Job, taken: dict[int, float]) -> None:
        """Do this rank's parts. The first rank to find all there and claim them assembles them.

        A rank that has all parts need not wait for the last, and assembles them as they come.
        """
        files = self.store.part_files(job.name, job.source.paths, len(task.parts(job)))
        missing = [index for index in sorted(taken) if not files[index].exists()]
        self._advance(sum(seconds for index, seconds in taken.items() if index not in missing))
        parts, written = Parts(files, missing), None
        write = partial(task.assemble, job, parts)
        with ThreadPoolExecutor(1) as assembler, parts, behind(partial(self._save, parts)) as save:
            for index, following in pairwise([*missing, None]):
                assert index is not None
                save((index, task.compute_part(job, index, following, parts.folder)))
                if written is None and following is not None and len(taken) == len(files):
                    written = assembler.submit(self._write_whole, job, write)
                self._advance(taken[index])
        if written is not None:
            self._succeed(job, written.result())
        with self.store.claiming(files) as claimed:
            if claimed is not None and written is None:
                self._finish(job, partial(task.assemble, job, Parts(claimed)))

    def _save(self, parts: Parts, part: tuple[int, Save]) -> None:
        index, save = part
        with self.store.new_part(parts.files[index]) as file:
            save(file)
        parts.announce(index)

    def _finish(self, job: Job, write: Write) -> None:
        self._succeed(job, self._write_whole(job, write))

    def _write_whole(self, job: Job, write: Write) -> Written:
        return self._write(job, self.store.fingerprint(job.source.paths), write)

    def _write(self, job: Job, known: dict[str, Any], write: Write) -> Written:
        with self.store.staging(job.name) as staged:
            written, folder = write(staged), (self.store.root / job.name).absolute()
            entry = {
                "status": "failed" if written.errors else "done",
                "outputs": [str(folder / name) for name in written.outputs],
                **written.entry,
                "duration": job.header.seconds,
                "warning": "; ".join(written.warnings) or None,
                "rank": self.rank.index,
            }
            if written.errors:
                entry["error"] = "; ".join(written.errors)
            self.store.commit(job.name, staged, job.source.paths, known, entry)
        return written

    def _collect(self, keep: int) -> None:
        while len(self._writing) > keep:
            job, written = self._writing.popleft()
            with self._reporting(job):
                self._succeed(job, written.result())

    def _succeed(self, job: Job, written: Written) -> None:
        self._tally.done += not written.errors
        self._tally.failed += bool(written.errors)
        self._tally.finished += [job] * (not written.errors)
        for error in written.errors:
            remark(f"torchsep: error: {job.path}: {error}")
        for warning in written.warnings:
            remark(f"{job.path}: warning: {warning}")
        for note in () if self.quiet else written.notes:
            remark(f"{job.path}: {note}")

    @contextmanager
    def _reporting(self, job: Job) -> Iterator[None]:
        try:
            yield
        except _FILE_ERRORS as error:
            self._fail(job, str(error))
        except (RuntimeError, MemoryError) as error:
            if not memory.is_out_of_memory(error):
                raise
            self._fail(job, f"it does not fit in memory; {self.task.out_of_memory_advice}")

    def _fail(self, job: Job, cause: str) -> None:
        self._tally.failed += 1
        memory.release(self.device)
        remark(f"torchsep: error: {job.path}: {cause}")
        entry = {"status": "failed", "error": cause, "rank": self.rank.index}
        self.store.log(job.name, job.source.paths, entry)
