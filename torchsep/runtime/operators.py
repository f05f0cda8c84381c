"""A whole call as one operator, for `torch.compile` and `torch.export`.

Tracing would unroll every iteration. An operator's `recipe` holds a module's configuration as
JSON, so an exported program needs only this package to run.
"""

import functools
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

# A dispatch mode around an operator switches these off, and conjugates are then ignored.
_LAZY = ("Conjugate", "Negative", "ZeroTensor")


def recipe_of(plain: dict[str, Any]) -> str:
    return json.dumps(plain, default=lambda scalar: scalar.item())  # NumPy's


def as_operator(
    name: str, work: Callable[..., Tensor], empty: Callable[..., Tensor]
) -> Callable[..., Tensor]:
    """Register `torchsep::name`, which takes a recipe and then tensors, as `work` declares them.

    `empty` makes a result with no values. The backward pass does the work once more.
    """

    @functools.wraps(work)
    def forward(*arguments: Any) -> Tensor:
        with _dispatching(*_LAZY):
            return work(*arguments).contiguous()

    @torch.library.custom_op(f"torchsep::{name}_backward", mutates_args=())
    def gradients(
        recipe: str, tensors: list[Tensor | None], gradient: Tensor, wanted: list[bool]
    ) -> list[Tensor]:
        # Autograd is switched off inside an operator.
        with _dispatching("AutogradFunctionality", "ADInplaceOrView", *_LAZY), torch.enable_grad():
            given = zip(tensors, wanted, strict=True)
            leaves = [x if x is None else x.detach().requires_grad_(flag) for x, flag in given]
            asked = [x for x in leaves if x is not None and x.requires_grad]
            result = work(recipe, *leaves)
            found = torch.autograd.grad(result, asked, gradient, materialize_grads=True)
        return [x.clone(memory_format=torch.contiguous_format) for x in found]

    @gradients.register_fake
    def _(recipe: str, tensors: list[Tensor], gradient: Tensor, wanted: list[bool]) -> list[Tensor]:
        return [x.new_empty(x.shape) for x, flag in zip(tensors, wanted, strict=True) if flag]

    def keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.recipe = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        wanted = list(ctx.needs_input_grad[1:])
        found = iter(gradients(ctx.recipe, list(ctx.saved_tensors), gradient, wanted))
        return None, *(next(found) if flag else None for flag in wanted)

    operator = torch.library.custom_op(f"torchsep::{name}", forward, mutates_args=())
    operator.register_fake(empty)
    operator.register_autograd(backward, setup_context=keep)
    return operator


@contextmanager
def _dispatching(*keys: str) -> Iterator[None]:
    with ExitStack() as stack:
        for key in (getattr(torch._C.DispatchKey, name) for name in keys):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield
