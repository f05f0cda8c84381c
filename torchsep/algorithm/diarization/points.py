"""The time-frequency points of a block, on which all decisions about who speaks are made.

They are a subset of the bins, in every second frame. Tensors are laid out as in `ops.cacgmm`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.dsp import cacgmm, levels
from torchsep.dsp.cacgmm import MEETING_EXPONENT, directions_of
from torchsep.dsp.levels import quantile_where
from torchsep.dsp.stft import Grid

WINDOW, HOP = 0.064, 0.016  # seconds
BAND = 150.0, 6000.0  # Hz
FEW_CHANNELS = 4  # these say less in each bin, so twice the bins are used
LEAST_EXPONENT = 4  # of the likelihood; a pair's own leaves the posteriors too vague
NOISE_QUANTILE, NOISE_MARGIN = 0.1, 4.0
POOLED, NOISE_REACH = 4, 80  # frames in each mean power, and means in about ten seconds
ONSET_DECAY = 0.64  # of an earlier frame's power, in each frame


def grid_for(sample_rate: int) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, HOP)


def bins_for(grid: Grid, n_channels: int) -> slice:
    low, high = map(grid.bins_below, BAND)
    return slice(low, high, 2 if n_channels <= FEW_CHANNELS else 4)


def smoothed(values: Tensor, n_frames: int) -> Tensor:
    """Average (row, frame) over an odd number of frames."""
    spare = n_frames // 2
    return avg_pool1d(pad(values, (spare, spare), "replicate"), n_frames, 1)


def peaks_of(values: Tensor, n_frames: int) -> Tensor:
    """Average the highest frames of (row, frame), as (row, 1)."""
    return values.topk(min(n_frames, values.shape[-1])).values.mean(-1, keepdim=True)


def _noise_floors(means: Tensor) -> Tensor:
    """Estimate the noise under (freq, 1, mean), from what is not digital silence.

    Where it is louder for part of a block, it is the least power just before or just after.
    """
    usual = quantile_where(means > 0, means, NOISE_QUANTILE)
    spare = NOISE_REACH - 1
    padded = torch.cat([usual.expand(-1, -1, spare), means, usual.expand(-1, -1, spare)], -1)
    least = -max_pool1d(-padded, NOISE_REACH, 1)
    return torch.maximum(least[..., :-spare], least[..., spare:]).clamp_min(usual)


@dataclass(frozen=True)
class Points:
    """All but the directions are (freq, 1, frame)."""

    spatial: cacgmm.Points
    presence: Tensor  # the speech presence probability
    onsets: Tensor  # near one where a sound begins, and near zero in its echo
    magnitudes: Tensor  # over each bin's mean

    @classmethod
    def of(cls, spectrum: Tensor) -> "Points":
        """Describe dereverberated, complex (freq, channel, frame)."""
        power = levels.mean_power_of(spectrum)
        means = avg_pool1d(power, POOLED, ceil_mode=True)
        mean = means.mean(-1, keepdim=True) + 1e-20
        noise = _noise_floors(means).repeat_interleave(POOLED, -1)[..., : power.shape[-1]]
        noise = torch.maximum(noise, 1e-3 * mean)
        earlier = pad(power, (1, -1))
        for lag in (1, 2, 4):
            delayed = pad(earlier, (lag, 0))[..., :-lag]
            earlier = torch.maximum(earlier, ONSET_DECAY**lag * delayed)
        spatial = cacgmm.Points.of(directions_of(spectrum), MEETING_EXPONENT)
        return cls(
            replace(spatial, exponent=max(spatial.exponent, LEAST_EXPONENT)),
            (power / (power + NOISE_MARGIN * noise)).square(),
            (power / (power + earlier + 1e-9 * mean)).square(),
            (power / mean).sqrt(),
        )

    def sums(self, weights: Tensor) -> Tensor:
        """Sum the directions by weights (freq, class, frame), as (class, freq, channel²)."""
        return (weights @ self.spatial.directions[0].mT).transpose(0, 1)

    def saliency(self, n_classes: int) -> Tensor:
        """Weigh the points for so many classes of speech, and then for the noise."""
        return torch.cat([self.presence.expand(-1, n_classes, -1), 1.05 - self.presence], 1)
