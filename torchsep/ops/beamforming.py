"""Beamformers from masks.

spectrum     complex (..., freq, channel, frame)
covariances  complex (..., freq, channel, channel)
"""

import torch
from torch import Tensor

from torchsep.ops.wpe import weighted_adjoint

LOADING = 1e-5


def masked_covariance(spectrum: Tensor, mask: Tensor) -> Tensor:
    """Sum x x^H over frames, weighted by a mask (..., freq, frame)."""
    return spectrum @ weighted_adjoint(spectrum, mask.unsqueeze(-2))


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1).real.sum(-1)[..., None, None]


def souden(target: Tensor, noise: Tensor, loading: float = LOADING) -> Tensor:
    """Compute MVDR weights (..., freq, channel, reference), after Souden et al. (2010)."""
    eye = torch.eye(noise.shape[-1], dtype=noise.real.dtype, device=noise.device)
    least = loading * _trace(noise) + 1e-3 * loading * _trace(target) + 1e-20
    ratio = torch.linalg.solve_ex(noise + least * eye, target)[0]
    return ratio / (_trace(ratio) + 1e-12)


def passed_power(weights: Tensor, covariance: Tensor) -> Tensor:
    """Compute the power (..., freq, reference) that each beam passes."""
    return (weights.conj() * (covariance @ weights)).real.sum(-2).clamp_min(0)


def principal(weights: Tensor, target: Tensor, reference: Tensor) -> Tensor:
    """Make one beam (..., freq, channel, 1) from `souden`'s weights and a channel's index (1,).

    Two power iterations turn it towards the best SNR. It then takes the phase and the level that
    the target has at the reference, so that no frequency is coloured.
    """
    beam = weights.index_select(-1, reference)
    for _ in range(2):
        beam = weights @ beam
        beam = beam / (torch.linalg.vector_norm(beam, dim=-2, keepdim=True) + 1e-15)
    heard = target @ beam
    level = target.diagonal(0, -2, -1).real.index_select(-1, reference).unsqueeze(-1)
    passed = (beam.mH @ heard).real.clamp_min(0) + 1e-3 * level + 1e-20
    return beam * (heard.index_select(-2, reference).sgn().conj() * (level / passed).sqrt())
