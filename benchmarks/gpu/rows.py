"""The rows of the check, and the process that measures them, so that a crash costs one row."""

import multiprocessing
import os
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from multiprocessing.connection import Connection

import psutil
import torch

from benchmarks.gpu import calls, commands
from benchmarks.gpu.cases import CASES
from benchmarks.machine import Row
from torchsep import RigWarning
from torchsep.separation.settings import PRESETS

Measure = Callable[[torch.device, Namespace], Row]
LONGEST_ROW = 240.0  # seconds
# A failed capture can leave CUDA unusable, and the solvers' row changes a setting of torch.
RISKY = ("replayed/", "compiled/", "solvers")


def _calls(mode: str) -> dict[str, Measure]:
    names = (name for name, case in CASES.items() if mode in case.modes)
    return {f"{mode}/{name}": partial(calls.call, name, mode) for name in names}


# In order of need, since the last may not fit in the time.
ROWS: dict[str, Measure] = {
    "machine": calls.machine,
    **_calls("eager"),
    **{f"sisec/{preset}": partial(commands.sisec, preset) for preset in PRESETS},
    "commands/separate": commands.separate,
    "commands/meeting": commands.meeting,
    "whisper": calls.whisper,
    "solvers": calls.solvers,
    **_calls("replayed"),
    "peers/auxiva": calls.against_auxiva,
    "peers/gss": calls.against_gss,
    **_calls("compiled"),
}


def named(parts: list[str] | None) -> list[str]:
    return [name for name in ROWS if not parts or {name, name.partition("/")[0]} & {*parts}]


def measured(
    names: list[str], device: torch.device, args: Namespace, deadline: float
) -> Iterator[tuple[str, Row]]:
    """Yield rows until the deadline. A new process takes over around a risky or a failed one."""
    with closing(_Worker(device, args)) as worker:
        for name in names:
            if (allowed := min(LONGEST_ROW, deadline - (began := time.monotonic()))) <= 0:
                return
            if name.startswith(RISKY):
                worker.close()
            row = worker.measure(name, allowed)
            if row is None and allowed < LONGEST_ROW:
                return
            row = row or {"failed": True, "error": f"it took over {LONGEST_ROW:.0f} s"}
            if row.get("failed") or name.startswith(RISKY):
                worker.close()
            yield name, row | {"took, s": round(time.monotonic() - began, 1)}


class _Worker:
    """Each process is forked from a server that has imported torch, but has not opened a GPU."""

    def __init__(self, device: torch.device, args: Namespace) -> None:
        self._context, self._given = multiprocessing.get_context("forkserver"), (device, args)
        self._context.set_forkserver_preload([__name__])
        self._process: multiprocessing.process.BaseProcess | None = None

    def measure(self, name: str, seconds: float) -> Row | None:
        """Return None if the row takes longer than that."""
        if self._process is None:
            self._pipe, theirs = self._context.Pipe()
            self._process = self._context.Process(target=_serve, args=(theirs, *self._given))
            self._process.start()
            theirs.close()
        try:
            self._pipe.send(name)
            return dict(self._pipe.recv()) if self._pipe.poll(seconds) else None
        except (EOFError, ConnectionError):
            self._process.join()
            return {"failed": True, "error": f"its process ended with {self._process.exitcode}"}

    def close(self) -> None:
        if self._process is not None:
            if self._process.is_alive():  # its children read files, or compile
                for child in psutil.Process(self._process.pid).children(recursive=True):
                    child.kill()
                self._process.kill()
            self._process.join()
            self._process = None


def _serve(pipe: Connection, device: torch.device, args: Namespace) -> None:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # the profiler would log each start and stop
    multiprocessing.set_start_method(None, force=True)  # the commands' readers start as a user's do
    warnings.simplefilter("ignore", RigWarning)
    warnings.filterwarnings("error", "torchsep cannot (replay|compile)")
    while True:
        name = pipe.recv()
        try:
            pipe.send(ROWS[name](device, args))
        except Exception as error:
            traceback.print_exc()
            cause = str(error).strip().partition("\n")[0]
            pipe.send({"failed": True, "error": f"{type(error).__name__}: {cause}"})
