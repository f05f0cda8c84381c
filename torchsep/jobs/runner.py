"""Do a task on a list of jobs: compute, write behind, and go on past a bad file."""

import shutil
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby, takewhile
from typing import Literal

import torch
from tqdm import tqdm

from torchsep.io.terminal import remark
from torchsep.jobs.forks import PROCESS_BYTES, Send, can_fork, forked
from torchsep.jobs.inputs import Job, cause_of
from torchsep.jobs.plans import Plan, by_recordings, share_of
from torchsep.jobs.ranks import Rank
from torchsep.jobs.records import MAIN, input_hash
from torchsep.jobs.store import Store
from torchsep.jobs.task import Encode, Part, Parts, Task, Work, Write, Written, behind
from torchsep.runtime import memory
from torchsep.runtime.cores import Team, n_fitting, without_gradients

Outcome = Literal["done", "skipped", "failed"]


@dataclass
class Tally:
    done: list[Job] = field(default_factory=list)
    skipped: list[Job] = field(default_factory=list)
    failed: list[Job] = field(default_factory=list)

    @property
    def finished(self) -> list[Job]:
        """The jobs whose results are up to date. Each is one rank's."""
        return self.skipped + self.done

    def tell(self, outcome: Outcome, job: Job, lines: list[str]) -> None:
        getattr(self, outcome).append(job)
        for line in lines:
            remark(line)


