"""An enhancer's tracks as one operator, `torchsep::enhance`, for `torch.compile` and export."""

import json
from dataclasses import replace

import torch
from torch import Tensor

from torchsep.jobs.migrations import migrated_configuration
from torchsep.meeting.pipeline import EnhancerConfig
from torchsep.meeting.tracks import tracks_of
from torchsep.runtime import operators
from torchsep.runtime.checks import Lengths, check_guides


def recipe_of(config: EnhancerConfig) -> str:
    return operators.recipe_of(replace(config, candidates=[]).plain())


def traced(
    recipe: str,
    mixture: Tensor,
    lengths: Lengths,
    activity: Tensor | None,
    masks: Tensor | None,
    refines: bool,
) -> Tensor:
    """Call the operator within a trace."""
    check_guides(mixture, activity, masks)
    lengths = None if lengths is None else torch.as_tensor(lengths)
    return enhance(
        recipe, mixture, lengths, activity, *((None, masks) if refines else (masks, None))
    )


def _tracks(
    recipe: str,
    mixture: Tensor,
    lengths: Tensor | None,
    activity: Tensor | None,
    masks: Tensor | None,
    start: Tensor | None,
) -> Tensor:
    config = EnhancerConfig.from_plain(migrated_configuration(json.loads(recipe)))
    refines = start is not None
    return tracks_of(mixture, config, lengths, activity, start if refines else masks, refines)


def _empty(recipe: str, mixture: Tensor, lengths: Tensor | None, *guides: Tensor | None) -> Tensor:
    given = next(one for one in guides if one is not None)
    return mixture.new_empty(*given.shape[: mixture.ndim - 1], mixture.shape[-1])


enhance = operators.as_operator("enhance", _tracks, _empty)
