"""Group the spatial clusters by speaker: by where they are, their voices, and how they take turns.

No feature grows with the length of a meeting, lest the count should.
"""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.diarization import voices
from torchsep.diarization.clusters import Cluster, Clusters
from torchsep.diarization.embeddings import HOP, delay_similarities
from torchsep.diarization.vad import VALUES, Regression
from torchsep.diarization.voices import VARIANCES, Voice, embedded, log_likelihood_ratios
from torchsep.dsp.linalg import cosines_of
from torchsep.dsp.times import Span, united
from torchsep.runtime.limits import MAX_FOUND_SPEAKERS

TOLD_APART = -30.0  # the log odds for two subclusters of one cluster


@dataclass(frozen=True)
class PairLimits:
    """The shapes of the features. `SAME_PERSON` must be fitted again if they change."""

    proven: int = 250  # frames of 32 ms
    near: float = 0.7  # the cosine similarity by band from which two clusters are not apart at all
    like_delays: float = 0.32  # the cosine similarity of delays that parts one speaker from two
    delay_blur: float = 0.04  # the width of the transition around `like_delays`
    sure_overlap: float = 2.3  # the feature "overlap apart" for about a second in each block
    overlapping: float = -6.0  # the highest log odds for two clusters that surely overlap
    strangest: float = 2.0  # a log likelihood ratio; beyond it, a sample is likelier to be of noise
    enough: tuple[int, int] = 60, 25  # frames and pitches, at which a comparison counts by half
    within_count: float = 2.0  # more log odds are needed to merge, once a given count is met
    per_voice_frame: float = 8.0  # a prior counts this many frames at most for each clear one
    common: float = 0.5  # a cluster with speech in less than this share of the blocks is rare
    rarest: float = 0.33  # the least weight of a rare cluster


@dataclass(frozen=True)
class PeopleLimits:
    """Fitted by `python -m benchmarks.fitting.diarization`."""

    same_person: float  # the log odds above which two groups are merged
    slope: float  # lowers `same_person` for each factor of e by which a group says too little
    alone: float  # lowers `same_person` for the last two groups, which may be one who walks
    wide: float  # raises the log odds among distant microphones, where each posture is a cluster
    least_speech: float  # seconds, that a person says in some block


PAIRS = PairLimits()
SAME_PERSON, PEOPLE = Regression(**VALUES["SAME_PERSON"]), PeopleLimits(**VALUES["PEOPLE"])


def same_person_odds(clusters: Clusters) -> Tensor:
    """Judge whether each (cluster, other) is one person."""
    odds = SAME_PERSON.log_odds(features := pair_features(clusters))
    odds += PEOPLE.wide * features["wide array"]
    # Nobody speaks from two positions at once, however alike the voices are.
    is_sure = features["overlap apart"] >= PAIRS.sure_overlap
    return odds.clamp_max(PAIRS.overlapping).where(is_sure, odds)


def told_apart(log_odds: Tensor, counts: list[int]) -> Tensor:
    """Keep apart the subclusters of each cluster, given how many each one has."""
    are_neighbours = torch.block_diag(*(1 - torch.eye(count) for count in counts))
    return log_odds.masked_fill(are_neighbours > 0, TOLD_APART)


def pair_features(clusters: Clusters) -> dict[str, Tensor]:
    """Describe each (cluster, other)."""
    tallies, cosines = clusters.tallies, clusters.cosines()
    n_blocks, n_frames = tallies["blocks"].clamp_min(1), clusters.sizes
    fewer, more = torch.minimum(n_frames[:, None], n_frames), n_frames[:, None].maximum(n_frames)
    together, handovers = tallies["together"] / n_blocks, tallies["handovers"] / n_blocks
    seamless = (tallies["seamless"] / n_blocks + 0.5) / (handovers + 1)
    levels = (tallies["products"].diagonal() / (tallies["together"].diagonal() + 1) + 1e-6).log()
    syllables = cosines_of(tallies["syllables"])
    # Near clusters share a talker's points. Only those that are apart can show two who overlap.
    apart = (1 - cosines.by_band / PAIRS.near).clamp(0, 1)
    delays, width = delay_similarities(
        torch.stack([cluster.sums for cluster in clusters.all]), n_frames
    )
    features = {
        "cosine by bin": cosines.by_bin,
        "cosine by band": cosines.by_band,
        "closeness by band": cosines.by_band.clamp_min(0).square(),
        "apart": apart,
        "wide array": width.expand_as(delays),
        "like delays": width * ((delays - PAIRS.like_delays) / PAIRS.delay_blur).tanh(),
        "frames of the lesser": fewer.log(),
        "frames of the greater": more.log(),
        "unequal activity": (levels[:, None] - levels).abs(),
        "overlap nearby": (1 - apart) * (together / fewer).clamp_max(1).sqrt(),
        "overlap apart": apart * (together / 3).log1p(),
        "any overlap apart": apart * -(-together / 5).expm1(),
        "shared syllables": syllables,
        "rival syllables": (-syllables).clamp_min(0).sqrt(),
        "handovers": handovers.log1p(),
        "seamless handovers": (seamless - 0.5) * handovers.log1p(),
    }
    features |= _compared([cluster.voice for cluster in clusters.all])
    # Without it, two seats in which one person said much would be two people by their size alone.
    return features | {"proven colour": features["colour"] * fewer / (fewer + PAIRS.proven)}


