"""Spatial covariances that follow a speaker who moves.

Each speaker's speech is cut into subsegments of under a second, in which they count as still. All
lie along one axis, by speaker and then by time, so that one batch holds all the turns of a block.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import beamforming, cacgmm, hermitian, levels
from torchsep.dsp.linalg import cosines_of
from torchsep.dsp.times import Span
from torchsep.meeting.settings import MeetingSettings
from torchsep.meeting.spectrum import Analysis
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
    """Some bins, cut into subsegments."""

    spectrum: Tensor  # complex (freq, subsegment, channel, frame)
    power: Tensor  # (freq, subsegment, frame), above zero
    masks: Tensor  # (freq, subsegment, frame), of each subsegment's speaker
    noise: Tensor  # complex (freq, 1, channel, channel): its covariance


class Subsegments:
    """The subsegments that some turns touch. Its tensors lie on the spectrum's device.

    Attributes:
        speakers: their names, sorted.
        size: the frames in each.
        counts: how many subsegments each has.
        owners: (subsegment,), the place of each one's speaker in `speakers`.
        slots: each one's place in time, in subsegments from the block's start, for the host.
        active: (subsegment, frame), one where its speaker speaks.
        is_alone: (subsegment,), whether nobody else speaks in it.
        overlapped: the places of the others, for the host.
        steps: (subsegment, other), how many subsegments lie between two; infinite for two speakers.
        neighbours: (subsegment, other), the weights of `smoothed`, before they sum to one.
        runs: (subsegment,), a number that those share which follow each other without a gap.
    """

    def __init__(self, turns: Sequence[Span], analysis: Analysis, size: int = N_FRAMES) -> None:
        self.size = size
        self._analysis, self.speakers = analysis, sorted({turn.speaker for turn in turns})
        active = self._by_slot(analysis.activity_of(turns, self.speakers))
        touched = np.argwhere(active.any(-1).numpy())
        self._rows = {(owner, slot): row for row, (owner, slot) in enumerate(touched.tolist())}
        self.counts = np.bincount(touched[:, 0], minlength=len(self.speakers)).tolist()
        owners, slots = torch.from_numpy(touched).T
        self.slots: list[int] = slots.tolist()
        rivals = _rivals_of(self.slots)
        steps = (slots[:, None] - slots).abs().where(owners[:, None] == owners, torch.inf)
        runs = pad(steps.diagonal(1) > 1, (1, 0)).cumsum(0)

        dtype, device = analysis.spectrum.real.dtype, analysis.spectrum.device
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
        """Cut (freq, row, frame) into (freq, subsegment, row, frame)."""
        by_slot = self._by_slot(rows)
        n_bins, n_rows, n_slots, size = by_slot.shape
        # Picking whole rows of a matrix is several times as quick as picking along an inner axis.
        firsts = torch.arange(0, n_bins * n_rows * n_slots, n_slots, device=rows.device)
        places = firsts.view(n_bins, 1, n_rows) + self._slots[:, None]
        return by_slot.reshape(-1, size).index_select(0, places.flatten()).view(*places.shape, size)

    def own(self, masks: Tensor) -> Tensor:
        """Cut each one's own of (freq, speaker, frame) into (freq, subsegment, frame)."""
        return self._by_slot(masks)[:, self.owners, self._slots]

    def of_rivals(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """Sum (freq, subsegment, ...) over the others at the same time, for all or some `rows`."""
        padded = torch.cat([values, torch.zeros_like(values[:, :1])], 1)
        chosen = self._rivals if rows is None else self._rivals[:, rows]
        first, *others = (padded.index_select(1, rivals) for rivals in chosen)
        return sum(others, first)

    def smoothed(self, values: Tensor) -> Tensor:
        """Average (freq, subsegment) with the speaker's subsegments just before and after."""
        return values @ self._smoothing

    def of_turn(self, turn: Span) -> range:
        """Find the subsegments that hold a turn's frames."""
        slots = self.slots_of(turn)
        first = self._rows[self.speakers.index(turn.speaker), slots.start]
        return range(first, first + len(slots))

    def slots_of(self, turn: Span) -> range:
        """Find the stretches of a subsegment's size that a turn touches, from the block's start."""
        frames = self._analysis.frames_of(turn)
        return range(frames.start // self.size, -(-frames.stop // self.size))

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
        self._counts = subsegments.counts
        cosines = _cosines(spectrum, masks.square(), subsegments)
        distant = cosines * (subsegments.steps > ATTENTION.near)
        nearest = distant.topk(min(ATTENTION.n_nearest, len(subsegments))).values
        full = nearest.mean(-1, keepdim=True).clamp_min(ATTENTION.least_cosine)
        weights = (cosines / full).clamp(0, 1).masked_fill(subsegments.steps == 0, 1)
        weights = weights**ATTENTION.sharpness + ATTENTION.any_position
        weights = weights.where(subsegments.is_alone, ATTENTION.overlapped * weights)
        rows = weights.split(self._counts)
        self._weights = [own.split(self._counts, 1)[n] for n, own in enumerate(rows)]

    def covariances(self, spectrum: Tensor, masks: Tensor) -> Tensor:
        """Estimate each subsegment's spatial covariance, at a trace of one."""
        return hermitian.unpack(self.packed_covariances(spectrum, masks), (-2, -1))

    def packed_covariances(self, spectrum: Tensor, masks: Tensor) -> Tensor:
        """Do the same, packed as in `dsp.hermitian`. Sums of these move half the bytes."""
        own = hermitian.packed_covariance(spectrum, masks.unsqueeze(-2))
        parts = zip(self._weights, own.flatten(2).split(self._counts, 1), strict=True)
        pooled = torch.cat([weights.expand(len(own), -1, -1) @ sums for weights, sums in parts], 1)
        traces = pooled[..., :: own.shape[-1] + 1].sum(-1, keepdim=True)
        return (pooled * (traces + 1e-30).reciprocal()).view_as(own)


def _cosines(spectrum: Tensor, masks: Tensor, subsegments: Subsegments) -> Tensor:
    """Compare how (subsegment, other) stray from their speaker's mean, whitened by that mean."""
    is_same = subsegments.steps.isfinite().to(masks)
    power = levels.mean_power_of(spectrum)[:, :, 0] + 1e-20
    speakers = torch.eye(len(subsegments.speakers), dtype=spectrum.dtype, device=spectrum.device)
    speakers = speakers[:, subsegments.owners]

    def by_speaker(sums: Tensor) -> Tensor:
        return (speakers @ sums.flatten(2)).unflatten(2, sums.shape[2:])

    sums = beamforming.masked_covariance(spectrum, masks / power)
    means = beamforming.normalised(by_speaker(sums))
    precisions = beamforming.precisions(means, 10 * cacgmm.LOADING)[:, subsegments.owners]
    forms = beamforming.quadratic_forms(precisions, spectrum)
    sums, counts = beamforming.masked_covariance(spectrum, masks / forms), masks.sum(-1)
    totals = by_speaker(sums)[:, subsegments.owners]
    shares = counts / (counts @ is_same + 1e-9)
    strays = (sums - shares[..., None, None] * totals) * (counts + 1).rsqrt()[..., None, None]
    plain, whitened = (
        hermitian.pack(matrices).transpose(0, 1).flatten(1)
        for matrices in (strays, precisions @ strays @ precisions)
    )
    products = subsegments.neighbours @ (plain @ whitened.T * is_same) @ subsegments.neighbours
    return cosines_of(products)
