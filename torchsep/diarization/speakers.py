"""Decide whose each segment is: split the spatial clusters by voice, and then merge the parts.

So two may share a seat, and one may walk. The log odds that two groups are one speaker add up a
prior, their places, their voices and how they take turns, and in doubt how they sound when they are
separated. Amounts count in the block that has most, lest the count should grow with a meeting's
length. All tensors are on the CPU.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torchsep.diarization import thresholds
from torchsep.diarization.clusters import sure_clusters
from torchsep.diarization.segments import Segments
from torchsep.diarization.voices import Voices, split_by_voice
from torchsep.runtime.limits import MAX_FOUND_SPEAKERS

GIVEN_COUNT = 2.0  # the log odds that a merge needs, once a given count is met
WIDE = 0.5  # ms of aperture, at which a rig counts half as wide
HOLDING = 4  # segments in a row, with which someone holds the floor
# The log odds within which a pair is listened to, and how many pairs are. More would split
# those who change seats, since each seat is a source.
DOUBT, MOST_LISTENED = 1.0, 4

Listen = Callable[[Tensor], float]  # gives more log odds that groups (2, segment) are one speaker


def speakers_of(
    segments: Segments, fits: Tensor, most: int | None, listen: Listen = lambda groups: 0.0
) -> Tensor:
    """Give each segment's speaker, or -1 where its cluster is not sure."""
    every = sure_clusters(fits)
    if not (is_sure := every >= 0).any():
        return every
    clusters = every[is_sure]
    voices, order = Voices.of(segments.only(is_sure), clusters), torch.empty_like(clusters)
    whole = ((clusters == cluster).nonzero()[:, 0] for cluster in clusters.unique())
    found = [rows for some in whole for rows in split_by_voice(voices, some)]
    for number, rows in enumerate(found):
        order[rows] = number

    members, homes = one_hot(order).T.float(), clusters[[int(rows[0]) for rows in found]]
    heard = members @ fits[is_sure][:, homes]
    affinities = heard / heard.diagonal()[:, None] * (homes[:, None] != homes)
    parts = Parts(voices.joined(members), affinities.fill_diagonal_(1), order, _prior(segments))

    def listened(pair: Tensor) -> float:
        return listen(is_sure.expand(2, -1).masked_scatter(is_sure, pair[:, order] > 0))

    return every.masked_scatter(is_sure, parts.merged(most, listened).argmax(0)[order])


def _prior(segments: Segments) -> float:
    """Give the log odds of one speaker in two clusters. Few, distant channels split one most."""
    model, aperture = thresholds.SPEAKERS, float(segments.apertures.mean())
    width, n_channels = aperture**2 / (aperture**2 + WIDE**2), segments.levels.shape[1]
    return model.prior + model.wide * width - model.channels * math.log(n_channels)


class Parts(NamedTuple):
    """Spatial clusters, or parts of them, with one voice each."""

    voices: Voices
    affinities: Tensor  # (part, other): how well the other's cluster fits its segments
    order: Tensor  # each segment's part
    prior: float

    def merged(self, most: int | None, listen: Listen) -> Tensor:
        """Merge the likeliest pair for as long as it is likely. Give (speaker, part)."""
        members, n_listened = torch.eye(len(self.affinities)), 0
        heard = torch.full_like(members, math.nan)  # what listening adds for each pair of groups
        while (count := len(members)) > 1:
            odds = (self.log_odds(members) + heard.nan_to_num()).fill_diagonal_(-math.inf)
            # A count is the most that there are, but it is likely to be met.
            least = GIVEN_COUNT if most and count <= most else 0
            first, second = divmod(int(odds.argmax()), count)
            is_in_doubt = abs(odds.max() - least) < DOUBT and heard[first, second].isnan()
            if is_in_doubt and n_listened < MOST_LISTENED:
                n_listened += 1
                added = torch.tensor(listen(members[[first, second]])).nan_to_num()
                heard[first, second] = heard[second, first] = added.clamp(-DOUBT, DOUBT)
                continue
            if odds.max() < least and count <= (most or MAX_FOUND_SPEAKERS):
                break
            members[first] += members[second]
            heard[first] = heard[:, first] = math.nan
            others = torch.arange(count) != second
            members, heard = members[others], heard[others][:, others]
        return members

    def log_odds(self, members: Tensor) -> Tensor:
        """Weigh each (group, other) as one speaker against two."""
        model, voices = thresholds.SPEAKERS, self.voices.joined(members)
        sizes, held = voices.sizes.amax(1), members * self.voices.sizes.sum(1)
        unproven = (model.proven / sizes[:, None].minimum(sizes)).log().clamp_min(0)
        prior = self.prior + model.unproven * unproven

        # A posture or an echo of someone fits the segments of their other clusters too.
        nearest = (self.affinities * (held / (held + 2))[:, None]).amax(-1)
        nearness = normalize(held, 1) @ nearest.T
        nearness = nearness.where(sizes[:, None] < sizes, nearness.T)

        # Nobody crosses the room and back in a moment, as two who take turns would seem to.
        groups, lengths = members.argmax(0)[self.order].unique_consecutive(return_counts=True)
        floors = one_hot(groups[lengths >= HOLDING], len(members)).float()
        shared_blocks = (voices.sizes.sign() @ voices.sizes.sign().T).clamp_min(1)
        handovers = floors[:-1].T @ floors[1:] / shared_blocks
        leaps = (1 - nearness).clamp_min(0) * (handovers + handovers.T)
        return prior + model.nearness * nearness - model.handover * leaps + voices.log_odds()
