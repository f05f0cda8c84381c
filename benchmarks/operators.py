"""Count the operators that a call dispatches. On a GPU each is about one kernel launch."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchsep import Separator


class Operators(TorchDispatchMode):
    """Records every operator but views, and the devices of all tensors touched."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []
        self.complex_names: set[str] = set()
        self.devices: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.namespace == "aten":
            tensors = [one for one in tree_leaves((args, result)) if isinstance(one, torch.Tensor)]
            # A Python number reaches an operator as a CPU scalar, which is passed by value.
            self.devices |= {one.device.type for one in tensors if one.ndim}
            if not func.is_view and func is not torch.ops.aten._unsafe_view.default:
                self.names.append(func.overloadpacket.__name__)
                if any(one.is_complex() for one in tensors):
                    self.complex_names.add(self.names[-1])
        return result


def count_operators(preset: str, n_channels: int) -> int:
    with Operators() as operators:
        Separator(3, 16000, preset=preset)(torch.empty(2, n_channels, 160000, device="meta"))
    return len(operators.names)
