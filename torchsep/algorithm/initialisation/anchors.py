"""Hold the classes of a level-panned mixture to their directions.

Clustering splits every bin among all sources. That is wrong where an instrument has the bin to
itself, as a bass often does. In a panned mixture each direction is known exactly at every
frequency, so it can overrule that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation

LOWEST = 500.0  # Hz; below, any small array hears everything in phase
IN_PHASE = 0.004
# The share of points that are in phase, from that of any room to that of any panned mixture.
SHARES = (0.22, 0.36)
SHARPNESS, TOLERANCE = 2.0, 0.01


def pannedness(observation: Observation) -> Tensor:
    """(batch, 1, 1, 1), from zero to one."""
    bins = slice(observation.grid.bins_below(LOWEST), observation.n_speech_bins)
    real, imag = observation.spectrum.detach()[..., bins, :].unbind(1)
    power = observation.power.detach()[..., bins, :]
    out_of_phase = (imag[:, 1:] * real[:, :1]).addcmul_(real[:, 1:], imag[:, :1], value=-1)
    is_in_phase = out_of_phase.abs_().amax(1, keepdim=True) < IN_PHASE**0.5 * 1.4 * power
    weights = power.sqrt().sqrt_() * observation.saliency[:, bins].transpose(1, 2)
    share = (weights * is_in_phase).sum((2, 3), True) / (weights.sum((2, 3), True) + 1e-20)
    return ((share - SHARES[0]) / (SHARES[1] - SHARES[0])).clamp(0, 1)


@dataclass
class Anchors:
    levels: Tensor  # (batch, channel, source), of unit length
    strength: Tensor  # the pannedness

    def gate(self, directions: Tensor, has_noise: bool) -> Tensor:
        """Factors (batch, freq, source, frame) for the prior."""
        aimed = (self.levels.unsqueeze(1) * self.levels.unsqueeze(2)).flatten(1, 2).mT
        misfit = 1 + TOLERANCE - (aimed / self.levels.shape[1]).unsqueeze(1) @ directions
        # Sources that differ by delay alone are not panned, whatever their phases.
        apart = self.levels.std(-1, correction=0).amax(-1).mul(10).clamp_max(1).view(-1, 1, 1, 1)
        factors = (
            misfit.clamp_min_(TOLERANCE).log2_().mul_(-SHARPNESS * self.strength * apart).exp2_()
        )
        return torch.cat([factors, factors.mean(2, keepdim=True)], 2) if has_noise else factors
