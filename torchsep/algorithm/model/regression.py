"""Put the microphones that the projection left out to use.

With many more microphones than sources, a fixed long filter nearly inverts the room. The filter
that best makes each image from the mixture has other errors than the image, so their mean is
better than either.
"""

import torch
from torch import Tensor

from torchsep.algorithm.observation import Recording
from torchsep.ops import wpe
from torchsep.ops.stft import Grid, istft, stft

WINDOW, HIGHEST, SHARE, LOADING = 1.024, 4000.0, 0.45, 1e-4


def with_linear_estimates(recording: Recording, images: Tensor) -> Tensor:
    """Waveform images (batch, source, channel, time), which still add up to the mixture."""
    grid = Grid.from_seconds(recording.sample_rate, WINDOW, WINDOW / 2)
    n_bins = grid.bins_below(HIGHEST)
    mixture, spectra = (
        stft(one, grid)[..., :n_bins, :].transpose(-3, -2).contiguous()
        for one in (recording.waveform.unsqueeze(1), images[:, :-1])
    )
    # Loud points hold the largest errors, so they count for less.
    power = wpe.power_of(mixture.detach())
    typical = power.sum(-1, keepdim=True) / power.sign().sum(-1, keepdim=True).clamp_min(1)
    weighted = (mixture.conj() * (power + 1e-2 * typical + 1e-12) ** -0.5).mT
    covariance = mixture @ weighted
    diagonal = covariance.diagonal(0, -2, -1)
    diagonal += LOADING * diagonal.detach().real.mean(-1, keepdim=True) + 1e-20
    fitted = (spectra @ weighted) @ torch.linalg.solve_ex(covariance, mixture)[0]
    changes = SHARE * istft((fitted - spectra).transpose(-3, -2), grid, images.shape[-1])
    if recording.valid is not None:
        changes = changes * recording.valid.unsqueeze(1)
    return images + torch.cat([changes, -changes.sum(1, keepdim=True)], 1)
