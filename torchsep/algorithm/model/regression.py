"""Put the microphones that the projection left out to use.

With many more microphones than sources, a fixed long filter nearly inverts the room. The filter
that best makes each image from the mixture has other errors than the image, so their mean is
better than either.
"""

import torch
from torch import Tensor

from torchsep.algorithm.observation import Recording
from torchsep.algorithm.synthesis import synthesised
from torchsep.dsp import levels, wpe
from torchsep.dsp.stft import Grid, stft

WINDOW, HIGHEST = 1.024, 4000.0  # seconds, and Hz
SHARE, LOADING = 0.45, 1e-4


def with_linear_estimates(recording: Recording, images: Tensor) -> Tensor:
    """Improve images (batch, source, channel, time). They still add up to the mixture."""
    if images.shape[1] == 1:  # a lone image is the mixture itself
        return images
    grid = Grid.from_seconds(recording.sample_rate, WINDOW, WINDOW / 2)
    n_bins = grid.bins_below(HIGHEST)
    mixture, spectra = (
        stft(audio, grid)[..., :n_bins, :].transpose(-3, -2).contiguous()
        for audio in (recording.waveform.unsqueeze(1), images[:, :-1])
    )
    # Loud points hold the largest errors, so they count for less.
    power = levels.mean_power_of(mixture.detach())
    typical = power.sum(-1, keepdim=True) / power.sign().sum(-1, keepdim=True).clamp_min(1)
    weights = (power + 1e-2 * typical + 1e-12) ** -0.5
    fitted = wpe.predictor(mixture, spectra, weights, LOADING) @ mixture
    changes = (fitted - spectra).transpose(-3, -2)
    changes = SHARE * synthesised(changes, grid, images.shape[-1], recording.valid)
    return images + torch.cat([changes, -changes.sum(1, keepdim=True)], 1)
