"""Spatial covariances that follow a speaker who moves.

Each speaker's speech is cut into subsegments of under a second, in which they count as still. All
lie along one axis, by block, speaker and time, so that one batch holds all the turns of all blocks.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchsep.dsp import beamforming, cacgmm, hermitian, levels
from torchsep.dsp.beamforming import LEAST_POWER
from torchsep.dsp.linalg import cosines_of
from torchsep.dsp.times import Span
from torchsep.meeting.guidance import Guidance, frames_of
from torchsep.meeting.settings import MeetingSettings
from torchsep.runtime.devices import sent

N_FRAMES = 12  # in a subsegment
QUICK_FRAMES, QUICK_PAIR_FRAMES = 24, 16  # where work is saved; a pair loses 0.1 dB on 24
NEIGHBOUR = 0.5  # the weight of the subsegments just before and after, in a smoothed value


def n_frames_of(settings: MeetingSettings, n_channels: int) -> int:
    """Choose the size of a subsegment."""
    if not settings.lightweight:
        return N_FRAMES
    return QUICK_FRAMES if n_channels > 2 else QUICK_PAIR_FRAMES


class Band(NamedTuple):
    """Some bins, whole and then cut into subsegments."""

    whole: Tensor  # complex (freq, batch, channel, frame)
    spectrum: Tensor  # complex (freq, subsegment, channel, frame)
    power: Tensor  # (freq, subsegment, frame), above zero
    masks: Tensor  # (freq, subsegment, frame), of each subsegment's speaker
    noise: Tensor  # complex (freq, batch, channel, channel): its covariance


class Speakers:
    """Some speakers whose subsegments are compared at once, each padded to as many as any has.

    Attributes:
        count: of their subsegments, which lie together.
        is_real: (speaker, subsegment), zero in the padding.
        steps: (speaker, subsegment, other), how many lie between two; infinite for padding.
        is_same: likewise, one unless either is padding.
    """

    def __init__(self, slots: Sequence[Tensor], like: Tensor) -> None:
        self.count, self._is_padded = sum(map(len, slots)), not like.is_cpu
        places = pad_sequence(list(slots), batch_first=True, padding_value=-1)
        is_real = (places >= 0).flatten()
        # Padding repeats a speaker's own last, so that no NaN can come from another block.
        rows, real = is_real.cumsum(0) - 1, torch.from_numpy(np.flatnonzero(is_real.numpy()))
        indices = sent(torch.cat([rows, real, places.flatten()]), like.device)
        self._rows, self._real, flat = indices.split([len(rows), len(real), len(rows)])
        places = flat.view_as(places).to(like.dtype)
        self.is_real = (places >= 0).to(like.dtype)
        self.is_same = self.is_real.unsqueeze(-1) * self.is_real.unsqueeze(-2)
        self.steps = (
            (places.unsqueeze(-1) - places.unsqueeze(-2)).abs().where(self.is_same > 0, torch.inf)
        )

    def in_one_run(self) -> Tensor:
        """Mark (speaker, subsegment, other) with a one if no gap lies between them."""
        rows = torch.arange(self.steps.shape[-1], device=self.steps.device)
        return (self.steps == (rows - rows[:, None]).abs()).to(self.steps)

    def padded(self, values: Tensor) -> Tensor:
        """Lay (freq, subsegment, ...) out as (freq, speaker, subsegment, ...)."""
        values = values.index_select(1, self._rows) if self._is_padded else values
        return values.unflatten(1, self.is_real.shape)

    def pooled(self, weights: Tensor, values: Tensor) -> Tensor:
        """Sum (freq, subsegment, any) with weights (speaker, subsegment, other)."""
        if not self._is_padded:
            return weights.expand(len(values), -1, -1) @ values
        sums = torch.einsum("ksn,fknx->fksx", weights, self.padded(values))
        return sums.flatten(1, 2).index_select(1, self._real)


class Subsegments:
    """The subsegments that a batch's turns touch. Its tensors lie on the activity's device.

    Attributes:
        size: the frames in each.
        n_slots: the places in time, each of that size.
        keys: each one's owner among all (batch, speaker), and its place in time, for the host.
        items: (subsegment,), each one's place in the batch.
        active: (subsegment, frame), the activity of its speaker.
        overlapped: the places of those in which others may speak, for the host.
        speakers: all of them on a GPU, and each alone on a CPU, where padding would cost time.
    """

    def __init__(self, guidance: Guidance, size: int = N_FRAMES) -> None:
        self.size, self._guidance, activity = size, guidance, guidance.activity
        is_touched = self._by_slot(guidance.is_active).any(-1)
        self.n_slots = is_touched.shape[-1]
        owners, slots = (
            touched := torch.from_numpy(np.argwhere(is_touched.flatten(0, 1).numpy()))
        ).T
        self.keys: list[tuple[int, int]] = list(map(tuple, touched.tolist()))
        self._rows = {key: row for row, key in enumerate(self.keys)}
        items, rows = owners // is_touched.shape[1], torch.arange(len(slots))
        rivals = _rivals_of((items * self.n_slots + slots).tolist())
        self.overlapped = set(rows[rivals[0] < len(slots)].tolist())
        follows = (owners.diff() == 0) & (slots.diff() == 1)
        beside = torch.stack([-pad(follows.long(), (1, 0)), 0 * rows, pad(follows.long(), (0, 1))])

        indices = torch.cat(
            [torch.stack([items, slots, owners * self.n_slots + slots]), rows + beside, rivals]
        )
        indices = sent(indices, activity.device)
        self.items, self._slots, self._places = indices[:3]
        self._beside, self._rivals = indices[3:6], indices[6:]
        shares = NEIGHBOUR * beside.abs().to(activity.dtype)
        shares[1] = 1
        self._shares = sent(shares / shares.sum(0), activity.device)
        self.active = self.own(activity[None])[0]
        own = slots.split(owners.unique_consecutive(return_counts=True)[1].tolist())
        groups = [[one] for one in own] if activity.is_cpu else [list(own)]
        self.speakers = [Speakers(group, activity) for group in groups]

    def __len__(self) -> int:
        return len(self.keys)

    def cut(self, rows: Tensor) -> Tensor:
        """Cut (freq, batch, row, frame) into (freq, subsegment, row, frame)."""
        by_slot = self._by_slot(rows)
        *shape, n_slots, size = by_slot.shape
        # Picking whole rows of a matrix is several times as quick as picking along an inner axis.
        firsts = torch.arange(0, by_slot.numel() // size, n_slots, device=rows.device).view(shape)
        places = firsts.index_select(1, self.items).add_(self._slots[:, None])
        return by_slot.reshape(-1, size).index_select(0, places.flatten()).view(*places.shape, size)

    def own(self, masks: Tensor) -> Tensor:
        """Cut each one's own of (freq, batch, speaker, frame) into (freq, subsegment, frame)."""
        return self._by_slot(masks).flatten(1, 3).index_select(1, self._places)

    def by_speakers(self, *values: Tensor) -> Iterator[tuple[Speakers, tuple[Tensor, ...]]]:
        """Yield each of the `speakers` with its part of some (freq, subsegment, ...)."""
        counts = [speakers.count for speakers in self.speakers]
        parts = zip(*(one.split(counts, 1) for one in values), strict=True)
        return zip(self.speakers, parts, strict=True)

    def pooled(self, weights: Sequence[Tensor], values: Tensor) -> Tensor:
        """Sum (freq, subsegment, any) over each speaker's own, with weights for all `speakers`."""
        pairs = zip(self.by_speakers(values), weights, strict=True)
        return torch.cat([speakers.pooled(own, *part) for (speakers, part), own in pairs], 1)

    def of_rivals(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """Sum (freq, subsegment, ...) over the others at the same time, for all or some `rows`."""
        padded = torch.cat([values, torch.zeros_like(values[:, :1])], 1)
        chosen = self._rivals if rows is None else self._rivals[:, rows]
        first, *others = (padded.index_select(1, rivals) for rivals in chosen)
        return sum(others, first)

    def smoothed(self, values: Tensor) -> Tensor:
        """Average (freq, subsegment) with the speaker's subsegments just before and after."""
        return (values[:, self._beside] * self._shares).sum(1)

    def of_turn(self, item: int, turn: Span) -> range:
        """Find the subsegments that hold a turn's frames."""
        frames = frames_of(turn, self._guidance.grid)
        start, stop = frames.start // self.size, -(-frames.stop // self.size)
        first = self._rows[self._guidance.owner_of(item, turn), start]
        return range(first, first + stop - start)

    def _by_slot(self, values: Tensor) -> Tensor:
        if missing := -values.shape[-1] % self.size:
            values = pad(values, (0, missing))
        return values.unflatten(-1, (-1, self.size))


def _rivals_of(slots: list[int]) -> Tensor:
    """List the others in each one's slot, as (rival, subsegment). One past the last means none."""
    sharing = defaultdict(list)
    for index, slot in enumerate(slots):
        sharing[slot].append(index)
    none = len(slots)
    others = ([n for n in sharing[slot] if n != own] or [none] for own, slot in enumerate(slots))
    return torch.tensor(list(zip_longest(*others, fillvalue=none)))


# Find in which subsegments a speaker holds the same position, so that those can share a covariance.
#
# Someone who leans by 10 cm has other echoes, which one covariance for the meeting blurs. One for
# each turn has too few frames, and too much of whoever speaks at the same time. So the covariance
# of a subsegment is a weighted sum over all of its speaker's, as in Ochiai and others, "Mask-based
# neural beamforming for moving speakers with self-attention-based tracking" (2023), but with no
# network.
#
#     spectrum     complex (freq, subsegment, channel, frame)
#     masks        (freq, subsegment, frame)
#     covariances  complex (freq, subsegment, channel, channel)


@dataclass(frozen=True)
class AttentionLimits:
    """How subsegments are weighted. Tuned on simulated conversations."""

    n_nearest: int = 3  # subsegments, whose mean cosine similarity counts in full
    near: int = 2  # steps; such subsegments share their frames' sound, and are not among those
    least_cosine: float = 0.05  # the lowest cosine similarity that can earn a full weight
    sharpness: int = 4  # the power of a share of that
    any_position: float = 0.005  # the weight of a subsegment that is nothing alike
    overlapped: float = 0.03  # the factor for one in which others speak, whose masks leak


ATTENTION = AttentionLimits()


class Attention:
    """Learns the weights from a few bins, and applies them to any."""

    def __init__(self, spectrum: Tensor, masks: Tensor, subsegments: Subsegments) -> None:
        self._subsegments, self._weights = subsegments, []
        overlaps = subsegments.of_rivals(subsegments.active.amax(-1)[None]).clamp_max(1)
        factors = torch.rsub(overlaps, 1, alpha=1 - ATTENTION.overlapped)
        for speakers, own in subsegments.by_speakers(spectrum, masks.square(), factors):
            heard, shares, trust = map(speakers.padded, own)
            cosines = _cosines(heard, shares * speakers.is_real.unsqueeze(-1), speakers.steps)
            distant = (cosines * (speakers.steps > ATTENTION.near)).clamp_min(0)
            nearest = distant.topk(min(ATTENTION.n_nearest, distant.shape[-1])).values
            full = nearest.sum(-1, keepdim=True) / ATTENTION.n_nearest
            weights = (cosines / full.clamp_min(ATTENTION.least_cosine)).clamp(0, 1)
            weights = weights.masked_fill(speakers.steps == 0, 1) ** ATTENTION.sharpness
            weights = (weights + ATTENTION.any_position) * speakers.is_same
            self._weights.append(weights * trust[0].unsqueeze(-2))

    def covariances(self, spectrum: Tensor, masks: Tensor) -> Tensor:
        """Estimate each subsegment's spatial covariance, at a trace of one."""
        return hermitian.unpack(self.packed_covariances(spectrum, masks), (-2, -1))

    def packed_covariances(self, spectrum: Tensor, masks: Tensor) -> Tensor:
        """Do the same, packed as in `dsp.hermitian`. Sums of these move half the bytes."""
        own = hermitian.packed_covariance(spectrum, masks.unsqueeze(-2))
        pooled = self._subsegments.pooled(self._weights, own.flatten(2))
        traces = pooled[..., :: own.shape[-1] + 1].sum(-1, keepdim=True)
        return (pooled * (traces + LEAST_POWER).reciprocal()).view_as(own)


def _cosines(spectrum: Tensor, masks: Tensor, steps: Tensor) -> Tensor:
    """Compare how subsegments stray from their speaker's mean, whitened by that mean.

    A speaker axis follows the frequency here, and the result is (speaker, subsegment, other).
    """
    power = levels.mean_power_of(spectrum)[..., 0, :] + LEAST_POWER
    sums = beamforming.masked_covariance(spectrum, masks / power)
    means = beamforming.normalised(sums.sum(2, keepdim=True))
    precisions = beamforming.precisions(means, 10 * cacgmm.LOADING)
    forms = beamforming.quadratic_forms(precisions, spectrum)
    sums, counts = beamforming.masked_covariance(spectrum, masks / forms), masks.sum(-1)
    shares = counts / (counts.sum(2, keepdim=True) + 1e-9)
    strays = sums - shares[..., None, None] * sums.sum(2, keepdim=True)
    strays = strays * (counts + 1).rsqrt()[..., None, None]
    plain, whitened = (
        hermitian.pack(matrices).movedim(0, 2).flatten(2)
        for matrices in (strays, precisions @ strays @ precisions)
    )
    neighbours = (steps == 0) + NEIGHBOUR * (steps == 1).to(steps)
    return cosines_of(neighbours @ (plain @ whitened.mT) @ neighbours)
