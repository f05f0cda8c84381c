"""Tell the spatial clusters that are talkers from those of noise, babble, echo or overlap."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.diarization.points import peaks_of, smoothed


@dataclass(frozen=True)
class TalkerLimits:
    """Tuned as `spatial_clusters.CLUSTERS` was."""

    least_swing: float = 2.5  # a talker's syllables over their lowest quartile; a fan has 1.3
    faint: float = 0.33  # babble and echo peak below this share of the highest cluster,
    ever_present: float = 0.02  # never fall below this share of their own peak for long,
    seldom_leading: float = 0.28  # and are the most active during less than this of their activity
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
