"""Replay a call as a CUDA graph: one launch in place of thousands."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Work = Callable[..., Tensor]
# Each graph holds on to the memory of a whole call.
MOST_GRAPHS = 4


def capture(work: Work, inputs: list[Tensor | None], device: torch.device) -> Callable[[], Tensor]:
    """Returns what runs `work` again on whatever `inputs` then hold."""
    with torch.cuda.device(device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):  # plans and kernels must exist before the capture
            work(*inputs)
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, capture_error_mode="thread_local"):
            output = work(*inputs)

    def again() -> Tensor:
        graph.replay()
        return output

    return again


class Replayer:
    """Keeps a graph for each of the last few shapes. Use as `replayer(work, key, *tensors)`."""

    device_type = "cuda"

    def __init__(self) -> None:
        self.failed, self._lock = False, threading.Lock()
        self._graphs: dict[Any, tuple[list[Tensor | None], Callable[[], Tensor]]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replayer, ()

    def __call__(self, work: Work, key: object, first: Tensor, *rest: Tensor | None) -> Tensor:
        """`key` stands for all else that the work depends on."""
        if self.failed or first.device.type != self.device_type:
            return work(first, *rest)
        given = [first, *rest]
        key = key, first.device, *(None if one is None else (one.shape, one.dtype) for one in given)
        with self._lock, torch.inference_mode(False), torch.no_grad():
            if key not in self._graphs:
                inputs = [None if one is None else one.to(first.device, copy=True) for one in given]
                try:
                    self._graphs[key] = inputs, capture(work, inputs, first.device)
                except RuntimeError as error:
                    self.failed, cause = True, str(error).strip().partition("\n")[0]
                    warnings.warn(f"torchsep cannot replay this call: {cause}", stacklevel=2)
                    return work(*given)
            inputs, again = self._graphs[key] = self._graphs.pop(key)
            if len(self._graphs) > MOST_GRAPHS:
                del self._graphs[next(iter(self._graphs))]
            for kept, new in zip(inputs, given, strict=True):
                if kept is not None and new is not None:
                    kept.copy_(new)
            return again().clone()
