"""Group jobs into batches that fit in memory, and read them ahead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch.utils.data import DataLoader

from torchsep.corpus.jobs import Job
from torchsep.corpus.records import fingerprint
from torchsep.corpus.task import BatchedTask
from torchsep.files.audio import read

# A batch's shortest item is at least this share of its longest, which bounds the padding.
LEAST_FILL = 0.85


@dataclass
class Loaded:
    """NumPy travels through the loader's pipe; tensors would need shared memory, often scarce."""

    job: Job
    samples: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    fingerprint: dict[str, Any] = field(default_factory=dict)
    error: str | None = None


def group(jobs: Sequence[Job], task: BatchedTask, budget: float) -> list[list[Job]]:
    """Batch the jobs that can be: by rate and channel count, and by length, longest first."""
    batches: list[list[Job]] = []
    fitting = (job for job in jobs if task.bytes_needed(job) is not None)
    for job in sorted(fitting, key=lambda job: (*_kind(job), -job.header.length)):
        if batches and _kind(job) == _kind(longest := batches[-1][0]):
            size = min(budget // (task.bytes_needed(longest) or 1), task.largest_batch(longest))
            if len(batches[-1]) < size and job.header.length >= LEAST_FILL * longest.header.length:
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
        known = fingerprint(*job.source.paths)
        samples, sample_rate = read(job.source)
    except (ValueError, OSError) as error:
        return Loaded(job, error=str(error))
    if (sample_rate, len(samples)) != _kind(job):
        return Loaded(job, error="it changed during the run; run the command again")
    return Loaded(job, samples.numpy(), known)


def read_ahead(batches: list[list[Job]], n_workers: int) -> Iterator[list[Loaded]]:
    n_workers = min(n_workers, max(0, len(batches) - 1))
    return iter(DataLoader(batches, batch_size=None, collate_fn=_load_all, num_workers=n_workers))  # type: ignore[arg-type]
