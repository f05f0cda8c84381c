"""A separator as one operator, `torchsep::separate`, for `torch.compile` and `torch.export`.

Tracing would unroll every iteration. The operator's `recipe` holds a separator's configuration as
JSON, so an exported program needs only this package to run.
"""

import functools
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsep.jobs.migrations import migrated_configuration
from torchsep.runtime.checks import Lengths, check_mixture
from torchsep.runtime.compiling import Compiler
from torchsep.separation import pipeline as separation
from torchsep.separation.configuration import Guide, SeparatorConfig, guided

# A dispatch mode around an operator switches these off, and conjugates are then ignored.
_LAZY = ("Conjugate", "Negative", "ZeroTensor")
_compiler = functools.cache(Compiler)


def recipe_of(config: SeparatorConfig) -> str:
    plain = replace(config, candidates=None, compiler=None).plain()
    plain["compiled"] = config.compiler is not None
    return json.dumps(plain, default=lambda scalar: scalar.item())  # NumPy's


def traced(recipe: str, mixture: Tensor, lengths: Lengths, *tensors: Tensor | None) -> Tensor:
    """Call the operator, within a trace, on a separator's masks, bases and voiceprints."""
    check_mixture(mixture)
    lengths = None if lengths is None else torch.as_tensor(lengths)
    return separate(recipe, mixture, lengths, *tensors)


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
    plain = migrated_configuration(json.loads(recipe))
    compiler = _compiler() if plain.pop("compiled") else None
    config = replace(SeparatorConfig.from_plain(plain), compiler=compiler)
    with _dispatching(*_LAZY):
        guide = guided(Guide(bases, voiceprints), config, mixture, masks)
        return separation.images_of(mixture, config, guide, lengths).contiguous()


separate = torch.library.custom_op("torchsep::separate", _images, mutates_args=())


@separate.register_fake
def _(recipe: str, mixture: Tensor, *_: Tensor | None) -> Tensor:
    n_sources = json.loads(recipe)["n_sources"]
    return mixture.new_empty(*mixture.shape[:-2], n_sources, *mixture.shape[-2:])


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
    """Separate again with autograd, which is switched off inside an operator."""
    with _dispatching("AutogradFunctionality", "ADInplaceOrView", *_LAZY), torch.enable_grad():
        given = zip((mixture, masks, bases), wanted, strict=True)
        leaves = [x if x is None else x.detach().requires_grad_(flag) for x, flag in given]
        images = _images(recipe, leaves[0], lengths, leaves[1], leaves[2], voiceprints)  # type: ignore[arg-type]
        asked = [x for x in leaves if x is not None and x.requires_grad]
        found = torch.autograd.grad(images, asked, gradient, materialize_grads=True)
    return [x.clone(memory_format=torch.contiguous_format) for x in found]


@_gradients.register_fake
def _(recipe: str, *rest: Any) -> list[Tensor]:
    mixture, _, masks, bases, _, _, wanted = rest
    given = zip((mixture, masks, bases), wanted, strict=True)
    return [x.new_empty(x.shape) for x, flag in given if flag]


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.recipe = inputs[0]
    ctx.save_for_backward(*inputs[1:])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    wanted = [ctx.needs_input_grad[place] for place in (1, 3, 4)]
    found = iter(_gradients(ctx.recipe, *ctx.saved_tensors, gradient, wanted))
    mixture, masks, bases = (next(found) if flag else None for flag in wanted)
    return None, mixture, None, masks, bases, None


separate.register_autograd(_backward, setup_context=_keep)
