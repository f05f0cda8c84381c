"""Launch fewer kernels: compile the algorithm's steps, and replay whole calls as CUDA graphs."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

Step = TypeVar("Step", bound=Callable[..., Any])
_CACHE = "TORCHINDUCTOR_CACHE_DIR"
_SWITCHING = threading.RLock()
_LEADING = slice(1, -2)  # the axes between the batch and (freq, frame)


class Fuse(Protocol):
    """Gives the function to call for a step: the step itself, or a compiled one.

    `small_axes` are those of the step's tensors, such as source and channel, that may be unrolled.
    """

    def __call__(self, step: Step, small_axes: slice = ...) -> Step: ...


def eager(step: Step, small_axes: slice = _LEADING) -> Step:
    return step


class Compiler:
    """Compiles each step once, for any length and batch size. Use as `compiler(step)(...)`."""

    def __init__(self, **options: Any) -> None:
        self.options: dict[str, Any] = {"dynamic": True, **options}
        self.failed = False
        self._compiled: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, step: Step, small_axes: slice = _LEADING) -> Step:
        return cast(Step, lambda *arguments: self._run(step, small_axes, arguments))

    def _run(self, step: Callable[..., Any], small_axes: slice, arguments: tuple[Any, ...]) -> Any:
        tensors = [value for value in arguments if isinstance(value, Tensor)]
        if self.failed or (
            torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        ):
            return step(*arguments)
        if step not in self._compiled:
            self._compiled[step] = torch.compile(step, **self.options)
        try:
            with _stable_guards(), _lasting_cache(), torch.no_grad():
                return self._compiled[step](*(_prepared(value, small_axes) for value in arguments))
        except _compiling_errors() as error:
            self.failed = True
            cause = str(error).strip().splitlines()[0]
            warnings.warn(f"torchsep cannot compile here and runs eagerly: {cause}", stacklevel=2)
            return step(*arguments)


def _compiling_errors() -> tuple[type[Exception], ...]:
    from torch._dynamo import exc as dynamo
    from torch._inductor import exc as inductor

    errors = dynamo.BackendCompilerFailed, inductor.TritonMissing, inductor.GPUTooOldForTriton
    return *errors, getattr(dynamo, "TritonUnavailableError", inductor.TritonMissing)


@contextmanager
def _stable_guards() -> Iterator[None]:
    """Keep sizes that happen to be equal apart, and fold each exponent into its kernel.

    Older torch keeps these switches for the whole process, so threads take turns.
    """
    from torch._dynamo import config as dynamo
    from torch.fx.experimental import _config as shapes

    wanted: list[tuple[Any, str, Any]] = [
        (dynamo, "recompile_limit", 64),
        (dynamo, "specialize_float", True),
        (dynamo, "specialize_int", True),
        (shapes, "use_duck_shape", False),
    ]
    # `config.patch` would do, but it costs as much as a small step.
    with _SWITCHING:
        before = [getattr(config, name) for config, name, _ in wanted]
        try:
            for config, name, value in wanted:
                setattr(config, name, value)
            yield
        finally:
            for (config, name, _), value in zip(wanted, before, strict=True):
                setattr(config, name, value)


@contextmanager
def _lasting_cache() -> Iterator[None]:
    """Keep kernels in the user's cache, not a temporary folder, unless they have named another."""
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    before = os.environ.get(_CACHE)
    if before in (None, default_cache_dir()) and (folder := _own_cache()) is not None:
        os.environ[_CACHE] = folder
    try:
        yield
    finally:
        os.environ[_CACHE] = before or default_cache_dir()


@functools.cache
def _own_cache() -> str | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torchsep")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def _prepared(argument: Any, small_axes: slice) -> Any:
    """Give a tensor the same memory layout in every call, and fix its small axes' sizes."""
    if not isinstance(argument, Tensor):
        return argument
    # Through one flat axis, since axes of size one keep odd strides otherwise.
    tensor = argument.contiguous().view(-1).view(argument.shape).detach()
    for axis in range(argument.ndim)[small_axes]:
        if argument.shape[axis] > 1:  # a size of one is fixed anyway, and marking takes time
            torch._dynamo.mark_static(tensor, axis)
    return tensor


Work = Callable[..., Any]  # from tensors to a tensor, or to a dict of them
# A call has a graph each to examine its rigs, to notice movement and to separate.
# Each holds on to its memory.
MOST_GRAPHS = 12


def capture(work: Work, inputs: list[Tensor | None], device: torch.device) -> Callable[[], Any]:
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

    def again() -> Any:
        with torch.cuda.device(device):
            graph.replay()
        return output

    return again


class Replayer:
    """Keeps a graph for each of the last few shapes."""

    device_type = "cuda"

    def __init__(self) -> None:
        self.failed, self._lock = False, threading.Lock()
        self._graphs: dict[Any, tuple[list[Tensor | None], Callable[[], Any]]] = {}

    def __call__(
        self, work: Work, recipe: str, held: Sequence[Tensor | None], first: Tensor, *rest: Any
    ) -> Any:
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
            return tree_map(Tensor.clone, again())
