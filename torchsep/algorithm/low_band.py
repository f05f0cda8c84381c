"""Spend the early stages where the energy is.

The low band becomes a recording of its own, at a lower sample rate: its bins, synthesised by a
shorter FFT. The bins above it wait, as masks, for the last stage.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.observation import Observation, Recording
from torchsep.algorithm.synthesis import all_but_last, images_from, masked_spectra, synthesised
from torchsep.dsp.stft import Grid, nearest_quick_size, stft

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
        low, n_bins = self.recording, self._grid.n_bins
        planes = all_but_last(masks)[:, :, :n_bins], self._observation.unscaled[:, :, :n_bins]
        return images_from(
            masked_spectra, planes, self._grid, low.waveform, low.valid, masks.shape[1]
        )

    def joined(self, images: Tensor, masks: Tensor) -> Tensor:
        """Make waveforms at the whole rate, from the low band's images and the masks above it."""
        edge, n_frames = round((1 - GUARD) * self._grid.n_bins), masks.shape[-1]
        low = stft(all_but_last(images), self._grid)[..., :edge, :n_frames]
        if missing := n_frames - low.shape[-1]:
            low = pad(low, (0, missing))

        def spectra(low: Tensor, masks: Tensor, mixture: Tensor) -> Tensor:
            return torch.cat([low.mT, masked_spectra(masks, mixture).mT], -1).mT

        above = (x[:, :, edge:] for x in (all_but_last(masks), self._observation.unscaled))
        return self._observation.waveforms(spectra, low, *above, n_sources=masks.shape[1])
