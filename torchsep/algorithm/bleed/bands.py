"""Powers in mel bands, on which all decisions about bleed are made.

powers  (..., band, track, frame)
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.levels import power_of, quantile_where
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
    places = ((500 + hertz) / (500 + lowest)).log() / math.log((500 + highest) / (500 + lowest))
    return (1 - ((N_BANDS - 1) * places - torch.arange(N_BANDS)[:, None]).abs()).clamp_min(0)


def band_powers(spectrum: Tensor, bank: Tensor) -> Tensor:
    """Average the power of complex (..., track, freq, frame) in each band of a filterbank."""
    power = power_of(spectrum[..., : bank.shape[-1], :].mT)
    return (power @ (bank / bank.sum(-1, keepdim=True)).T).movedim(-1, -3).contiguous()


def noise_floors(powers: Tensor) -> Tensor:
    """Estimate the steady noise (..., band, track, 1), from what is not digital silence."""
    triples = pad(powers, (0, -powers.shape[-1] % 3)).unflatten(-1, (-1, 3))
    is_sounding = triples.sum(-4, keepdim=True).amin(-1) > 0
    floors = quantile_where(is_sounding, triples.mean(-1), FLOOR_QUANTILE)
    return FLOOR_BIAS * floors + LOWEST_FLOOR * powers.mean((-3, -1), keepdim=True) + 1e-15


def frames_in(seconds: float) -> int:
    return round(seconds / HOP)
