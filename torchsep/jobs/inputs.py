"""Turn the command line's inputs into jobs, each with an output folder, and clips into batches."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from multiprocessing import parent_process
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from torch.utils.data import DataLoader

from torchsep.io.finding import Listed, by_array, folders_of, look_in, read_list, shared_start
from torchsep.io.formats import LIST_SUFFIXES, Header, NoSound
from torchsep.io.layout import looks_like_audio
from torchsep.io.reader import Source, probe, read
from torchsep.io.writer import safe_name
from torchsep.jobs.records import CHANGED_MEANWHILE, Description, Result, stamp
from torchsep.jobs.store import MANIFEST, Store
from torchsep.runtime import limits

Grouping = Callable[[Sequence[Path]], dict[Path, tuple[Path, ...]]]


@dataclass(eq=False)
class Job:
    source: Source
    name: Path  # of the output folder, relative to OUT
    error: str | None = None
    header: Header = Header(1, 0, 0)  # noqa: RUF009 (it is frozen)
    label: str | None = None  # the id that a list or a manifest gave it
    is_from_folder: bool = False
    stamp: Sequence[int] = ()  # of its files, from just before the header was read
    group: Hashable = None  # jobs of one group share their work, and so go to one rank

    @property
    def path(self) -> Path:
        return self.source.paths[0]

    def result(self, description: Description, **more: Any) -> Result:
        return Result(self.name, description, self.source.paths, self.stamp, **more)

    def read_header(self) -> None:
        with suppress(OSError):  # probing explains it
            self.stamp = stamp(*self.source.paths)
        self.header = probe(self.source)
        try:
            limits.check_sample_rate(self.header.sample_rate)
        except ValueError as error:
            raise ValueError(f"its {error}; resample it") from error


def cause_of(error: Exception) -> str:
    """Word the error of one job. Whatever it is, the other jobs go on."""
    if isinstance(error, ValueError | OSError | soundfile.SoundFileError):
        return str(error)
    cause = str(error).strip().partition("\n")[0]
    return f"it met an error that torchsep did not expect ({type(error).__name__}: {cause})"


@dataclass
class Finder:
    store: Store
    reading: Source  # how every input is read; its paths are replaced
    join: bool = False  # files hold one microphone each
    grouping: Grouping = by_array  # which files in a folder are then one recording
    passed_over: Counter[str] = field(default_factory=Counter)

    def find(self, inputs: Sequence[Path]) -> list[Job]:
        """List every input once, with its header, in an order that is the same on every rank."""
        loose = [path for path in inputs if self.join and not (path.is_dir() or _is_list(path))]
        found = [job for path in inputs if path not in loose for job in self._expand(path)]
        if loose:
            found.append(self._job(tuple(dict.fromkeys(loose)), Path(_shared_stem(loose))))
        jobs = []
        for job in _distinct(found):
            try:
                if job.error is None:
                    job.read_header()
            except Exception as error:
                job.error = cause_of(error)
                if isinstance(error, NoSound) and job.is_from_folder:
                    self.passed_over["with no audio track"] += 1
                    continue
            jobs.append(job)
        self._tell_apart(jobs)
        self.store.rule.protect([*inputs, *(path for job in jobs for path in job.source.paths)])
        return jobs

    def _job(self, paths: tuple[Path, ...], name: Path, error: str | None = None) -> Job:
        return Job(replace(self.reading, paths=paths), name, error)

    def _expand(self, path: Path) -> Iterator[Job]:
        if path.is_dir():
            yield from self._in_folder(path)
        elif _is_list(path):
            try:
                entries = list(read_list(path))
            except (ValueError, OSError) as error:
                entries = [Listed((path,), error=str(error))]
            if not entries:
                yield self._job((path,), Path(_stem(path)), "the list names no files")
            for entry in entries:
                name = safe_name(entry.name) if entry.name else _shared_stem(entry.paths)
                source = replace(self.reading, paths=entry.paths)
                yield Job(source, Path(name), entry.error, label=entry.name)
        else:
            yield self._job((path,), Path(_stem(path)))

    def _in_folder(self, folder: Path) -> Iterator[Job]:
        root = self.store.root.resolve()
        contents = look_in(folder, excluded=root)
        self.passed_over += contents.passed_over
        files = contents.audio
        if folder.resolve().is_relative_to(root):
            files = [file for file in files if not self.store.is_output(file)]
        for error in contents.unreadable:
            path = Path(error.filename)
            yield self._job((path,), Path(path.name), f"it cannot be listed ({error.strerror})")
        if not files and not contents.unreadable:
            yield self._job((folder,), Path(folder.name), "the folder holds no audio files")
        groups = self.grouping(files) if self.join else {file: (file,) for file in files}
        for shared, paths in groups.items():
            name = shared.relative_to(folder).with_name(_stem(shared))
            yield Job(replace(self.reading, paths=paths), name, is_from_folder=True)

    def _tell_apart(self, jobs: list[Job]) -> None:
        """Rename outputs that clash: by their inputs' extensions, or else by their folders."""
        plain, namesakes = {id(job): job.name for job in jobs}, defaultdict(set)
        for job in jobs:
            namesakes[str(job.name).casefold()].add(folders_of(job.path))
        endings = {name: _endings(folders) for name, folders in namesakes.items()}
        _rename(_clashing(jobs), lambda job: job.path.suffix.lstrip(".") or "audio")
        for job in _clashing(jobs):
            hashed, name = job.name.with_name(f"{job.name.name}_{_hash(job)}"), plain[id(job)]
            folders = _telling_folders(job, endings[str(name).casefold()])
            told = job.name.with_name(safe_name("_".join([*folders, name.name])))
            job.name = hashed if self.store.record(hashed).steps else told  # stored by 0.1
        for tag in (lambda job: job.path.suffix.lstrip("."), _hash):
            _rename(_clashing(jobs), tag)


