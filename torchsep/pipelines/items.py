"""Take a batch apart for the items whose rigs need repair, and put their results together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.algorithm.guide import Guide
from torchsep.dsp.stft import Grid
from torchsep.results import Model, Separation
from torchsep.rig.findings import Rig
from torchsep.rig.repair import mixing_matrix
from torchsep.runtime.devices import sent


def nested(values: list[Any], batch: Sequence[int]) -> Any:
    if not batch:
        return values[0]
    size = len(values) // batch[0]
    return [nested(values[size * row : size * (row + 1)], batch[1:]) for row in range(batch[0])]


def guide_of(guide: Guide, index: int, share: float, rig: Rig) -> Guide:
    """Cut out the guide of an item that fills a `share` of the batch's length, for its repair."""
    guide = guide.of_items(slice(index, index + 1))
    if (masks := guide.masks) is not None:
        return replace(guide, masks=masks[..., : max(1, round(masks.shape[-1] * share))])
    if (spatial := guide.spatial) is not None:
        mixing = mixing_matrix(rig, spatial.dtype).to(spatial.device)
        return replace(guide, spatial=mixing @ spatial @ mixing.mH)
    return guide


def stacked(
    together: Separation | None, apart: dict[int, Separation], batch: torch.Size, length: int
) -> Separation:
    """Make one batch of the results `apart`, by their places, and of a batch of all the others.

    They are padded to `length`, with each model on one grid.
    """
    results = list(apart.values())
    first, others = together or results[0], [n for n in range(batch.numel()) if n not in apart]
    order = torch.tensor([*others, *apart]).argsort()
    rows, grid = sent(order, first.images.device), first.model.grid

    def joined(whole: Any, parts: Sequence[Any], name: str) -> Any:
        values = [getattr(part, name) for part in parts]
        if values[0] is None:
            return None
        if name in ("images", "noise"):
            values = [pad(audio, (0, length - audio.shape[-1])) for audio in values]
        every = torch.stack(values)
        if whole is not None:
            every = torch.cat([getattr(whole, name), every]).index_select(0, rows)
        return every.reshape(batch + values[0].shape)

    models = [_regridded(result.model, grid, result.images.shape[-1], length) for result in results]
    parameters = ("variances", "spatial_covariances", "bases", "activations")
    tensors = ("images", "noise", "delays", "score_history", "costs")
    model = {name: joined(together and together.model, models, name) for name in parameters}
    names = [*((together and together.speakers) or ()), *(result.speakers for result in results)]
    return replace(
        first,
        model=Model(**model, grid=grid),
        speakers=first.speakers and nested([names[row] for row in order.tolist()], batch),
        **{name: joined(together, results, name) for name in tensors},
    )


def _regridded(model: Model, grid: Grid, length: int, padded: int) -> Model:
    """Stretch the model of `length` samples over another grid, and pad it as its audio is."""

    def stretched(rows: Tensor, size: int) -> Tensor:
        return rows if rows.shape[-1] == size else interpolate(rows, size)

    def in_time(values: Tensor) -> Tensor:
        n_frames = grid.n_frames(length)
        return pad(stretched(values, n_frames), (0, grid.n_frames(padded) - n_frames))

    spatial, bases, activations = model.spatial_covariances, model.bases, model.activations
    spatial = spatial[:, torch.arange(grid.n_bins) * spatial.shape[1] // grid.n_bins]
    if bases is not None and activations is not None:
        bases, activations = stretched(bases.mT, grid.n_bins).mT, in_time(activations)
    variances = in_time(stretched(model.variances.mT, grid.n_bins).mT)
    return Model(variances, spatial, bases, activations, grid)
