"""This process's place among the ranks of torchrun or the tasks of srun."""

import heapq
import os
import re
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import torch

from torchsep.runtime import cgroups

# A rank that shows no sign of life for this long is given up.
SILENCE_SECONDS = 600.0
_SPECIAL_STEPS = 2**32 - 16  # Slurm numbers its batch and interactive steps from here


@dataclass(frozen=True)
class Rank:
    index: int = 0
    count: int = 1
    local_index: int = 0
    local_count: int = 1
    names_device: bool = False
    is_launched: bool = True  # so that the other ranks are known to run too
    n_cores: int | None = None

    @classmethod
    def from_environment(cls) -> "Rank":
        """Read a launcher's variables. A process may also have inherited them, and be alone."""
        has_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
        if not has_torchrun and (task := cls._of_slurm()):
            return task
        index, count = _number("RANK", 0), _number("WORLD_SIZE", 1)
        if has_torchrun and index >= count:
            raise ValueError(f"RANK must be below WORLD_SIZE ({count}), found {index}")
        if "RANK" not in os.environ or index >= count:
            return cls()
        local = _number("LOCAL_RANK", 0), _number("LOCAL_WORLD_SIZE", 1)
        return cls(index, count, *local, is_launched=has_torchrun or count == 1)

    @classmethod
    def _of_slurm(cls) -> "Rank | None":
        """A batch script and an interactive shell have most of the variables of srun's tasks."""
        index, step = _number("SLURM_PROCID", 0), _number("SLURM_STEP_ID", _SPECIAL_STEPS)
        is_task = index > 0 or step < _SPECIAL_STEPS or "SLURM_STEP_NUM_TASKS" in os.environ
        count = _number("SLURM_STEP_NUM_TASKS", _number("SLURM_NTASKS", 1))
        if not is_task or "SLURM_PTY_PORT" in os.environ or not index < count > 1:
            return None
        by_node = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
        local = _number("SLURM_LOCALID", 0), max(map(int, by_node), default=1)
        return cls(index, count, *local, n_cores=_number("SLURM_CPUS_PER_TASK", 0) or None)

    @property
    def has_a_share(self) -> bool:
        return self.count > 1 and self.is_launched

    def shard(self, seconds: Sequence[float]) -> list[int]:
        """Pick this rank's work, by index: longest first, each to the rank with the least so far.

        Finished work is sharded too, so ranks that start at different times agree.
        """
        loads, mine = [(0.0, index) for index in range(self.count)], []
        for place in sorted(range(len(seconds)), key=lambda place: -seconds[place]):
            load, index = loads[0]
            heapq.heapreplace(loads, (load + seconds[place], index))
            if index == self.index:
                mine.append(place)
        return mine

    def sharing(self, device: torch.device) -> int:
        """Count the ranks that use this rank's device. A named one is every local rank's."""
        if device.type != "cuda" or self.names_device:
            return self.local_count
        return max(1, len(range(device.index, self.local_count, torch.cuda.device_count())))

    def take_cores(self) -> None:
        """Keep to this rank's share of the cores that it is allowed, and to `OMP_NUM_THREADS`."""
        has_affinity = hasattr(os, "sched_getaffinity")
        allowed = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        allowed, count = int(min(allowed, cgroups.cores_allowed())), torch.get_num_threads()
        if count == 1 < self.local_count and "TORCHELASTIC_RUN_ID" in os.environ:
            count = allowed  # torchrun sets one by itself
        share = min(count, allowed, self.n_cores or max(1, allowed // self.local_count))
        if share != torch.get_num_threads():
            torch.set_num_threads(share)

    @contextmanager
    def leaving_together(self) -> Iterator[None]:
        """Wait for the other ranks at the end of the block.

        torchrun stops every rank when one exits with an error, so a rank that met a bad file must
        wait. A rank that crashes does not, and torchrun restarts them all.
        """
        if self.count == 1 or "TORCHELASTIC_RUN_ID" not in os.environ:
            yield
            return
        store, _, _ = next(torch.distributed.rendezvous("env://"))
        # Keys name the shard, not the attempt: each machine counts restarts for itself, and a
        # shard that was finished before a restart is still finished.
        keys = [f"torchsep/{self.count}/{index}" for index in range(self.count)]
        with _beating(store, f"{keys[self.index]}/beats"):
            yield
        with suppress(torch.distributed.DistError):  # the store's host saw all finish, and left
            store.add(f"{keys[self.index]}/finished", 1)
            for index, key in enumerate(keys):
                _wait_for(store, key, index)


def _number(name: str, default: int) -> int:
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else default


@contextmanager
def _beating(store: "torch.distributed.Store", key: str) -> Iterator[None]:
    stop = threading.Event()

    def beat() -> None:
        with suppress(torch.distributed.DistError):
            while not stop.wait(SILENCE_SECONDS / 20):
                store.add(key, 1)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _wait_for(store: "torch.distributed.Store", key: str, index: int) -> None:
    n_beats, heard = 0, time.monotonic()
    while not store.add(f"{key}/finished", 0):
        if (now := store.add(f"{key}/beats", 0)) != n_beats:
            n_beats, heard = now, time.monotonic()
        if time.monotonic() - heard > SILENCE_SECONDS:
            raise TimeoutError(
                f"rank {index} has shown no sign of life for {SILENCE_SECONDS:.0f} s; this rank's "
                "results are saved, and the same command finishes what is missing"
            )
        time.sleep(0.2)
