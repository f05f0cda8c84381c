"""Give each of a CPU's cores its own work, since one operator is too small to share among many.

A team uses as many cores as the calling thread's operators would, and changes no setting of torch.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsep.runtime.memory import free_memory

Result = TypeVar("Result")
Later = Callable[[], Result]  # work whose input has been read, so that any thread may do it
BYTES_PER_SAMPLE = 100  # bounds what a block of a recording needs, over all its channels
_NAME = "torchsep-core"


class Team(ExitStack):
    """Threads for `count` works that need `n_bytes` each. One alone is the caller's own thread.

    Their end waits for all work, but an error first cancels what has not begun.
    """

    def __init__(self, device: torch.device, count: int, n_bytes: float) -> None:
        super().__init__()
        self._n_cores, self._unfinished, self.size = torch.get_num_threads(), set[Future[Any]](), 1
        if device.type == "cpu" and min(count, self._n_cores) > 1 and _may_use_threads():
            self.size = min(count, n_fitting(n_bytes) if n_bytes else self._n_cores)

    def start(self, work: Later[Result]) -> Later[Result]:
        """Return what waits for the result. Only one work is kept waiting for a thread."""
        if self.size == 1:
            result = work()
            return lambda: result
        if not self._unfinished:  # the caller's idle threads would spin on the team's cores
            self.callback(self._end)
            _use_threads(1)
        while len(self._unfinished) > self.size:
            self._unfinished = wait(self._unfinished, return_when=FIRST_COMPLETED).not_done
        is_inferring = torch.is_inference_mode_enabled()

        def with_its_share() -> Result:
            _use_threads(self._n_cores // self.size)
            with torch.inference_mode(is_inferring), torch.no_grad():
                return work()

        self._unfinished.add(future := _threads(os.getpid(), self.size).submit(with_its_share))
        return future.result

    def __exit__(self, kind: Any, *error: Any) -> Any:
        for future in self._unfinished if kind else ():
            future.cancel()
        return super().__exit__(kind, *error)

    def _end(self) -> None:
        _use_threads(self._n_cores)
        wait(future for future in self._unfinished if not future.cancelled())


def n_fitting(n_bytes: float) -> int:
    """Count the cores that can have so many bytes each, from half of the free memory."""
    fitting = free_memory(torch.device("cpu")) // (2 * n_bytes + 1)
    return max(1, min(torch.get_num_threads(), int(fitting)))


def spread(
    works: Iterable[Later[Result]], device: torch.device, count: int, n_bytes: float = 0
) -> Iterator[Result]:
    """Do works in a team. They are drawn in the caller's thread, as threads come free."""
    with Team(device, count, n_bytes) as team:
        if team.size == 1:
            return (work() for work in works)  # so that each result's memory may serve the next
        return iter([result() for result in [team.start(work) for work in works]])


def gradients_for(first: Tensor, *others: Tensor | None) -> AbstractContextManager[None]:
    """Record gradients only if some input needs them, since that keeps all work in one thread."""
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in (first, *others)):
        return nullcontext()
    return without_gradients(first.device)


def without_gradients(device: torch.device) -> AbstractContextManager[None]:
    """A CPU saves a twentieth by making inference tensors. Give a caller only their copies."""
    return torch.inference_mode() if device.type == "cpu" and not _is_watched() else torch.no_grad()


def _may_use_threads() -> bool:
    is_in_a_team = threading.current_thread().name.startswith(_NAME)
    return bool(_setters()) and not (is_in_a_team or torch.is_grad_enabled() or _is_watched())


def _is_watched() -> bool:
    """Say whether anything traces, times or transforms this thread's operators."""
    return bool(
        torch._C._len_torch_dispatch_stack()
        or torch._C._len_torch_function_stack()
        or torch._C._are_functorch_transforms_active()
        or torch._C._autograd._profiler_enabled()
        or torch._C._is_tracing()
    )


@cache
def _threads(process: int, count: int) -> ThreadPoolExecutor:
    """They are kept: if a `DataLoader` forks while one ends, MKL hangs in its workers."""
    return ThreadPoolExecutor(count, _NAME)


@cache
def _setters() -> list[Callable[[int], object]]:
    """Find OpenMP's and MKL's, which act on one thread. torch's own acts on the whole process."""
    library = ctypes.CDLL(torch._C.__file__)
    names = "omp_set_num_threads", "MKL_Set_Num_Threads_Local"
    return [getattr(library, name) for name in names if hasattr(library, name)]


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first call would put the count back
    for setter in _setters():
        setter(count)
