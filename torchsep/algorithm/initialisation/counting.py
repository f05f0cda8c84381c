"""Count the sources of one mixture. Unlike the other steps, this reads values from the device."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch

from torchsep.algorithm.initialisation.source_features import Features, features_of
from torchsep.algorithm.observation import Recording
from torchsep.algorithm.settings import Settings

MOST_COUNTED = 8
# `python -m benchmarks.counting --fit` prints these and the intercept.
_SLOPES = Features(
    strength=0.86,
    novelty=1.37,
    similarity=-5.7,
    gain=1.95,
    directness=1.26,
    second_rank=1.65,
    is_second=0.98,
    channels=-3.24,
    next_novelty=-0.77,
)


@dataclass(frozen=True)
class CountingRule:
    """A logistic fit of whether one more source is there.

    It was fitted to the tuning half of benchmarks/wide_scenes.py, and to benchmarks/simulate.py.
    """

    intercept: float = 8.02
    slopes: Features = _SLOPES
    hopeless: float = -4.0  # log-odds, summed over the sources past the best count so far

    def count(self, each: Iterable[Features]) -> int:
        """Find the count whose sources have the highest sum of log-odds."""
        best, lead = 1, 0.0
        for count, features in enumerate(each, 2):
            lead += self.intercept + sum(a * b for a, b in zip(self.slopes, features, strict=True))
            if lead > 0:
                best, lead = count, 0.0
            elif lead < self.hopeless:
                break
        return best


COUNTING = CountingRule()


@torch.no_grad()
def count_sources(recording: Recording, settings: Settings) -> int:
    return COUNTING.count(features_of(recording, settings.max_delay, MOST_COUNTED))
