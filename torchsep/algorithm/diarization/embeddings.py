"""Spatial embeddings, by which stretches of speech and spatial clusters are compared.

Directions are whitened by those of the noise, so that diffuse sound averages to nothing. What is
left of a mean direction is its embedding. Bin by bin it holds the echoes too, which change as a
talker leans. Pooled in bands it holds the direct sound alone, which a wide array blurs.

    sums   (cluster, freq, channel * channel): of the packed directions of each cluster's points
    noise  (freq, channel * channel): the same, of the points in which noise rules
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from torchsep.dsp import cacgmm, hermitian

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
    units = (normalize(each.flatten(1), eps=1e-20) for each in (embeddings, pooled))
    return Cosines(*((each @ each.T).cpu().float() for each in units))


def among(sums: Tensor, rows: list[int]) -> Tensor:
    """Keep what `sums` or `noise` say of some of their channels."""
    packed = sums.unflatten(-1, (cacgmm.n_channels_of(sums.mT), -1))
    return packed[..., rows, :][..., rows].flatten(-2)


def unpacked(rows: Tensor) -> Tensor:
    """Turn `sums` or `noise` into complex (..., freq, channel, channel), on the CPU."""
    packed = rows.cpu().float().unflatten(-1, (cacgmm.n_channels_of(rows.mT), -1))
    return hermitian.unpack(packed, (-2, -1))
