"""How the algorithm's steps are run: at full precision, in reused memory, compiled on request."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor

from torchsep.algorithm.observation import Step
from torchsep.heap import keeping_freed_memory

# From about here the spectra of the images outgrow what the allocator reuses unasked.
LARGE_IMAGES = 2_000_000


class _Shared:
    """A change to the whole process, made by the first thread to enter and undone by the last."""

    def __init__(self, change: Callable[[], AbstractContextManager[None]]) -> None:
        self.change, self.lock, self.users, self.undo = change, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if self.users == 0:
                self.undo.enter_context(self.change())
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0:
                self.undo.close()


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


_FULL_PRECISION = _Shared(_exact_products)
_KEPT_MEMORY = _Shared(keeping_freed_memory)


def reusing_memory(images_size: int) -> AbstractContextManager[None]:
    """For work on the CPU whose images hold `images_size` samples in all."""
    return _KEPT_MEMORY if images_size > LARGE_IMAGES else nullcontext()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_FULL_PRECISION)
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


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
        from torch._dynamo.exc import BackendCompilerFailed

        if step not in self._compiled:
            self._compiled[step] = torch.compile(step, **self.options)
        try:
            with _stable_guards():
                return self._compiled[step](*map(_prepared, arguments))
        except (BackendCompilerFailed, torch._inductor.exc.InductorError) as error:
            self.failed = True
            cause = str(error).strip().splitlines()[0]
            warnings.warn(f"torchsep cannot compile here and runs eagerly: {cause}", stacklevel=2)
            return step(*arguments)


@contextmanager
def _stable_guards() -> Iterator[None]:
    """Keep sizes that happen to be equal apart, and fold each beta into its kernel."""
    from torch._dynamo import config as dynamo
    from torch.fx.experimental import _config as shapes

    wanted: list[tuple[Any, str, Any]] = [
        (dynamo, "recompile_limit", 64),
        (dynamo, "specialize_float", True),
        (shapes, "use_duck_shape", False),
    ]
    # `config.patch` would do, but it costs as much as a small step.
    before = [getattr(config, name) for config, name, _ in wanted]
    try:
        for config, name, value in wanted:
            setattr(config, name, value)
        with torch.no_grad():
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
