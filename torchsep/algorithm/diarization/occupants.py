"""Tell apart, by the voice of each segment, people who share a place.

They sit close together, or one takes the other's seat. All tensors are on the CPU.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.diarization.cepstral_means import VARIANCES, embedded
from torchsep.algorithm.diarization.places import Place
from torchsep.algorithm.diarization.tuned import VALUES
from torchsep.algorithm.diarization.voices import Voice
from torchsep.dsp.times import Span, united

N_ITERATIONS = 8


@dataclass(frozen=True)
class SegmentLimits:
    """How a place's speech is cut and chained. Set by reasoning, and not searched."""

    longest_pause: float = 0.7  # seconds, within a segment
    longest: int = 80  # frames in a segment
    staying: float = 1.0  # the log odds that the next segment is the same speaker's,
    staying_on: float = 2.0  # and more if it follows at once,
    fading: float = 2.0  # which falls by a factor of e in so many seconds


@dataclass(frozen=True)
class OccupantLimits:
    """See `tuned`."""

    least_contrast: float  # the squared distance of two voices, over what chance explains
    least_frames: float  # of each, in some block


SEGMENTS, OCCUPANTS = SegmentLimits(), OccupantLimits(**VALUES["OCCUPANTS"])


class _Segments(NamedTuple):
    """Some of a place's, in order."""

    embeddings: Tensor  # (segment, dimension)
    counts: Tensor  # of frames
    starts: Tensor  # in seconds
    ends: Tensor
    blocks: Tensor  # the number of each one's sample, among the place's
    numbers: Tensor  # among all of the place's segments

    def where(self, is_kept: Tensor) -> "_Segments":
        return _Segments(*(values[is_kept] for values in self))

    @property
    def precisions(self) -> Tensor:
        return 1 / (VARIANCES.of_frames / self.counts + VARIANCES.of_segments)

    def most_in_a_block(self, values: Tensor) -> float:
        """Sum over the best block alone, so that no evidence grows with a meeting's length."""
        return float(torch.bincount(self.blocks, values, 1).max())


def occupants_of(places: list[Place], sample_rate: int) -> list[list[Place]]:
    """Give each place as it is, or else a copy of it for each voice that was heard there."""
    pieces = [[_cut(sample) for sample in place.samples] for place in places]
    every = [piece for place in pieces for block in place for piece in block]
    if sum(len(piece.frames) for piece in every) < 2 * OCCUPANTS.least_frames:
        return [[place] for place in places]
    sizes, occupants = [sum(map(len, blocks)) for blocks in pieces], []
    embeddings, counts = (each.split(sizes) for each in embedded(every))
    for place, blocks, *measures in zip(places, pieces, embeddings, counts, strict=True):
        groups = _by_voice(_segments_of(blocks, *measures)) if blocks else []
        own = [piece for block in blocks for piece in block]
        occupants.append(_shared_out(place, own, groups, sample_rate) if groups[1:] else [place])
    return occupants


def _cut(sample: Voice) -> list[Voice]:
    """Cut a sample into segments, at its pauses and where it runs long."""
    pauses = (sample.times.diff() > SEGMENTS.longest_pause).nonzero()[:, 0] + 1
    runs = pairwise([0, *pauses.tolist(), len(sample.times)])
    rows = (torch.arange(a, b).tensor_split((b - a) // SEGMENTS.longest + 1) for a, b in runs)
    return [sample.only(some) for run in rows for some in run]


def _segments_of(blocks: list[list[Voice]], embeddings: Tensor, counts: Tensor) -> _Segments:
    starts, ends = torch.stack([piece.times[[0, -1]] for some in blocks for piece in some]).T
    numbers = torch.tensor([number for number, some in enumerate(blocks) for _ in some])
    return _Segments(embeddings, counts, starts, ends, numbers, torch.arange(len(counts)))


def _by_voice(segments: _Segments) -> list[_Segments]:
    """Halve the segments for as long as the halves are clearly two voices."""
    if len(segments.counts) > 1:
        proposals = [(segments.where(each), segments.where(~each)) for each in _halves(segments)]
        halves = max(proposals, key=lambda pair: _contrast(*pair))
        if _contrast(*halves) > OCCUPANTS.least_contrast:
            return [group for half in halves for group in _by_voice(half)]
    return [segments]


def _halves(segments: _Segments) -> Tensor:
    """Propose (way, segment) which are a second voice's, by a Markov chain of two Gaussians.

    Its variational EM starts from the best change in time, and from the widest direction.
    """
    weights = segments.precisions
    centred = segments.embeddings - weights @ segments.embeddings / weights.sum()
    sums, before = (weights[:, None] * centred).cumsum(0)[:-1], weights.cumsum(0)[:-1]
    change = (sums.square().sum(1) / (before * (weights.sum() - before))).argmax()
    widest = torch.linalg.eigh(centred.T * weights @ centred).eigenvectors[:, -1]
    second = torch.stack([torch.arange(len(weights)) > change, centred @ widest > 0]).float()
    pauses = (segments.starts[1:] - segments.ends[:-1]).clamp_min(0)
    staying = SEGMENTS.staying + SEGMENTS.staying_on * (-pauses / SEGMENTS.fading).exp()
    for _ in range(N_ITERATIONS):
        shares = torch.stack([1 - second, second], 1) * weights
        variances = 1 / (shares.sum(-1, keepdim=True) + 1 / VARIANCES.of_neighbours)
        means = shares @ centred * variances
        misfits = ((centred - means[:, :, None]).square() + variances[..., None]).sum(-1)
        sides = 2 * second - 1
        neighbours = pad(sides[:, 1:] * staying, (0, 1)) + pad(sides[:, :-1] * staying, (1, 0))
        # The likelihood counts by half, since a segment may hold some of either voice.
        second = (weights * (misfits[:, 0] - misfits[:, 1]) / 4 + neighbours).sigmoid()
    return second > 0.5


def _contrast(*halves: _Segments) -> float:
    if min(half.most_in_a_block(half.counts) for half in halves) < OCCUPANTS.least_frames:
        return 0.0
    first, second = (half.precisions @ half.embeddings / half.precisions.sum() for half in halves)
    chance = sum(1 / half.most_in_a_block(half.precisions) for half in halves)
    # A mood or a posture lasts for many segments, and so does not average out.
    return (float((first - second).square().mean()) - chance) / (chance + VARIANCES.of_segments)


def _shared_out(
    place: Place, pieces: list[Voice], groups: list[_Segments], sample_rate: int
) -> list[Place]:
    """Give each moment of a place's speech to the group that has the nearest segment."""
    middles = (float(one.times[-1] + other.times[0]) / 2 for one, other in pairwise(pieces))
    edges = [-sample_rate, *(round(middle * sample_rate) for middle in middles), 2**62]
    occupants = []
    for group in groups:
        spells = united(Span(edges[n], edges[n + 1]) for n in group.numbers.tolist())
        parts = (
            [part for burst in bursts for spell in spells if (part := burst.within(spell)).length]
            for bursts in place.speech
        )
        best = group.blocks == torch.bincount(group.blocks, group.counts).argmax()
        voice = Voice.joined([pieces[n] for n in group.numbers[best].tolist()])
        share = len(voice.times) / max(len(sample.times) for sample in place.samples)
        speech = [bursts for bursts in parts if bursts]
        occupants.append(
            replace(place, voice=voice.thinned(), size=share * place.size, speech=speech)
        )
    return occupants
