"""Take a batch apart for the items whose rigs need repair, and put their results together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.algorithm.channels.rig import Rig
from torchsep.arguments.given import check_start
from torchsep.results import Model, Separation

Start = tuple[Tensor | None, Tensor | None, Model | None]  # masks, variances, model


def trimmed(mixture: Tensor, lengths: Tensor | Sequence[int] | None) -> list[Tensor]:
    rows = list(mixture.reshape(-1, *mixture.shape[-2:]))
    if lengths is None:
        return rows
    each = torch.as_tensor(lengths).flatten().tolist()
    return [row[:, :length] for row, length in zip(rows, each, strict=True)]


def nested(values: list[Any], batch: Sequence[int]) -> Any:
    if not batch:
        return values[0]
    size = len(values) // batch[0]
    return [
        nested(values[first : first + size], batch[1:]) for first in range(0, len(values), size)
    ]


def starts(
    masks: Tensor | None,
    variances: Tensor | None,
    model: Model | None,
    recordings: list[Tensor],
    mixture: Tensor,
    n_sources: int | None,
    has_noise: bool,
) -> list[Start]:
    """Each item's part of a caller's start."""
    batch = mixture.shape[:-2]
    check_start(
        variances if masks is None else masks, model, batch, n_sources, mixture.shape[-2], has_noise
    )

    def planes(given: Tensor | None, index: int) -> Tensor | None:
        if given is None:
            return None
        n_frames = round(given.shape[-1] * recordings[index].shape[-1] / mixture.shape[-1])
        return given.reshape(-1, *given.shape[-3:])[index, ..., : max(1, n_frames)]

    def fitted(index: int) -> Model | None:
        if model is None or (spatial := model.spatial_covariances).ndim == 4:
            return model
        return replace(model, spatial_covariances=spatial.flatten(0, -5)[index])

    return [
        (planes(masks, one), planes(variances, one), fitted(one)) for one in range(len(recordings))
    ]


def _mixing(rig: Rig, like: Tensor) -> Tensor:
    """(mended channel, own channel), on the CPU."""
    picking = torch.eye(len(rig.offsets), dtype=like.dtype)[list(rig.kept)]
    return picking if rig.matrix is None else torch.tensor(rig.matrix, dtype=like.dtype) @ picking


def in_mended_channels(model: Model, rig: Rig) -> Model:
    mixing = _mixing(rig, spatial := model.spatial_covariances).to(spatial.device)
    return replace(model, spatial_covariances=mixing @ spatial @ mixing.mH)


def in_own_channels(result: Separation, rig: Rig) -> Separation:
    """Its covariances and delays. A channel that was left out has neither."""
    spatial, kept = result.model.spatial_covariances, list(rig.kept)
    unmixing = torch.linalg.pinv(_mixing(rig, spatial)).to(spatial.device)
    delays = result.delays.new_zeros(len(result.delays), len(rig.offsets))
    offsets = delays.new_tensor(rig.offsets)[kept]
    delays[:, kept] = result.delays + offsets - offsets[0]
    model = replace(result.model, spatial_covariances=unmixing @ spatial @ unmixing.mH)
    return replace(result, delays=delays, model=model)


def stacked(results: list[Separation], batch: torch.Size, length: int) -> Separation:
    """With every model stretched to the first one's grid, and padded as its audio is."""
    first = results[0]
    grid = first.model.grid

    def along(values: Tensor, axis: int, size: int) -> Tensor:
        rows = values.movedim(axis, -1)
        return values if rows.shape[-1] == size else interpolate(rows, size).movedim(-1, axis)

    def on_grid(result: Separation, name: str) -> Tensor | None:
        if (values := getattr(result.model, name)) is None:
            return None
        if name == "spatial_covariances":
            return values[:, torch.arange(grid.n_bins) * values.shape[1] // grid.n_bins]
        if name != "activations":
            values = along(values, 1, grid.n_bins)
        if name != "bases":
            own = grid.n_frames(result.images.shape[-1])
            values = pad(along(values, 2, own), (0, grid.n_frames(length) - own))
        return values

    def joined(values: list[Any]) -> Any:
        return None if values[0] is None else torch.stack(values).reshape(batch + values[0].shape)

    def audio(name: str) -> Any:
        found = [getattr(one, name) for one in results]
        return joined(
            [one if one is None else pad(one, (0, length - one.shape[-1])) for one in found]
        )

    names = ("variances", "spatial_covariances", "bases", "activations")
    parts = {name: joined([on_grid(one, name) for one in results]) for name in names}
    plain = ("delays", "score_history", "costs")
    return replace(
        first,
        images=audio("images"),
        noise=audio("noise"),
        model=Model(**parts, grid=grid),
        speakers=first.speakers and nested([one.speakers for one in results], batch),
        rig=nested([one.rig for one in results], batch),
        **{name: joined([getattr(one, name) for one in results]) for name in plain},
    )
