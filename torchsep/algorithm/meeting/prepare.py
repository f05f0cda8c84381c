"""Step 1 of a meeting: from a block in the caller's channels to a dereverberated spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.channels import dereverberation
from torchsep.dsp.stft import Grid, spectra_of
from torchsep.dsp.times import Span
from torchsep.meeting.settings import EnhancerConfig
from torchsep.rig import repair
from torchsep.rig.findings import Rig
from torchsep.runtime.pieces import large_empty

# A long window holds more of the echoes, so that a beam can follow and remove them.
WINDOW, HOP = 0.12, 0.04  # seconds
FINE_HOP = 0.03  # with which WPE removes earlier echoes, and segments are shorter
SUBSET_BAND, SUBSET_STEP = (150.0, 4000.0), 4  # Hz, and bins
ALL_BINS = slice(None)


@dataclass(frozen=True)
class Prepared:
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


def prepare(
    samples: Tensor,
    config: EnhancerConfig,
    rig: Rig,
    margin: int = 0,
    grid: Grid | None = None,
    bins: slice = ALL_BINS,
) -> Prepared:
    """Repair, level and dereverberate (channel, time), in all the `bins` of a grid or in some.

    Channels on different clocks need a `margin` of samples on each side, which is cut off.
    """
    hop = FINE_HOP if config.settings.follows_poses else HOP
    grid = grid or Grid.from_seconds(config.sample_rate, WINDOW, hop)
    if margin:
        span = Span(margin, samples.shape[-1] - margin)
        samples = repair.on_one_clock(samples, rig, config.sample_rate, span, rig.kept)
    waveform = repair.mixed(samples, rig)
    peak = torch.maximum(waveform.amax(), -waveform.amin()).clamp_min(1e-30)
    spectrum, settings = _spectrum(waveform, peak, grid, bins), config.settings
    if settings.dereverberate:
        order, n_iterations = settings.wpe_order, settings.n_wpe_iterations
        dereverberation.in_place(spectrum, grid, bins, order, n_iterations, settings.saves_work)
    return Prepared(waveform, spectrum, peak, grid)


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
