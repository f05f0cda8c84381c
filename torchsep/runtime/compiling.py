"""Run the algorithm's steps as they are, or compiled."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor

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
