"""Full float32 precision, whatever the caller has switched on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import backends

from torchsep.runtime.shared import Shared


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
