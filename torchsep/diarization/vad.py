"""Voice activity detection (VAD): from the evidence for each person to their speech and turns."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.diarization.clusters import ClusteredBlock, weights_of
from torchsep.diarization.embeddings import Points, peaks_of, smoothed
from torchsep.dsp import cacgmm
from torchsep.dsp.cacgmm import SharedWeights
from torchsep.dsp.times import Span, Turn, turns_in, turns_within

FILE = Path(__file__).with_name("tuned.json")
VALUES = json.loads(FILE.read_text())
Features = Mapping[str, Tensor]  # by name, all of one shape


@dataclass(frozen=True)
class Regression:
    bias: float
    weights: dict[str, float]

    def log_odds(self, features: Features) -> Tensor:
        values = torch.stack([features[name] for name in self.weights], -1)
        return values @ values.new_tensor(list(self.weights.values())) + self.bias


# Let everyone who is known compete for a block's points, and measure what each wins.
#
# So a speaker is found in a block where they say too little to make a cluster of their own.


LOW, HIGH = 1000.0, 3000.0  # Hz
KEPT = 0.5  # the weight of a cluster's known scatter, beside that of the block


class Evidence(NamedTuple):
    """On the CPU."""

    measures: dict[str, Tensor]  # each (person, frame): a weighted mean over the bins
    activities: tuple[Tensor, ...]  # (cluster, frame) for each person


def evidence_of(block: ClusteredBlock, scatter: Tensor, counts: list[int]) -> Evidence:
    """Fit the cACGMM from the `scatter` of each cluster and of the noise.

    `counts` has the number of each person's clusters, which follow each other.
    """
    points = Points.of(block.spectrum)
    members = torch.block_diag(*(torch.ones(1, count) for count in counts))
    known, members = scatter.to(points.presence), members.to(points.presence)

    known = known.transpose(0, 1)[None]
    spatial = replace(points.spatial, scatter=KEPT * known)
    precisions = cacgmm.precisions(known, spatial.regulariser)
    # Without weights, the first posteriors are too vague to refit the matrices by.
    vague, _ = cacgmm.e_step(spatial, precisions, known.new_ones(()))
    start = cacgmm.e_step(spatial, precisions, weights_of(vague.mean(1, keepdim=True)))
    saliency = points.saliency(sum(counts))[None]
    model = cacgmm.fit(spatial, start, [SharedWeights(weights_of)], saliency)
    fitted, weights = cacgmm.expectation(spatial, model), model.weights(slice(None))
    unweighted = fitted.posteriors[0] / weights
    unweighted = members @ (unweighted[:, :-1] / unweighted.sum(1, keepdim=True))
    by_cluster = fitted.posteriors[0, :, :-1]
    posteriors = members @ by_cluster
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
    activity = (by_cluster * points.presence).mean(0).float().cpu()
    return Evidence(dict(zip(measures, means, strict=True)), activity.split(counts))


NOW, AROUND = 5, 23  # frames of 32 ms
LOUDEST = 30  # frames, whose mean is a peak
OWN_FLOOR, OTHERS_FLOOR = 0.005, 0.03  # of a peak


@dataclass(frozen=True)
class VADLimits:
    """Fitted by `python -m benchmarks.fitting.diarization`. Times are in seconds."""

    sure: float  # the probability of speech that a burst must reach
    audible: float  # the probability of speech below which a burst ends
    longest_pause: float  # within a turn
    shortest_speech: float  # in a turn
    padding: float  # on each side of a turn


SPEAKS, VAD = Regression(**VALUES["SPEAKS"]), VADLimits(**VALUES["VAD"])


def frame_features(measures: Features) -> dict[str, Tensor]:
    """Put each measure (person, frame) beside its context and the others', in logarithms."""
    features = {}
    for name, own in measures.items():
        whole = own.sum(0, keepdim=True)
        peak, scale = (peaks_of(smoothed(values, NOW), LOUDEST) + 1e-6 for values in (own, whole))
        features[f"{name}: peak"] = (peak / scale).log().expand_as(own)
        features[f"{name}: peak of all"] = scale.log().expand_as(own)
        sides = {"own": own + OWN_FLOOR * peak, "others": whole - own + OTHERS_FLOOR * scale}
        for side, values in sides.items():
            now = (smoothed(values, NOW) / scale).log()
            features[f"{name}: {side} now"] = now
            for when, step in (("before", -NOW), ("after", NOW)):
                frames = (torch.arange(now.shape[-1]) + step).clamp(0, now.shape[-1] - 1)
                features[f"{name}: {side} {when}"] = now[:, frames]
            features[f"{name}: {side} around"] = (smoothed(values, AROUND) / scale).log()
    return features


def speech_of(measures: Features) -> Tensor:
    """Decide in which (person, frame) they speak."""
    probabilities = smoothed(SPEAKS.log_odds(frame_features(measures)), 3).sigmoid()
    is_audible = probabilities > VAD.audible
    bursts = (~is_audible).cumsum(-1)  # a number for each
    highest = pad(torch.zeros_like(probabilities), (0, 1))
    highest.scatter_reduce_(1, bursts, probabilities, "amax")
    return is_audible & (highest.gather(1, bursts) > VAD.sure)


def turns_of(bursts: list[Span], sample_rate: int, length: int) -> list[Turn]:
    """Make one speaker's turns, within a recording of that length."""
    found = turns_in(bursts, sample_rate, VAD.longest_pause, VAD.shortest_speech, VAD.padding)
    return turns_within((turn for turn, _ in found), length / sample_rate)
