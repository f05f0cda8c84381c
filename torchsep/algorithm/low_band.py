"""Spend the early stages where the energy is.

The low band becomes a recording of its own, at a lower sample rate: its bins, synthesised by a
shorter FFT. The bins above it wait, as masks, for the last stage.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation, Recording, synthesised
from torchsep.ops.stft import Grid, nearest_quick_size, stft

# The last bins below the edge are aliased, and are not taken back.
GUARD = 0.02


class LowBand:
    def __init__(self, recording: Recording, observation: Observation, edge: float) -> None:
        self._observation, full, valid = observation, observation.grid, observation.valid
        hop = nearest_quick_size(round(2 * edge * full.hop / full.sample_rate))
        rate, length = round(full.sample_rate * hop / full.hop), observation.length * hop
        self._grid, length = Grid(rate, full.size // full.hop * hop, hop), -(-length // full.hop)
        if valid is not None:
            places = torch.arange(length, device=valid.device) * full.hop // hop
            valid = valid.index_select(-1, places)
        spectra = observation.unscaled[:, :, : self._grid.n_bins]
        low = synthesised(spectra, self._grid, length, valid)
        self.recording = replace(recording, waveform=low, valid=valid, sample_rate=rate)

    @staticmethod
    def fits(grid: Grid, edge: float) -> bool:
        return 0 < edge < 0.4 * grid.sample_rate and grid.size % grid.hop == 0 and grid.n_bins > 64

    def images(self, masks: Tensor) -> Tensor:
        spectra = self._observation.masked_spectra(masks[..., : self._grid.n_bins, :])
        length = self.recording.waveform.shape[-1]
        return synthesised(spectra, self._grid, length, self.recording.valid)

    def joined(self, images: Tensor, masks: Tensor) -> Tensor:
        """Make waveforms at the whole rate, from the low band's images and the masks above it."""
        spectra = self._observation.masked_spectra(masks)
        low = stft(images, self._grid)[..., : round((1 - GUARD) * self._grid.n_bins), :]
        spectra[..., : low.shape[-2], : low.shape[-1]] = low
        return self._observation.waveforms(spectra)
