"""Find the spatial clusters of each block, and link them from block to block."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot, pad

from torchsep.diarization import embeddings
from torchsep.diarization.embeddings import (
    Cosines,
    Points,
    among,
    cosine_similarities,
    peaks_of,
    smoothed,
)
from torchsep.diarization.voices import Beams, Voice
from torchsep.dsp import cacgmm
from torchsep.dsp.cacgmm import SharedWeights, directions_of
from torchsep.dsp.stft import Grid
from torchsep.dsp.times import Span
from torchsep.dsp.voice import voicing_of


@dataclass(frozen=True)
class TalkerLimits:
    """Tuned on simulated conversations."""

    least_swing: float = 2.5  # a talker's syllables over their lowest quartile; a fan has 1.3
    faint: float = 0.33  # babble and echo peak below this share of the highest cluster
    ever_present: float = 0.02  # babble and echo stay above this share of their own peak
    seldom_leading: float = 0.28  # babble and echo lead during less than this of their activity
    most_explained: float = 0.45  # of an embedding's variance, by two other clusters'


TALKERS = TalkerLimits()


def are_talkers(activity: Tensor, cosines: Tensor) -> Tensor:
    """Judge each of (cluster, frame), given their cosine similarities by bin. All on the CPU."""
    syllables, level = smoothed(activity, 5), smoothed(activity, 31)
    is_steady = peaks_of(syllables, 15) < TALKERS.least_swing * syllables.quantile(0.25, -1, True)
    peaks = peaks_of(level, 50)
    leading = ((level >= level.amax(0)) * activity).sum(-1, True) / activity.sum(-1, True)
    is_babble = (peaks < TALKERS.faint * peaks.max()) & (leading < TALKERS.seldom_leading)
    is_babble &= level.quantile(0.25, -1, True) > TALKERS.ever_present * peaks
    is_talker = ~(is_steady | is_babble)[:, 0]
    while is_talker.sum() > 2:
        rows = is_talker.nonzero()[:, 0]
        share, worst = _explained(cosines[rows][:, rows]).max(0)
        if share < TALKERS.most_explained:
            break
        is_talker[rows[worst]] = False
    return is_talker


def _explained(cosines: Tensor) -> Tensor:
    """Find the most of each embedding that a positive mix of two others explains.

    Two who often talk at once seed such a cluster, which would take their overlap from both.
    """
    first, second = cosines[:, :, None], cosines[:, None]  # (cluster, first, second)
    weights = first - cosines * second, second - cosines * first
    shares = (weights[0] * first + weights[1] * second) / (1 - cosines.square()).clamp_min(1e-6)
    is_other = ~torch.eye(len(cosines), dtype=torch.bool)
    are_distinct = is_other & is_other[:, None] & is_other[..., None]
    is_mix = are_distinct & (weights[0] > 0) & (weights[1] > 0)
    return (shares * is_mix).amax((1, 2))


# Find the clusters that speech comes from in one block, and roughly when each is heard.
#
# Stretches with similar embeddings seed the classes of a cACGMM. A talker who leans or walks may
# get several clusters, which `speakers` groups. Tensors are laid out as in `embeddings`.


N_ITERATIONS = (3, 2)  # before each round of merging and pruning
LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class ClusterLimits:
    """How clusters are seeded and merged. Tuned on simulated conversations."""

    stretch: int = 12  # frames of 32 ms in an embedding
    most_seeds: int = 16
    least_loudness: float = 0.2  # of a stretch, as a share of the loud ones'
    least_core: float = 0.12  # the mean cosine similarity within a seed's core
    member: float = 0.55  # a stretch with this share of the core's similarity joins the seed
    stranger: float = 0.45  # a stretch with less than this share of it stays free for other seeds
    same_cluster: float = 0.7  # the cosine similarity above which two clusters are merged
    noise_as_rival: float = 0.25  # of its activity, which is large where channels are few
    least_clear: float = 2.0  # activity, summed over the frames in which a cluster dominates


CLUSTERS = ClusterLimits()


@dataclass(frozen=True)
class BlockClusters:
    """All on the CPU."""

    activity: Tensor  # (cluster, frame): each one's share of the bins that stand above the noise
    sums: Tensor  # of the frames that each dominates
    noise: Tensor
    scatter: Tensor  # the sums of the cACGMM's M step, with the noise's last


def find_clusters(spectrum: Tensor) -> BlockClusters | None:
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
    scatter = _scatter_of(points, fitted)
    scatter = torch.cat([torch.tensordot(groups, scatter[:-1], 1), scatter[-1:]])
    return BlockClusters(activity.cpu(), sums.cpu(), noise.cpu(), scatter.cpu())


def _scatter_of(points: Points, fitted: cacgmm.Expectation) -> Tensor:
    posteriors, inverse_forms = fitted
    return points.sums(posteriors[0] * inverse_forms[0] * points.saliency(posteriors.shape[2] - 1))


def weights_of(mean: Tensor) -> Tensor:
    """Learn the mixture weights (class, frame) from the posteriors' mean over the bins."""
    return smoothed(mean[0, 0], 3) + LEAST_WEIGHT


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

    rules = [SharedWeights(first + LEAST_WEIGHT), *[SharedWeights(weights_of)] * (count - 1)]
    start = first.expand(1, len(points.presence), -1, -1)
    model = cacgmm.fit(points.spatial, start, rules, points.saliency(len(weights))[None])
    return cacgmm.expectation(points.spatial, model)


