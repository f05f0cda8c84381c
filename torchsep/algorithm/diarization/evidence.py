"""Let everyone who is known compete for a block's points, and measure what each wins.

So a speaker is found in a block where they say too little to make a cluster of their own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.algorithm.diarization.blocks import Block
from torchsep.algorithm.diarization.points import Points
from torchsep.algorithm.diarization.spatial_clusters import scatter_of, weights_of
from torchsep.dsp import cacgmm

LOW, HIGH = 1000.0, 3000.0  # Hz
KEPT = 0.5  # the weight of a place's known scatter, beside that of the block


class Evidence(NamedTuple):
    """On the CPU."""

    measures: dict[str, Tensor]  # each (person, frame): a weighted mean over the bins
    activities: tuple[Tensor, ...]  # (place, frame) for each person


def evidence_of(block: Block, scatter: Tensor, counts: list[int]) -> Evidence:
    """Fit the cACGMM from the `scatter` of each place and of the noise.

    `counts` has the number of each person's places, which follow each other.
    """
    points = Points.of(block.spectrum)
    members = torch.block_diag(*(torch.ones(1, count) for count in counts))
    known, members = scatter.to(points.presence), members.to(points.presence)

    def e_step(scatter: Tensor, weights: Tensor) -> cacgmm.Expectation:
        precisions = cacgmm.precisions(scatter.transpose(0, 1)[None], points.spatial.regulariser)
        return cacgmm.e_step(points.spatial, cacgmm.CACGMM(weights, precisions))

    # Without weights, the first posteriors are too vague to refit the matrices by.
    fitted = e_step(known, weights_of(e_step(known, known.new_ones(())).posteriors))
    weights = weights_of(fitted.posteriors)
    fitted = e_step(scatter_of(points, fitted) + KEPT * known, weights)
    unweighted = fitted.posteriors[0] / weights
    unweighted = members @ (unweighted[:, :-1] / unweighted.sum(1, keepdim=True))
    by_place = fitted.posteriors[0, :, :-1]
    posteriors = members @ by_place
    heard, fits = posteriors * points.presence, unweighted.square() * points.presence
    n_low, n_below_high = (int((block.hertz < edge).sum()) for edge in (LOW, HIGH))
    measures = {
        "share": posteriors,
        "heard": heard,
        "low": heard[:n_low],  # voiced speech has more here than a knock,
        "high": heard[n_below_high:],  # and less here
        "voiced": heard[:n_low] * block.voicing,
        "onsets": heard * points.onsets,  # which an echo lacks
        "sure": heard * cacgmm.whole_power(posteriors, 4),
        "loud": posteriors * points.magnitudes,
        "fit": fits,  # by direction alone, since the weights feed on themselves
        "fit of onsets": fits * points.onsets,
    }
    means = torch.stack([values.mean(0) for values in measures.values()]).float().cpu()
    activity = (by_place * points.presence).mean(0).float().cpu()
    return Evidence(dict(zip(measures, means, strict=True)), activity.split(counts))
