"""Other libraries' versions of the same work. Each raises ImportError where it is missing."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp import wpe

WINDOW, HOP = 2048, 1024
Work = Callable[[], object]


def _spectrum(mixture: Tensor, dtype: torch.dtype = torch.float64) -> np.ndarray:
    """(channel, freq, frame)"""
    window = torch.hann_window(WINDOW, dtype=dtype)
    return torch.stft(mixture.to(dtype), WINDOW, HOP, window=window, return_complex=True).numpy()


def _waveforms(images: np.ndarray, length: int) -> Tensor:
    spectra, window = torch.from_numpy(images), torch.hann_window(WINDOW)
    waveforms = torch.istft(
        spectra.flatten(0, 1).to(torch.cfloat), WINDOW, HOP, None, window, length=length
    )
    return waveforms.unflatten(0, spectra.shape[:2]).float()


def fastmnmf2(mixture: Tensor, n_sources: int, **options: int) -> Tensor:
    """pyroomacoustics, in complex64, its quickest form. `options` override its defaults."""
    from pyroomacoustics.bss import fastmnmf2

    np.random.seed(0)
    images = fastmnmf2(
        _spectrum(mixture, torch.float32).T, n_src=n_sources, mic_index="all", **options
    )
    return _waveforms(images.transpose(3, 0, 2, 1), mixture.shape[-1])


def cacgmm(mixture: Tensor, n_sources: int) -> Tensor:
    """ssspy, 50 iterations, with its posteriors as masks."""
    from ssspy.bss.cacgmm import CACGMM

    spectrum = _spectrum(mixture)
    model = CACGMM(n_sources=n_sources, record_loss=False, rng=np.random.default_rng(0))
    model(spectrum, n_iter=50)
    return _waveforms(model.posterior[:, None] * spectrum, mixture.shape[-1])


def auxiva(mixture: Tensor, n_iterations: int = 30) -> Tensor:
    """torchiva on (..., channel, time), for as many sources as microphones, on their device.

    Each output is fitted to every microphone.
    """
    import torchiva

    # IP2 fails on quiet audio, and both are ten times as slow unless frames are innermost.
    level, window = mixture.std(), torch.hann_window(WINDOW, device=mixture.device)
    rows, count = mixture.flatten(0, -2) / level, mixture.shape[-2]
    spectrum = torch.stft(rows, WINDOW, HOP, window=window, return_complex=True)
    spectrum = spectrum.unflatten(0, mixture.shape[:-1]).contiguous()
    method = torchiva.AuxIVA_IP(n_iterations, n_src=count)
    method = torchiva.AuxIVA_IP2(n_iterations) if count == 2 else method
    outputs = method(spectrum).transpose(-3, -2)
    mixing = wpe.predictor(outputs, spectrum.transpose(-3, -2))
    images = torch.einsum("...fcs,...fst->...scft", mixing, outputs)
    waveforms = torch.istft(images.flatten(0, -3), WINDOW, HOP, None, window, length=rows.shape[-1])
    return level * waveforms.unflatten(0, images.shape[:-2])


SEPARATORS: dict[str, Callable[..., Tensor]] = {"fastmnmf2": fastmnmf2, "cacgmm": cacgmm}


def norbert_em(spectrum: Tensor, images: Tensor) -> Work:
    import norbert

    mixture, start = (
        one.permute(*order).contiguous().numpy() for one, order in _em_layouts(spectrum, images)
    )
    return lambda: norbert.expectation_maximization(start, mixture, iterations=1)


def open_unmix_em(spectrum: Tensor, images: Tensor) -> Work:
    from openunmix.filtering import expectation_maximization

    mixture, start = (
        torch.view_as_real(one.permute(*order)) for one, order in _em_layouts(spectrum, images)
    )
    mixture, start = mixture.contiguous(), start.transpose(-2, -1).contiguous()
    return lambda: expectation_maximization(start, mixture, iterations=1)


def _em_layouts(spectrum: Tensor, images: Tensor) -> list[tuple[Tensor, tuple[int, ...]]]:
    """Both take (frame, freq, channel), with the sources last."""
    return [(spectrum, (2, 1, 0)), (images, (3, 2, 1, 0))]


def torchnmf_iterations(target: Tensor, n_bases: int, beta: float, n_iterations: int) -> Work:
    from torchnmf.nmf import NMF

    model = NMF(target.shape, rank=n_bases).to(target.device)
    return lambda: model.fit(target, beta=beta, tol=-float("inf"), max_iter=n_iterations)


def mir_eval_images(reference: Tensor, estimate: Tensor) -> Work:
    from mir_eval.separation import bss_eval_images

    def work() -> object:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return bss_eval_images(reference.mT.double().numpy(), estimate.mT.double().numpy())

    return work
