"""Step 3 of removing bleed: filter each track, and return it at its own level."""

import torch
from torch import Tensor

from torchsep.algorithm.bleed import bands
from torchsep.algorithm.bleed.estimate import Estimate
from torchsep.algorithm.bleed.prepare import Prepared
from torchsep.dsp.stft import istft


def restore(estimate: Estimate, prepared: Prepared, samples: Tensor) -> Tensor:
    """Filter (batch, track, time). A track that shares a room with none comes back as it is."""
    fine = (prepared.fine - estimate.bleed) * estimate.fine_mask / prepared.to_fine
    bank = bands.filterbank(prepared.grid).to(samples.device)
    n_fine, n_bands = fine.shape[1], bank.shape[1]
    has_neighbours, restored = prepared.room.neighbours.any(-1, keepdim=True), samples.clone()
    for track, spectrum in enumerate(prepared.spectra):
        mask = estimate.band_mask[:, :, track].mT  # frames before bins, as in the FFT's memory
        middle = spectrum.mT[..., n_fine:n_bands] * (mask @ bank[:, n_fine:])
        top = spectrum.mT[..., n_bands:] * mask[..., -1:]
        filtered = torch.cat([fine[:, :, track].mT, middle, top], -1).mT
        waveform = istft(filtered, prepared.grid, samples.shape[-1]) * prepared.scales[:, track]
        restored[:, track] = torch.where(has_neighbours[:, track], waveform, samples[:, track])
    return restored
