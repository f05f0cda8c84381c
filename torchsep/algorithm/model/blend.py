"""Blend the results of runs on different windows, with no knowledge of the true sources.

A reverberant room wants a long window and a dry one a short window. Real sources seldom overlap in
time and frequency, so the run whose images overlap least is most likely the best.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.algorithm.observation import Recording
from torchsep.ops.assignment import best_assignment, take_sources
from torchsep.ops.nmf import TINY
from torchsep.ops.stft import Grid, total_power

JUDGING_WINDOW = 0.256
# A run with this much more overlap than another gets 1/e of its weight.
TOLERANCE = 0.011
# Few frames let a fit split the points cleanly but wrongly. Both are tuned on simulated scenes.
OVERFITTING = 0.3


def blend(recording: Recording, runs: Sequence[Tensor], windows: Sequence[float]) -> Tensor:
    """A weighted mean of images (batch, source, channel, time), in the last run's order."""
    observation = recording.view(JUDGING_WINDOW, JUDGING_WINDOW / 2)
    duration = observation.n_active.flatten() * JUDGING_WINDOW / 2
    penalty = OVERFITTING * observation.n_channels**0.5 / duration
    faults = [
        _overlap(images.detach(), observation.grid) + penalty * window
        for images, window in zip(runs, windows, strict=True)
    ]
    *weights, last_weight = (torch.stack(faults) / -TOLERANCE).softmax(0)[..., None, None, None]
    last = runs[-1].detach().flatten(-2)
    total = last_weight * runs[-1]
    for images, weight in zip(runs[:-1], weights, strict=True):
        order = best_assignment(last @ images.detach().flatten(-2).mT)
        total = torch.addcmul(total, weight, take_sources(images, order))
    return total


def _overlap(images: Tensor, grid: Grid) -> Tensor:
    """One where each point belongs to one source, and more the more they are shared."""
    power = total_power(images, grid)
    return power.sqrt().sum((1, 2, 3)) / (power.sum(1).sqrt().sum((1, 2)) + TINY)
