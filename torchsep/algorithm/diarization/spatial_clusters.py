"""Find the places that speech comes from in one block, and when each is heard.

Stretches with similar embeddings seed the classes of a cACGMM. Its mixture weights then say who
speaks when, overlaps included. Tensors are laid out as in `ops.cacgmm` and `embeddings`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.algorithm.diarization import embeddings
from torchsep.algorithm.meeting.estimate import LARGEST_EXPONENT, directions_of
from torchsep.ops import cacgmm, wpe

N_ITERATIONS = (3, 2)  # before each round of merging and pruning


@dataclass(frozen=True)
class ClusterLimits:
    """How clusters are seeded and merged. Tuned on the simulated meetings of docs/meetings.md."""

    stretch: int = 24  # frames of 16 ms in an embedding
    most_seeds: int = 16
    least_loudness: float = 0.25  # of a stretch, as a share of the loud ones'
    least_core: float = 0.1  # the mean cosine similarity within a seed's core
    member: float = 0.55  # of that: a stretch more similar to the core joins the seed
    stranger: float = 0.45  # of that: a stretch less similar stays free for other seeds
    same_cluster: float = 0.7  # the cosine similarity above which two clusters are merged
    least_clear: float = 5  # activity, summed over the frames in which a cluster dominates


@dataclass(frozen=True)
class TalkerLimits:
    """What tells a talker from an echo or babble, by activity. Tuned on the same meetings."""

    least_peak: float = 0.095
    least_leading: float = 0.28  # the share of its activity during which it is the most active
    steady: float = 0.05  # babble's lowest quartile is above this share of its peak,
    faint: float = 0.45  # and its peak is below this share of the highest cluster's,
    always_faint: float = 0.135  # or below this


CLUSTERS, TALKERS = ClusterLimits(), TalkerLimits()


@dataclass(frozen=True)
class SpatialClusters:
    activity: Tensor  # (cluster, frame): each one's share of the bins that stand above the noise
    sums: Tensor
    noise: Tensor


def find_clusters(spectrum: Tensor) -> SpatialClusters | None:
    """Cluster dereverberated, complex (freq, channel, frame). Return None if nobody speaks."""
    directions, presence = directions_of(spectrum), _speech_presence(spectrum)
    noise, n_frames = (directions @ (1.05 - presence).mT)[0, ..., 0], spectrum.shape[-1]
    if n_frames < 3 * (size := CLUSTERS.stretch):
        return None
    whitened = directions_of(embeddings.whitening(noise).to(spectrum) @ spectrum)
    loudness = presence.mean(1)[0]
    seeds = _seeds(embeddings.of_stretches(whitened, presence, size), avg_pool1d(loudness, size)[0])
    del whitened
    if not seeds:
        return None

    def sums_in(frames: Tensor) -> Tensor:
        return ((frames * presence) @ directions.mT)[0].transpose(0, 1)

    weights = pad(torch.stack(seeds).to(noise).repeat_interleave(size, 1), (0, n_frames % size))
    weights = _merged(sums_in(weights), noise).to(weights) @ weights
    for count in N_ITERATIONS:
        activity = (_fit(directions, weights, presence, count)[:, :, :-1] * presence)[0].mean(0)
        dominates = avg_pool1d(activity, 9, 1, 4) > 0.5 * avg_pool1d(loudness, 9, 1, 4)
        groups = _merged(sums := sums_in(dominates), noise).to(activity)
        groups = groups[groups @ (dominates * activity).sum(-1) > CLUSTERS.least_clear]
        if not len(groups) or not len(groups := groups[_are_talkers(groups @ activity)]):
            return None
        activity, sums = groups @ activity, torch.tensordot(groups, sums, 1)
        weights = activity * (groups @ dominates.to(activity) + 0.1)
    return SpatialClusters(activity.cpu(), sums.cpu(), noise.cpu())


def _speech_presence(spectrum: Tensor) -> Tensor:
    """Estimate the speech presence probability (1, freq, 1, frame), from each bin's noise floor."""
    power = wpe.power_of(spectrum)
    means = avg_pool1d(power[:, 0], 8, ceil_mode=True)
    noise = torch.where(means > 0, means, torch.nan).nanquantile(0.1, -1).nan_to_num()
    noise = torch.maximum(noise, 1e-3 * means.mean(-1))[:, None, None]
    return (power / (power + 4 * noise + 1e-20)).square()[None]