@dataclass(frozen=True)
class ClusteredBlock:
    origin: int  # the sample on which its first frame is centred
    channels: tuple[int, ...]  # the caller's numbers
    grid: Grid
    beams: Beams
    spectrum: Tensor  # complex (freq, channel, frame)
    hertz: Tensor  # of each bin
    clusters: BlockClusters | None
    voices: list[Voice]  # of the clusters
    voicing: Tensor  # (frame,), from 0 to 1


def clustered(
    waveform: Tensor,
    spectrum: Tensor,
    grid: Grid,
    bins: slice,
    origin: int,
    channels: tuple[int, ...],
) -> ClusteredBlock:
    """Cluster a block by its spectrum in those `bins`. Every second frame says enough."""
    grid, spectrum = replace(grid, hop=2 * grid.hop), spectrum[..., 1::2].contiguous()
    clusters = find_clusters(spectrum)
    beams = Beams(waveform, grid, spectrum.shape[-1], origin)
    voices = beams.voices(clusters.activity) if clusters else []
    hertz = torch.arange(grid.n_bins)[bins] * grid.bin_width
    voicing = voicing_of(waveform, grid)
    return ClusteredBlock(origin, channels, grid, beams, spectrum, hertz, clusters, voices, voicing)


TALLIES = "together", "products", "syllables", "handovers", "seamless", "blocks"


@dataclass(frozen=True)
class LinkLimits:
    """Tuned on simulated conversations. Frames are 32 ms apart."""

    same_cluster: float = 0.7  # the cosine similarity of two blocks' clusters
    heard: float = 0.25  # of a cluster's peak activity
    shortest_lead: int = 5  # frames
    seamless: int = 5  # frames between one cluster's lead and the next's


LINKS = LinkLimits()


@dataclass(eq=False)
class Cluster:
    sums: Tensor  # see `embeddings`
    scatter: Tensor  # see `BlockClusters`
    voice: Voice  # from the one block that heard most of it
    size: float = 1.0  # the most frames in which one block heard it
    speech: list[list[Span]] = field(default_factory=list)  # the bursts in each block with any
    samples: list[Voice] = field(default_factory=list)  # enhanced excerpts of its speech

    def add_sample(self, sample: Voice) -> None:
        """Keep some enhanced speech. It is a surer sample than one from the clustering."""
        if all(len(sample.frames) > len(other.frames) for other in self.samples):
            self.voice = sample.thinned()
        self.samples.append(sample)

    @property
    def most_speech(self) -> int:
        """The samples of speech in the block that has most."""
        return max(sum(burst.length for burst in bursts) for bursts in self.speech)


