"""The time-frequency points of a block, on which all decisions about who speaks are made.

They are a subset of the bins, in every second frame. Tensors are laid out as in `dsp.cacgmm`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, normalize, pad

from torchsep.dsp import cacgmm, hermitian, levels
from torchsep.dsp.cacgmm import MEETING_EXPONENT, directions_of
from torchsep.dsp.levels import noise_floor, speech_presence
from torchsep.dsp.linalg import cosines_of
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
    usual = noise_floor(means, NOISE_QUANTILE)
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
            speech_presence(power, NOISE_MARGIN * noise),
            speech_presence(power, earlier + 1e-9 * mean),
            (power / mean).sqrt(),
        )

    def sums(self, weights: Tensor) -> Tensor:
        """Sum the directions by weights (freq, class, frame), as (class, freq, channel²)."""
        return (weights @ self.spatial.directions[0].mT).transpose(0, 1)

    def saliency(self, n_classes: int) -> Tensor:
        """Weigh the points for so many classes of speech, and then for the noise."""
        return torch.cat([self.presence.expand(-1, n_classes, -1), 1.05 - self.presence], 1)


# Spatial embeddings, by which stretches of speech and spatial clusters are compared.
#
# Directions are whitened by those of the noise, so that diffuse sound averages to nothing. What is
# left of a mean direction is its embedding. Bin by bin it holds the echoes too, which change as a
# talker leans. Pooled in bands it holds the direct sound alone, which a wide array blurs.
#
#     sums   (cluster, freq, channel * channel): of the packed directions of each cluster's points
#     noise  (freq, channel * channel): the same, of the points in which noise rules


LOADING = 0.02  # of the noise's mean diagonal
N_BANDS = 16


class Cosines(NamedTuple):
    """Of each (embedding, other)."""

    by_bin: Tensor
    by_band: Tensor

    @property
    def mean(self) -> Tensor:
        return (self.by_bin + self.by_band) / 2


def whitening(noise: Tensor) -> Tensor:
    """Find the complex matrices (freq, channel, channel) that whiten the noise, on the CPU."""
    matrices = unpacked(noise)
    level = matrices.diagonal(0, -2, -1).real.mean(-1)[:, None, None]
    loaded = matrices / (level + 1e-20) + LOADING * torch.eye(matrices.shape[-1])
    return torch.linalg.inv(torch.linalg.cholesky(loaded))


def cosine_similarities(sums: Tensor, noise: Tensor) -> Cosines:
    """Compare the clusters' embeddings."""
    white = whitening(noise)
    matrices = white @ unpacked(sums) @ white.mH
    n_channels = matrices.shape[-1]
    traces = matrices.diagonal(0, -2, -1).real.sum(-1)[..., None, None]
    centred = (matrices - traces * torch.eye(n_channels) / n_channels) / (traces + 1e-20)
    return _cosines(torch.view_as_real(centred).flatten(2).mT)


def between_stretches(whitened: Tensor, presence: Tensor, size: int) -> Cosines:
    """Compare the stretches of `size` frames of whitened directions (freq, channel², frame)."""
    absence = 1.05 - presence
    noise = whitened @ absence.mT / absence.sum(-1, keepdim=True)
    return _cosines(avg_pool1d((whitened - noise).mul_(presence), size).permute(2, 1, 0))


def _cosines(embeddings: Tensor) -> Cosines:
    """Compare (embedding, feature, freq)."""
    pooled = avg_pool1d(embeddings, -(-embeddings.shape[-1] // N_BANDS))
    units = (normalize(rows.flatten(1), eps=1e-20) for rows in (embeddings, pooled))
    return Cosines(*((rows @ rows.T).cpu().float() for rows in units))


def among(sums: Tensor, rows: list[int]) -> Tensor:
    """Keep what `sums` or `noise` say of some of their channels."""
    packed = sums.unflatten(-1, (cacgmm.n_channels_of(sums.mT), -1))
    return packed[..., rows, :][..., rows].flatten(-2)


def unpacked(rows: Tensor) -> Tensor:
    """Turn `sums` or `noise` into complex (..., freq, channel, channel), on the CPU."""
    packed = rows.cpu().float().unflatten(-1, (cacgmm.n_channels_of(rows.mT), -1))
    return hermitian.unpack(packed, (-2, -1))


# Compare clusters by their time differences of arrival (TDOA), where microphones lie far apart.
#
# There, someone who leans changes every phase, and so their spatial embedding. But their delays
# move by under a millisecond, and those of the next seat by several. Lags count in units of one
# over the bandwidth, which is 0.17 ms at 16 kHz and above.


@dataclass(frozen=True)
class DelayLimits:
    """Tuned on simulated conversations on scattered devices."""

    sharpness: int = 4  # the power of a cross-correlation, which sets its peak above the echoes
    slack: float = 5.0  # lags, by which a speaker's peak may move
    far: float = 7.0  # lags, which no one device spans


DELAYS = DelayLimits()


def delay_similarities(sums: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Give the cosine similarities (cluster, other), and from 0 to 1 how wide the array is."""
    matrices, n_bins = unpacked(sums), sums.shape[1]
    levels = matrices.diagonal(0, -2, -1).real.clamp_min(1e-20).sqrt()
    first, second = torch.triu_indices(levels.shape[-1], levels.shape[-1], 1)
    coherences = matrices[..., first, second] / (levels[..., first] * levels[..., second])
    peaks = torch.fft.fft(coherences.mT / n_bins, 2 * n_bins).abs() ** DELAYS.sharpness
    lags = torch.fft.fftfreq(2 * n_bins) * n_bins
    is_far = lags[peaks.argmax(-1)].abs() > DELAYS.far
    width = (2 * sizes @ is_far.float().mean(-1) / sizes.sum()).clamp_max(1)
    peaks = normalize(peaks - peaks.mean(-1, keepdim=True), dim=-1, eps=1e-20)
    nearness = torch.fft.rfft((-0.5 * (lags / DELAYS.slack).square()).exp()).real
    products = torch.fft.irfft(torch.fft.rfft(peaks) * nearness).flatten(1) @ peaks.flatten(1).T
    return cosines_of(products), width
