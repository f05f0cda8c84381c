"""The stateless pieces of the method, on ordinary complex tensors.

All are differentiable except `estimate_delays`. Equations are numbered as in the paper.

    spectrum   complex (..., channel, freq, frame)
    variances  real    (..., source, freq, frame)
    spatial    complex (..., source, freq, channel, channel)
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from torchsep.dsp import hermitian, nmf, tdoa, wiener
from torchsep.runtime import checks
from torchsep.runtime.precision import full_precision
from torchsep.separation.directions import SEARCHES, propose
from torchsep.separation.observation import Recording

__all__ = [
    "beta_divergence",
    "covariance",
    "estimate_delays",
    "gcc_phat",
    "hermitian_inverse",
    "update_activations",
    "update_bases",
    "wiener_em",
    "wiener_filter",
]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _precise(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        if not tensors:
            raise TypeError(f"{function.__name__} takes torch tensors, found none")
        with full_precision(tensors[0].device):
            return function(*args, **kwargs)

    return wrapped


@_precise
def covariance(spectrum: Tensor, smooth: bool = True) -> Tensor:
    """Form the empirical covariance x x^H of each time-frequency point.

    Args:
        spectrum: complex (..., channel, freq, frame).
        smooth: whether to average over a 3 x 3 Hann neighbourhood, as in eq. 6.

    Returns:
        Complex matrices (..., freq, frame, channel, channel).
    """
    matrices = hermitian.outer(_vectors(spectrum))
    if smooth:
        matrices = wiener.smooth(matrices, matrices.new_ones(1, spectrum.shape[-1]))
    return hermitian.unpack(matrices).movedim((-4, -3), (-2, -1))


@_precise
def hermitian_inverse(matrices: Tensor) -> Tensor:
    """Invert many small positive definite matrices, without waiting for the device.

    Args:
        matrices: complex (..., channel, channel).

    Returns:
        Their inverses, in the same shape.

    Example:
        >>> matrix = torch.tensor([[2, 1j], [-1j, 1]])
        >>> inverse = torchsep.functional.hermitian_inverse(matrix)
        >>> torch.allclose(inverse, torch.tensor([[1, -1j], [1j, 2]]))
        True
    """
    if not matrices.is_complex() or matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(
            "matrices must be complex, with shape (..., channel, channel), "
            f"found {matrices.dtype} {tuple(matrices.shape)}"
        )
    planes = _planes(matrices.reshape(-1, *matrices.shape[-2:]))
    scale = hermitian.mean_diagonal(planes).detach()
    return _matrices(hermitian.inverse(planes / scale)[0] / scale).reshape(matrices.shape)


@_precise
def wiener_filter(spectrum: Tensor, variances: Tensor, spatial: Tensor, mu: float = 0.0) -> Tensor:
    """Split a mixture by the multichannel Wiener filter of eq. 8, or its smoothed form, eq. 9.

    Args:
        spectrum: complex (..., channel, freq, frame).
        variances: (..., source, freq, frame).
        spatial: complex covariances (..., source, freq, channel, channel).
        mu: the smoothing, from 0 to 1. At 0 the images add up to the spectrum.

    Returns:
        Complex images (..., source, channel, freq, frame).

    Example:
        >>> spectrum, variances = torch.randn(2, 65, 40, dtype=torch.cfloat), torch.rand(3, 65, 40)
        >>> variances, spatial = torchsep.functional.wiener_em(spectrum, variances)
        >>> images = torchsep.functional.wiener_filter(spectrum, variances, spatial)
        >>> images.shape, torch.allclose(images.sum(0), spectrum, atol=1e-3)
        (torch.Size([3, 2, 65, 40]), True)
    """
    mixture, variances, planes, _, _ = _prepared(spectrum, variances, spatial)
    return hermitian.from_vectors(wiener.filter_images(mixture, variances, planes, mu))


@_precise
def wiener_em(
    spectrum: Tensor, variances: Tensor, spatial: Tensor | None = None, n_iterations: int = 1
) -> tuple[Tensor, Tensor]:
    """Refine free variances and spatial covariances by EM (eq. 13 and eq. 14).

    Args:
        spectrum: complex (..., channel, freq, frame).
        variances: (..., source, freq, frame).
        spatial: complex covariances (..., source, freq, channel, channel); None is the identity.
        n_iterations: of EM.

    Returns:
        The new variances and spatial covariances, for `wiener_filter`.
    """
    mixture, variances, planes, level, gain = _prepared(spectrum, variances, spatial)
    mixture = mixture / level.sqrt().unsqueeze(-4)
    for _ in range(n_iterations):
        variances, planes = wiener.em_step(mixture, variances, planes)
    return variances * (level / gain), _matrices(planes * gain[..., None, None, :, :])


@_precise
def update_activations(target: Tensor, bases: Tensor, activations: Tensor, beta: float) -> Tensor:
    """Take one multiplicative step of NMF on the activations (eq. 29).

    Args:
        target: powers (..., freq, frame), which bases @ activations is to fit.
        bases: (..., freq, basis).
        activations: (..., basis, frame).
        beta: of the divergence.

    Returns:
        The new activations (..., basis, frame).
    """
    return nmf.update_activations(target, bases, activations, beta, _floor(target))


@_precise
def update_bases(target: Tensor, bases: Tensor, activations: Tensor, beta: float) -> Tensor:
    """Take one multiplicative step of NMF on the bases (eq. 28).

    Args:
        target: powers (..., freq, frame), which bases @ activations is to fit.
        bases: (..., freq, basis).
        activations: (..., basis, frame).
        beta: of the divergence.

    Returns:
        The new bases (..., freq, basis).
    """
    return nmf.update_bases(target, bases, activations, beta, _floor(target), target.new_ones(()))


@_precise
def gcc_phat(spectrum: Tensor, sample_rate: int, max_delay: float = 0.006) -> tuple[Tensor, Tensor]:
    """Correlate each later channel with channel 0 by GCC-PHAT, which peaks at the sources' TDOAs.

    Args:
        spectrum: complex (..., channel, freq, frame), up to half the sample rate.
        sample_rate: in Hz.
        max_delay: the largest lag, in seconds.

    Returns:
        The correlations (..., channel - 1, lag), and the lags (lag,) in seconds.
    """
    _vectors(spectrum)
    phases = (spectrum[..., 1:, :, :].sgn() * spectrum[..., :1, :, :].sgn().conj()).mean(-1, True)
    bin_width = sample_rate / (2 * (spectrum.shape[-2] - 1))
    correlations, lags = tdoa.gcc_phat(phases, bin_width, max_delay)
    return correlations.squeeze(-2), lags


@_precise
def estimate_delays(
    mixture: Tensor, n_sources: int, sample_rate: int, max_delay: float = 0.006
) -> Tensor:
    """Estimate each source's time differences of arrival (TDOAs).

    Args:
        mixture: (..., channel, time), with at least two channels.
        n_sources: how many sources to look for.
        sample_rate: in Hz.
        max_delay: the largest TDOA, in seconds.

    Returns:
        TDOAs (..., source, channel), in seconds after channel 0.

    Example:
        >>> source = torchsep.demo_scene().images[0, 0]
        >>> mixture = torch.stack([source, source.roll(8)])
        >>> delays = torchsep.functional.estimate_delays(mixture, 1, 16000)
        >>> round(16000 * float(delays[0, 1]))
        8
    """
    checks.check_mixture(mixture)
    if mixture.shape[-2] < 2:
        raise ValueError(f"delays need at least two channels, found shape {tuple(mixture.shape)}")
    waveform = mixture.detach().reshape(-1, *mixture.shape[-2:])
    waveform = waveform / waveform.abs().amax((-2, -1), keepdim=True).clamp_min(1e-37)
    candidates = propose(Recording(waveform, None, sample_rate), SEARCHES[0], max_delay)
    return candidates.choose(n_sources)[0].mT.reshape(*mixture.shape[:-2], n_sources, -1)


def _floor(target: Tensor) -> Tensor:
    return torch.finfo(target.dtype).eps ** 2 * target.detach()[..., :1].mean(-2, True) + 1e-18


def _vectors(spectrum: Tensor) -> Tensor:
    if not spectrum.is_complex():
        raise TypeError(f"spectrum must have a complex dtype, found {spectrum.dtype}")
    if spectrum.ndim < 3:
        raise ValueError(
            f"spectrum must have shape (..., channel, freq, frame), found {tuple(spectrum.shape)}"
        )
    return hermitian.to_vectors(spectrum)


def _planes(matrices: Tensor) -> Tensor:
    return hermitian.pack(matrices).movedim(-3, -1).unsqueeze(-1).contiguous()


def _matrices(planes: Tensor) -> Tensor:
    return hermitian.unpack(planes).squeeze(-1).movedim(-1, -3)


def _prepared(
    spectrum: Tensor, variances: Tensor, spatial: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Make planes at a safe scale, with the level of the variances and the gain of R taken out."""
    mixture = _vectors(spectrum)
    checks.check_floating("variances", variances)
    n_channels, n_bins, n_frames = spectrum.shape[-3:]
    if variances.ndim < 3 or variances.shape[-2:] != (n_bins, n_frames):
        raise ValueError(
            f"variances must have shape (..., source, {n_bins}, {n_frames}), "
            f"found {tuple(variances.shape)}"
        )
    wanted = (variances.shape[-3], n_bins, n_channels, n_channels)
    if spatial is None:
        eye = torch.eye(n_channels, dtype=spectrum.dtype, device=spectrum.device)
        spatial = eye.expand(*variances.shape[:-3], *wanted)
    if not spatial.is_complex() or spatial.shape[-4:] != wanted:
        raise ValueError(
            f"spatial must be complex, with shape (..., {', '.join(map(str, wanted))}), "
            f"found {spatial.dtype} {tuple(spatial.shape)}"
        )
    planes, tiny = _planes(spatial), torch.finfo(variances.dtype).tiny
    gain = hermitian.mean_diagonal(planes).detach().clamp_min(tiny)
    planes, gain = planes / gain, gain[..., 0, 0, :, :]
    level = (variances.detach().mean(-1, keepdim=True) * gain).mean(-3, keepdim=True)
    level = torch.where(level > tiny, level, 1.0)
    eps = torch.finfo(variances.dtype).eps
    variances = (variances * (gain / level)).clamp_min(eps**1.25)
    return mixture, variances, planes + 8 * eps * hermitian.identity(planes), level, gain


def beta_divergence(target: Tensor, model: Tensor, beta: float) -> Tensor:
    """Compute the beta-divergence of each element (eq. 16).

    Args:
        target: positive values, of any shape.
        model: positive values that broadcast against them.
        beta: 0 gives Itakura-Saito, 1 Kullback-Leibler, and 2 half the squared error.

    Returns:
        The divergences, in the broadcast shape.

    Example:
        >>> torchsep.functional.beta_divergence(torch.tensor(3.0), torch.tensor(1.0), 2)
        tensor(2.)
    """
    if beta == 0:
        return target / model - (target / model).log() - 1
    if beta == 1:
        return torch.xlogy(target, target / model) + model - target
    cross = beta * target * model ** (beta - 1)
    return (target**beta + (beta - 1) * model**beta - cross) / (beta * (beta - 1))
