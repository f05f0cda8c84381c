"""From the caller's channels to those that the method sees, and images back again."""

import math

import torch
from torch import Tensor

from torchsep.algorithm.channels.rig import Rig
from torchsep.algorithm.times import Span
from torchsep.ops.stft import Grid, istft, stft
from torchsep.ops.warping import warped

PREDICTION_WINDOW = 0.128


def spans(rig: Rig, length: int, sample_rate: int) -> dict[int, tuple[int, int]]:
    """The samples that each kept channel covers, on the reference's clock."""
    found = {}
    for one in rig.kept:
        late, rate = rig.offsets[one] * sample_rate, 1 + 1e-6 * rig.drifts[one]
        found[one] = math.ceil(-late / rate), math.floor((length - late) / rate)
    return found


def on_one_clock(audio: Tensor, rig: Rig, sample_rate: int, span: Span) -> Tensor:
    """Resample (channel, time) to a span of the reference's clock, which may lie outside it."""
    rows = []
    for row, late, ppm in zip(audio, rig.offsets, rig.drifts, strict=True):
        sro = 1e-6 * ppm
        rows.append(warped(row, late * sample_rate + (1 + sro) * span.start, sro, span.length))
    return torch.stack(rows)


def on_own_clocks(images: Tensor, rig: Rig, sample_rate: int, start: int, length: int) -> Tensor:
    """The inverse, for (source, channel, time) that begin at `start` of the reference's clock."""
    rows = []
    for row, late, ppm in zip(images.unbind(1), rig.offsets, rig.drifts, strict=True):
        rate = 1 + 1e-6 * ppm
        rows.append(warped(row, -late * sample_rate / rate - start, 1 / rate - 1, length))
    return torch.stack(rows, 1)


def mixed(audio: Tensor, rig: Rig) -> Tensor:
    """The channels that the method sees, from all (channel, time) on one clock."""
    kept = audio if len(rig.kept) == len(audio) else audio[list(rig.kept)]
    return kept if rig.matrix is None else audio.new_tensor(rig.matrix) @ kept


def unmixed(images: Tensor, audio: Tensor, rig: Rig, sample_rate: int) -> Tensor:
    """Images (source, channel, time) in all channels of `audio`, from those of `mixed`."""
    if rig.matrix is not None:
        inverse = torch.linalg.inv(torch.tensor(rig.matrix, dtype=torch.float64))
        images = inverse.to(images.dtype).to(images.device) @ images
    whole = images.new_zeros(len(images), *audio.shape)
    whole[:, list(rig.kept)] = images
    if rig.derived:
        known, wanted = audio[list(rig.kept)], audio[list(rig.derived)]
        whole[:, list(rig.derived)] = _predicted(images, known, wanted, sample_rate)
    return whole


def _predicted(images: Tensor, known: Tensor, wanted: Tensor, sample_rate: int) -> Tensor:
    """Images through the filters that best make the `wanted` channels from the `known` ones."""
    grid = Grid.from_seconds(sample_rate, PREDICTION_WINDOW, PREDICTION_WINDOW / 2)
    scale = known.detach().abs().amax(-1, keepdim=True).clamp_min(1e-30)
    given, target = (stft(one.detach(), grid).transpose(0, 1) for one in (known / scale, wanted))
    covariance = given @ given.mH
    loading = 1e-5 * covariance.diagonal(0, 1, 2).real.mean(-1)[:, None, None] + 1e-12
    eye = torch.eye(len(known), device=known.device)
    filters = torch.linalg.solve((covariance + loading * eye).cpu(), (given @ target.mH).cpu())
    spectra = filters.mH.to(given.device) @ stft(images / scale, grid).transpose(1, 2)
    return istft(spectra.transpose(1, 2), grid, images.shape[-1])
