"""Turn the command line's inputs into jobs, each with an output folder of its own."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchsep.arguments import checks
from torchsep.corpus.store import MANIFEST, Store
from torchsep.files.audio import AudioError, Header, probe
from torchsep.files.finding import audio_in, read_list
from torchsep.files.formats import LIST_SUFFIXES
from torchsep.files.images import safe_name
from torchsep.runtime import limits


@dataclass
class Job:
    path: Path
    name: Path  # of the output folder, relative to OUT
    error: str | None = None
    header: Header = Header(1, 0, 0)  # noqa: RUF009 (it is frozen)


def find_jobs(inputs: Sequence[Path], store: Store) -> list[Job]:
    """Every input once, in an order that is the same on every rank, with its header read."""
    unique: dict[str, Job] = {}
    for path in inputs:
        for job in _expand(path, store):
            unique.setdefault(os.path.abspath(job.path), job)
    jobs = list(unique.values())
    _tell_apart(jobs, lambda job: job.path.suffix.lstrip(".") or "audio")
    _tell_apart(jobs, lambda job: hashlib.sha256(os.fsencode(job.path.absolute())).hexdigest()[:8])
    for job in jobs:
        if job.error is None:
            try:
                job.header = _checked(probe(job.path))
            except ValueError as error:
                job.error = str(error)
    return jobs


def _expand(path: Path, store: Store) -> Iterator[Job]:
    if path.is_dir():
        found = list(audio_in(path, excluded=store.root.resolve()))
        if path.resolve().is_relative_to(store.root.resolve()):
            found = [file for file in found if not store.is_output(file)]
        if not found:
            yield Job(path, Path(path.name), "the folder holds no audio files")
        for file in found:
            yield Job(file, file.relative_to(path).with_name(_stem(file)))
    elif path.suffix.lower() in LIST_SUFFIXES and path.is_file():
        entries = list(read_list(path))
        if not entries:
            yield Job(path, Path(_stem(path)), "the list names no files")
        for entry in entries:
            name = safe_name(entry.name) if entry.name else _stem(entry.path)
            yield Job(entry.path, Path(name), entry.error)
    else:
        yield Job(path, Path(_stem(path)))


def _stem(path: Path) -> str:
    return safe_name(path.stem or "_") if path.stem[:1] in ("", ".") else path.stem


def _tell_apart(jobs: list[Job], tag: Callable[[Job], str]) -> None:
    """Tag each output folder that another shares, even ignoring case, or lies inside."""
    taken = Counter(str(job.name).casefold() for job in jobs)
    parents = {str(parent).casefold() for job in jobs for parent in job.name.parents}
    for job in jobs:
        key = str(job.name).casefold()
        if job.error is None and (taken[key] > 1 or key in parents or key == MANIFEST):
            job.name = job.name.with_name(f"{job.name.name}_{tag(job)}")


def _checked(header: Header) -> Header:
    if header.n_channels > limits.MAX_CHANNELS:
        raise AudioError(f"it has {header.n_channels} channels; the limit is {limits.MAX_CHANNELS}")
    try:
        checks.check_sample_rate(header.sample_rate)
    except ValueError as error:
        raise AudioError(f"its {error}; resample it") from error
    return header
