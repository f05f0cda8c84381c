"""A separator as one operator, `torchsep::separate`, for `torch.compile` and `torch.export`.

Tracing would unroll every iteration. The operator's `recipe` holds a separator's plain attributes
as JSON, so an exported program needs only this package to run.
"""

import functools
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, is_dataclass
from typing import Any

import torch
from torch import Tensor

from torchsep.algorithm.settings import Settings
from torchsep.ops.stft import Grid
from torchsep.runtime.compiling import Compiler

# The attributes that decide a separator's result.
DESCRIBED = ("n_sources", "sample_rate", "seed", "settings", "speakers", "noise", "dereverberate")
DESCRIBED += ("moving", "_rows", "_library_grid", "_compiler")  # type: ignore[assignment]
# A dispatch mode around an operator switches these off, and conjugates are then ignored.
_LAZY = ("Conjugate", "Negative", "ZeroTensor")
_compiler = functools.cache(Compiler)


def recipe_of(separator: object) -> str:
    known = {name: getattr(separator, name, None) for name in DESCRIBED}
    known["compiled"] = known.pop("_compiler") is not None
    return json.dumps(known, default=lambda one: asdict(one) if is_dataclass(one) else one.item())  # type: ignore[arg-type]


@contextmanager
def _dispatching(*keys: str) -> Iterator[None]:
    with ExitStack() as stack:
        for key in (getattr(torch._C.DispatchKey, name) for name in keys):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield


def _images(
    recipe: str,
    mixture: Tensor,
    lengths: Tensor | None,
    masks: Tensor | None,
    bases: Tensor | None,
    voiceprints: Tensor | None,
) -> Tensor:
    from torchsep.separator import Separator

    separator, known = Separator(None, 8000), json.loads(recipe)
    settings: dict[str, Any] = {
        name: tuple(one) if isinstance(one, list) else one
        for name, one in known.pop("settings").items()
    }
    grid = known.pop("_library_grid")
    vars(separator).update(
        known, settings=Settings(**settings), _library_grid=grid and Grid(**grid)
    )
    separator._buffers.update(bases=bases, voiceprints=voiceprints)
    separator._compiler = _compiler() if known["compiled"] else None
    with _dispatching(*_LAZY):
        return separator._images(mixture, lengths, masks, None, None).contiguous()


separate = torch.library.custom_op("torchsep::separate", _images, mutates_args=())


@separate.register_fake
def _(recipe: str, mixture: Tensor, *_: Tensor | None) -> Tensor:
    return mixture.new_empty(
        *mixture.shape[:-2], json.loads(recipe)["n_sources"], *mixture.shape[-2:]
    )


@torch.library.custom_op("torchsep::separate_backward", mutates_args=())
def _gradients(
    recipe: str,
    mixture: Tensor,
    lengths: Tensor | None,
    masks: Tensor | None,
    bases: Tensor | None,
    voiceprints: Tensor | None,
    gradient: Tensor,
    wanted: list[bool],
) -> list[Tensor]:
    """It separates again, with autograd, which is switched off inside an operator."""
    with _dispatching("AutogradFunctionality", "ADInplaceOrView", *_LAZY), torch.enable_grad():
        given = zip((mixture, masks, bases), wanted, strict=True)
        leaves = [one if one is None else one.detach().requires_grad_(flag) for one, flag in given]
        images = _images(recipe, leaves[0], lengths, leaves[1], leaves[2], voiceprints)  # type: ignore[arg-type]
        asked = [one for one in leaves if one is not None and one.requires_grad]
        found = torch.autograd.grad(images, asked, gradient, materialize_grads=True)
    return [one.clone(memory_format=torch.contiguous_format) for one in found]


@_gradients.register_fake
def _(recipe: str, *rest: Any) -> list[Tensor]:
    mixture, _, masks, bases, _, _, wanted = rest
    given = zip((mixture, masks, bases), wanted, strict=True)
    return [one.new_empty(one.shape) for one, flag in given if flag]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.recipe = inputs[0]
    ctx.save_for_backward(*inputs[1:])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    wanted = [ctx.needs_input_grad[place] for place in (1, 3, 4)]
    found = iter(_gradients(ctx.recipe, *ctx.saved_tensors, gradient, wanted))
    mixture, masks, bases = (next(found) if flag else None for flag in wanted)
    return None, mixture, None, masks, bases, None


separate.register_autograd(_backward, setup_context=_keep)
