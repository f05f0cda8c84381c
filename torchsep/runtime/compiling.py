"""Run the algorithm's steps as they are, or compiled."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar, cast

import torch
from torch import Tensor

Step = TypeVar("Step", bound=Callable[..., Any])
_SWITCHING = threading.RLock()


class Fuse(Protocol):
    """Gives the function to call for a step: the step itself, or a compiled one."""

    def __call__(self, step: Step) -> Step: ...


def eager(step: Step) -> Step:
    return step


class Compiler:
    """Compiles each step once, for any length and batch size. Use as `compiler(step)(...)`."""

    def __init__(self, **options: Any) -> None:
        self.options: dict[str, Any] = {"dynamic": True, **options}
        self.failed = False
        self._compiled: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": {}}

    def __call__(self, step: Step) -> Step:
        return cast(Step, lambda *arguments: self._run(step, arguments))

    def _run(self, step: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        tensors = [one for one in arguments if isinstance(one, Tensor)]
        if self.failed or (torch.is_grad_enabled() and any(one.requires_grad for one in tensors)):
            return step(*arguments)
        if step not in self._compiled:
            self._compiled[step] = torch.compile(step, **self.options)
        try:
            with _stable_guards(), torch.no_grad():
                return self._compiled[step](*map(_prepared, arguments))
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
    """Keep sizes that happen to be equal apart, and fold each beta into its kernel.

    Older torch keeps these switches for the whole process, so threads take turns.
    """
    from torch._dynamo import config as dynamo
    from torch.fx.experimental import _config as shapes

    wanted: list[tuple[Any, str, Any]] = [
        (dynamo, "recompile_limit", 64),
        (dynamo, "specialize_float", True),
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


def _prepared(argument: Any) -> Any:
    """One memory layout for every call, with the source and channel axes fixed for unrolling."""
    if not isinstance(argument, Tensor):
        return argument
    # Through one flat axis, since axes of size one keep odd strides otherwise.
    tensor = argument.contiguous().view(-1).view(argument.shape).detach()
    for axis, size in enumerate(argument.shape[1:-2], 1):
        if size > 1:  # a size of one is fixed anyway, and marking takes time
            torch._dynamo.mark_static(tensor, axis)
    return tensor
