"""The local Gaussian model with diagonal covariances: each talker's power leaks into each track.

    bleed[track] = sum over talkers of (direct * power + late * earlier power)

The two coefficients of each band are fitted by multiplicative updates of the β-divergence.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.bleed import bands


@dataclass(frozen=True)
class LeakageSettings:
    """Tuned as `levels.LEVELS` was."""

    decay: float = 0.07  # seconds in which earlier power falls to 1/e
    n_iterations: int = 4
    beta: float = 0.5
    doubt: float = 0.1  # the weight of the other frames, which pull an unproven leakage to zero
    outlier: float = 4.0  # times the model; more than that may be the track's own talker
    most: float = 1.0  # no talker is louder on another's microphone than on their own


LEAKAGE = LeakageSettings()


def with_echoes(powers: Tensor) -> Tensor:
    """Append the decaying mean of the earlier frames: (..., talker, frame) to twice the talkers."""
    kept = math.exp(-bands.HOP / LEAKAGE.decay)
    echoes = (1 - kept) * pad(powers, (1, -1))
    for lag in (1, 2, 4):  # each pass doubles the frames that are summed
        echoes[..., lag:] += kept**lag * echoes[..., :-lag]
    return torch.cat([powers, echoes], -2)


def fit(powers: Tensor, sources: Tensor, noise: Tensor, weights: Tensor, allowed: Tensor) -> Tensor:
    """Fit the leakage (batch, band, track, source) of `sources`, which are `with_echoes`.

    `weights` (batch, track, frame) pick the frames in which a track holds only bleed and noise.
    `allowed` is (batch, track, talker).
    """
    weights, allowed = weights[:, None], allowed.repeat(1, 1, 2)[:, None]
    heard = ((weights @ sources.mT) * allowed).sum(-1, keepdim=True)
    leakage = allowed * ((weights * powers).sum(-1, keepdim=True) / (heard + 1e-6)).clamp_max(1)
    for _ in range(LEAKAGE.n_iterations):
        model = leakage @ sources + noise
        scaled = model ** (LEAKAGE.beta - 1)
        rising = (weights * scaled * (powers / model).clamp_max(LEAKAGE.outlier)) @ sources.mT
        leakage *= rising / (((weights + LEAKAGE.doubt) * scaled) @ sources.mT + 1e-12)
        leakage.clamp_(max=LEAKAGE.most)
    return leakage