def _seeds(embedded: Tensor, loudness: Tensor) -> list[Tensor]:
    """Mark groups of similar stretches, the densest first, until what is left is sparse."""
    cosines = (embedded @ embedded.T).cpu().float().fill_diagonal_(0)
    index = torch.arange(len(cosines))
    weights = (loudness.cpu().float() / loudness.quantile(0.9).cpu().clamp_min(1e-9)).clamp_max(1)
    seeds: list[Tensor] = []
    free = weights > CLUSTERS.least_loudness
    while len(seeds) < CLUSTERS.most_seeds and free.sum() >= 3:
        nearest = (cosines * free).topk(min(4, int(free.sum()) - 1), -1)
        densest = int((nearest.values.mean(-1) * free * weights.sqrt()).argmax())
        core = torch.cat([nearest.indices[densest], index[densest, None]])
        similarity = cosines[:, core].sum(-1) / (len(core) - torch.isin(index, core).float())
        if (within := float(similarity[core].mean())) < CLUSTERS.least_core:
            break
        members = free & (similarity > CLUSTERS.member * within)
        members[densest] = True
        seeds.append(members.float())
        free &= ~members & (similarity < CLUSTERS.stranger * within)
    return seeds


def _merged(sums: Tensor, noise: Tensor) -> Tensor:
    """Merge the most similar clusters, pair by pair, and return memberships (group, cluster)."""
    groups = torch.eye(len(sums))
    while len(groups) > 1:
        joined = torch.tensordot(groups, sums.cpu().float(), 1)
        cosines = embeddings.cosine_similarities(joined, noise).triu(1)
        if cosines.max() < CLUSTERS.same_cluster:
            break
        first, second = divmod(int(cosines.argmax()), len(groups))
        groups[first] += groups[second]
        groups = groups[torch.arange(len(groups)) != second]
    return groups


def _fit(directions: Tensor, weights: Tensor, presence: Tensor, count: int) -> Tensor:
    """Fit the cACGMM from mixture weights (cluster, frame). The noise is one more class, last."""
    first = pad(weights, (0, 0, 0, 1), value=1.0)

    def rule(iteration: int, posteriors: Tensor, _: Tensor) -> Tensor:
        if iteration == 0:
            return first + 0.01
        return avg_pool1d(posteriors[0].mean(0), 5, 1, 2, count_include_pad=False) + 0.01

    saliency = torch.cat([presence.expand(-1, -1, len(weights), -1), 1.05 - presence], 2)
    points = cacgmm.Points.of(directions, LARGEST_EXPONENT)
    return cacgmm.fit(points, first, rule, count, saliency).posteriors


def _are_talkers(activity: Tensor) -> Tensor:
    """Rule out echoes, which never lead their talker, and babble, which is faint and steady."""
    level = avg_pool1d(activity, 61, 1, 30)  # over a second
    peaks = level.topk(min(100, level.shape[-1])).values.mean(-1)
    leading = ((level >= level.amax(0)) * activity).sum(-1) / activity.sum(-1)
    is_faint = peaks < (TALKERS.faint * peaks.max()).clamp_min(TALKERS.always_faint)
    is_babble = is_faint & (level.quantile(0.25, -1) > TALKERS.steady * peaks)
    return (leading > TALKERS.least_leading) & ~is_babble & (peaks > TALKERS.least_peak)
