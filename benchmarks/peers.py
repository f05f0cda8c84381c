"""Other libraries' versions of the same work. Each raises ImportError where it is missing."""

import sys
from collections.abc import Sequence
from functools import cache
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep import Turn
from torchsep.dsp import wpe

WINDOW, HOP = 2048, 1024
GSS_CONTEXT = 15.0  # seconds on each side of a turn


def _spectrum(mixture: Tensor) -> np.ndarray:
    """(channel, freq, frame)"""
    window = torch.hann_window(WINDOW)
    return torch.stft(mixture.float(), WINDOW, HOP, window=window, return_complex=True).numpy()


def _waveforms(images: np.ndarray, length: int) -> Tensor:
    spectra, window = torch.from_numpy(images), torch.hann_window(WINDOW)
    waveforms = torch.istft(
        spectra.flatten(0, 1).to(torch.cfloat), WINDOW, HOP, None, window, length=length
    )
    return waveforms.unflatten(0, spectra.shape[:2]).float()


def fastmnmf2(mixture: Tensor, n_sources: int) -> Tensor:
    """pyroomacoustics, in complex64, its quickest form."""
    from pyroomacoustics.bss import fastmnmf2

    np.random.seed(0)
    images = fastmnmf2(_spectrum(mixture).T, n_src=n_sources, mic_index="all")
    return _waveforms(images.transpose(3, 0, 2, 1), mixture.shape[-1])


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


@cache
def _nemo_masking() -> Any:
    """Load NeMo's audio modules. They need only torch, so its training framework is mocked."""
    import einops  # noqa: F401 (whatever is first imported within the patch is forgotten after it)
    import scipy.spatial  # noqa: F401

    if (package := find_spec("nemo")) is None:
        raise ImportError("NeMo is not installed; run `make peers`")
    unused = ["nemo", "nemo.core", "nemo.core.neural_types", "nemo.utils", "librosa"]
    unused += [
        "nemo.collections.audio.modules.features",
        "nemo.collections.asr.modules.conformer_encoder",
        "nemo.collections.asr.parts.preprocessing.features",
        "nemo.collections.asr.parts.submodules.multi_head_attention",
    ]
    modules = {name: mock.MagicMock() for name in unused}
    modules["nemo.core.classes"] = mock.MagicMock(
        NeuralModule=torch.nn.Module, typecheck=lambda **_: lambda call: call
    )
    with mock.patch.dict(sys.modules, modules):
        for name in ("parts.utils.audio", "parts.submodules.multichannel", "modules.masking"):
            path = (
                Path(str(package.origin)).parent
                / "collections/audio"
                / f"{name.replace('.', '/')}.py"
            )
            module = sys.modules[f"nemo.collections.audio.{name}"] = ModuleType(name)
            SourceFileLoader(name, str(path)).exec_module(module)
    return module


def _nemo_modules() -> tuple[Any, Any, Any]:
    """NeMo's WPE, guided cACGMM and beamformer, set as in its CHiME-8 baseline."""
    nemo = _nemo_masking()
    options = {"ref_channel": "max_snr", "mask_min_db": -60, "postmask_min_db": -9}
    return (
        nemo.MaskBasedDereverbWPE(5, 2, 3, dtype=torch.cfloat),
        nemo.MaskEstimatorGSS(5, dtype=torch.cfloat),
        nemo.MaskBasedBeamformer("pmwf", 0, "one", "ban", **options),
    )


def gss_tracks(mixture: Tensor, activity: Tensor) -> Tensor:
    """The same modules on (batch, channel, time) and (batch, speaker, frame), with gradients."""
    (dereverberate, estimate, beamform), size, hop = _nemo_modules(), 1024, 256
    window, (n_items, _, length) = torch.hann_window(size, device=mixture.device), mixture.shape
    spectrum = torch.stft(mixture.flatten(0, 1), size, hop, window=window, return_complex=True)
    spectrum = spectrum.unflatten(0, mixture.shape[:2])
    activity = 0.05 + 0.9 * activity  # its backward pass fails on a class that is never active
    guide = pad(interpolate(activity, spectrum.shape[-1]), (0, 0, 0, 1), value=1.0)
    beams = []
    for item, own in zip(spectrum.split(1), guide.split(1), strict=True):  # in a CPU's cache
        bands = [dereverberate(input=band)[0] for band in item.split(27, -2)]
        masks = torch.cat([estimate(input=band, activity=own) for band in bands], -2)
        wanted, others = masks[:, :-1], masks.sum(1, keepdim=True) - masks[:, :-1]
        beams.append(beamform(input=torch.cat(bands, -2), mask=wanted, mask_undesired=others)[0])
    tracks = torch.istft(torch.cat(beams).flatten(0, 1), size, hop, window=window, length=length)
    return tracks.unflatten(0, (n_items, -1))


@torch.inference_mode()
def gss(mixture: Tensor, turns: Sequence[Turn], rate: int = 16000) -> list[Tensor]:
    """NeMo's guided source separation of each turn, on the mixture's device."""
    (dereverberate, estimate, beamform), size, hop = _nemo_modules(), 1024, 256
    window, waveforms = torch.hann_window(size, device=mixture.device), []
    for speaker, start, end in turns:
        first = max(0.0, start - GSS_CONTEXT)
        audio = mixture[:, round(first * rate) : round((end + GSS_CONTEXT) * rate)]
        spectrum = torch.stft(audio, size, hop, window=window, return_complex=True)[None]
        times = first + torch.arange(spectrum.shape[-1], device=mixture.device) * hop / rate
        active = {speaker: torch.zeros_like(times, dtype=torch.bool)}
        for name, begins, ends in turns:
            inside = (times > begins - size / 2 / rate) & (times < ends + size / 2 / rate)
            if inside.any():
                active[name] = inside | active.get(name, False)
        activity = torch.stack([*active.values(), torch.ones_like(active[speaker])])[None]
        # A few bins at a time stay in a CPU's cache, which makes the peer quicker.
        bands = [dereverberate(input=band)[0] for band in spectrum.split(27, -2)]
        masks = torch.cat([estimate(input=band, activity=activity) for band in bands], -2)
        masks = masks * ((times >= start) & (times <= end))
        own, others = masks[:, :1], masks[:, 1:].sum(1, keepdim=True)
        beam = beamform(input=torch.cat(bands, -2), mask=own, mask_undesired=others)[0][0, 0]
        waveform = torch.istft(beam, size, hop, window=window, length=audio.shape[-1])
        waveforms.append(waveform[round((start - first) * rate) : round((end - first) * rate)])
    return waveforms
