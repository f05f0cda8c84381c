"""Blend the results of runs on different windows, with no knowledge of the true sources.

A reverberant room wants a long window and a dry one a short window. Real sources seldom overlap in
time and frequency, so the run whose images overlap least is most likely the best.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.observation import Recording
from torchsep.dsp.linalg import best_assignment, take_sources
from torchsep.dsp.nmf import TINY
from torchsep.dsp.stft import Grid, total_power

JUDGING_WINDOW = 0.256  # seconds


@dataclass(frozen=True)
class BlendWeights:
    """How a run's overlap turns into its weight. Tuned on the scenes of benchmarks/simulate.py."""

    tolerance: float = 0.011  # a run with this much more overlap gets 1/e of the weight
    # The overlap added for a window as long as the clip: few frames split cleanly but wrongly.
    overfitting: float = 0.3


BLEND = BlendWeights()


def blend(recording: Recording, runs: Sequence[Tensor], windows: Sequence[float]) -> Tensor:
    """Take a weighted mean of images (batch, source, channel, time), in the last run's order."""
    observation = recording.view(JUDGING_WINDOW, JUDGING_WINDOW / 2)
    duration = observation.n_active.flatten() * JUDGING_WINDOW / 2
    penalty = BLEND.overfitting * observation.n_channels**0.5 / duration
    faults = [
        _overlap(images.detach(), observation.grid) + penalty * window
        for images, window in zip(runs, windows, strict=True)
    ]
    shares = (torch.stack(faults) / -BLEND.tolerance).softmax(0)
    *weights, last_weight = shares[..., None, None, None]
    last = runs[-1].detach().flatten(-2)
    total = last_weight * runs[-1]
    for images, weight in zip(runs[:-1], weights, strict=True):
        order = best_assignment(last @ images.detach().flatten(-2).mT)
        total = torch.addcmul(total, weight, take_sources(images, order))
    return total


def _overlap(images: Tensor, grid: Grid) -> Tensor:
    """Measure how much the images share their points. It is one if they share none."""
    power = total_power(images, grid)
    return power.sqrt().sum((1, 2, 3)) / (power.sum(1).sqrt().sum((1, 2)) + TINY)
