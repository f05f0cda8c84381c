"""Take a batch of clips through the three steps: together, but for those whose rigs need repair."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.algorithm.estimate import Detail, estimate
from torchsep.algorithm.guide import Guide
from torchsep.algorithm.model.estimates import Estimate
from torchsep.algorithm.prepare import Prepared, find_rigs, prepare
from torchsep.algorithm.restore import Edges, restore
from torchsep.arguments import checks
from torchsep.arguments.checks import Lengths
from torchsep.dsp.times import Span
from torchsep.pipelines import items
from torchsep.pipelines.separations import in_callers_channels, separation_of
from torchsep.results import Separation
from torchsep.rig.findings import Rig, warn_of
from torchsep.rig.repair import find_edges
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import free_one_large_block
from torchsep.runtime.precision import full_precision


def run_steps(
    mixture: Tensor,
    config: SeparatorConfig,
    guide: Guide,
    lengths: Lengths = None,
    rig: Rig | None = None,
    detail: Detail = "images",
) -> Estimate:
    """Prepare, estimate and restore (..., channel, time). The result has the same batch shape."""
    checks.check_separable(mixture, config, guide)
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
    checks.check_separable(mixture, config, guide)
    if guide.masks is not None and not (guide.masks.isfinite() & (guide.masks >= 0)).all():
        raise ValueError("masks and variances must be finite and not negative")
    batch, length = mixture.shape[:-2], mixture.shape[-1]
    each = [length] * len(clips) if lengths is None else torch.as_tensor(lengths).flatten().tolist()
    rigs = find_rigs(clips, each, config)
    for rig in rigs:
        warn_of(rig)
    detail: Detail = "costs" if costs else "model"
    if not any(rig.needs_repair for rig in rigs):
        found = run_steps(mixture, config, guide, lengths, None, detail)
        return separation_of(found, items.nested(rigs, batch), config)
    sound = [index for index, rig in enumerate(rigs) if not rig.needs_repair]
    together, apart = None, {}
    if sound:
        rows, sizes = sent(torch.tensor(sound), clips.device), [each[index] for index in sound]
        given = None if lengths is None else sizes
        found = run_steps(clips[rows], config, guide.of_items(rows), given, None, detail)
        together = separation_of(found, None, config)
    with full_precision(mixture.device):
        for index, rig in enumerate(rigs):
            if rig.needs_repair:
                its_guide = items.guide_of(guide, index, each[index] / length, rig)
                found = run_steps(
                    clips[index, :, : each[index]], config, its_guide, None, rig, detail
                )
                apart[index] = in_callers_channels(separation_of(found, rig, config), rig)
    return replace(items.stacked(together, apart, batch, length), rig=items.nested(rigs, batch))
