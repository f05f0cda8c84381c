"""A separator as one operator, `torchsep::separate`, for `torch.compile` and `torch.export`."""

import functools
import json
from dataclasses import replace

import torch
from torch import Tensor

from torchsep.jobs.migrations import migrated_configuration
from torchsep.runtime import operators
from torchsep.runtime.checks import Lengths, check_mixture
from torchsep.runtime.compiling import Compiler
from torchsep.separation import pipeline as separation
from torchsep.separation.configuration import Guide, SeparatorConfig, guided

_compiler = functools.cache(Compiler)


def recipe_of(config: SeparatorConfig) -> str:
    plain = replace(config, candidates=None, compiler=None).plain()
    return operators.recipe_of(plain | {"compiled": config.compiler is not None})


def traced(recipe: str, mixture: Tensor, lengths: Lengths, *tensors: Tensor | None) -> Tensor:
    """Call the operator, within a trace, on a separator's masks, bases and voiceprints."""
    check_mixture(mixture)
    lengths = None if lengths is None else torch.as_tensor(lengths)
    return separate(recipe, mixture, lengths, *tensors)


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
    guide = guided(Guide(bases, voiceprints), config, mixture, masks)
    return separation.images_of(mixture, config, guide, lengths)


def _empty(recipe: str, mixture: Tensor, *_: Tensor | None) -> Tensor:
    n_sources = json.loads(recipe)["n_sources"]
    return mixture.new_empty(*mixture.shape[:-2], n_sources, *mixture.shape[-2:])


separate = operators.as_operator("separate", _images, _empty)
