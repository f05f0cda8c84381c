"""Dereverberate a meeting's spectrum, or a batch of clips, by WPE: a few bins at a time."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.observation import Recording, synthesised
from torchsep.ops import wpe
from torchsep.ops.stft import Grid, stft
from torchsep.runtime.memory import rows_at_once

# Above the first frequency rooms ring for less long. Above the second, little is left to remove.
SHORTER_ABOVE, NONE_ABOVE = 4000.0, 10000.0
FEWEST_TAPS, REACH = 3, 0.384  # and the seconds that the taps span at most
# Quiet points are mostly noise, and must not rule the fit.
FLOOR = 1e-2
# Frames fitted for each coefficient: more gain nothing, and fewer take speech away too.
ENOUGH_FRAMES, FEWEST_FRAMES = 24, 8
ROUGH_FRAMES = 11  # the same, in an iteration that only finds the weights
CLIP_WINDOW = 0.064  # seconds
MEETING_DELAY, CLIP_DELAY = 2, 4  # frames


def in_place(spectrum: Tensor, grid: Grid, bins: slice, order: int, n_iterations: int) -> None:
    """Dereverberate complex (freq, channel, frame), which holds those `bins` of a grid.

    The `order` is the number of taps times that of channels.
    """
    _, n_channels, n_frames = spectrum.shape
    hertz = [index * grid.bin_width for index in range(grid.n_bins)[bins]]
    most_taps = round(REACH * grid.sample_rate / grid.hop)
    n_taps = max(FEWEST_TAPS, min(most_taps, order // n_channels))
    n_taps = min(n_taps, n_frames // (FEWEST_FRAMES * n_channels))
    low, high = (bisect_left(hertz, edge) for edge in (SHORTER_ABOVE, NONE_ABOVE))
    for band, taps in _bands(spectrum, low, high, n_taps):
        stride = _stride(band, taps)
        thinning = max(1, n_frames // (stride * ROUGH_FRAMES * taps * n_channels))
        count = n_iterations if taps == n_taps else 1  # more gain little in the upper band
        if n_channels == 2:  # a pair is cheap, and would lose more
            thinning, count = 1, n_iterations
        earlier = wpe.delayed(band, taps, MEETING_DELAY)
        filters = wpe.fitted(band, earlier, count, stride, FLOOR, thinning=thinning)
        band.baddbmm_(filters, earlier.flatten(1, 2), alpha=-1)


def _stride(band: Tensor, n_taps: int) -> int:
    _, n_channels, n_frames = band.shape
    return max(1, min(4, round(n_frames / (ENOUGH_FRAMES * n_taps * n_channels) - 0.2)))


def early_part(recording: Recording) -> Recording:
    """Take from a batch of clips what their channels predict from over 50 ms before."""
    return replace(recording, waveform=_predicted_away(recording, recording.waveform, 40, 3))


def without_tails(recording: Recording, images: Tensor) -> Tensor:
    """Dereverberate each image. Few microphones can predict one source's echoes, but not many."""
    return _predicted_away(recording, images, 16, 1)


def _predicted_away(recording: Recording, audio: Tensor, order: int, n_iterations: int) -> Tensor:
    grid = Grid.from_seconds(recording.sample_rate, CLIP_WINDOW, CLIP_WINDOW / 4)
    spectrum, n_channels = stft(audio, grid).transpose(-3, -2), audio.shape[-2]
    n_taps = max(2, min(16, order // n_channels))
    # A short clip has too few frames to fit so many taps, and would lose speech.
    n_fitted = wpe.power_of(spectrum.detach()[..., 4:5, :, ::2]).sign().sum(-1).clamp_min(1)
    loading = 1e-4 + (n_taps * n_channels / n_fitted) ** 4
    low, high = map(grid.bins_below, (SHORTER_ABOVE, NONE_ABOVE))
    parts = [
        wpe.dereverberated(band.contiguous(), taps, CLIP_DELAY, n_iterations, 2, 1e-3, loading)
        for band, taps in _bands(spectrum, low, high, n_taps)
    ]
    spectrum = torch.cat([*parts, spectrum[..., high:, :, :]], -3).transpose(-3, -2)
    return synthesised(spectrum, grid, audio.shape[-1], recording.valid)


def _bands(spectrum: Tensor, low: int, high: int, n_taps: int) -> Iterator[tuple[Tensor, int]]:
    """Yield views of a few bins with their taps: all taps below `low`, and half up to `high`."""
    for first, last, taps in ((0, low, n_taps), (low, high, n_taps // 2)):
        if taps and last > first:
            size = rows_at_once(spectrum.device, 2 * taps * spectrum[..., 0, :, :].numel())
            for band in spectrum[..., first:last, :, :].split(max(2, size), -3):
                yield band, taps
