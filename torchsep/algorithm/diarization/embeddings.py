"""Spatial embeddings, by which stretches of speech and spatial clusters are compared.

Directions are whitened by those of the noise, so that diffuse sound averages to nothing. What is
left of a mean direction is its embedding.

    sums   (cluster, freq, channel * channel): of the packed directions of each cluster's points
    noise  (freq, channel * channel): the same, of the points in which noise rules
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.ops import cacgmm, hermitian

LOADING = 0.02  # of the noise's mean diagonal


def whitening(noise: Tensor) -> Tensor:
    """Find the complex matrices (freq, channel, channel) that whiten the noise, on the CPU."""
    matrices = _unpacked(noise)
    level = matrices.diagonal(0, -2, -1).real.mean(-1)[:, None, None]
    loaded = matrices / (level + 1e-20) + LOADING * torch.eye(matrices.shape[-1])
    return torch.linalg.inv(torch.linalg.cholesky(loaded))


def cosine_similarities(sums: Tensor, noise: Tensor) -> Tensor:
    """Compare the clusters' embeddings, as (cluster, cluster)."""
    white = whitening(noise)
    matrices = white @ _unpacked(sums) @ white.mH
    n_channels = matrices.shape[-1]
    traces = matrices.diagonal(0, -2, -1).real.sum(-1)[..., None, None]
    centred = (matrices - traces * torch.eye(n_channels) / n_channels) / (traces + 1e-20)
    embeddings = normalize(torch.view_as_real(centred).flatten(1))
    return embeddings @ embeddings.T


def of_stretches(whitened: Tensor, presence: Tensor, size: int) -> Tensor:
    """Embed each stretch of `size` frames of whitened directions, as (stretch, feature)."""
    n_frames = whitened.shape[-1] // size * size
    eye = torch.eye(cacgmm.n_channels_of(whitened), device=whitened.device).view(-1, 1)
    centred = (whitened[..., :n_frames] - eye.to(whitened)).mul_(presence[..., :n_frames])
    return normalize(centred.unflatten(-1, (-1, size)).sum(-1).flatten(0, 2).T)


def among(sums: Tensor, rows: list[int]) -> Tensor:
    """Keep what `sums` or `noise` say of some of their channels."""
    packed = sums.unflatten(-1, (cacgmm.n_channels_of(sums.mT), -1))
    return packed[..., rows, :][..., rows].flatten(-2)


def _unpacked(rows: Tensor) -> Tensor:
    packed = rows.cpu().float().unflatten(-1, (cacgmm.n_channels_of(rows.mT), -1))
    return hermitian.unpack(packed, (-2, -1))
