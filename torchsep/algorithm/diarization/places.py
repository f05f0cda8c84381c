"""The places of a meeting: its blocks' spatial clusters, linked, and how they take turns."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsep.algorithm.diarization.embeddings import Cosines, among, cosine_similarities
from torchsep.algorithm.diarization.points import peaks_of, smoothed
from torchsep.algorithm.diarization.spatial_clusters import SpatialClusters
from torchsep.algorithm.diarization.voices import Voice
from torchsep.dsp.times import Span

TALLIES = "together", "products", "syllables", "handovers", "seamless", "blocks"


@dataclass(frozen=True)
class PlaceLimits:
    """Tuned as `spatial_clusters.CLUSTERS` was. Frames are 32 ms apart."""

    same_place: float = 0.7  # the cosine similarity of two blocks' clusters
    heard: float = 0.25  # of a cluster's peak activity
    shortest_lead: int = 5  # frames
    seamless: int = 5  # frames between one cluster's lead and the next's


PLACES = PlaceLimits()


@dataclass(eq=False)
class Place:
    sums: Tensor  # see `embeddings`
    scatter: Tensor  # see `SpatialClusters`
    voice: Voice  # from the one block that heard most of it
    size: float = 1.0  # the most frames in which one block heard it
    speech: list[list[Span]] = field(default_factory=list)  # the bursts in each block with any
    samples: list[Voice] = field(default_factory=list)  # of that speech, enhanced

    def add_sample(self, sample: Voice) -> None:
        """Keep some enhanced speech. It is surer to be this place's than a cluster's voice is."""
        if all(len(sample.frames) > len(other.frames) for other in self.samples):
            self.voice = sample.thinned()
        self.samples.append(sample)

    @property
    def most_speech(self) -> int:
        """The samples of speech in the block that has most."""
        return max(sum(burst.length for burst in bursts) for bursts in self.speech)


class Places:
    def __init__(self) -> None:
        self.all: list[Place] = []
        self._noise: Tensor | None = None
        self._tallies = torch.zeros(len(TALLIES), 0, 0)

    @property
    def tallies(self) -> dict[str, Tensor]:
        """Sums (place, other) over the blocks. See `_tallies_of`."""
        return dict(zip(TALLIES, self._tallies, strict=True))

    @property
    def sizes(self) -> Tensor:
        return torch.tensor([place.size for place in self.all])

    def cosines(self, *more: Tensor) -> Cosines:
        assert self._noise is not None
        return cosine_similarities(torch.stack([*(p.sums for p in self.all), *more]), self._noise)

    def add(self, clusters: SpatialClusters, voices: list[Voice]) -> list[Place]:
        """Link each cluster to the most similar place, or make it a new one. Returns its place."""
        self._noise = clusters.noise if self._noise is None else self._noise + clusters.noise
        n_known, linked = len(self.all), []
        cosines = self.cosines(*clusters.sums).mean[n_known:, :n_known]
        for row, sums, scatter, voice in zip(
            cosines, clusters.sums, clusters.scatter, voices, strict=False
        ):
            if n_known and row.max() > PLACES.same_place:
                place = self.all[int(row.argmax())]
                place.sums, place.scatter = place.sums + sums, (place.scatter + scatter) / 2
                if not place.samples:
                    place.voice = max(place.voice, voice, key=lambda each: len(each.frames))
            else:
                self.all.append(place := Place(sums.clone(), scatter.clone(), voice))
            linked.append(place)
        members = one_hot(torch.tensor(list(map(self.all.index, linked))), len(self.all)).T
        more = len(self.all) - n_known
        self._tallies = pad(self._tallies, (0, more, 0, more))
        self._tallies += (tallies := _tallies_of(members.to(clusters.activity) @ clusters.activity))
        for place, size in zip(self.all, tallies[0].diagonal().tolist(), strict=True):
            place.size = max(place.size, size)
        return linked

    def fold(self, index: int, into: int) -> None:
        """Give a place's speech to another, and forget it."""
        self.all[into].speech += self.all[index].speech
        others = torch.arange(len(self.all)) != index
        self._tallies = self._tallies[:, others][..., others]
        del self.all[index]

    def of_occupants(self, occupants: list[list[Place]]) -> "Places":
        """Make a copy that has each place's occupants in its stead.

        How a shared place took turns with the others says nothing of any one occupant.
        """
        rows = torch.tensor([row for row, some in enumerate(occupants) for _ in some])
        is_whole = torch.tensor([len(some) == 1 for some in occupants])[rows]
        is_known = is_whole.outer(is_whole).fill_diagonal_(True)
        copy = Places()
        copy.all, copy._noise = [one for some in occupants for one in some], self._noise
        copy._tallies = self._tallies[:, rows][..., rows] * is_known
        return copy

    def narrow(self, rows: list[int]) -> None:
        """Forget all but some of the channels, so that blocks without the others compare."""
        for place in self.all:
            place.sums, place.scatter = among(place.sums, rows), among(place.scatter, rows)
        self._noise = None if self._noise is None else among(self._noise, rows)


def _tallies_of(activity: Tensor) -> Tensor:
    """Count how the places of (place, frame) share a block, as (tally, place, other).

    Two people overlap, and hand over after a pause or an overlap. Two places of one person rise
    and fall with the same syllables, and hand over in the middle of a word.
    """
    level = smoothed(activity, 5)
    is_heard = level > PLACES.heard * peaks_of(level, 15)
    syllables = activity - smoothed(activity, 15)
    leaders = torch.where(is_heard.any(0), (level * is_heard).argmax(0), -1)
    who, lengths = leaders.unique_consecutive(return_counts=True)
    is_lead = (who >= 0) & (lengths >= PLACES.shortest_lead)
    stops = lengths.cumsum(0)
    gaps = (stops - lengths)[is_lead][1:] - stops[is_lead][:-1]
    leads = one_hot(who[is_lead], len(activity)).float()
    is_seamless = gaps[:, None] < PLACES.seamless
    changes = leads[:-1].T @ leads[1:], leads[:-1].T @ (leads[1:] * is_seamless)
    products = [rows @ rows.T for rows in (is_heard.float(), activity, syllables)]
    is_present = is_heard.any(1).float()
    return torch.stack([*products, *(c + c.T for c in changes), is_present.outer(is_present)])
