"""Step 3, restore: from the method's images to the caller's channels, timing and level."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchsep.algorithm.channels.sharing import shared_like
from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.algorithm.model.one_channel import by_example
from torchsep.algorithm.prepare import Prepared
from torchsep.dsp.times import Span
from torchsep.rig.repair import Edge

# The images of each edge that has been separated, or None for one with a single channel.
Edges = Mapping[Edge, Tensor | None]


def restore(
    images: Tensor, prepared: Prepared, config: SeparatorConfig, edges: Edges, wanted: Span
) -> Tensor:
    """Undo `prepare` on images (batch, source, channel, time). The batch gets its shape back."""
    return restore_channels(restore_level(images, prepared), prepared, config, edges, wanted)


def restore_level(images: Tensor, prepared: Prepared) -> Tensor:
    images, mixture = prepared.levels.restored(images), prepared.mixture
    if (valid := prepared.recording.valid) is not None:
        images = torch.where(valid.unsqueeze(1), images, 0)  # even in an item that holds NaN
    return images.to(mixture.dtype).reshape(mixture.shape[:-2] + images.shape[1:])


def restore_channels(
    images: Tensor,
    prepared: Prepared,
    config: SeparatorConfig,
    edges: Edges,
    wanted: Span,
    partial: Sequence[int] = (),
) -> Tensor:
    """Undo the channel repair on images (source, channel, time), and cut out what is `wanted`.

    The `partial` channels were left out, but hear the sources for some of the time.
    """
    if (repair := prepared.repair) is None:
        return images if wanted.length == images.shape[-1] else images[..., wanted.samples]
    images = repair.unmixed(images)
    for edge, found in edges.items():
        examples = images[:, edge.channels, edge.known.samples].detach()
        if found is None:
            found = by_example(edge.audio, examples, config.sample_rate, config.settings)
        images[:, edge.channels, edge.span.samples] = edge.in_order_of(examples, found)
    if rows := list(partial):
        known = images[:, list(repair.rig.kept)]
        images[:, rows] = shared_like(repair.aligned[rows], known, config.sample_rate)
    images = repair.on_own_clocks(images)[..., wanted.samples]
    if config.settings.mu == 0 and not config.dereverberate:  # the images are meant to add up
        rest = repair.mixture[:, wanted.samples] - images.sum(0)
        if config.noise:  # it takes what no source explains
            images = torch.cat([images[:-1], images[-1:] + rest])
        else:
            images = images + rest / len(images)
    return images.to(repair.dtype)
