"""Masks from the mixture model, guided by the turns.

The classes' weights change with time and are shared by all frequencies. They are learnt on a
sample of the bins, the pilot. Each band then needs only a few iterations, and stays in the cache.

    spectrum  complex (freq, channel, frame)
    gate      (class, frame), one where a class may sound; noise is the last class
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.algorithm.channels.dereverberation import Prediction
from torchsep.algorithm.meeting.settings import MeetingSettings
from torchsep.algorithm.observation import SPEECH_BAND
from torchsep.algorithm.times import Span
from torchsep.ops import cacgmm, hermitian, wpe
from torchsep.ops.stft import Grid
from torchsep.runtime.memory import rows_at_once

PILOT_BAND, PILOT_STEP = (150.0, 4000.0), 4
BAND_BINS = 8  # that share weights of their own
LARGEST_EXPONENT = 8
LEAST_GIVEN = 0.1
WPE_DELAY, MOST_TAPS = 2, 24


def pilot_bins(grid: Grid) -> slice:
    return slice(grid.bins_below(PILOT_BAND[0]), grid.bins_below(PILOT_BAND[1]), PILOT_STEP)


def dereverberate(
    spectrum: Tensor, grid: Grid, settings: MeetingSettings, bins: slice = slice(None)
) -> None:
    if settings.dereverberate:
        hertz = [one * grid.bin_width for one in range(grid.n_bins)[bins]]
        prediction = Prediction(settings.wpe_order, MOST_TAPS, WPE_DELAY, settings.n_wpe_iterations)
        prediction.remove_from(spectrum, hertz)


def directions_of(spectrum: Tensor) -> Tensor:
    """As in `ops.cacgmm`, with a batch of one."""
    power = wpe.power_of(spectrum)
    scale = (power + (1e-7 * power.mean(-1, keepdim=True) + 1e-20)).rsqrt()
    vectors = torch.stack([spectrum.real * scale, spectrum.imag * scale], 1)
    return hermitian.outer(vectors.unsqueeze(-2)).flatten(1, 3)[None]


def gate_of(
    turns: Sequence[Span], speakers: list[str], grid: Grid, spectrum: Tensor, noise: bool
) -> Tensor:
    """Without a class for `noise`, the last one holds only the frames where nobody speaks."""
    gate = torch.zeros(len(speakers) + 1, spectrum.shape[-1], dtype=spectrum.real.dtype)
    for turn in turns:
        first, last = max(0, turn.start // grid.hop), max(0, grid.n_frames(turn.stop))
        gate[speakers.index(turn.speaker), first:last] = 1
    gate[-1] = 1 if noise else 1 - gate.amax(0) + 1e-6
    return gate.to(spectrum.device)


def _fit(directions: Tensor, given: Tensor, mask: Tensor, count: int, kept: float = 0.0) -> Tensor:
    """Fit the cACGMM within the activity mask, and return posteriors (group, freq, class, frame).

    The bins of a group learn their mixture weights together, but keep a part of those `given`.
    """
    given = (given + LEAST_GIVEN) * mask

    def rule(iteration: int, posteriors: Tensor, _: Tensor) -> Tensor:
        if iteration == 0:
            return given
        learnt = (posteriors.mean(1, keepdim=True) + cacgmm.LEAST_WEIGHT) * mask
        return torch.lerp(learnt, given, kept)

    first = (given / given.sum(-2, keepdim=True)).expand(*directions.shape[:2], -1, -1)
    return cacgmm.fit(cacgmm.Points.of(directions, LARGEST_EXPONENT), first, rule, count).posteriors


def masks_of(spectrum: Tensor, gate: Tensor, grid: Grid, settings: MeetingSettings) -> Tensor:
    """(freq, speaker, frame)"""
    pilot = directions_of(spectrum[pilot_bins(grid)])
    prior = _fit(pilot, gate, gate, settings.n_iterations).mean((0, 1))
    del pilot
    n_bins, n_channels, n_frames = spectrum.shape
    masks = gate.new_empty(n_bins, len(gate) - 1, n_frames)
    n_fitted = grid.bins_below(SPEECH_BAND) // BAND_BINS * BAND_BINS
    size = BAND_BINS * rows_at_once(
        spectrum.device, BAND_BINS * n_frames * (n_channels**2 + 5 * len(gate))
    )
    for first in range(0, n_fitted, size):
        last = min(first + size, n_fitted)
        directions = directions_of(spectrum[first:last])[0].unflatten(0, (-1, BAND_BINS))
        shares = _fit(directions, prior, gate, settings.n_band_iterations, kept=0.5)
        masks[first:last] = shares.flatten(0, 1)[:, :-1]
    masks[n_fitted:] = masks[n_fitted * 3 // 4 : n_fitted].mean(0)
    return masks
