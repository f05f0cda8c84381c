"""Step 1, prepare: from the caller's channels to the method's.

Examine, repair, level and dereverberate. Only examining reads values from the device.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.channels import early_sound
from torchsep.algorithm.channels.levels import Levels
from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.algorithm.guide import Guide
from torchsep.algorithm.observation import Recording
from torchsep.rig.examination import examine
from torchsep.rig.findings import Rig, untouched
from torchsep.rig.repair import Repair
from torchsep.rig.screening import are_sound
from torchsep.runtime.compiling import eager
from torchsep.runtime.devices import fetched
from torchsep.runtime.precision import full_precision


@dataclass(frozen=True)
class Prepared:
    recording: Recording  # what the estimate works on
    reverberant: Recording  # the same, before any dereverberation
    mixture: Tensor  # the same again, in the caller's level, batch shape and dtype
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
        recording = early_sound.early_part(reverberant)
    return Prepared(recording, reverberant, mixture, levels, repair)
