"""Cut each speaker's speech into segments of under a second, in which they count as still.

All speakers' segments lie along one axis, by speaker and then by time, so that one batch holds all
the turns of a block.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.meeting.prepare import Prepared
from torchsep.dsp.times import Span
from torchsep.meeting.settings import MeetingSettings
from torchsep.runtime.devices import sent

N_FRAMES = 12  # in a segment
QUICK_FRAMES, QUICK_PAIR_FRAMES = 24, 16  # where work is saved; a pair loses 0.1 dB on 24
NEIGHBOUR = 0.5  # the weight of the segments just before and after, in a smoothed value


def n_frames_of(settings: MeetingSettings, n_channels: int) -> int:
    """Choose the size of a segment."""
    if not settings.saves_work:
        return N_FRAMES
    return QUICK_FRAMES if n_channels > 2 else QUICK_PAIR_FRAMES


class Band(NamedTuple):
    """Some bins, cut into segments."""

    spectrum: Tensor  # complex (freq, segment, channel, frame)
    power: Tensor  # (freq, segment, frame), above zero
    masks: Tensor  # (freq, segment, frame), of each segment's speaker
    noise: Tensor  # complex (freq, 1, channel, channel): its covariance


class Segments:
    """The segments that some turns touch. Its tensors lie on the spectrum's device.

    Attributes:
        speakers: their names, sorted.
        size: the frames in each.
        counts: how many segments each has.
        owners: (segment,), the place of each one's speaker in `speakers`.
        slots: each one's place in time, counted in segments from the block's start, for the host.
        active: (segment, frame), one where its speaker speaks.
        is_alone: (segment,), whether nobody else speaks in it.
        overlapped: the places of the others, for the host.
        steps: (segment, other), how many segments lie between two; infinite for two speakers.
        neighbours: (segment, other), the weights of `smoothed`, before they sum to one.
        runs: (segment,), a number that those share which follow each other without a gap.
    """

    def __init__(self, turns: Sequence[Span], prepared: Prepared, size: int = N_FRAMES) -> None:
        self.size = size
        self._prepared, self.speakers = prepared, sorted({turn.speaker for turn in turns})
        active = self._by_slot(prepared.activity_of(turns, self.speakers))
        touched = np.argwhere(active.any(-1).numpy())
        self._rows = {(owner, slot): row for row, (owner, slot) in enumerate(touched.tolist())}
        self.counts = np.bincount(touched[:, 0], minlength=len(self.speakers)).tolist()
        owners, slots = torch.from_numpy(touched).T
        self.slots: list[int] = slots.tolist()
        rivals = _rivals_of(self.slots)
        steps = (slots[:, None] - slots).abs().where(owners[:, None] == owners, torch.inf)
        runs = pad(steps.diagonal(1) > 1, (1, 0)).cumsum(0)

        dtype, device = prepared.spectrum.real.dtype, prepared.spectrum.device
        self.active, self.steps = (
            sent(x.to(dtype), device) for x in (active[owners, slots], steps)
        )
        indices = sent(torch.cat([torch.stack([owners, runs, slots]), rivals]), device)
        (self.owners, self.runs, self._slots), self._rivals = indices[:3], indices[3:]
        self.overlapped = set(np.flatnonzero(rivals[0].numpy() < len(slots)).tolist())
        self.is_alone = self._rivals[0] == len(slots)
        self.neighbours = (self.steps == 0) + NEIGHBOUR * (self.steps == 1).to(dtype)
        self._smoothing = self.neighbours / self.neighbours.sum(0)

    def __len__(self) -> int:
        return len(self._rows)

    def cut(self, rows: Tensor) -> Tensor:
        """Cut (freq, row, frame) into (freq, segment, row, frame)."""
        by_slot = self._by_slot(rows)
        n_bins, n_rows, n_slots, size = by_slot.shape
        # Picking whole rows of a matrix is several times as quick as picking along an inner axis.
        firsts = torch.arange(0, n_bins * n_rows * n_slots, n_slots, device=rows.device)
        places = firsts.view(n_bins, 1, n_rows) + self._slots[:, None]
        return by_slot.reshape(-1, size).index_select(0, places.flatten()).view(*places.shape, size)

    def own(self, masks: Tensor) -> Tensor:
        """Cut each one's own of (freq, speaker, frame) into (freq, segment, frame)."""
        return self._by_slot(masks)[:, self.owners, self._slots]

    def of_rivals(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """Sum (freq, segment, ...) over the others at the same time, for all or for some `rows`."""
        padded = torch.cat([values, torch.zeros_like(values[:, :1])], 1)
        each = self._rivals if rows is None else self._rivals[:, rows]
        first, *others = (padded.index_select(1, rivals) for rivals in each)
        return sum(others, first)

    def smoothed(self, values: Tensor) -> Tensor:
        """Average (freq, segment) with the speaker's segments just before and after."""
        return values @ self._smoothing

    def of_turn(self, turn: Span) -> range:
        """Find the segments that hold a turn's frames."""
        slots = self.slots_of(turn)
        first = self._rows[self.speakers.index(turn.speaker), slots.start]
        return range(first, first + len(slots))

    def slots_of(self, turn: Span) -> range:
        """Find the stretches of a segment's size that a turn touches, from the block's start."""
        frames = self._prepared.frames_of(turn)
        return range(frames.start // self.size, -(-frames.stop // self.size))

    def _by_slot(self, values: Tensor) -> Tensor:
        if missing := -values.shape[-1] % self.size:
            values = pad(values, (0, missing))
        return values.unflatten(-1, (-1, self.size))


def _rivals_of(slots: list[int]) -> Tensor:
    """List the other segments in each one's slot, as (rival, segment). One too high means none."""
    sharing = defaultdict(list)
    for index, slot in enumerate(slots):
        sharing[slot].append(index)
    none = len(slots)
    others = ([n for n in sharing[slot] if n != own] or [none] for own, slot in enumerate(slots))
    return torch.tensor(list(zip_longest(*others, fillvalue=none)))
