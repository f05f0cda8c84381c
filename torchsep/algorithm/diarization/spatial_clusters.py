"""Find the places that speech comes from in one block, and roughly when each is heard.

Stretches with similar embeddings seed the classes of a cACGMM. A talker who leans or walks may
get several clusters, which `people` joins. Tensors are laid out as in `points` and `embeddings`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.algorithm.diarization import embeddings
from torchsep.algorithm.diarization.points import Points, smoothed
from torchsep.algorithm.diarization.talkers import are_talkers
from torchsep.dsp import cacgmm
from torchsep.dsp.cacgmm import directions_of

N_ITERATIONS = (3, 2)  # before each round of merging and pruning
LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class ClusterLimits:
    """How clusters are seeded and merged. Tuned on the tuning seeds of docs/diarization.md."""

    stretch: int = 12  # frames of 32 ms in an embedding
    most_seeds: int = 16
    least_loudness: float = 0.2  # of a stretch, as a share of the loud ones'
    least_core: float = 0.12  # the mean cosine similarity within a seed's core
    member: float = 0.55  # of that: a stretch more similar to the core joins the seed
    stranger: float = 0.45  # of that: a stretch less similar stays free for other seeds
    same_cluster: float = 0.7  # the cosine similarity above which two clusters are merged
    noise_as_rival: float = 0.25  # of its activity, which is large where channels are few
    least_clear: float = 2.0  # activity, summed over the frames in which a cluster dominates


CLUSTERS = ClusterLimits()


@dataclass(frozen=True)
class SpatialClusters:
    """All on the CPU."""

    activity: Tensor  # (cluster, frame): each one's share of the bins that stand above the noise
    sums: Tensor  # of the frames that each dominates
    noise: Tensor
    scatter: Tensor  # the sums of the cACGMM's M step, with the noise's last


def find_clusters(spectrum: Tensor) -> SpatialClusters | None:
    """Cluster dereverberated, complex (freq, channel, frame). Return None if nobody speaks."""
    if (n_frames := spectrum.shape[-1]) < 3 * (size := CLUSTERS.stretch):
        return None
    points = Points.of(spectrum)
    noise, loudness = points.sums(1.05 - points.presence)[0], points.presence.mean(0)
    whitened = directions_of(embeddings.whitening(noise).to(spectrum) @ spectrum)
    cosines = embeddings.between_stretches(whitened[0], points.presence, size).mean
    del whitened
    if not (seeds := _seeds(cosines, avg_pool1d(loudness, size)[0].cpu().float())):
        return None
    weights = pad(torch.stack(seeds).to(noise).repeat_interleave(size, 1), (0, n_frames % size))
    weights = _merged(points.sums(weights * points.presence), noise).to(weights) @ weights
    for count in N_ITERATIONS:
        fitted = _fit(points, weights, count)
        activity = (fitted.posteriors[0, :, :-1] * points.presence).mean(0)
        rivals = torch.lerp(activity.sum(0), loudness, CLUSTERS.noise_as_rival) - activity
        dominates = smoothed(activity - rivals, 5) > 0
        sums = points.sums(dominates * points.presence)
        groups = _merged(sums, noise).to(activity)
        groups = groups[groups @ (dominates * activity).sum(-1) > CLUSTERS.least_clear]
        if len(groups):
            cosines = embeddings.cosine_similarities(torch.tensordot(groups, sums, 1), noise).by_bin
            is_talker = are_talkers((groups @ activity).cpu().float(), cosines)
            groups = groups[is_talker.to(groups.device)]
        if not len(groups):
            return None
        activity, sums = groups @ activity, torch.tensordot(groups, sums, 1)
        weights = activity * (groups @ dominates.to(activity) + 0.1)
    scatter = scatter_of(points, fitted)
    scatter = torch.cat([torch.tensordot(groups, scatter[:-1], 1), scatter[-1:]])
    return SpatialClusters(activity.cpu(), sums.cpu(), noise.cpu(), scatter.cpu())


def scatter_of(points: Points, fitted: cacgmm.Expectation) -> Tensor:
    posteriors, inverse_forms = fitted
    return points.sums(posteriors[0] * inverse_forms[0] * points.saliency(posteriors.shape[2] - 1))


def weights_of(posteriors: Tensor) -> Tensor:
    """Learn the mixture weights (class, frame), which all bins share."""
    return smoothed(posteriors[0].mean(0), 3) + LEAST_WEIGHT


def _seeds(cosines: Tensor, loudness: Tensor) -> list[Tensor]:
    """Mark groups of similar stretches, the densest first, until what is left is sparse."""
    cosines = cosines.fill_diagonal_(0)
    index = torch.arange(len(cosines))
    weights = (loudness / loudness.quantile(0.9).clamp_min(1e-9)).clamp_max(1)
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
        cosines = embeddings.cosine_similarities(joined, noise).mean.triu(1)
        if cosines.max() < CLUSTERS.same_cluster:
            break
        first, second = divmod(int(cosines.argmax()), len(groups))
        groups[first] += groups[second]
        groups = groups[torch.arange(len(groups)) != second]
    return groups


def _fit(points: Points, weights: Tensor, count: int) -> cacgmm.Expectation:
    """Fit the cACGMM from mixture weights (cluster, frame). The noise is one more class, last."""
    first = pad(weights, (0, 0, 0, 1), value=1.0)

    def rule(iteration: int, posteriors: Tensor, _: Tensor) -> Tensor:
        return weights_of(posteriors) if iteration else first + LEAST_WEIGHT

    return cacgmm.fit(points.spatial, first, rule, count, points.saliency(len(weights))[None])
