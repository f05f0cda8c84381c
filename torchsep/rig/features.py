"""What a rig is judged by: one spectrum of a batch, its levels and its onsets.

audio     (batch, channel, time)
spectrum  complex (batch, channel, frame, freq); frame n is centred on n hops
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.stft import Grid, spectra_of
from torchsep.runtime.pieces import large_empty

WINDOW = 0.128  # seconds; frames overlap by half
SHORTEST = 1.0  # seconds; less audio shows only which channels are dead
N_BINS = 512  # up to 4 kHz
POOL = 16  # frames in a window, which is about a second
BAND_BINS = slice(12, 204)  # 100 to 1600 Hz, where harmonics are resolved
SILENT = 1e-13  # of the power of a frame at full scale


@dataclass(frozen=True)
class Effort:
    """How far an examination goes."""

    max_delay: float  # seconds; the largest TDOA
    largest_offset: float = 8.0  # seconds
    most_steps: int = 4  # of one clock against another
    may_wait: bool = False  # for the device, to skip work that nothing needs
    watches: bool = True  # the channels' health, and not only their clocks
    compares: bool = True  # their levels, and what they are made of
    unmixes: bool = True

    def is_needed(self, flags: Tensor) -> bool:
        """Say whether to do work that matters only where a flag is set."""
        return not (self.may_wait or flags.is_cpu) or bool(flags.any())


@dataclass(frozen=True)
class Features:
    audio: Tensor
    thinned: Tensor  # every eighth bin to 4 kHz, or 7.5 for unmixing, if channels are compared
    phases: Tensor  # the spectrum up to 4 kHz, at unit magnitude
    levels: Tensor  # (batch, channel, frame): dB, on average over the bands
    is_sounding: Tensor  # (batch, channel, frame): false in digital silence
    logs: Tensor  # (batch, channel, frame, band): of the power
    onsets: Tensor  # (batch, channel, frame, band): how the harmonics change, at unit norm
    grid: Grid


def grid_for(sample_rate: int) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, WINDOW / 2)


def _joined(results: Iterator[tuple[slice, Sequence[Tensor]]], n_frames: int) -> list[Tensor]:
    """Join pieces (..., frame, any). Silent frames follow, at least one, to fill whole windows."""
    size, wholes = (n_frames // POOL + 1) * POOL, list[Tensor]()
    for frames, parts in results:
        wholes = wholes or [large_empty(x, *x.shape[:2], size, x.shape[-1]) for x in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[..., frames, :] = part
    for whole in wholes:
        whole[..., n_frames:, :].zero_()
    return wholes


def _spectra(audio: Tensor, gains: Tensor, grid: Grid) -> Iterator[tuple[slice, Tensor]]:
    """Transform each channel at its gain, in pieces that stay in a CPU's cache."""
    for frames, piece in spectra_of(audio.float(), grid, gains[..., None, None]):
        spectrum = pad(piece.mT, (0, N_BINS - grid.n_bins)) if grid.n_bins < N_BINS else piece.mT
        torch.view_as_real(spectrum)[..., :8, :].zero_()  # an offset and rumble
        yield frames, spectrum


def _thinned(spectrum: Tensor, effort: Effort) -> Tensor:
    stop = 960 if effort.unmixes else N_BINS
    return spectrum[..., : stop if effort.watches and effort.compares else 0 : 8]


def thinned_spectrum(audio: Tensor, gains: Tensor, grid: Grid, effort: Effort) -> Tensor:
    parts = ((frames, [_thinned(piece, effort)]) for frames, piece in _spectra(audio, gains, grid))
    return _joined(parts, grid.n_frames(audio.shape[-1]))[0]


def features_of(audio: Tensor, gains: Tensor, grid: Grid, effort: Effort) -> Features:
    """The `gains` (batch, channel) bring each channel to a peak of about one."""
    least = SILENT * grid.size**2

    def parts_of(spectrum: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        low = spectrum[..., :N_BINS]
        power = torch.add(*torch.view_as_real(low).square().unbind(-1))
        bands = power[..., BAND_BINS][..., ::2] + power[..., BAND_BINS][..., 1::2]
        return _thinned(spectrum, effort), low * power.add_(least / N_BINS).rsqrt_(), bands

    parts = ((frames, parts_of(piece)) for frames, piece in _spectra(audio, gains, grid))
    thinned, phases, bands = _joined(parts, grid.n_frames(audio.shape[-1]))
    is_sounding = bands.sum(-1) > least
    logs = bands.add_(least / N_BINS).log_()
    # Formants are taken out, since two people on a call may say the same words in one rhythm.
    band = torch.arange(logs.shape[-1], device=audio.device)
    near = ((band - band[:, None]).abs() <= 2).float()
    onsets = pad((logs[..., 2:, :] - logs[..., :-2, :]).clamp_(-3, 3), (0, 0, 1, 1))
    onsets = onsets - onsets @ (near / near.sum(0))
    is_inner = is_sounding.roll(-1, -1) & is_sounding.roll(1, -1)
    onsets *= (is_inner / (torch.linalg.vector_norm(onsets, dim=-1) + 1e-3)).unsqueeze(-1)
    levels = logs.mean(-1) * (10 / math.log(10))
    return Features(audio, thinned, phases, levels, is_sounding, logs, onsets, grid)


def picked(values: Tensor, channels: Tensor, frames: Tensor) -> Tensor:
    """Take from (batch, channel, frame, ...) some channels (batch, row) at frames (batch, row, n).

    The last frame, which is silent, stands for all that lie outside.
    """
    batch, n_channels, n_frames = values.shape[:3]
    firsts = (
        torch.arange(0, batch * n_channels, n_channels, device=values.device)[:, None] + channels
    )
    places = (frames.clamp(-1, n_frames - 1) % n_frames).add(firsts.unsqueeze(-1), alpha=n_frames)
    return values.flatten(0, 2).index_select(0, places.flatten()).unflatten(0, places.shape)
