"""Guided source separation of a batch: dereverberate, find masks, and beamform.

Each item gets what it would alone, to rounding, and nothing is read from the device.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.meeting.beamformer import Outputs, beamform
from torchsep.meeting.guidance import Excerpt, Guidance, Soft
from torchsep.meeting.masks import guided_masks
from torchsep.meeting.settings import MeetingSettings
from torchsep.meeting.spectrum import analyse
from torchsep.runtime.precision import full_precision


def separated(
    waveforms: Tensor,
    excerpts: Sequence[Excerpt],
    sample_rate: int,
    settings: MeetingSettings,
    soft: Soft | None = None,
) -> tuple[Outputs, Tensor]:
    """Beamform (batch, channel, time), in which each item is zero past its length."""
    with full_precision(waveforms.device):
        analysis = analyse(waveforms, sample_rate, settings, [one.length for one in excerpts])
        guidance = Guidance.of(excerpts, analysis.grid, waveforms, soft)
        return beamform(guided_masks(analysis, settings, guidance), analysis, settings, guidance)


class Item(NamedTuple):
    waveform: Tensor  # (channel, time)
    sample_rate: int
    settings: MeetingSettings
    excerpt: Excerpt
    soft: Soft | None  # of a batch of one


def separated_turns(items: Sequence[Item]) -> list[list[Tensor]]:
    """Give each item's wanted turns, as views. Those that are alike are one batch."""
    batches, turns = defaultdict(list), dict[int, list[Tensor]]()
    for index, (waveform, rate, settings, excerpt, _) in enumerate(items):
        batches[rate, settings, len(waveform), index if excerpt.choices else None].append(index)
    for (rate, settings, *_), indices in batches.items():
        waveforms, _, _, excerpts, softs = zip(*(items[index] for index in indices), strict=True)
        if soft := softs[0]:
            activity = _stacked([own.activity[0] for own in softs])
            masks = None if soft.masks is None else _stacked([own.masks[0] for own in softs])
            soft = Soft(activity, [own.likely[0] for own in softs], masks, soft.refines)
        outputs, beams = separated(_stacked(waveforms), excerpts, rate, settings, soft)
        turns |= zip(indices, outputs.turns(beams), strict=True)
    return [turns[index] for index in range(len(items))]


def _stacked(rows: Sequence[Tensor]) -> Tensor:
    if len(rows) == 1:
        return rows[0][None]
    longest = max(row.shape[-1] for row in rows)
    return torch.stack([pad(row, (0, longest - row.shape[-1])) for row in rows])
