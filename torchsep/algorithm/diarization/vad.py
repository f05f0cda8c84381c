"""Voice activity detection (VAD): from the evidence for each person to their speech and turns."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.diarization.points import peaks_of, smoothed
from torchsep.algorithm.diarization.tuned import VALUES, Features, Regression
from torchsep.dsp.times import Span, Turn, runs_of

NOW, AROUND = 5, 23  # frames of 32 ms
LOUDEST = 30  # frames, whose mean is a peak
OWN_FLOOR, OTHERS_FLOOR = 0.005, 0.03  # of a peak


@dataclass(frozen=True)
class VADLimits:
    """See `tuned`. Times are in seconds."""

    sure: float  # the probability that a burst of speech reaches,
    audible: float  # and that it stays above
    longest_pause: float  # within a turn
    shortest_speech: float  # in a turn
    padding: float  # on each side of a turn


SPEAKS, VAD = Regression(**VALUES["SPEAKS"]), VADLimits(**VALUES["VAD"])


def features_of(measures: Features) -> dict[str, Tensor]:
    """Put each measure (person, frame) beside its context and the others', in logarithms."""
    features = {}
    for name, own in measures.items():
        whole = own.sum(0, keepdim=True)
        peak, scale = (peaks_of(smoothed(each, NOW), LOUDEST) + 1e-6 for each in (own, whole))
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
    probabilities = smoothed(SPEAKS.log_odds(features_of(measures)), 3).sigmoid()
    is_audible = probabilities > VAD.audible
    bursts = (~is_audible).cumsum(-1)  # a number for each
    highest = pad(torch.zeros_like(probabilities), (0, 1))
    highest.scatter_reduce_(1, bursts, probabilities, "amax")
    return is_audible & (highest.gather(1, bursts) > VAD.sure)


def turns_of(speaker: str, bursts: list[Span], sample_rate: int, length: int) -> list[Turn]:
    """Join bursts across short pauses, and pad them within a recording of that length."""
    turns = []
    for run, spoken in runs_of(bursts, round(VAD.longest_pause * sample_rate)):
        if spoken >= VAD.shortest_speech * sample_rate:
            start = round(max(0.0, run.start / sample_rate - VAD.padding), 3)
            end = min(round(run.stop / sample_rate + VAD.padding, 3), length / sample_rate)
            turns += [Turn(speaker, start, end)] * (end > start)
    return turns
