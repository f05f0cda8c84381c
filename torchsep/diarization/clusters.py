"""Group segments into spatial clusters, by their TDOAs and their level differences.

Each of these cues lies near its cluster's mean, or else is an outlier. Clusters are added one by
one, for as long as the likelihood gains more than the prior on their count loses. Gains count
within one block, lest the count should grow with a meeting's length.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.diarization import thresholds
from torchsep.diarization.segments import N_PEAKS, Segments
from torchsep.runtime.memory import rows_at_once

MOST_CLUSTERS, MOST_CANDIDATES = 128, 200
N_ITERATIONS = 3
NO_APERTURE = 0.04  # ms; channels that are coherent up to 3 kHz lie in one place
MARGIN = 0.3  # nats over the next best cluster, for a segment's own to be sure
INDEPENDENCE = 0.4  # the evidence grows as this power of the channels, since echoes mislead many


class _Cues(NamedTuple):
    """The TDOAs and then the levels, each over its standard deviation within a cluster."""

    values: Tensor  # (segment, cue, peak)
    odds: Tensor  # likewise: that a peak is a talker's, and no outlier
    weights: Tensor  # (cue,)

    def likelihoods(self, means: Tensor) -> Tensor:
        """Give the ratio of each (segment, mean, cue, peak) to an outlier's."""
        squares = (self.values[:, None] - means[..., None]).square_().clamp_max_(40)
        return squares.mul_(-0.5).exp_().mul_(self.odds[:, None])

    def fits(self, means: Tensor) -> Tensor:
        parts = means.split(rows_at_once(means.device, self.values.numel()))
        fits = [self.likelihoods(some).sum(-1).log1p_() @ self.weights for some in parts]
        return torch.cat(fits, 1)


def _cues_of(segments: Segments) -> _Cues:
    model, heights, n_channels = thresholds.CLUSTERS, segments.heights, segments.levels.shape[1]
    apertures = segments.apertures.median(0).values
    delays = segments.delays / (model.delay_error + model.sway * apertures[:, None])
    levels = segments.levels - segments.levels.nanmean(1, keepdim=True)
    is_live, levels = levels.isfinite(), levels.nan_to_num()
    levels /= model.level_error + model.level_sway * apertures.mean()
    values = torch.cat([delays, levels[..., None].expand(-1, -1, N_PEAKS)], 1)

    odds = (heights - model.chance).sigmoid() * heights / (heights[..., :1] + 1e-9)
    # Levels are a talker's where a direct path is heard. A panned mix has levels alone.
    is_panned = (NO_APERTURE / apertures.mean()).clamp_max(1) ** 4
    level_odds = pad(odds[..., :1].mean(1, keepdim=True).maximum(is_panned), (0, N_PEAKS - 1))
    odds = torch.cat([odds, level_odds * is_live[..., None]], 1)

    shares = torch.cat([torch.full_like(row, 1 / len(row)) for row in (apertures, levels[0])])
    weights = shares * (n_channels - 1) ** INDEPENDENCE
    return _Cues(values, model.inlier * odds * segments.speech[:, None, None], weights)


def spatial_fits(segments: Segments) -> Tensor:
    """Find the clusters. Give each (segment, cluster)'s log likelihood, over that of outliers."""
    values, odds, weights = _cues_of(segments)
    sizes = segments.blocks.unique_consecutive(return_counts=True)[1].tolist()
    pairs = zip(values.split(sizes), odds.split(sizes), strict=True)
    blocks, means = [_Cues(*pair, weights) for pair in pairs], values[:0, :, 0]
    for cues in blocks:
        means = _with_more(means, cues)
    return torch.cat([cues.fits(means) for cues in blocks])


def _with_more(means: Tensor, cues: _Cues) -> Tensor:
    """Add the segment that gains most as a cluster, at the mode of its members, and so on."""
    model, step = thresholds.CLUSTERS, -(-len(cues.values) // MOST_CANDIDATES)
    candidates = cues.values[::step, :, 0]
    offers, known = cues.fits(torch.cat([candidates, means])).tensor_split([len(candidates)], 1)
    best = pad(known, (0, 1)).amax(1, keepdim=True)
    while len(means) < MOST_CLUSTERS:
        # A new cluster is rare, so it takes only those segments that it fits clearly better.
        least = best + model.rarity
        first = (offers - least).relu().sum(0).argmax(0, keepdim=True)
        mean, fit = candidates[first], offers[:, first]
        for _ in range(N_ITERATIONS):
            likelihoods = cues.likelihoods(mean)[:, 0]
            shares = likelihoods / (1 + likelihoods.sum(-1, True)) * (fit - least).relu()[..., None]
            moves = (shares * (cues.values - mean[..., None])).sum((0, 2))
            fit = cues.fits(mean := mean + moves / (shares.sum((0, 2)) + 1e-9))
        if len(means) and (fit - least).relu().sum() < model.cost:
            break
        means, best = torch.cat([means, mean]), best.maximum(fit)
    return means


def sure_clusters(fits: Tensor) -> Tensor:
    """Give each segment's cluster, or -1 where no one cluster fits clearly best."""
    (best, second), ranks = (values.T for values in pad(fits, (0, 1)).topk(2))
    return ranks[0].where(best - second > MARGIN, -1)
