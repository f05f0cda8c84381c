"""This process's place among torchrun's ranks."""

import heapq
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import torch

from torchsep.corpus.jobs import Job


@dataclass(frozen=True)
class Rank:
    index: int = 0
    count: int = 1
    local_index: int = 0
    local_count: int = 1

    @classmethod
    def from_environment(cls) -> "Rank":
        names = {"RANK": 0, "WORLD_SIZE": 1, "LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1}
        rank = cls(*(int(os.environ.get(name, default)) for name, default in names.items()))
        if not 0 <= rank.index < rank.count:
            raise ValueError(f"RANK must be below WORLD_SIZE ({rank.count}), found {rank.index}")
        return rank

    def share(self, jobs: Sequence[Job]) -> list[Job]:
        """Longest first, each to the rank with the least so far. Finished jobs are dealt too,
        so ranks that start at different times agree."""
        loads, mine = [(0.0, index) for index in range(self.count)], []
        for job in sorted(jobs, key=lambda job: -job.header.seconds):
            load, index = loads[0]
            heapq.heapreplace(loads, (load + job.header.seconds, index))
            if index == self.index:
                mine.append(job)
        return mine

    def take_cores(self) -> None:
        if self.local_count > 1:
            has_affinity = hasattr(os, "sched_getaffinity")
            cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
            torch.set_num_threads(max(1, cores // self.local_count))

    @contextmanager
    def leaving_together(self) -> Iterator[None]:
        """torchrun stops every rank when one exits with an error, so a rank that met a bad file
        waits for the others. A rank that crashes does not wait, and torchrun restarts them all."""
        if self.count == 1 or "TORCHELASTIC_RUN_ID" not in os.environ:
            yield
            return
        store, _, _ = next(torch.distributed.rendezvous("env://"))
        key = f"torchsep/finished/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
        yield
        with suppress(
            torch.distributed.DistError
        ):  # the store's host has seen all finish, and left
            store.add(key, 1)
            while store.add(key, 0) < self.count:
                time.sleep(0.2)