@dataclass
class Runner:
    task: Task
    store: Store
    rank: Rank
    device: torch.device
    quiet: bool = False
    shares: bool = True  # the jobs with the other ranks; or else they are all this rank's
    forks: bool = True  # on a CPU, so that each core has its own recordings
    title: str | None = None  # of the progress bar

    def run(self, jobs: list[Job]) -> Tally:
        self._tally, self._most_samples, self._said = Tally(), float("inf"), set[str]()
        self._reported = 0.0  # seconds of the current batch
        self._writing: deque[tuple[Job, Future[Written]]] = deque()
        self._ahead: dict[tuple[Job, int], Encode | None] = {}  # None if it must come alone
        # A forked process sends these two on, for the first process to show.
        self._advance: Callable[[float], object] = lambda seconds: None
        self._tell: Callable[[Outcome, Job, list[str]], None] = self._tally.tell
        self._plans = {job: Plan.of(job, self.task) for job in jobs}
        self._do(share_of(self._plans.values(), self.rank if self.shares else Rank()))
        if self.shares and not self.rank.is_launched:  # the other ranks may not exist
            met = {*self._tally.finished, *self._tally.failed}
            self._do(share_of((self._plans[job] for job in jobs if job not in met), Rank()))
        return self._tally

    def _do(self, jobs: list[Job]) -> None:
        jobs = [job for job in jobs if self._is_wanted(job)]
        if len(shares := self._for_each_core(jobs)) > 1:
            jobs = [job for job in self._do_in_forks(shares) if self._is_wanted(job)]
        if jobs:
            # This may fork readers, so it comes before any thread is started.
            batches = self._batches(jobs)
            with self._progress(jobs):
                self._work(jobs, batches)

    def _batches(self, jobs: list[Job]) -> Iterable[list[Job]]:
        return self.task.batches([job for job in jobs if not self._plans[job].parts])

    def _taken_seconds(self, jobs: Iterable[Job]) -> float:
        return sum(self._plans[job].seconds for job in jobs)

    def _progress(self, jobs: Iterable[Job]) -> tqdm:
        bar = tqdm(
            desc=self.title,
            total=self._taken_seconds(jobs),
            bar_format="{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]",
            disable=self.quiet,
            position=self.rank.local_index,
            mininterval=0.2 if sys.stderr.isatty() else 30,
        )
        self._advance = lambda seconds: bar.update(max(0, min(seconds, bar.total - bar.n)))
        return bar

    def _for_each_core(self, jobs: list[Job]) -> list[list[Job]]:
        if not (jobs and self.forks and self.device.type == "cpu" and can_fork()):
            return [jobs]
        n_bytes = max(map(self.task.bytes_needed, jobs)) * self.rank.local_count
        return by_recordings((self._plans[job] for job in jobs), n_fitting(n_bytes + PROCESS_BYTES))

    def _do_in_forks(self, shares: list[list[Job]]) -> list[Job]:
        """Return the jobs that are left, if the system has killed a process."""
        jobs = [*chain(*shares)]
        places, left = {job: place for place, job in enumerate(jobs)}, set(jobs)

        def work(share: list[Job], send: Send) -> None:
            self.rank = replace(self.rank, local_count=self.rank.local_count * len(shares))
            self._advance = lambda seconds: send(("advance", seconds))
            self._tell = lambda outcome, job, lines: send(("tell", outcome, places[job], lines))
            self._work(share, self._batches(share))
            send(("end", shares.index(share)))

        with forked([partial(work, share) for share in shares]) as messages, self._progress(jobs):
            for message in messages:
                match message:
                    case "advance", seconds:
                        self._advance(seconds)
                    case "tell", outcome, place, lines:
                        self._tell(outcome, jobs[place], lines)
                        left.discard(jobs[place])
                    case "end", index:
                        left.difference_update(shares[index])
        return [job for job in jobs if job in left]

    def _work(self, jobs: list[Job], batches: Iterable[list[Job]]) -> None:
        n_writers = torch.get_num_threads()
        with ThreadPoolExecutor(n_writers) as self._writers, without_gradients(self.device):
            for batch in batches:
                self._reported = 0.0
                self._compute_halving(batch)
                self._advance(self._taken_seconds(batch) - self._reported)
                self._collect(keep=max(len(batch), n_writers))
            self._collect(keep=0)
            self._coming = deque(job for job in jobs if self._plans[job].parts)
            while self._coming:
                with self._reporting(job := self._coming.popleft()):
                    self._compute_parts(job)
                self._ahead = {key: own for key, own in self._ahead.items() if key[0] is not job}

    def _is_wanted(self, job: Job) -> bool:
        with self._reporting(job):
            if (cause := self._plans[job].error) is not None:
                raise ValueError(cause)
            return not self._skips(job)
        return False

    def _skips(self, job: Job, counts: bool = True) -> bool:
        """Say whether a job is done. Of the ranks that share it, the first one counts it."""
        plan = self._plans[job]
        if not (status := self.store.status(plan.result)).is_done:
            return False
        if plan.parts:
            self.store.clear_parts(plan.result, plan.layout)
        if counts and (not plan.parts or 0 in plan.taken):
            edited = () if self.quiet else status.edited
            kept = (f"kept {path}, which was changed since torchsep wrote it" for path in edited)
            self._tell("skipped", job, [f"{job.path}: {line}" for line in kept])
        return True

    def _report(self, seconds: float) -> None:
        """Advance within a batch."""
        self._reported += seconds
        self._advance(seconds)

    def _compute_halving(self, batch: list[Job]) -> None:
        """Halve a batch that fails, until it fits or the file to blame stands alone."""
        units = [list(unit) for _, unit in groupby(batch, lambda job: job.group or job)]
        if len(units) == 1:
            with self._reporting(*batch):
                self._compute(batch, Parts([]))
            return
        n_samples = sum(job.header.length * job.header.n_channels for job in batch)
        try:
            if n_samples < self._most_samples:
                return self._compute(batch, Parts([]))
        except Exception as error:
            if memory.is_out_of_memory(error):
                self._most_samples = n_samples
        memory.release(self.device)  # only now, once the error has let go of its tensors
        for half in (units[: len(units) // 2], units[len(units) // 2 :]):
            self._compute_halving([*chain(*half)])

    def _compute(self, batch: list[Job], parts: Parts) -> None:
        works = [Work(job, self.store.staging(), parts, self._report) for job in batch]
        try:
            writes = self.task.compute(works)
        except Exception:
            for work in works:
                shutil.rmtree(work.folder, ignore_errors=True)
            raise
        for work, write in zip(works, writes, strict=True):
            self._writing.append((work.job, self._writers.submit(self._write, work, write)))

    def _compute_parts(self, job: Job) -> None:
        """Do this rank's parts. The first rank to find that all are there assembles them.

        A rank that has all parts need not wait for the last, and assembles them as they come.
        """
        plan = self._plans[job]
        waits = partial(remark, f"{job.path}: waiting for another run that is at work on it")
        has_all = len(plan.taken) == len(plan.parts)
        with ExitStack() as stack:
            if has_all:
                stack.enter_context(self.store.assembling(plan.result, waits))
            if self._skips(job):
                return
            files = self.store.part_files(plan.result, plan.layout)
            missing = [index for index in sorted(plan.taken) if not files[index].exists()]
            self._advance(sum(plan.parts[index] for index in plan.taken if index not in missing))
            self._compute_missing(job, Parts(files, missing), missing, has_all)
            if not has_all:
                stack.enter_context(self.store.assembling(plan.result, lambda: None))
            if not self._writing:
                if self._skips(job, counts=False) or not all(file.exists() for file in files):
                    return
                self._compute([job], Parts(files))
            self._succeed(job, self._writing.popleft()[1].result())
            self.store.clear_parts(plan.result, plan.layout)

    def _compute_missing(self, job: Job, parts: Parts, missing: list[int], has_all: bool) -> None:
        def save(part: tuple[int, Encode]) -> None:
            self.store.save_part(self._plans[job].result, parts.files[part[0]], part[1]())
            parts.announce(part[0])
            self._advance(self._plans[job].parts[part[0]])

        n_bytes = self.task.bytes_needed(job) * self.rank.local_count
        team = Team(self.device, len(missing), n_bytes)
        try:
            with parts, behind(save, 2 * team.size) as hand_over, team:
                pairs = zip(missing, [*missing[1:], None], strict=False)
                own = [Part(job, *pair, parts.folder) for pair in pairs]
                for place, (_, index, following, _) in enumerate(own):
                    later = own[place + 1 :] if len(parts.files) > 1 else self._lone_parts()
                    hand_over((index, self._computed(own[place], later, team)))
                    if has_all and following is not None and not self._writing:
                        self._compute([job], parts)
        except BaseException:
            if self._writing:  # it ends once it finds that its parts are abandoned
                self._writing.popleft()[1].exception()
            raise

    def _lone_parts(self) -> Iterator[Part]:
        """Yield the missing parts of the coming jobs that have only one."""
        for job in self._coming:
            if len((plan := self._plans[job]).parts) == 1:
                (file,) = self.store.part_files(plan.result, plan.layout)
                yield from () if file.exists() else [Part(job, 0, None, file.parent)]

    def _computed(self, part: Part, later: Iterable[Part], team: Team) -> Encode:
        """Compute a part, with as many later ones as fit. If that fails, each comes alone."""
        if part[:2] not in self._ahead and (batch := self._filled(part, later))[1:]:
            keys = [(job, index) for job, index, *_ in batch]
            self._ahead |= dict.fromkeys(keys)
            with suppress(Exception):
                self._ahead |= zip(keys, self.task.compute_parts(batch, team), strict=True)
            if not self._ahead[keys[0]]:
                memory.release(self.device)
        return self._ahead.pop(part[:2], None) or self.task.compute_parts([part], team)[0]

    def _filled(self, first: Part, later: Iterable[Part]) -> list[Part]:
        def samples(part: Part) -> float:
            header = part.job.header
            return self._plans[part.job].parts[part.number] * header.sample_rate * header.n_channels

        new = takewhile(lambda part: part[:2] not in self._ahead, chain([first], later))
        return next(memory.filled(new, samples, self.task.samples_at_once()))

    def _write(self, work: Work, write: Write) -> Written:
        result = self._plans[work.job].result
        try:
            if result.step == MAIN:
                input_hash(result.sources)  # now, while later parts are still being computed
            written, folder = write(), (self.store.root / result.folder).absolute()
            entry = {
                "status": "failed" if written.errors else "done",
                "outputs": [str(folder / name) for name in written.outputs],
                **written.entry,
                "duration": work.job.header.seconds,
                "warning": "; ".join(written.warnings) or None,
                "rank": self.rank.index,
            }
            if written.errors:
                entry["error"] = "; ".join(written.errors)
            is_logged = written.entry or written.errors
            written.warnings += self.store.commit(result, work.folder, entry if is_logged else {})
        finally:
            shutil.rmtree(work.folder, ignore_errors=True)
        return written

    def _collect(self, keep: int) -> None:
        while len(self._writing) > keep:
            job, written = self._writing.popleft()
            with self._reporting(job):
                self._succeed(job, written.result())

    def _succeed(self, job: Job, written: Written) -> None:
        remarks = [f"warning: {warning}" for warning in written.warnings]
        remarks += [] if self.quiet else written.notes
        lines = [f"torchsep: error: {job.path}: {error}" for error in written.errors]
        lines += [f"{job.path}: {line}" for line in remarks]
        self._tell("failed" if written.errors else "done", job, lines)

    @contextmanager
    def _reporting(self, *jobs: Job) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = cause_of(error)
            if isinstance(error, RuntimeError | MemoryError) and memory.is_out_of_memory(error):
                cause = f"it does not fit in memory; {self.task.out_of_memory_advice}"
            for job in jobs:
                self._fail(job, cause)

    def _fail(self, job: Job, cause: str) -> None:
        memory.release(self.device)
        line = f"torchsep: error: {job.path}: {cause}"
        self._tell("failed", job, [] if line in self._said else [line])
        self._said.add(line)  # all segments of a recording may fail alike
        with suppress(OSError, ValueError):  # the disk may be full; the cause has been said
            entry = {"status": "failed", "error": cause, "rank": self.rank.index}
            self.store.log(self._plans[job].result, entry)
