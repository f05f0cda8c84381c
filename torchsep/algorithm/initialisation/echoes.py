"""Carry masks from a dereverberated mixture over to the reverberant one.

In a lively room, clustering gives a talker's echoes to the noise or to another talker, since they
come from everywhere. So the early sound is clustered, and its echoes go to whoever sounded before.
"""

import math

from torch import Tensor

from torchsep.algorithm.observation import Observation, by_bins, channel_power
from torchsep.dsp import hermitian

N_FRAMES_BEFORE = 4
MEMORY = 0.17  # seconds, in which an earlier frame's weight falls by e


def with_echoes(masks: Tensor, early: Observation, whole: Observation) -> Tensor:
    """Turn the early part's masks (batch, source, freq, frame) into those of the whole."""
    decay = math.exp(-whole.grid.hop / whole.grid.sample_rate / MEMORY)

    def shared(masks: Tensor, early: Tensor, whole: Tensor) -> Tensor:
        direct, late = (channel_power(hermitian.to_vectors(x)) for x in (early, whole - early))
        powers = masks * direct
        own = powers * masks
        before = own.new_full(own.shape, 1e-20)
        for lag in range(1, N_FRAMES_BEFORE + 1):
            before[..., lag:].add_(own[..., :-lag], alpha=decay**lag)
        powers.addcmul_(before, late / before.sum(1, keepdim=True)).add_(1e-20)
        return powers.div_(powers.sum(1, keepdim=True))

    return by_bins(shared, masks, early.unscaled, whole.unscaled)
