"""Spend the early stages where the energy is.

The low band becomes a recording of its own, at a lower sample rate: its bins, synthesised by a
shorter FFT. The bins above it wait, as masks, for the last stage.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation, Recording
from torchsep.ops.stft import Grid, istft, nearest_quick_size, stft

# The last bins below the edge are aliased, and are not taken back.
GUARD = 0.02


class LowBand:
    def __init__(self, recording: Recording, observation: Observation, edge: float) -> None:
        self.observation, full = observation, observation.grid
        overlap = full.size // full.hop
        hop = nearest_quick_size(round(2 * edge * full.hop / full.sample_rate))
        self.grid = Grid(round(full.sample_rate * hop / full.hop), overlap * hop, hop)
        self.length = -(-observation.length * hop // full.hop)
        self.valid = None
        if observation.valid is not None:
            places = torch.arange(self.length, device=observation.valid.device) * full.hop // hop
            self.valid = observation.valid.index_select(-1, places)
        waveform = self._waveforms(observation.unscaled[:, None, :, : self.grid.n_bins])[:, 0]
        self.recording = replace(
            recording, waveform=waveform, valid=self.valid, sample_rate=self.grid.sample_rate
        )

    @staticmethod
    def fits(grid: Grid, edge: float) -> bool:
        return 0 < edge < 0.4 * grid.sample_rate and grid.size % grid.hop == 0 and grid.n_bins > 64

    def _waveforms(self, spectra: Tensor) -> Tensor:
        waveforms = istft(spectra, self.grid, self.length)
        return waveforms if self.valid is None else waveforms * self.valid.unsqueeze(1)

    def images(self, masks: Tensor) -> Tensor:
        return self._waveforms(self.observation.masked_spectra(masks[..., : self.grid.n_bins, :]))

    def joined(self, images: Tensor, masks: Tensor) -> Tensor:
        """Waveforms at the whole rate: the low band's images, and the masks above it."""
        spectra, n_low = (
            self.observation.masked_spectra(masks),
            round((1 - GUARD) * self.grid.n_bins),
        )
        low = stft(images, self.grid)[..., :n_low, :]
        spectra[..., :n_low, : low.shape[-1]] = low
        return self.observation.waveforms(spectra)
