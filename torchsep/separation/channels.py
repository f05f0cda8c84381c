"""From the caller's channels to the method's, and back.

`prepare` repairs, levels and dereverberates a mixture, and `restore` undoes the first two on its
images. Only examining a rig reads values from the device.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.times import Span
from torchsep.rig.examination import examine
from torchsep.rig.findings import Rig, untouched
from torchsep.rig.repair import Edge, Repair
from torchsep.rig.screening import are_sound
from torchsep.runtime.compiling import eager
from torchsep.runtime.devices import fetched
from torchsep.runtime.precision import full_precision
from torchsep.separation import reverberation
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.observation import Recording
from torchsep.separation.voices import by_example, shared_like

# A channel whose amplitude is within this range of the loudest's is raised to it.
QUIET = (1e-5, 0.25)


class Levels:
    """`waveform` has a peak near one and no offset. Mixtures are (batch, channel, time)."""

    def __init__(self, mixture: Tensor) -> None:
        peak = mixture.detach().abs().amax((-2, -1), keepdim=True)
        peak = torch.where(peak > 0, peak, 1.0)
        waveform = mixture / peak
        # A DC offset belongs to no source. Digital silence has none.
        sounding = waveform.detach().abs().amax(-2, keepdim=True).sign()
        count = sounding.sum(-1, keepdim=True).clamp_min(1)
        offset = sounding * (waveform.sum(-1, keepdim=True) / count)
        waveform = waveform - offset
        levels = torch.linalg.vector_norm(waveform.detach(), dim=-1, keepdim=True)
        levels = levels / levels.amax(-2, keepdim=True)
        levels = torch.where((levels > QUIET[0]) & (levels < QUIET[1]), levels, 1.0)
        self.waveform, self._scale, self._offset = waveform / levels, peak * levels, peak * offset

    def restored(self, images: Tensor) -> Tensor:
        """Undo the scaling on images (batch, source, channel, time), and share out the offset."""
        share = self._offset.unsqueeze(1) / images.shape[1]
        return torch.addcmul(share, images, self._scale.unsqueeze(1))


@dataclass(frozen=True)
class Prepared:
    recording: Recording  # what the estimate works on
    reverberant: Recording  # the `recording` before any dereverberation
    mixture: Tensor  # the repaired channels, in the caller's level, batch shape and dtype
    levels: Levels
    repair: Repair | None


def find_rig(mixture: Tensor, config: SeparatorConfig) -> Rig:
    """Examine the channels of one (channel, time)."""
    with full_precision(mixture.device):
        return examine(mixture, config.sample_rate, config.settings.max_delay, config.repair)


def find_rigs(mixtures: Tensor, lengths: list[int], config: SeparatorConfig) -> list[Rig]:
    """Examine each of (batch, channel, time). A GPU first clears those that are plainly sound."""
    are_clear, on_host = [False] * len(lengths), fetched(mixtures.detach())
    if not mixtures.is_cpu and mixtures.shape[1] > 1:
        limits = config.sample_rate, config.settings.max_delay, config.repair
        with full_precision(mixtures.device):
            are_clear = are_sound(mixtures, lengths, *limits)
    return [
        untouched(len(clip)) if is_clear else find_rig(clip[:, :length], config)
        for clip, length, is_clear in zip(on_host, lengths, are_clear, strict=True)
    ]


def prepare(
    mixture: Tensor,
    config: SeparatorConfig,
    guide: Guide,
    rig: Rig | None = None,
    valid: Tensor | None = None,
    prefix: Tensor | None = None,
) -> Prepared:
    """Make mixtures (..., channel, time) ready for the estimate.

    A `rig` is that of a single mixture. `valid` (..., 1, time) is false in a batch's padding.
    A `prefix` is audio in the method's channels, which a stream puts in front of its block.
    """
    repair = None
    if rig is not None and rig.needs_repair:
        repair = Repair(mixture, rig, config.sample_rate)
        mixture = repair.repaired
    if prefix is not None:
        mixture = torch.cat([prefix.to(mixture), mixture], -1)
    if not mixture.shape[-1]:  # an item of no length in a batch
        mixture = pad(mixture, (0, 1))
    waveform = mixture.to(torch.promote_types(mixture.dtype, torch.float32))
    if valid is not None:
        waveform, valid = torch.where(valid, waveform, 0), valid.reshape(-1, *valid.shape[-2:])
    levels = Levels(waveform.reshape(-1, *mixture.shape[-2:]))
    fuse, has_noise, is_moving = config.compiler or eager, config.noise, config.moving
    reverberant = Recording(levels.waveform, valid, config.sample_rate, fuse, has_noise, is_moving)
    recording = reverberant
    # One channel without masks goes to supervised NMF, which takes it as it is.
    if config.dereverberate and (mixture.shape[-2] > 1 or guide.masks is not None):
        recording = reverberation.early_part(reverberant)
    return Prepared(recording, reverberant, mixture, levels, repair)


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
