"""Full float32 precision, whatever the caller has switched on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from torchsep.runtime.shared import Shared

# torch's switches form a tree, parents first. One that is "none" reads as its parent does.
_PARENTS = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]
_PRODUCTS = [("cuda", "matmul"), ("mkldnn", "matmul")]
_LEAVES = [*_PRODUCTS, *((backend, op) for backend in ("cuda", "mkldnn") for op in ("conv", "rnn"))]
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter


@contextmanager
def _exact_products() -> Iterator[None]:
    """Switches TF32 and bfloat16 off. Parents are cleared first, to see each switch's own value."""
    with ExitStack() as undo:

        def change(switch: tuple[str, str], value: str) -> None:
            undo.callback(_set, *switch, _get(*switch))
            _set(*switch, value)

        try:
            legacy = torch.get_float32_matmul_precision()
        except RuntimeError:  # the caller used the per-backend switches alone
            legacy = "highest"
        for switch in _PARENTS:
            change(switch, "none")
        if legacy != "highest":
            for switch in _PRODUCTS:  # the legacy setter overwrites them
                change(switch, "none")
            undo.callback(torch.set_float32_matmul_precision, legacy)
            torch.set_float32_matmul_precision("highest")
        _set("cuda", "all", "ieee")  # overrules cuDNN's default, which cannot be set back
        for switch in _LEAVES:
            if _get(*switch) not in ("none", "ieee"):
                change(switch, "ieee")
        yield


_FULL_PRECISION = Shared(_exact_products)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield
