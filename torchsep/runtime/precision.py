"""Full float32 precision, whatever the caller has switched on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import backends

from torchsep.runtime.shared import Shared


@contextmanager
def _exact_products() -> Iterator[None]:
    """Switch TF32 and bfloat16 off, and put every switch back afterwards.

    torch's switches form a tree, in which one that is "none" reads as its parent does. So the
    parents are cleared first, to see each switch's own value. cuDNN's is the parent of all CUDA's.
    """
    cudnn: Any = backends.cudnn
    mkldnn: Any = backends.mkldnn
    products = backends.cuda.matmul, mkldnn.matmul
    with ExitStack() as undo:

        def change(switch: Any, value: str) -> None:
            undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
            switch.fp32_precision = value

        try:
            legacy = torch.get_float32_matmul_precision()
        except RuntimeError:  # the caller used the per-backend switches alone
            legacy = "highest"
        if not backends.flags_frozen():  # as torch's own test tools leave these two
            change(backends, "none")
            change(cudnn, "none")
        if mkldnn.fp32_precision != "none":  # assigning to it would set the root instead
            undo.enter_context(mkldnn.flags(None, None, None, "none"))
        if legacy != "highest":
            for switch in products:  # the legacy setter overwrites them
                change(switch, "none")
            undo.callback(torch.set_float32_matmul_precision, legacy)
            torch.set_float32_matmul_precision("highest")
        if not backends.flags_frozen():
            cudnn.fp32_precision = "ieee"  # overrules the default, which cannot be set back
        for switch in (*products, cudnn.conv, cudnn.rnn, mkldnn.conv, mkldnn.rnn):
            if switch.fp32_precision not in ("none", "ieee"):
                change(switch, "ieee")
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
