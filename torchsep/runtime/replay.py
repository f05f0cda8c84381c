"""Replay a call as a CUDA graph: one launch in place of thousands."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Work = Callable[..., Tensor]
# Each graph holds on to the memory of a whole call.
MOST_GRAPHS = 4


def capture(work: Work, inputs: list[Tensor | None], device: torch.device) -> Callable[[], Tensor]:
    """Capture `work`, and return what runs it again on whatever `inputs` then hold."""
    with torch.cuda.device(device):
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):  # plans and kernels must exist before the capture
            work(*inputs)
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        # Given no stream, torch would take the one that it made for the first GPU to capture.
        # If the capture fails, torch stays on that stream; the outer context leaves it.
        with (
            torch.cuda.stream(side),
            torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"),
        ):
            output = work(*inputs)

    def again() -> Tensor:
        with torch.cuda.device(device):
            graph.replay()
        return output

    return again


class Replayer:
    """Keeps a graph for each of the last few shapes."""

    device_type = "cuda"

    def __init__(self) -> None:
        self.failed, self._lock = False, threading.Lock()
        self._graphs: dict[Any, tuple[list[Tensor | None], Callable[[], Tensor]]] = {}

    def __call__(
        self, work: Work, recipe: str, held: Sequence[Tensor | None], first: Tensor, *rest: Any
    ) -> Tensor:
        """Do `work(first, *rest, *held)`, which depends on nothing else but a `recipe`.

        What is `held` is used where it lies, if that is on the device. A graph cannot upload.
        """
        tensors = [x for x in (first, *rest, *held) if isinstance(x, Tensor)]
        wants_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        if self.failed or wants_gradient or first.device.type != self.device_type:
            return work(first, *rest, *held)
        given = [x if x is None else torch.as_tensor(x) for x in (first, *rest)]
        is_there = all(x is None or x.device == first.device for x in held)
        given, held = (given, held) if is_there else ([*given, *held], ())
        kinds = (x if x is None else (x.shape, x.dtype) for x in given)
        key = recipe, first.device, *kinds, *(x.data_ptr() for x in held if x is not None)
        with self._lock, torch.inference_mode(False), torch.no_grad():
            if key not in self._graphs:
                inputs = [x if x is None else x.to(first.device, copy=True) for x in given]
                try:
                    self._graphs[key] = inputs, capture(work, [*inputs, *held], first.device)
                except RuntimeError as error:
                    self.failed, cause = True, str(error).strip().partition("\n")[0]
                    warnings.warn(f"torchsep cannot replay this call: {cause}", stacklevel=2)
                    return work(*given, *held)
            inputs, again = self._graphs[key] = self._graphs.pop(key)
            if len(self._graphs) > MOST_GRAPHS:
                del self._graphs[next(iter(self._graphs))]
            for kept, new in zip(inputs, given, strict=True):
                if kept is not None and new is not None:
                    kept.copy_(new)
            return again().clone()