def _distinct(jobs: list[Job]) -> list[Job]:
    """Keep each recording once, and once more for each further id that it is given."""
    labels: dict[tuple[str, ...], set[str | None]] = {}
    kept = []
    for job in jobs:
        known = labels.setdefault(tuple(map(os.path.abspath, job.source.paths)), set())
        if not known or (job.label is not None and job.label not in known):
            kept.append(job)
        known.add(job.label)
    return kept


def _is_list(path: Path) -> bool:
    return path.suffix.lower() in LIST_SUFFIXES and path.is_file() and not looks_like_audio(path)


def _stem(path: Path) -> str:
    return safe_name(path.stem or "_") if path.stem[:1] in ("", ".") else path.stem


def _shared_stem(paths: Sequence[Path]) -> str:
    """Name joined files: `S02_U01` for `S02_U01.CH1.wav`, ..., and `S02` for several arrays."""
    stems = [_stem(name) for name in by_array(paths)]
    shared = "".join(shared_start(*stems))
    while len(set(stems)) > 1 and shared[-1:].isalnum():
        shared = shared[:-1]
    return stems[0] if len(set(stems)) == 1 else shared.rstrip("._ -") or stems[0]


def _hash(job: Job) -> str:
    label = b"" if job.label in (None, job.name.name.rpartition("_")[0]) else os.fsencode(job.label)
    return hashlib.sha256(os.fsencode(job.path.absolute()) + label).hexdigest()[:8]


def _endings(paths: set[tuple[str, ...]]) -> Counter[tuple[str, ...]]:
    return Counter(path[start:] for path in paths for start in range(len(path)))


def _telling_folders(job: Job, endings: Counter[tuple[str, ...]]) -> tuple[str, ...]:
    """Find the fewest closing folders of a job's path with which none of its namesakes' ends."""
    closing = [folders_of(job.path)[-depth:] for depth in range(1, len(folders_of(job.path)) + 1)]
    return next(
        (folders for folders in closing if endings[folders] == 1), folders_of(job.path)[-1:]
    )


def _clashing(jobs: list[Job]) -> list[Job]:
    """Find the jobs whose output folder another shares, even ignoring case, or lies inside."""
    taken = Counter(str(job.name).casefold() for job in jobs)
    taken.update({str(parent).casefold() for job in jobs for parent in job.name.parents})
    taken[MANIFEST] += 1
    return [job for job in jobs if job.error is None and taken[str(job.name).casefold()] > 1]


def _rename(jobs: list[Job], tag: Callable[[Job], str]) -> None:
    for job in jobs:
        job.name = job.name.with_name(f"{job.name.name}_{tag(job)}")


# A batch's shortest item is at least this share of its longest, which bounds the padding.
LEAST_FILL = 0.85
# A clip's samples, or why there are none. Tensors would need shared memory, which is often scarce.
Loaded = np.ndarray | str


def batches_of(jobs: Sequence[Job], largest: Callable[[Job], float]) -> list[list[Job]]:
    """Batch by rate and channel count, and by length. The longest job sets the `largest` size."""
    batches: list[list[Job]] = []
    for job in sorted(jobs, key=lambda job: (*_kind(job), -job.header.length)):
        if batches and _kind(job) == _kind(longest := batches[-1][0]):
            is_alike = job.header.length >= LEAST_FILL * longest.header.length
            if is_alike and len(batches[-1]) < largest(longest):
                batches[-1].append(job)
                continue
        batches.append([job])
    return batches


def _kind(job: Job) -> tuple[int, int]:
    return job.header.sample_rate, job.header.n_channels


def _load_all(batch: list[Job]) -> list[Loaded]:
    return [_load(job) for job in batch]


def _load(job: Job) -> Loaded:
    try:
        samples, sample_rate = read(job.source)
    except Exception as error:
        return cause_of(error)
    if (sample_rate, len(samples)) != _kind(job):
        return CHANGED_MEANWHILE
    return samples.numpy()


def read_batches(batches: list[list[Job]], n_workers: int) -> Iterator[list[Loaded]]:
    """A process that has a core to itself does its own reading."""
    n_workers = 0 if parent_process() else min(n_workers, max(0, len(batches) - 1))
    return iter(DataLoader(batches, batch_size=None, collate_fn=_load_all, num_workers=n_workers))  # type: ignore[arg-type]
