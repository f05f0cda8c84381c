"""Full float32 precision, whatever the caller has switched on."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import backends


class Shared:
    """A change to the whole process, made by the first thread to enter and undone by the last."""

    def __init__(self, change: Callable[[], AbstractContextManager[None]]) -> None:
        self.change, self.lock, self.users, self.undo = change, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.undo.enter_context(self.change())
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.undo.close()


@contextmanager
def _exact_products() -> Iterator[None]:
    """Switch TF32 and bfloat16 off in matrix products, and put the switches back afterwards.

    Those of convolutions are left alone: only a caller's own source model has any.
    """
    products = backends.cuda.matmul, backends.mkldnn.matmul  # type: ignore[attr-defined]
    legacy = "highest"
    # torch 2.9 warns when its older switch is read, so that is read only where it can matter.
    if any(switch.fp32_precision not in ("none", "ieee") for switch in products):
        with suppress(RuntimeError):  # the caller used the per-backend switches alone
            legacy = torch.get_float32_matmul_precision()
    with ExitStack() as undo:
        with _parents_cleared():
            for switch in products:
                undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        if legacy != "highest":
            undo.callback(torch.set_float32_matmul_precision, legacy)
            torch.set_float32_matmul_precision("highest")
        for switch in products:
            switch.fp32_precision = "ieee"
        yield


@contextmanager
def _parents_cleared() -> Iterator[None]:
    """Let each switch show its own value. They form a tree, in which "none" reads as the parent."""
    mkldnn: Any = backends.mkldnn
    parents: tuple[Any, ...] = backends, backends.cudnn  # cuDNN's is the parent of all CUDA's
    with ExitStack() as undo:
        if not backends.flags_frozen():  # torch's own test tools freeze them
            for switch in parents:
                undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "none"
        if mkldnn.fp32_precision != "none":  # assigning to it would set the root instead
            undo.enter_context(mkldnn.flags(None, None, None, "none"))
        yield


_FULL_PRECISION = Shared(_exact_products)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch reduced precision and autocast off within the block."""
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
