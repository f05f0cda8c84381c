"""The leakage of each talker's power into each track, in mel bands.

powers  (..., band, track, frame)
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.levels import mel_filters, noise_floor, power_of
from torchsep.dsp.stft import Grid

WINDOW, HOP = 0.064, 0.032  # seconds
N_BANDS, CENTRES, TOP = 24, (100.0, 7000.0), 8000.0  # Hz; the last band stands for all above
FLOOR_QUANTILE, FLOOR_BIAS = 0.05, 1.5  # steady noise has a mean this far above that quantile
LOWEST_FLOOR = 1e-7  # of a track's mean power


def grid_for(sample_rate: int) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, HOP)


def filterbank(grid: Grid) -> Tensor:
    """Make triangles (band, freq) that add up to one in each bin below `TOP`."""
    lowest, highest = CENTRES[0], min(CENTRES[1], 0.44 * grid.sample_rate)
    hertz = (torch.arange(grid.bins_below(TOP)) * grid.bin_width).clamp(lowest, highest)
    return mel_filters(hertz, lowest, highest, N_BANDS)


def band_powers(spectrum: Tensor, bank: Tensor) -> Tensor:
    """Average the power of complex (..., track, freq, frame) in each band of a filterbank."""
    power = power_of(spectrum[..., : bank.shape[-1], :].mT)
    return (power @ (bank / bank.sum(-1, keepdim=True)).T).movedim(-1, -3).contiguous()


def noise_floors(powers: Tensor) -> Tensor:
    """Estimate the steady noise (..., band, track, 1), from what is not digital silence."""
    triples = pad(powers, (0, -powers.shape[-1] % 3)).unflatten(-1, (-1, 3))
    is_sounding = triples.sum(-4, keepdim=True).amin(-1) > 0
    floors = noise_floor((triples.mean(-1) + 1e-30) * is_sounding, FLOOR_QUANTILE)
    return FLOOR_BIAS * floors + LOWEST_FLOOR * powers.mean((-3, -1), keepdim=True) + 1e-15


def frames_in(seconds: float) -> int:
    return round(seconds / HOP)


# The local Gaussian model with diagonal covariances: each talker's power leaks into each track.
#
#     bleed[track] = sum over talkers of (direct * power + late * earlier power)
#
# The two coefficients of each band are fitted by multiplicative updates of the β-divergence.


@dataclass(frozen=True)
class LeakageSettings:
    """Tuned on simulated lapels and podcasts."""

    decay: float = 0.07  # seconds in which earlier power falls to 1/e
    n_iterations: int = 4
    beta: float = 0.5
    frame_weight: float = 0.1  # of the frames with speech, which pull an unsure leakage to zero
    outlier: float = 4.0  # times the model; more than that may be the track's own talker
    most: float = 1.0  # no talker is louder on another's microphone than on their own


LEAKAGE = LeakageSettings()


def with_echoes(powers: Tensor) -> Tensor:
    """Append the decaying mean of the earlier frames: (..., talker, frame) to twice the talkers."""
    kept = math.exp(-HOP / LEAKAGE.decay)
    echoes = (1 - kept) * pad(powers, (1, -1))
    for lag in (1, 2, 4):  # each pass doubles the frames that are summed
        echoes[..., lag:] += kept**lag * echoes[..., :-lag]
    return torch.cat([powers, echoes], -2)


def fit_leakage(
    powers: Tensor, sources: Tensor, noise: Tensor, weights: Tensor, allowed: Tensor
) -> Tensor:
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
        leakage *= rising / (((weights + LEAKAGE.frame_weight) * scaled) @ sources.mT + 1e-12)
        leakage.clamp_(max=LEAKAGE.most)
    return leakage
