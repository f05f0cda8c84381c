"""Work in copies of this process. Threads would wait for each other, where operators are small."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from typing import Any, cast

import torch

Send = Callable[[Any], None]
PROCESS_BYTES = 1e8  # that a copy comes to hold of its own, beside its work


def can_fork() -> bool:
    """A copy would keep the locks of other threads for ever, and macOS has such threads unseen."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def forked(works: Sequence[Callable[[Send], None]]) -> Iterator[Iterator[Any]]:
    """Do each work on its share of the cores, and give all that they send. None outlives this."""
    context, n_threads = multiprocessing.get_context("fork"), torch.get_num_threads() // len(works)
    processes, pipes = [], list[Connection]()
    try:
        for work in works:
            pipe, theirs = context.Pipe(duplex=False)
            with theirs:
                (process := context.Process(target=_run, args=(work, theirs, n_threads))).start()
            processes.append(process)
            pipes.append(pipe)
        yield _messages(list(pipes))
    finally:
        for process, pipe in zip(processes, pipes, strict=False):
            process.kill()
            process.join()
            pipe.close()


def _messages(pipes: list[Connection]) -> Iterator[Any]:
    while pipes:
        for pipe in cast(list[Connection], wait(pipes)):
            try:
                yield pipe.recv()
            except (EOFError, OSError):
                pipes.remove(pipe)


def _run(work: Callable[[Send], None], pipe: Connection, n_threads: int) -> None:
    """Work in a new thread, since OpenMP's threads of the old one were not copied."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(n_threads)
    lock, parent = threading.Lock(), multiprocessing.parent_process()

    def send(message: Any) -> None:
        with lock:
            pipe.send(message)

    def then_exit() -> None:
        try:
            work(send)
        finally:
            os._exit(0)

    threading.Thread(target=then_exit).start()
    assert parent
    parent.join()
    os._exit(1)
