"""Group jobs into batches that fit in memory, and read them ahead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
import torch
from torch.utils.data import DataLoader, Dataset

from torchsep.arguments.checks import lacks_spatial_information
from torchsep.corpus.jobs import Job
from torchsep.corpus.store import fingerprint
from torchsep.files.audio import Header, read
from torchsep.separator import CPU_PIECE

BLOCK_BYTES = 2.5e9
# A batch's shortest item is at least this share of its longest, which bounds the padding.
LEAST_FILL = 0.85


@dataclass
class Loaded:
    """NumPy travels through the loader's pipe; tensors would need shared memory, often scarce."""

    job: Job
    samples: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    fingerprint: dict[str, Any] = field(default_factory=dict)
    is_flat: bool = False  # the channels hold no spatial information
    error: str | None = None


def bytes_per_sample(n_channels: int, n_sources: int) -> int:
    """A generous estimate of peak memory for each sample of time."""
    return 20 * n_channels**2 + 100 * n_channels * n_sources + 400


def block_seconds(header: Header, n_sources: int) -> float:
    """Depends on the file alone, not on free memory, so that results are the same everywhere."""
    fitting = BLOCK_BYTES / (bytes_per_sample(header.n_channels, n_sources) * header.sample_rate)
    return min(30.0, max(8.0, fitting))


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return int(psutil.virtual_memory().available)


def group(
    jobs: Sequence[Job], n_sources: int, device: torch.device, budget: float, most: int | None
) -> list[list[Job]]:
    """Batches of one rate and channel count and of similar lengths, longest first."""
    batches: list[list[Job]] = []
    for job in sorted(jobs, key=lambda job: (*_kind(job), -job.header.length)):
        if batches and _kind(job) == _kind(batches[-1][0]):
            longest = batches[-1][0].header
            size = budget // (bytes_per_sample(longest.n_channels, n_sources) * longest.length)
            if most is not None:
                size = min(size, most)
            elif device.type == "cpu":
                size = min(size, CPU_PIECE // (longest.n_channels * longest.length))
            if len(batches[-1]) < size and job.header.length >= LEAST_FILL * longest.length:
                batches[-1].append(job)
                continue
        batches.append([job])
    return batches


def _kind(job: Job) -> tuple[int, int]:
    return job.header.sample_rate, job.header.n_channels


class _Batches(Dataset[list[Loaded]]):
    def __init__(self, batches: list[list[Job]]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> list[Loaded]:
        return [_load(job) for job in self.batches[index]]


def _load(job: Job) -> Loaded:
    try:
        known = fingerprint(job.path)
        samples, sample_rate = read(job.path)
    except (ValueError, OSError) as error:
        return Loaded(job, error=str(error))
    if (sample_rate, len(samples)) != _kind(job):
        return Loaded(job, error="it changed during the run; run the command again")
    is_flat = len(samples) > 1 and bool(lacks_spatial_information(samples))
    return Loaded(job, samples.numpy(), known, is_flat)


def read_ahead(batches: list[list[Job]], n_workers: int) -> Iterator[list[Loaded]]:
    n_workers = min(n_workers, max(0, len(batches) - 1))
    return iter(
        DataLoader(_Batches(batches), batch_size=None, collate_fn=list, num_workers=n_workers)
    )
