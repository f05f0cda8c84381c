"""Full float32 precision, whatever the caller has switched on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from torchsep.runtime.shared import Shared


@contextmanager
def _exact_products() -> Iterator[None]:
    """Switches TF32 and bfloat16 products off."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    with ExitStack() as undo:
        if any(backend.fp32_precision not in ("none", "ieee") for backend in backends):
            for backend in backends:
                undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            try:
                before = torch.get_float32_matmul_precision()
            except RuntimeError:  # the caller used the per-backend switches alone
                before = "highest"
            undo.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
        yield


_FULL_PRECISION = Shared(_exact_products)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
