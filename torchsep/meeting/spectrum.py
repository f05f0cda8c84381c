"""From a block in the caller's channels to its spectrum, dereverberated by WPE."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.dsp import levels, wpe
from torchsep.dsp.stft import Grid, spectra_of
from torchsep.dsp.times import Span
from torchsep.meeting.settings import MeetingSettings
from torchsep.rig import repair
from torchsep.rig.findings import Rig
from torchsep.runtime.memory import rows_at_once
from torchsep.runtime.pieces import large_empty

# A long window holds more of the echoes, so that a beam can follow and remove them.
WINDOW, HOP = 0.12, 0.04  # seconds
FINE_HOP = 0.03  # with which WPE removes earlier echoes, and segments are shorter
SUBSET_BAND, SUBSET_STEP = (150.0, 4000.0), 4  # Hz, and bins
ALL_BINS = slice(None)


@dataclass(frozen=True)
class Analysis:
    waveform: Tensor  # (channel, time): the selected channels, on one clock
    spectrum: Tensor  # complex (freq, channel, frame), of the waveform over its peak
    peak: Tensor
    grid: Grid

    def reverberant_spectrum(self) -> Tensor:
        """Analyse the waveform again, in all bins."""
        return _spectrum(self.waveform, self.peak, self.grid, ALL_BINS)

    def frames_of(self, span: Span) -> slice:
        """Find the spectrum's frames that hold any of a span's samples."""
        return slice(max(0, span.start // self.grid.hop), max(0, self.grid.n_frames(span.stop)))

    def activity_of(self, turns: Sequence[Span], speakers: list[str]) -> Tensor:
        """Mark (speaker, frame) where each speaks, on the CPU."""
        active = torch.zeros(len(speakers), self.spectrum.shape[-1])
        for turn in turns:
            active[speakers.index(turn.speaker), self.frames_of(turn)] = 1
        return active


def frequency_subset(grid: Grid) -> slice:
    """Pick the few bins that are enough to tell who is loud when."""
    return slice(grid.bins_below(SUBSET_BAND[0]), grid.bins_below(SUBSET_BAND[1]), SUBSET_STEP)


def analyse(
    samples: Tensor,
    sample_rate: int,
    settings: MeetingSettings,
    rig: Rig,
    margin: int = 0,
    grid: Grid | None = None,
    bins: slice = ALL_BINS,
) -> Analysis:
    """Repair, level and dereverberate (channel, time), in all the `bins` of a grid or in some.

    Channels on different clocks need a `margin` of samples on each side, which is cut off.
    """
    hop = HOP if settings.lightweight else FINE_HOP
    grid = grid or Grid.from_seconds(sample_rate, WINDOW, hop)
    if margin:
        span = Span(margin, samples.shape[-1] - margin)
        samples = repair.on_one_clock(samples, rig, sample_rate, span, rig.kept)
    waveform = repair.mixed(samples, rig)
    peak = torch.maximum(waveform.amax(), -waveform.amin()).clamp_min(1e-30)
    spectrum = _spectrum(waveform, peak, grid, bins)
    if settings.dereverberate:
        order, n_iterations = settings.wpe_order, settings.n_wpe_iterations
        in_place(spectrum, grid, bins, order, n_iterations, settings.lightweight)
    return Analysis(waveform, spectrum, peak, grid)


def _spectrum(waveform: Tensor, peak: Tensor, grid: Grid, bins: slice) -> Tensor:
    n_frames, n_bins = grid.n_frames(waveform.shape[-1]), len(range(grid.n_bins)[bins])
    dtype = waveform.dtype.to_complex()
    spectrum = large_empty(waveform, n_bins, len(waveform), n_frames, dtype=dtype)
    # A CPU transposes a channel at a time, in pieces that stay in its cache.
    size, gain = 1 if waveform.is_cpu else len(waveform), peak.reciprocal()
    for audio, rows in zip(waveform.split(size), spectrum.split(size, 1), strict=True):
        for frames, piece in spectra_of(audio, grid, gain, fineness=2):
            rows[..., frames] = piece[:, bins].transpose(0, 1)
    return spectrum


# Above the first frequency rooms ring for less long. Above the second, little is left to remove.
SHORTER_ABOVE, NONE_ABOVE = 4000.0, 10000.0
QUICK_SHORTER_ABOVE = 3000.0  # where work is saved
FEWEST_TAPS, REACH = 3, 0.384  # and the seconds that the taps span at most
# Quiet points are mostly noise, and must not rule the fit.
FLOOR = 1e-2
# Frames fitted for each coefficient: more gain nothing, and fewer take speech away too.
ENOUGH_FRAMES, FEWEST_FRAMES = 24, 8
ROUGH_FRAMES = 11  # the same, in an iteration that only finds the weights
MEETING_DELAY = 2  # frames


def in_place(
    spectrum: Tensor, grid: Grid, bins: slice, order: int, n_iterations: int, lightweight: bool
) -> None:
    """Dereverberate complex (freq, channel, frame), which holds those `bins` of a grid.

    The `order` is the number of taps times that of channels. Where it `lightweight`, spectral
    subtraction stands in for the first iteration.
    """
    _, n_channels, n_frames = spectrum.shape
    n_taps = _n_taps(grid, order, n_channels, n_frames)
    for band, taps in bands_of(spectrum, *_edges(grid, bins, lightweight), n_taps):
        stride = _stride(n_frames, taps * n_channels)
        thinning = max(1, n_frames // (stride * ROUGH_FRAMES * taps * n_channels))
        count = n_iterations if taps == n_taps else 1  # more gain little in the upper band
        if n_channels == 2 and not lightweight:  # a pair is cheap, and would lose more
            thinning, count = 1, n_iterations
        earlier, power = wpe.delayed(band, taps, MEETING_DELAY), None
        if lightweight and count > 1:
            count, power = count - 1, wpe.early_power(band, MEETING_DELAY, stride)
        filters = wpe.fitted(
            band, earlier, count, stride, FLOOR, thinning=thinning, first_power=power
        )
        wpe.subtract_echoes(band, earlier, filters)


def apart(
    spectrum: Tensor,
    dry: Tensor,
    grid: Grid,
    order: int,
    lightweight: bool,
    parts: Sequence[tuple[Tensor, Tensor]],
) -> list[Tensor]:
    """Dereverberate parts of complex (freq, channel, frame), each from its own channels alone.

    A part is the indices of its channels, and of its frames in any shape. All parts share the sums
    over frames, which are weighted by `dry`, the result of `in_place`.
    """
    n_frames, n_channels = spectrum.shape[-1], max(len(channels) for channels, _ in parts)
    n_taps = _n_taps(grid, order, n_channels, n_frames)
    low, high = _edges(grid, slice(None), lightweight)
    results = [spectrum[:, channels[:, None], frames.flatten()] for channels, frames in parts]
    for bins, taps in ((slice(low), n_taps), (slice(low, high), n_taps // 2)):
        if taps and len(band := spectrum[bins]):
            sums = _correlations(band, dry[bins], taps, _stride(n_frames, taps * n_channels))
            for result, (channels, frames) in zip(results, parts, strict=True):
                _subtract_echoes(result[bins], band, sums, channels, frames.flatten())
    return [
        one.unflatten(-1, frames.shape) for one, (_, frames) in zip(results, parts, strict=True)
    ]


def _correlations(band: Tensor, dry: Tensor, n_taps: int, stride: int) -> tuple[Tensor, Tensor]:
    size, sums = rows_at_once(band.device, 2 * n_taps * band[0].numel()), []
    for heard, left in zip(band.split(size), dry.split(size), strict=True):
        past = wpe.delayed(heard, n_taps, MEETING_DELAY)[..., ::stride].flatten(1, 2)
        present, left = heard[..., ::stride].contiguous(), left[..., ::stride]
        weights = wpe.weights_of(levels.mean_power_of(left), levels.mean_power_of(present), FLOOR)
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
    earlier = frames + (taps[:, None] - (MEETING_DELAY + n_taps - 1))
    places = (band.shape[-1] * channels[:, None, None] + earlier.clamp_min(0)).flatten()
    size = rows_at_once(band.device, 2 * len(places))
    for some, heard, own in zip(*(x.split(size) for x in (result, band, filters)), strict=True):
        past = heard.flatten(1).index_select(1, places).view(len(heard), -1, *earlier.shape)
        some.baddbmm_(own, (past * (earlier >= 0)).flatten(1, 2), alpha=-1)


def _edges(grid: Grid, bins: slice, lightweight: bool) -> tuple[int, int]:
    """Count those of some bins that get all the taps, and those that get any."""
    hertz = [index * grid.bin_width for index in range(grid.n_bins)[bins]]
    shorter_above = QUICK_SHORTER_ABOVE if lightweight else SHORTER_ABOVE
    return bisect_left(hertz, shorter_above), bisect_left(hertz, NONE_ABOVE)


def _n_taps(grid: Grid, order: int, n_channels: int, n_frames: int) -> int:
    most_taps = round(REACH * grid.sample_rate / grid.hop)
    n_taps = max(FEWEST_TAPS, min(most_taps, order // n_channels))
    return min(n_taps, n_frames // (FEWEST_FRAMES * n_channels))


def _stride(n_frames: int, n_coefficients: int) -> int:
    return max(1, min(4, int(n_frames / (ENOUGH_FRAMES * n_coefficients) + 0.3)))


def bands_of(spectrum: Tensor, low: int, high: int, n_taps: int) -> Iterator[tuple[Tensor, int]]:
    """Yield views of a few bins with their taps: all taps below `low`, and half up to `high`."""
    for first, last, taps in ((0, low, n_taps), (low, high, n_taps // 2)):
        if taps and last > first:
            size = rows_at_once(spectrum.device, 2 * taps * spectrum[..., 0, :, :].numel())
            for band in spectrum[..., first:last, :, :].split(max(2, size), -3):
                yield band, taps
