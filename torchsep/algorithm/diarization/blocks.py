"""What diarization needs of one block of a meeting."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.algorithm.diarization.beams import Beams
from torchsep.algorithm.diarization.spatial_clusters import SpatialClusters, find_clusters
from torchsep.algorithm.diarization.voices import Voice
from torchsep.algorithm.meeting.prepare import Prepared
from torchsep.dsp.stft import Grid


@dataclass(frozen=True)
class Block:
    origin: int  # the sample on which its first frame is centred
    channels: tuple[int, ...]  # the caller's numbers
    grid: Grid
    beams: Beams
    spectrum: Tensor  # complex (freq, channel, frame)
    hertz: Tensor  # of each bin
    clusters: SpatialClusters | None
    voices: list[Voice]  # of the clusters
    voicing: Tensor  # (frame,), from 0 to 1


def block_of(prepared: Prepared, bins: slice, origin: int, channels: tuple[int, ...]) -> Block:
    """Cluster a block that was prepared in those `bins`. Every second frame says enough."""
    grid = replace(prepared.grid, hop=2 * prepared.grid.hop)
    spectrum = prepared.spectrum[..., 1::2].contiguous()
    clusters = find_clusters(spectrum)
    beams = Beams(prepared.waveform, grid, spectrum.shape[-1], origin)
    voices = beams.voices(clusters.activity) if clusters else []
    hertz = torch.arange(grid.n_bins)[bins] * grid.bin_width
    return Block(origin, channels, grid, beams, spectrum, hertz, clusters, voices, beams.voicing())