def _compared(samples: list[voices.Voice]) -> dict[str, Tensor]:
    """Weigh each distance between voices by how much the lesser sample holds."""
    distances = torch.zeros(2, len(samples), len(samples))
    for first, second in combinations(range(len(samples)), 2):
        distances[:, first, second] = torch.tensor(samples[first].distances_to(samples[second]))
    timbre, pitch = distances + distances.mT
    counts = torch.tensor([[len(voice.frames), len(voice.voiced)] for voice in samples]).T
    fewer = torch.minimum(counts[:, :, None], counts[:, None])
    by_frames, by_pitches = fewer / (fewer + torch.tensor(PAIRS.enough)[:, None, None])
    return {
        "voice frames": by_frames,
        "timbre": by_frames * timbre,
        "colour": log_likelihood_ratios(samples).clamp_max(PAIRS.strangest),
        "voiced frames": by_pitches,
        "pitch": by_pitches * pitch,
    }


def speaker_priors(clusters: list[Cluster], sample_rate: int) -> Tensor:
    """Weigh each cluster's prior of being a speaker, in frames, once all speech is found.

    A cluster of echoes or of overlap is often heard, but seldom speaks, and seldom alone. Among
    distant microphones any block may add such a cluster, so there a rare one counts for less.
    """
    sizes = torch.tensor([cluster.size for cluster in clusters])
    spoken = torch.tensor([cluster.most_speech for cluster in clusters]) / (2 * HOP * sample_rate)
    vouched = PAIRS.per_voice_frame * torch.tensor(
        [len(cluster.voice.frames) for cluster in clusters]
    )
    n_blocks = torch.tensor([len(cluster.speech) for cluster in clusters])
    presence = (n_blocks / (PAIRS.common * n_blocks.max())).clamp(PAIRS.rarest, 1)
    _, width = delay_similarities(torch.stack([cluster.sums for cluster in clusters]), sizes)
    return sizes.minimum(spoken).minimum(vouched) * presence**width


def grouped(log_odds: Tensor, sizes: Tensor, count: int | None = None) -> list[list[int]]:
    """Merge clusters by average linkage, given the log odds that two are one speaker.

    The prior favours few speakers. So a group that says little joins the likeliest other, unless
    it is clearly someone else. `sizes` are in frames.
    """
    members = torch.eye(len(sizes))  # (group, cluster)
    while (n_groups := len(members)) > 1:
        weights = members * sizes / (members @ sizes)[:, None]
        between = (weights @ log_odds @ weights.T).fill_diagonal_(-torch.inf)
        unproven = (PAIRS.proven / (members @ sizes)).log().clamp_min(0)
        least = PEOPLE.same_person - PEOPLE.slope * unproven - PEOPLE.alone * (n_groups == 2)
        least += PAIRS.within_count * (n_groups <= (count or 0))
        if not (is_known := between.amax(1) > least).any():
            if n_groups <= (count or MAX_FOUND_SPEAKERS):
                break
            is_known[(between.amax(1) - least).argmax()] = True
        best = between.where(is_known[:, None], -torch.inf).argmax()
        first, second = divmod(int(best), n_groups)
        members[second] += members[first]
        members = members[torch.arange(n_groups) != first]
    return [row.nonzero()[:, 0].tolist() for row in members]


# Tell apart, by the voice of each segment, people who share a cluster.
#
# They sit close together, or one takes the other's seat. All tensors are on the CPU.


N_ITERATIONS = 8


