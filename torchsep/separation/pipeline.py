"""Prepare, estimate and restore a batch of clips: together, but for those that need repair."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.dsp import hermitian
from torchsep.dsp.stft import Grid
from torchsep.dsp.tdoa import delays_of_covariances
from torchsep.dsp.times import Span
from torchsep.results import Model, Separation
from torchsep.rig.findings import Rig, warn_of
from torchsep.rig.repair import find_edges, mixing_matrix
from torchsep.runtime import checks
from torchsep.runtime.checks import Lengths
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import free_one_large_block
from torchsep.runtime.precision import full_precision
from torchsep.separation import configuration
from torchsep.separation.channels import Edges, Prepared, find_rigs, prepare, restore
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.estimate import Detail, estimate
from torchsep.separation.model import Estimate


def run_steps(
    mixture: Tensor,
    config: SeparatorConfig,
    guide: Guide,
    lengths: Lengths = None,
    rig: Rig | None = None,
    detail: Detail = "images",
) -> Estimate:
    """Prepare, estimate and restore (..., channel, time). The result has the same batch shape."""
    configuration.check_separable(mixture, config, guide)
    valid = None if lengths is None else checks.valid_samples(lengths, mixture)
    whole = Span(0, mixture.shape[-1])
    free_one_large_block()
    with full_precision(mixture.device):
        prepared = prepare(mixture, config, guide, rig, valid)
        found = estimate(prepared, config, guide, detail)
        edges = separate_edges(prepared, config, guide, found.images.shape[1], whole)
        images = restore(found.images, prepared, config, edges, whole)
    found = found.map(lambda values: values.reshape(mixture.shape[:-2] + values.shape[1:]))
    return replace(found, images=images)


def separate_edges(
    prepared: Prepared, config: SeparatorConfig, guide: Guide, n_images: int, wanted: Span
) -> Edges:
    """Separate what only some channels heard, into as many sources as the rest has."""
    config = replace(config, n_sources=n_images - config.noise)
    guide = replace(guide, masks=None, spatial=None)
    return {
        edge: run_steps(edge.audio, config, guide).images if len(edge.audio) > 1 else None
        for edge in (find_edges(prepared.repair, wanted) if prepared.repair else ())
    }


def images_of(
    mixture: Tensor, config: SeparatorConfig, guide: Guide, lengths: Lengths = None
) -> Tensor:
    """Return the images without the noise. Nothing is examined, or read from the device."""
    images = run_steps(mixture, config, guide, lengths).images
    return images[..., :-1, :, :] if config.noise else images


def separate(
    mixture: Tensor,
    config: SeparatorConfig,
    guide: Guide,
    lengths: Lengths = None,
    costs: bool = False,
) -> Separation:
    """Check the values, examine each clip's rig, and return all that is found."""
    clips = checks.check_values(mixture, lengths).reshape(-1, *mixture.shape[-2:])
    configuration.check_separable(mixture, config, guide)
    if guide.masks is not None and not (guide.masks.isfinite() & (guide.masks >= 0)).all():
        raise ValueError("masks and variances must be finite and not negative")
    batch, length = mixture.shape[:-2], mixture.shape[-1]
    sizes = (
        [length] * len(clips) if lengths is None else torch.as_tensor(lengths).flatten().tolist()
    )
    rigs = find_rigs(clips, sizes, config)
    for rig in rigs:
        warn_of(rig)
    detail: Detail = "costs" if costs else "model"
    if not any(rig.needs_repair for rig in rigs):
        found = run_steps(mixture, config, guide, lengths, None, detail)
        return separation_of(found, nested(rigs, batch), config)
    sound = [index for index, rig in enumerate(rigs) if not rig.needs_repair]
    together, apart = None, {}
    if sound:
        rows = sent(torch.tensor(sound), clips.device)
        given = None if lengths is None else [sizes[index] for index in sound]
        found = run_steps(clips[rows], config, guide.of_items(rows), given, None, detail)
        together = separation_of(found, None, config)
    with full_precision(mixture.device):
        for index, rig in enumerate(rigs):
            if rig.needs_repair:
                its_guide = guide_of(guide, index, sizes[index] / length, rig)
                found = run_steps(
                    clips[index, :, : sizes[index]], config, its_guide, None, rig, detail
                )
                apart[index] = in_callers_channels(separation_of(found, rig, config), rig)
    return replace(stacked(together, apart, batch, length), rig=nested(rigs, batch))


def separation_of(found: Estimate, rig: Any, config: SeparatorConfig) -> Separation:
    assert found.spatial is not None and found.variances is not None, "the model was not kept"
    spatial = hermitian.unpack(found.spatial).squeeze(-1).movedim(-1, -3)
    grid, names = found.grid, config.candidates
    n_sources = found.images.shape[-3] - config.noise
    delays = delays_of_covariances(spatial.detach(), grid.bin_width, config.settings.max_delay)
    return Separation(
        images=found.images[..., :n_sources, :, :],
        noise=found.images[..., -1, :, :] if config.noise else None,
        sample_rate=grid.sample_rate,
        delays=delays[..., :n_sources, :],
        model=Model(found.variances, spatial, found.bases, found.activations, grid),
        speakers=None if found.picks is None else _named(found.picks.tolist(), names or []),
        candidates=names,
        score_history=found.scores,
        costs=found.costs,
        rig=rig,
    )


def in_callers_channels(result: Separation, rig: Rig) -> Separation:
    """Undo the repair in the covariances and TDOAs. A channel that was left out has neither."""
    spatial, kept = result.model.spatial_covariances, list(rig.kept)
    unmixing = torch.linalg.pinv(mixing_matrix(rig, spatial.dtype)).to(spatial.device)
    delays = result.delays.new_zeros(len(result.delays), len(rig.offsets))
    offsets = delays.new_tensor(rig.offsets)[kept]
    delays[:, kept] = result.delays + offsets - offsets[0]
    model = replace(result.model, spatial_covariances=unmixing @ spatial @ unmixing.mH)
    return replace(result, delays=delays, model=model)


def _named(picks: Any, candidates: list[str]) -> Any:
    if isinstance(picks, list):
        return [_named(pick, candidates) for pick in picks]
    return None if picks < 0 else candidates[picks]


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
