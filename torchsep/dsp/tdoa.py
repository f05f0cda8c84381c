"""GCC-PHAT and steering vectors.

A time difference of arrival (TDOA) is in seconds after channel 0.
"""

import math

import torch
from torch import Tensor

from torchsep.dsp.stft import irfft
from torchsep.runtime.pieces import count_of, piecewise

UPSAMPLING = 4


def gcc_phat(phases: Tensor, bin_width: float, max_delay: float) -> tuple[Tensor, Tensor]:
    """Turn whitened cross-spectra (..., freq, frame) into correlations (..., frame, lag).

    Also return the lags.
    """
    size = 2 * UPSAMPLING * (phases.shape[-2] - 1)
    step = 1 / (size * bin_width)
    reach = min(math.ceil(max_delay / step), size // 2 - 1)

    def within_reach(phases: Tensor) -> Tensor:
        circular = irfft(phases.mT, size)
        return torch.cat([circular[..., size - reach :], circular[..., : reach + 1]], -1)

    count = count_of(phases, 2 * UPSAMPLING)
    correlations = piecewise(within_reach, phases, axis=-1, out_axis=-2, count=count)
    lags = torch.arange(-reach, reach + 1, dtype=correlations.dtype, device=phases.device) * step
    return correlations.mul_(UPSAMPLING), lags


def steering(delays: Tensor, levels: Tensor, n_bins: int, bin_width: float) -> Tensor:
    """Make steering vectors (..., 2, channel, freq, k) from TDOAs and levels (..., channel, k)."""
    bins = torch.arange(n_bins, dtype=delays.dtype, device=delays.device)[:, None]
    angles = (-2 * math.pi * bin_width) * bins * delays.unsqueeze(-2)
    return torch.stack([angles.cos(), angles.sin()], -4) * levels[..., None, :, None, :]


def delays_of_covariances(spatial: Tensor, bin_width: float, max_delay: float) -> Tensor:
    """Find TDOAs (..., channel) in complex spatial covariances (..., freq, channel, channel)."""
    scale = spatial.diagonal(dim1=-2, dim2=-1).real.sqrt()
    coherence = spatial[..., 0] / (scale * scale[..., :1] + 1e-20)
    correlations, lags = gcc_phat(coherence, bin_width, max_delay)
    return lags[correlations.argmax(-1)]