@dataclass(frozen=True)
class SegmentLimits:
    """How a cluster's speech is cut and chained. Set by reasoning, and not searched."""

    longest_pause: float = 0.7  # seconds, within a segment
    longest: int = 80  # frames in a segment
    staying: float = 1.0  # the log odds that the next segment is the same speaker's
    staying_on: float = 2.0  # is added to `staying` if the next segment follows at once
    fading: float = 2.0  # seconds of pause in which `staying_on` falls by a factor of e


@dataclass(frozen=True)
class SplittingLimits:
    """Fitted by `python -m benchmarks.fitting.diarization`."""

    least_contrast: float  # the squared distance of two voices, over what chance explains
    least_frames: float  # of each, in some block


SEGMENTS, SPLITTING = SegmentLimits(), SplittingLimits(**VALUES["SPLITTING"])


class _Segments(NamedTuple):
    """Some of a cluster's, in order."""

    embeddings: Tensor  # (segment, dimension)
    counts: Tensor  # of frames
    starts: Tensor  # in seconds
    ends: Tensor
    blocks: Tensor  # the number of each one's sample, among the cluster's
    numbers: Tensor  # among all of the cluster's segments

    def where(self, is_kept: Tensor) -> "_Segments":
        return _Segments(*(values[is_kept] for values in self))

    @property
    def precisions(self) -> Tensor:
        return 1 / (VARIANCES.of_frames / self.counts + VARIANCES.of_segments)

    def most_in_a_block(self, values: Tensor) -> float:
        """Sum over the best block alone, so that no evidence grows with a meeting's length."""
        return float(torch.bincount(self.blocks, values, 1).max())


def split_by_voice(clusters: list[Cluster], sample_rate: int) -> list[list[Cluster]]:
    """Give each cluster as it is, or else a copy of it for each voice that was heard there."""
    pieces = [[_cut(sample) for sample in cluster.samples] for cluster in clusters]
    every = [piece for cluster in pieces for block in cluster for piece in block]
    if sum(len(piece.frames) for piece in every) < 2 * SPLITTING.least_frames:
        return [[cluster] for cluster in clusters]
    sizes, subclusters = [sum(map(len, blocks)) for blocks in pieces], []
    embeddings, counts = (values.split(sizes) for values in embedded(every))
    for cluster, blocks, *measures in zip(clusters, pieces, embeddings, counts, strict=True):
        groups = _by_voice(_segments_of(blocks, *measures)) if blocks else []
        own = [piece for block in blocks for piece in block]
        subclusters.append(
            _shared_out(cluster, own, groups, sample_rate) if groups[1:] else [cluster]
        )
    return subclusters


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
        proposals = [
            (segments.where(is_second), segments.where(~is_second))
            for is_second in _halves(segments)
        ]
        halves = max(proposals, key=lambda pair: _contrast(*pair))
        if _contrast(*halves) > SPLITTING.least_contrast:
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
    if min(half.most_in_a_block(half.counts) for half in halves) < SPLITTING.least_frames:
        return 0.0
    first, second = (half.precisions @ half.embeddings / half.precisions.sum() for half in halves)
    chance = sum(1 / half.most_in_a_block(half.precisions) for half in halves)
    # A mood or a posture lasts for many segments, and so does not average out.
    return (float((first - second).square().mean()) - chance) / (chance + VARIANCES.of_segments)


def _shared_out(
    cluster: Cluster, pieces: list[Voice], groups: list[_Segments], sample_rate: int
) -> list[Cluster]:
    """Give each moment of a cluster's speech to the group that has the nearest segment."""
    middles = (float(earlier.times[-1] + other.times[0]) / 2 for earlier, other in pairwise(pieces))
    edges = [-sample_rate, *(round(middle * sample_rate) for middle in middles), 2**62]
    subclusters = []
    for group in groups:
        spells = united(Span(edges[n], edges[n + 1]) for n in group.numbers.tolist())
        parts = (
            [part for burst in bursts for spell in spells if (part := burst.within(spell)).length]
            for bursts in cluster.speech
        )
        best = group.blocks == torch.bincount(group.blocks, group.counts).argmax()
        voice = Voice.joined([pieces[n] for n in group.numbers[best].tolist()])
        share = len(voice.times) / max(len(sample.times) for sample in cluster.samples)
        speech = [bursts for bursts in parts if bursts]
        subclusters.append(
            replace(cluster, voice=voice.thinned(), size=share * cluster.size, speech=speech)
        )
    return subclusters