class Clusters:
    def __init__(self) -> None:
        self.all: list[Cluster] = []
        self._noise: Tensor | None = None
        self._tallies = torch.zeros(len(TALLIES), 0, 0)

    @property
    def tallies(self) -> dict[str, Tensor]:
        """Sums (cluster, other) over the blocks. See `_tallies_of`."""
        return dict(zip(TALLIES, self._tallies, strict=True))

    @property
    def sizes(self) -> Tensor:
        return torch.tensor([cluster.size for cluster in self.all])

    def cosines(self, *more: Tensor) -> Cosines:
        assert self._noise is not None
        return cosine_similarities(torch.stack([*(p.sums for p in self.all), *more]), self._noise)

    def add(self, found: BlockClusters, voices: list[Voice]) -> list[Cluster]:
        """Link each of a block's clusters to the most similar known one, or else add it."""
        self._noise = found.noise if self._noise is None else self._noise + found.noise
        n_known, linked = len(self.all), []
        cosines = self.cosines(*found.sums).mean[n_known:, :n_known]
        for row, sums, scatter, voice in zip(
            cosines, found.sums, found.scatter, voices, strict=False
        ):
            if n_known and row.max() > LINKS.same_cluster:
                cluster = self.all[int(row.argmax())]
                cluster.sums, cluster.scatter = cluster.sums + sums, (cluster.scatter + scatter) / 2
                if not cluster.samples:
                    cluster.voice = max(cluster.voice, voice, key=lambda sample: len(sample.frames))
            else:
                self.all.append(cluster := Cluster(sums.clone(), scatter.clone(), voice))
            linked.append(cluster)
        members = one_hot(torch.tensor(list(map(self.all.index, linked))), len(self.all)).T
        more = len(self.all) - n_known
        self._tallies = pad(self._tallies, (0, more, 0, more))
        self._tallies += (tallies := _tallies_of(members.to(found.activity) @ found.activity))
        for cluster, size in zip(self.all, tallies[0].diagonal().tolist(), strict=True):
            cluster.size = max(cluster.size, size)
        return linked

    def fold(self, index: int, into: int) -> None:
        """Give a cluster's speech to another, and forget it."""
        self.all[into].speech += self.all[index].speech
        others = torch.arange(len(self.all)) != index
        self._tallies = self._tallies[:, others][..., others]
        del self.all[index]

    def after_splitting(self, subclusters: list[list[Cluster]]) -> "Clusters":
        """Make a copy that has each cluster's subclusters in its stead.

        How a shared cluster took turns with the others says nothing of any one subcluster.
        """
        rows = torch.tensor([row for row, some in enumerate(subclusters) for _ in some])
        is_whole = torch.tensor([len(some) == 1 for some in subclusters])[rows]
        is_known = is_whole.outer(is_whole).fill_diagonal_(True)
        copy = Clusters()
        copy.all, copy._noise = (
            [subcluster for some in subclusters for subcluster in some],
            self._noise,
        )
        copy._tallies = self._tallies[:, rows][..., rows] * is_known
        return copy

    def narrow(self, rows: list[int]) -> None:
        """Forget all but some of the channels, so that blocks without the others compare."""
        for cluster in self.all:
            cluster.sums, cluster.scatter = among(cluster.sums, rows), among(cluster.scatter, rows)
        self._noise = None if self._noise is None else among(self._noise, rows)


def _tallies_of(activity: Tensor) -> Tensor:
    """Count how the clusters of (cluster, frame) share a block, as (tally, cluster, other).

    Two people overlap, and hand over after a pause or an overlap. Two clusters of one person rise
    and fall with the same syllables, and hand over in the middle of a word.
    """
    level = smoothed(activity, 5)
    is_heard = level > LINKS.heard * peaks_of(level, 15)
    syllables = activity - smoothed(activity, 15)
    leaders = torch.where(is_heard.any(0), (level * is_heard).argmax(0), -1)
    who, lengths = leaders.unique_consecutive(return_counts=True)
    is_lead = (who >= 0) & (lengths >= LINKS.shortest_lead)
    stops = lengths.cumsum(0)
    gaps = (stops - lengths)[is_lead][1:] - stops[is_lead][:-1]
    leads = one_hot(who[is_lead], len(activity)).float()
    is_seamless = gaps[:, None] < LINKS.seamless
    changes = leads[:-1].T @ leads[1:], leads[:-1].T @ (leads[1:] * is_seamless)
    products = [rows @ rows.T for rows in (is_heard.float(), activity, syllables)]
    is_present = is_heard.any(1).float()
    return torch.stack([*products, *(c + c.T for c in changes), is_present.outer(is_present)])
