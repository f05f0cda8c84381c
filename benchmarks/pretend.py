"""A CPU that pretends to be a GPU, to run the GPU's branches and count what they ask of it.

A tensor on the pretend device holds real values. Mixing it with one on the CPU raises, as CUDA
does. There are no gradients, streams or graphs, and only this thread's operators are seen.
It needs a CUDA build of torch.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torch
import torch._dynamo  # it must not first be imported while CUDA is patched
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

GPU = torch.device("cuda:0")
# These give the host a value, a size or an error code.
READING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "unique_dim", "_unique2"}
READING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "bincount"}
# These go to MAGMA for a batch of large matrices, and it waits for the whole device.
READING |= {"_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_inv_ex", "cholesky_solve"}
NO_KERNEL = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Pretended(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    real_values: Tensor

    def __new__(cls, values: Tensor) -> "Pretended":
        layout = values.shape, values.stride(), values.storage_offset()
        made = Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=GPU)
        torch._C._set_conj(made, values.is_conj())
        torch._C._set_neg(made, values.is_neg())
        made.real_values = values
        return made

    def tolist(self) -> Any:
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return Work().__torch_dispatch__(func, types, args, kwargs)


class Work(TorchDispatchMode):
    """The operators that ran on the device, with their dtypes, and those that the host awaited."""

    def __init__(self) -> None:
        super().__init__()
        self.operators: list[tuple[Any, set[torch.dtype]]] = []
        self.waits: list[str] = []
        # Of the operators on the "device" and on the "host": their results' sizes, and their time.
        self.elements, self.seconds = Counter[str](), defaultdict[str, float](float)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        given = [one for one in tree_leaves((args, kwargs)) if isinstance(one, Tensor)]
        ends_there = any(isinstance(one, Pretended) for one in given)
        if name == "copy_" or kwargs.get("device") is not None:
            ends_there = (args[0].device if name == "copy_" else kwargs["device"]).type == "cuda"
        if name == "_fft_c2r" and ends_there:
            _check_edges(args[0].real_values, args[1][-1], args[3])
        if _waits(name, args, kwargs, given, ends_there):
            self.waits.append(name)
        inner, options = tree_map_only(Pretended, lambda one: one.real_values, (args, kwargs))
        for option, value in (("device", torch.device("cpu")), ("pin_memory", False)):
            options |= {option: value} if option in options else {}
        began, result = time.perf_counter(), func(*inner, **options)
        is_there = ends_there or any(isinstance(one, Pretended) for one in given)
        if not func.is_view and name not in NO_KERNEL:
            self.seconds[place := "device" if is_there else "host"] += time.perf_counter() - began
            made = [one for one in tree_leaves(result) if isinstance(one, Tensor)]
            self.elements[place] += sum(one.numel() for one in made)
            if is_there:
                self.operators.append((func, {one.dtype for one in given + made if one.ndim}))
        if not ends_there:
            return result
        if func._schema.is_mutable and torch.Tag.inplace_view not in func.tags:
            return kwargs.get("out", args[0])
        result = tree_map_only(Tensor, Pretended, result)
        if func._schema.is_mutable:
            return return_and_correct_aliasing(func, args, kwargs, result)
        return result


def _check_edges(spectrum: Tensor, axis: int, size: int) -> None:
    """Refuse the input for which cuFFT's inverse real transform is undefined."""
    edges = spectrum.movedim(axis, 0)[:: size if size % 2 else size // 2]
    if (edges.imag.abs() > 1e-5 * spectrum.abs().max()).any():
        raise RuntimeError("an inverse real FFT was given a complex first or last bin")


def _waits(name: str, args: Any, kwargs: Any, given: list[Tensor], ends_there: bool) -> bool:
    """Say whether the host would wait for an operator, and raise where CUDA would."""
    if name in ("copy_", "_to_copy"):
        is_queued = kwargs.get("non_blocking") or any(flag is True for flag in args[2:])
        return isinstance(args[name == "copy_"], Pretended) != ends_there and not is_queued
    if not any(isinstance(one, Pretended) for one in given):
        return False
    if name in INDEXING and isinstance(args[0], Pretended):
        indices = [index for index in args[1] if index is not None]
        return any(one.dtype == torch.bool or not isinstance(one, Pretended) for one in indices)
    if any(one.ndim and not isinstance(one, Pretended) for one in given):
        raise RuntimeError(f"{name} was given tensors on both the GPU and the CPU")
    return name in READING


class _PythonData(TorchFunctionMode):
    """Makes tensors of lists on the CPU first, since torch would not dispatch that."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "new_tensor":
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(
                args[0].device
            )
        if name in ("tensor", "as_tensor") and kwargs.get("device") is not None:
            device = kwargs.pop("device")
            return func(*args, **kwargs).to(device)
        if name in ("__getitem__", "__setitem__") and isinstance(args[0], Pretended):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(x).long() if isinstance(x, list) else x for x in parts)
            args = args[0], index, *args[2:]
        return func(*args, **kwargs)


@contextmanager
def pretending(free_bytes: float = 40e9) -> Iterator[Work]:
    """Within it, tensors can be sent to `GPU`."""
    answers = {"_lazy_init": None, "current_device": 0, "mem_get_info": (int(free_bytes),) * 2}
    answers |= {"memory_reserved": 0, "memory_allocated": 0, "is_current_stream_capturing": False}
    torch._C._ensureCUDADeviceGuardSet()  # type: ignore[attr-defined]
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch.object(torch.cuda, name, return_value=answer))
        stack.enter_context(mock.patch.object(Tensor, "pin_memory", lambda values: values))
        stack.enter_context(_PythonData())
        yield stack.enter_context(Work())
