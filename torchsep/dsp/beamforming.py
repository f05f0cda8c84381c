"""Beamformers from masks.

spectrum     complex (..., channel, frame)
covariances  complex (..., channel, channel)
"""

import torch
from torch import Tensor

from torchsep.dsp import hermitian
from torchsep.dsp.levels import power_of
from torchsep.dsp.linalg import unit_inverse

LOADING = 1e-5
# Far below the rounding of audio whose peak is one. Its inverse square, which a gradient takes
# in silence, is still within float32.
LEAST_POWER = 1e-18


def masked_covariance(spectrum: Tensor, mask: Tensor) -> Tensor:
    """Sum x x^H over frames, weighted by a mask (..., frame)."""
    return hermitian.unpack(hermitian.packed_covariance(spectrum, mask.unsqueeze(-2)), (-2, -1))


def normalised(covariances: Tensor) -> Tensor:
    """Scale each to a trace of one."""
    traces = covariances.diagonal(0, -2, -1).real.sum(-1)
    return scaled(covariances, (traces + LEAST_POWER).reciprocal())


def scaled(covariances: Tensor, factors: Tensor) -> Tensor:
    """Multiply each by a real factor. Real pairs are quicker than a complex product."""
    return torch.view_as_complex(torch.view_as_real(covariances) * factors[..., None, None, None])


def precisions(covariances: Tensor, loading: float) -> Tensor:
    """Invert covariances whose trace is one or zero, and scale each to a determinant of one.

    The `loading` is a share of the mean diagonal.
    """
    n_channels = covariances.shape[-1]
    eye = torch.eye(n_channels, dtype=covariances.dtype, device=covariances.device)
    return unit_inverse(torch.add(covariances, eye, alpha=loading / n_channels))


def quadratic_forms(precisions: Tensor, spectrum: Tensor) -> Tensor:
    """Compute x^H P x, as (..., frame)."""
    return hermitian.real_products(precisions @ spectrum, spectrum).clamp_min(LEAST_POWER)


def noise_precisions(noise: Tensor, loading: float = LOADING) -> Tensor:
    """Invert covariances of any level, up to a factor. The `loading` is a share of the trace."""
    return precisions(normalised(noise), loading * noise.shape[-1])


def steered(target: Tensor, precision: Tensor, reference: Tensor, n_turnings: int = 2) -> Tensor:
    """Make a beam (..., channel, 1). The target's trace is one, and `reference` (...) is an index.

    It starts as the MVDR beam of Souden et al. (2010), and each of `n_turnings` power iterations
    turns it towards the best SNR. It then takes the phase and the level that the target has at the
    reference, so that no frequency is coloured.
    """
    heard = _row(target, reference).mH.resolve_conj()
    level = _row(heard, reference).real
    for _ in range(1 + n_turnings):
        beam = precision @ heard
        beam = scaled(
            beam, (torch.view_as_real(beam).square().sum((-3, -2, -1)) + LEAST_POWER).rsqrt()
        )
        heard = target @ beam
    passed = (beam.mH @ heard).real.clamp_min(0) + 1e-3 * level + LEAST_POWER
    there = _row(heard, reference)
    phase = there.conj() * (power_of(there) + LEAST_POWER).rsqrt()
    return beam * (phase * (level / passed + LEAST_POWER).sqrt())


def _row(matrices: Tensor, index: Tensor) -> Tensor:
    """Pick a row of each, as (..., 1, column). Older MPS gathers only real values."""
    pairs = torch.view_as_real(matrices)
    places = index[..., None, None, None].expand(*pairs.shape[:-3], 1, *pairs.shape[-2:])
    return torch.view_as_complex(pairs.gather(-3, places))
