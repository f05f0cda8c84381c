"""The BSS Eval image metrics (Vincent et al., 2007), batched. All values are in dB."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.linalg import assignment_without_waiting, best_assignment
from torchsep.dsp.stft import irfft
from torchsep.runtime.checks import check_floating
from torchsep.runtime.precision import full_precision

__all__ = ["ImageScores", "bss_eval_images", "image_sdr"]

# Gram matrix elements held at once, over the batch.
_GRAM_ELEMENTS = 2**25


class ImageScores(NamedTuple):
    """The BSS Eval image metrics, in dB. Each is (..., source), in the order of the references.

    Args:
        sdr: the signal to distortion ratio.
        isr: the image to spatial distortion ratio.
        sir: the signal to interference ratio.
        sar: the signal to artefacts ratio.
        permutation: the index of the estimate that was matched to each reference.
    """

    sdr: Tensor
    isr: Tensor
    sir: Tensor
    sar: Tensor
    permutation: Tensor


def image_sdr(reference: Tensor, estimate: Tensor) -> Tensor:
    """Compute the image SDR alone. It needs no projection, so it is cheap and differentiable.

    Args:
        reference: the true images (..., source, channel, time).
        estimate: the separated ones, in the same shape and in any order.

    Returns:
        The SDR (..., source) in dB, under the permutation that maximises its mean.

    Example:
        >>> images = torchsep.demo_scene().images
        >>> torchsep.metrics.image_sdr(images, 0.9 * images.flip(0)).round()
        tensor([20., 20., 20.])
    """
    _check(reference, estimate)
    scale = reference.detach().abs().amax((-3, -2, -1), keepdim=True)
    reference, estimate = (reference / scale).flatten(-2), (estimate / scale).flatten(-2)
    errors = [(estimate - true).square().sum(-1) for true in reference.split(1, -2)]
    sdr = _decibels(reference.square().sum(-1, keepdim=True), torch.stack(errors, -2))
    return sdr.gather(-1, assignment_without_waiting(sdr).unsqueeze(-1)).squeeze(-1)


def bss_eval_images(
    reference: Tensor,
    estimate: Tensor,
    *,
    compute_permutation: bool = True,
    filter_length: int = 512,
) -> ImageScores:
    """Score images as BSS Eval does, in float64.

    Args:
        reference: the true images (..., source, channel, time).
        estimate: the separated ones, in the same shape and in any order.
        compute_permutation: whether to match them for the best mean SIR.
        filter_length: the taps of the filters that count as spatial distortion.

    Returns:
        The four metrics and the permutation.
    """
    _check(reference, estimate)
    if not (reference.isfinite().all() and estimate.isfinite().all()):
        raise ValueError("reference and estimate must be finite, found NaN or infinite samples")
    if not reference.flatten(-2).any(-1).all():
        raise ValueError("every reference must hold signal, found a silent one")
    batch, shape = reference.shape[:-3], reference.shape[-3:]
    size = max(1, _GRAM_ELEMENTS // (shape[0] * shape[1] * filter_length) ** 2)
    pieces = (images.detach().reshape(-1, *shape).split(size) for images in (reference, estimate))
    with full_precision(reference.device):
        tables = [_all_pairs(a, b, filter_length) for a, b in zip(*pieces, strict=True)]
    table = torch.cat(tables, 1)
    order = torch.arange(shape[0], device=table.device).expand(table.shape[1:3])
    if compute_permutation:
        order = best_assignment(table[2])
    scores = table.gather(-1, order.unsqueeze(-1).expand(4, -1, -1, -1)).reshape(4, *batch, -1)
    return ImageScores(*scores.unbind(), order.reshape(*batch, -1))  # type: ignore[call-arg]


def _all_pairs(reference: Tensor, estimate: Tensor, n_taps: int) -> Tensor:
    """Score every pair, as (metric, batch, reference, estimate).

    Each energy of a projection is a quadratic form in the correlations, so no signal is ever
    filtered.
    """
    reference, estimate = reference.double(), estimate.double()
    n_sources, n_channels = reference.shape[1:3]
    gram, cross = _correlations(reference.flatten(1, 2), estimate.flatten(1, 2), n_taps)
    blocks = gram.unflatten(1, (n_sources, -1)).unflatten(3, (n_sources, -1))
    own_blocks = blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1).clone()
    on_own = _projected(own_blocks, cross.unflatten(1, (n_sources, -1)), n_channels)
    on_all = _projected(gram, cross, n_channels).unsqueeze(1)
    true = reference.square().sum((2, 3)).unsqueeze(2)
    total = estimate.square().sum((2, 3)).unsqueeze(1)
    shared = reference.flatten(2) @ estimate.flatten(2).mT
    sdr = _decibels(true, total - 2 * shared + true)
    isr = _decibels(true, on_own - 2 * shared + true)
    sir = _decibels(on_own, on_all - on_own)
    return torch.stack([sdr, isr, sir, _decibels(on_all, total - on_all).expand_as(sdr)])


def _correlations(reference: Tensor, estimate: Tensor, n_taps: int) -> tuple[Tensor, Tensor]:
    """Correlate the delayed reference rows with each other, and with the estimate's rows."""
    needed = reference.shape[-1] + 2 * n_taps
    step = 1 << (needed.bit_length() - 3)
    size, n_rows = -(-needed // step) * step, reference.shape[1]
    spectra = torch.fft.rfft(torch.cat([reference, estimate], 1), size)
    gram = reference.new_empty(len(reference), n_rows, n_taps, n_rows, n_taps)
    cross = reference.new_empty(len(reference), n_rows, n_taps, n_rows)
    for row in range(n_rows):
        lags = irfft(spectra[:, row : row + 1].conj() * spectra, size)
        around = torch.cat([lags[:, :n_rows, size - n_taps + 1 :], lags[:, :n_rows, :n_taps]], -1)
        gram[:, row] = around.unfold(-1, n_taps, 1).flip(-1).transpose(1, 2)
        cross[:, row] = lags[:, n_rows:, :n_taps].mT
    return gram.flatten(1, 2).flatten(2, 3), cross.flatten(1, 2)


def _projected(gram: Tensor, cross: Tensor, n_channels: int) -> Tensor:
    """Compute the energy of each estimate's projection.

    Channels that copy each other, as in a panned mixture, make the Gram matrix singular, so it is
    loaded, as little as will do.
    """
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    scale = diagonal + 1e-12 * diagonal.amax(-1, keepdim=True)
    for loading in (1e-13, 1e-11, 1e-9, 1e-7):
        diagonal += loading * scale
        factor, failed = torch.linalg.cholesky_ex(gram)
        if not failed.any():
            break
    whitened = torch.linalg.solve_triangular(factor, cross, upper=False)
    return whitened.square().sum(-2).unflatten(-1, (-1, n_channels)).sum(-1)


def _decibels(signal: Tensor, error: Tensor) -> Tensor:
    return 10 * (signal / torch.maximum(error, 1e-15 * signal).clamp_min(1e-300)).log10()


def _check(reference: Tensor, estimate: Tensor) -> None:
    check_floating("reference", reference)
    check_floating("estimate", estimate)
    if reference.ndim < 3 or reference.shape != estimate.shape or reference.numel() == 0:
        raise ValueError(
            "reference and estimate must have one shape, (..., source, channel, time), "
            f"found {tuple(reference.shape)} and {tuple(estimate.shape)}"
        )
    if reference.shape[-2] > max(reference.shape[-1], 64):
        raise ValueError(
            f"images must be (..., source, channel, time), found {tuple(reference.shape)}: "
            "if time comes before channel, transpose them"
        )
