"""From the caller's aligned channels to those that the method is given, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.dsp import wpe
from torchsep.dsp.stft import Grid, istft, stft
from torchsep.dsp.times import Span
from torchsep.rig.findings import Rig
from torchsep.runtime.devices import sent

PREDICTION_WINDOW = 0.256  # seconds


def rows_of(audio: Tensor, channels: Sequence[int]) -> Tensor:
    """Take some channels of (..., channel, time). A list as an index would wait for the device."""
    if list(channels) == list(range(audio.shape[-2])):
        return audio
    return audio.index_select(-2, sent(torch.tensor(channels), audio.device))


def silenced(audio: Tensor, gaps: Sequence[Span]) -> Tensor:
    """Zero all channels of (..., time) in the gaps."""
    audio = audio.clone() if gaps else audio
    for gap in gaps:
        audio[..., gap.within(Span(0, audio.shape[-1])).samples].zero_()
    return audio


def mixed(audio: Tensor, rig: Rig) -> Tensor:
    """Make the method's channels from (channel, time): all, or the kept ones."""
    kept = audio if len(rig.kept) == len(audio) else rows_of(audio, rig.kept)
    if rig.matrix is None:
        return kept
    return sent(torch.tensor(rig.matrix, dtype=audio.dtype), audio.device) @ kept


def mixing_matrix(rig: Rig, dtype: torch.dtype) -> Tensor:
    """Write `mixed` as a matrix (method's channel, caller's channel), on the CPU."""
    picking = torch.eye(len(rig.offsets), dtype=dtype)[list(rig.kept)]
    return picking if rig.matrix is None else torch.tensor(rig.matrix, dtype=dtype) @ picking


def unmixed(images: Tensor, audio: Tensor, rig: Rig, sample_rate: int) -> Tensor:
    """Turn images (source, channel, time) of the `mixed` audio into images of all its channels.

    A derived channel's are predicted from the kept ones'.
    """
    if rig.matrix is None and len(rig.kept) == len(audio):
        return images
    inverse = torch.linalg.pinv(mixing_matrix(rig, torch.float64))
    images = sent(inverse.to(images.dtype), images.device) @ images
    if not rig.derived:
        return images
    known, wanted = (rows_of(audio, rows) for rows in (rig.kept, rig.derived))
    derived = predicted(rows_of(images, rig.kept), known, wanted, sample_rate)
    return images.index_copy(1, sent(torch.tensor(rig.derived), images.device), derived)


def predicted(audio: Tensor, known: Tensor, wanted: Tensor, sample_rate: int) -> Tensor:
    """Pass (..., channel, time) through the filters that best make `wanted` from `known`."""
    grid = Grid.from_seconds(sample_rate, PREDICTION_WINDOW, PREDICTION_WINDOW / 2)
    scale = known.detach().abs().amax(-1, keepdim=True).clamp_min(1e-30)
    examples = (stft(rows.detach(), grid).transpose(0, 1) for rows in (known / scale, wanted))
    spectra = wpe.predictor(*examples) @ stft(audio / scale, grid).transpose(-3, -2)
    return istft(spectra.transpose(-3, -2), grid, audio.shape[-1])
