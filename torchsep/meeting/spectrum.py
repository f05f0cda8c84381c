"""From a batch of blocks to their spectra, dereverberated by WPE."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchsep.dsp import wpe
from torchsep.dsp.levels import mean_power_of
from torchsep.dsp.stft import Grid, spectra_of, stft
from torchsep.meeting.settings import MeetingSettings
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import rows_at_once
from torchsep.runtime.pieces import large_empty

# A long window holds more of the echoes, so that a beam can follow and remove them.
WINDOW, HOP = 0.12, 0.04  # seconds
FINE_HOP = 0.03  # with which WPE removes earlier echoes, and segments are shorter
SUBSET_BAND, SUBSET_STEP = (150.0, 4000.0), 4  # Hz, and bins
ALL_BINS = slice(None)

DELAY, FEWEST_TAPS = 2, 3  # of WPE, in frames
REACH = 0.384  # seconds that WPE's taps span at most
LIGHT_SHORTER_ABOVE = 3000.0  # Hz; a lightweight WPE has half its taps above it
FLOOR = 1e-2  # of a bin's mean power; quieter points are mostly noise, and must not rule the fit
# Frames fitted for each coefficient: more gain nothing, and fewer take speech away too.
ENOUGH_FRAMES, FEWEST_FRAMES = 24, 16
ROUGH_TAPS = 4  # in an iteration that only finds the weights


@dataclass(frozen=True)
class Analysis:
    """Frequency leads, so that a few bins of the whole batch lie together in memory."""

    waveforms: Tensor  # (batch, channel, time): the selected channels, on one clock
    spectrum: Tensor  # complex (freq, batch, channel, frame), of each waveform over its peak
    peaks: Tensor  # (batch,)
    grid: Grid


def grid_for(sample_rate: int, settings: MeetingSettings) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, HOP if settings.lightweight else FINE_HOP)


def frequency_subset(grid: Grid) -> slice:
    """Pick the few bins that are enough to tell who is loud when."""
    return slice(grid.bins_below(SUBSET_BAND[0]), grid.bins_below(SUBSET_BAND[1]), SUBSET_STEP)


def analyse(
    waveforms: Tensor,
    sample_rate: int,
    settings: MeetingSettings,
    lengths: Sequence[int] = (),
    grid: Grid | None = None,
    bins: slice = ALL_BINS,
) -> Analysis:
    """Level and dereverberate (batch, channel, time), in all `bins` of a grid or in some.

    Each item is zero past its length, and so is its spectrum.
    """
    grid, samples = grid or grid_for(sample_rate, settings), waveforms.detach()
    peaks = torch.maximum(samples.amax((1, 2)), -samples.amin((1, 2))).clamp_min(1e-30)
    spectrum = _spectrum(waveforms, peaks, grid, bins)
    if settings.dereverberate:
        _, n_items, n_channels, n_frames = spectrum.shape
        counts = list(map(grid.n_frames, lengths)) or [n_frames] * n_items
        plans = [_bands(grid, bins, n_channels, count, settings) for count in counts]
        if min(counts) == n_frames:
            spectrum = wpe.dereverberated_(spectrum, plans[0])
        else:
            bands = [
                (band[0][0], _ragged([how for _, how in band], counts, spectrum))
                for band in zip(*plans, strict=True)
            ]
            is_inside = torch.arange(n_frames) < torch.tensor(counts)[:, None, None]
            spectrum = wpe.dereverberated_(spectrum, bands).mul_(sent(is_inside, spectrum.device))
    return Analysis(waveforms, spectrum, peaks, grid)


def _spectrum(waveforms: Tensor, peaks: Tensor, grid: Grid, bins: slice) -> Tensor:
    gains, (n_items, n_channels, length) = peaks.reciprocal()[:, None, None], waveforms.shape
    if waveforms.requires_grad:
        return stft(waveforms * gains, grid).movedim(2, 0)[bins].contiguous()
    shape = len(range(grid.n_bins)[bins]), n_items, n_channels, grid.n_frames(length)
    spectrum = large_empty(waveforms, *shape, dtype=waveforms.dtype.to_complex())
    # A CPU transposes a channel at a time, in pieces that stay in its cache.
    size = 1 if waveforms.is_cpu else n_channels
    for audio, rows in zip(waveforms.split(size, 1), spectrum.split(size, 2), strict=True):
        for frames, piece in spectra_of(audio, grid, gains.unsqueeze(-1), fineness=2):
            rows[..., frames] = piece.movedim(2, 0)[bins]
    return spectrum


def _ragged(plans: list[wpe.Prediction], counts: list[int], spectrum: Tensor) -> wpe.Prediction:
    """Make one plan for items of so many frames, in which each keeps its own."""
    rows = [torch.arange(0, count, how.stride) for how, count in zip(plans, counts, strict=True)]
    frames = pad_sequence(rows, batch_first=True, padding_value=-1)[:, None]
    most, own = max(how.n_taps for how in plans), torch.tensor([how.n_taps for how in plans])
    taps = (torch.arange(most, 0, -1)[:, None] <= own.view(-1, 1, 1, 1)).to(spectrum.real.dtype)
    ragged = wpe.Ragged(*(sent(values, spectrum.device) for values in (taps, frames)))
    return plans[0]._replace(n_taps=most, ragged=ragged)


def _bands(
    grid: Grid, bins: slice, n_channels: int, n_frames: int, settings: MeetingSettings
) -> wpe.Bands:
    """Plan WPE for some `bins` of a grid: all taps in the lower ones, and half of them above."""
    most_taps = round(REACH * grid.sample_rate / grid.hop)
    n_taps = max(FEWEST_TAPS, min(most_taps, settings.wpe_order // n_channels))
    n_taps = min(n_taps, n_frames // (FEWEST_FRAMES * n_channels))
    hertz = [index * grid.bin_width for index in range(grid.n_bins)[bins]]
    low = bisect_left(hertz, LIGHT_SHORTER_ABOVE if settings.lightweight else wpe.SHORTER_ABOVE)
    high = bisect_left(hertz, wpe.NONE_ABOVE)

    def prediction(n_taps: int, n_iterations: int) -> wpe.Prediction:
        frames_for_each = n_frames / max(1, n_taps * n_channels)
        stride = max(1, min(4, int(frames_for_each / ENOUGH_FRAMES + 0.3)))
        how = wpe.Prediction(n_taps, DELAY, n_iterations, stride, FLOOR)
        if n_channels == 2 and not settings.lightweight:  # a pair is cheap, and would lose more
            return how._replace(n_iterations=settings.n_wpe_iterations)
        if n_iterations < 2:
            return how
        n_iterations -= settings.lightweight
        return how._replace(n_iterations=n_iterations, rough_taps=ROUGH_TAPS, subtracts=True)

    lower, upper = prediction(n_taps, settings.n_wpe_iterations), prediction(n_taps // 2, 1)
    return [(slice(low), lower), (slice(low, high), upper)]


def dereverberated_subsets(
    analysis: Analysis, settings: MeetingSettings, subsets: Sequence[tuple[Tensor, Tensor]]
) -> list[Tensor]:
    """Run WPE on subsets of a lone block's channels, each as if the others were not there.

    A subset is the indices of its channels, and of its frames in any shape. All of them share the
    sums over frames, which take their weights from the whole array's result.
    """
    heard = _spectrum(analysis.waveforms, analysis.peaks, analysis.grid, ALL_BINS)[:, 0]
    n_channels = max(len(channels) for channels, _ in subsets)
    results = [heard[:, channels[:, None], frames.flatten()] for channels, frames in subsets]
    for bins, how in _bands(analysis.grid, ALL_BINS, n_channels, heard.shape[-1], settings):
        if how.n_taps and len(band := heard[bins]):
            sums = _correlations(band, analysis.spectrum[bins, 0], how)
            for result, (channels, frames) in zip(results, subsets, strict=True):
                _subtract_echoes(result[bins], band, sums, channels, frames.flatten())
    pairs = zip(results, subsets, strict=True)
    return [result.unflatten(-1, frames.shape) for result, (_, frames) in pairs]


def _correlations(band: Tensor, dry: Tensor, how: wpe.Prediction) -> tuple[Tensor, Tensor]:
    size, sums = rows_at_once(band.device, 2 * how.n_taps * band[0].numel()), []
    for heard, left in zip(band.split(size), dry.split(size), strict=True):
        past = wpe.delayed(heard, how.n_taps, DELAY)[..., :: how.stride].flatten(1, 2)
        present, left = heard[..., :: how.stride].contiguous(), left[..., :: how.stride]
        weights = wpe.weights_of(mean_power_of(left), mean_power_of(present), FLOOR)
        sums.append(wpe.correlations(past, present, weights))
    covariance, correlation = map(torch.cat, zip(*sums, strict=True))
    return covariance, correlation


def _subtract_echoes(
    result: Tensor, band: Tensor, sums: tuple[Tensor, Tensor], channels: Tensor, frames: Tensor
) -> None:
    """Solve for the filter of some channels, and apply it to their `result` in some frames."""
    (covariance, correlation), n_taps = sums, sums[0].shape[-1] // band.shape[1]
    taps = torch.arange(n_taps, device=band.device)
    rows = (n_taps * channels[:, None] + taps).flatten()
    filters = wpe.solved(
        covariance[:, rows[:, None], rows], correlation[:, channels[:, None], rows]
    )
    earlier = frames + (taps[:, None] - (DELAY + n_taps - 1))
    places = (band.shape[-1] * channels[:, None, None] + earlier.clamp_min(0)).flatten()
    size = rows_at_once(band.device, 2 * len(places))
    for some, heard, own in zip(*(x.split(size) for x in (result, band, filters)), strict=True):
        past = heard.flatten(1).index_select(1, places).view(len(heard), -1, *earlier.shape)
        some.baddbmm_(own, (past * (earlier >= 0)).flatten(1, 2), alpha=-1)
