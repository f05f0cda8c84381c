"""Hold the classes of a level-panned mixture to their directions.

Clustering splits every bin among all sources. That is wrong where an instrument has the bin to
itself, as a bass often does. In a panned mixture each direction is known exactly at every
frequency, so it can overrule that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation


@dataclass(frozen=True)
class PanningLimits:
    """What marks a mixture as panned. Tuned on the music and room scenes of docs/quality.md."""

    lowest: float = 500.0  # Hz; below it, any small array hears everything in phase
    in_phase: float = 0.004**0.5 * 1.4  # the most imaginary cross-power, as a share of the power
    room_share: float = 0.22  # of the points are in phase in any room, at most
    panned_share: float = 0.36  # and in any panned mixture, at least
    sharpness: float = 2.0  # the exponent on a point's misfit to a direction
    tolerance: float = 0.01  # the misfit that costs nothing


PANNING = PanningLimits()


def pannedness(observation: Observation) -> Tensor:
    """Judge how surely each mixture is level-panned: (batch, 1, 1, 1), from zero to one."""
    bins = slice(observation.grid.bins_below(PANNING.lowest), observation.n_speech_bins)
    real, imag = observation.spectrum.detach()[..., bins, :].unbind(1)
    power = observation.power.detach()[..., bins, :]
    out_of_phase = (imag[:, 1:] * real[:, :1]).addcmul_(real[:, 1:], imag[:, :1], value=-1)
    is_in_phase = out_of_phase.abs_().amax(1, keepdim=True) < PANNING.in_phase * power
    weights = power.sqrt().sqrt_() * observation.saliency[:, bins].transpose(1, 2)
    share = (weights * is_in_phase).sum((2, 3), True) / (weights.sum((2, 3), True) + 1e-20)
    return ((share - PANNING.room_share) / (PANNING.panned_share - PANNING.room_share)).clamp(0, 1)


@dataclass
class Anchors:
    levels: Tensor  # (batch, channel, source), of unit length
    strength: Tensor  # the pannedness

    def activity_mask(self, directions: Tensor, has_noise: bool) -> Tensor:
        """Make factors (batch, freq, source, frame) for the mixture weights of the cACGMM."""
        aimed = (self.levels.unsqueeze(1) * self.levels.unsqueeze(2)).flatten(1, 2).mT
        misfit = 1 + PANNING.tolerance - (aimed / self.levels.shape[1]).unsqueeze(1) @ directions
        # Sources that differ by TDOA alone are not panned, whatever their phases.
        apart = self.levels.std(-1, correction=0).amax(-1).mul(10).clamp_max(1).view(-1, 1, 1, 1)
        exponent = -PANNING.sharpness * self.strength * apart
        factors = misfit.clamp_min_(PANNING.tolerance).log2_().mul_(exponent).exp2_()
        return torch.cat([factors, factors.mean(2, keepdim=True)], 2) if has_noise else factors
