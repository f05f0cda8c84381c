"""Cut each speaker's speech into segments of under half a second, in which they count as still.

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
from torchsep.algorithm.times import Span

N_FRAMES = 12  # in a segment
NEIGHBOUR = 0.5  # the weight of the segments just before and after, in a smoothed value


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
        counts: how many segments each has.
        owners: (segment,), the place of each one's speaker in `speakers`.
        active: (segment, frame), one where its speaker speaks.
        is_alone: (segment,), whether nobody else speaks in it.
        steps: (segment, other), how many segments lie between two; infinite for two speakers.
        neighbours: (segment, other), the weights of `smoothed`, before they sum to one.
        runs: (segment,), a number that those share which follow each other without a gap.
    """

    def __init__(self, turns: Sequence[Span], prepared: Prepared) -> None:
        self._prepared, self.speakers = prepared, sorted({turn.speaker for turn in turns})
        active = _by_slot(prepared.activity_of(turns, self.speakers))
        touched = np.argwhere(active.any(-1).numpy())
        self._rows = {(owner, slot): row for row, (owner, slot) in enumerate(touched.tolist())}
        self.counts = np.bincount(touched[:, 0], minlength=len(self.speakers)).tolist()
        owners, slots = torch.from_numpy(touched).T
        rivals = _rivals_of(slots.tolist())
        steps = (slots[:, None] - slots).abs().where(owners[:, None] == owners, torch.inf)
        runs = pad(steps.diagonal(1) > 1, (1, 0)).cumsum(0)

        like = prepared.spectrum.real
        self.active, self.steps = active[owners, slots].to(like), steps.to(like)
        self.owners, self.runs = owners.to(like.device), runs.to(like.device)
        self._slots, self._rivals = slots.to(like.device), rivals.to(like.device)
        self.is_alone = self._rivals[0] == len(slots)
        self.neighbours = (self.steps == 0) + NEIGHBOUR * (self.steps == 1).to(like)
        self._smoothing = self.neighbours / self.neighbours.sum(0)

    def __len__(self) -> int:
        return len(self._rows)

    def cut(self, rows: Tensor) -> Tensor:
        """Cut (freq, row, frame) into (freq, segment, row, frame)."""
        return _by_slot(rows).transpose(1, 2).index_select(1, self._slots)

    def own(self, masks: Tensor) -> Tensor:
        """Cut each one's own of (freq, speaker, frame) into (freq, segment, frame)."""
        return _by_slot(masks)[:, self.owners, self._slots]

    def of_rivals(self, values: Tensor) -> Tensor:
        """Sum (freq, segment, ...) over the other speakers' segments at the same time."""
        padded = torch.cat([values, torch.zeros_like(values[:, :1])], 1)
        first, *others = (padded.index_select(1, rivals) for rivals in self._rivals)
        return sum(others, first)

    def smoothed(self, values: Tensor) -> Tensor:
        """Average (freq, segment) with the speaker's segments just before and after."""
        return values @ self._smoothing

    def frames_of(self, turn: Span) -> slice:
        """Find a turn's frames, where those of all segments lie end to end."""
        frames = self._prepared.frames_of(turn)
        slot, within = divmod(frames.start, N_FRAMES)
        first = self._rows[self.speakers.index(turn.speaker), slot] * N_FRAMES + within
        return slice(first, first + frames.stop - frames.start)


def _by_slot(values: Tensor) -> Tensor:
    return pad(values, (0, -values.shape[-1] % N_FRAMES)).unflatten(-1, (-1, N_FRAMES))


def _rivals_of(slots: list[int]) -> Tensor:
    """List the other segments in each one's slot, as (rival, segment). One too high means none."""
    sharing = defaultdict(list)
    for index, slot in enumerate(slots):
        sharing[slot].append(index)
    none = len(slots)
    others = ([n for n in sharing[slot] if n != own] or [none] for own, slot in enumerate(slots))
    return torch.tensor(list(zip_longest(*others, fillvalue=none)))
