"""Group clips into batches, and read them ahead."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from torch.utils.data import DataLoader

from torchsep.corpus.jobs import Job, cause_of
from torchsep.corpus.results import CHANGED_MEANWHILE
from torchsep.io.reader import read

# A batch's shortest item is at least this share of its longest, which bounds the padding.
LEAST_FILL = 0.85
# A clip's samples, or why there are none. Tensors would need shared memory, which is often scarce.
Loaded = np.ndarray | str


def group(jobs: Sequence[Job], largest: Callable[[Job], float]) -> list[list[Job]]:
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


def read_ahead(batches: list[list[Job]], n_workers: int) -> Iterator[list[Loaded]]:
    n_workers = min(n_workers, max(0, len(batches) - 1))
    return iter(DataLoader(batches, batch_size=None, collate_fn=_load_all, num_workers=n_workers))  # type: ignore[arg-type]
