"""Examine a whole recording: whose track is whose, which tracks share a room, and their clocks."""

from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsep.algorithm.bleed import bands, lags
from torchsep.algorithm.bleed.levels import STEP, levels_of
from torchsep.algorithm.bleed.owners import Owners, owners_of
from torchsep.dsp.blocks import even_spans
from torchsep.dsp.stft import Grid, shifted, stft
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.runtime.precision import full_precision

STRETCH_SAMPLES, STRETCH_LIMITS = 18e6, (45.0, 135.0)  # of all tracks together; seconds
LAG_CONTEXT = 30.0  # seconds on each side of a stretch
FRAMES_AT_ONCE = 256
EXPECTED = 16 * FRAMES_AT_ONCE  # frames that a file decodes ahead


@dataclass(frozen=True)
class Survey:
    grid: Grid
    stretches: list[Span]  # on the reference's clock
    offsets: np.ndarray  # (stretch, track), in samples late
    log_powers: Tensor  # (band, track, frame), each track on its own clock
    owners: Owners  # its windows are on the reference's clock

    def offsets_at(self, sample: int) -> list[int]:
        index = bisect([stretch.start for stretch in self.stretches], sample)
        return list(map(int, self.offsets[max(0, index - 1)]))

    def powers_in(self, span: Span, offsets: Sequence[int]) -> Tensor:
        """Give the powers of the frames that are centred in a span of the reference's clock."""
        return _powers(self.log_powers, span, offsets, self.grid)


def stretches_of(length: int, n_tracks: int, sample_rate: int) -> list[Span]:
    """Cut a recording up by its header alone, so that ranks can share it. Memory sets the size."""
    shortest, longest = (seconds * sample_rate for seconds in STRETCH_LIMITS)
    return even_spans(length, round(min(max(STRETCH_SAMPLES / n_tracks, shortest), longest)))


@torch.no_grad()
def survey(audio: Audio, sample_rate: int, stretches: Sequence[Span] = ()) -> Survey:
    """Read a recording once. What is kept of it takes 6 MB for an hour of one track."""
    grid = bands.grid_for(sample_rate)
    with full_precision(audio.device):
        log_powers, harmonics = _features(audio, grid)
    stretches = list(stretches or stretches_of(audio.length, len(harmonics), sample_rate))
    with full_precision(log_powers.device):
        peaks = [_peaks(log_powers, harmonics, stretch, grid) for stretch in stretches]
        seconds, is_linked = lags.offsets_and_links(peaks)
        offsets = np.round(seconds * sample_rate).astype(int)
        aligned = list(zip(_in_whole_windows(stretches, grid), offsets.tolist(), strict=True))

        def powers() -> Iterator[Tensor]:
            return (_powers(log_powers, span, late, grid) for span, late in aligned if span.length)

        owners = owners_of(powers(), [levels_of(each, is_linked) for each in powers()], is_linked)
    return Survey(grid, stretches, offsets, log_powers, owners)


def _features(audio: Audio, grid: Grid) -> tuple[Tensor, np.ndarray]:
    """Compute the logarithms of the powers, in half precision, and the harmonics, for the CPU."""
    bank, n_frames = bands.filterbank(grid).to(audio.device), -(-audio.length // grid.hop)
    size = FRAMES_AT_ONCE if audio.device.type == "cpu" else EXPECTED
    # Made at once: small results kept among large temporaries fragment the heap by gigabytes.
    n_tracks = len(audio.read(0, 1))
    log_powers = torch.empty(len(bank), n_tracks, n_frames, dtype=torch.half)
    harmonics = np.empty((n_tracks, lags.HARMONIC_BYTES, n_frames), np.uint8)
    for first in range(0, n_frames, size):
        frames = slice(first, min(first + size, n_frames))
        ahead = range(first - first % EXPECTED, n_frames, EXPECTED)[:2]
        audio.expect(*(Span((n - 1) * grid.hop, (n + EXPECTED) * grid.hop) for n in ahead))
        samples = audio.read((first - 1) * grid.hop, frames.stop * grid.hop)
        peaks = samples.abs().amax(-1, keepdim=True).clamp_min(1e-30)
        spectrum = stft((samples / peaks).float(), grid)[..., 1:-1]
        log_powers[..., frames] = (bands.band_powers(spectrum, bank).log() + 2 * peaks.log()).cpu()
        harmonics[..., frames] = lags.harmonics_of(spectrum)
    return log_powers, harmonics


def _peaks(log_powers: Tensor, harmonics: np.ndarray, stretch: Span, grid: Grid) -> lags.Peaks:
    more = bands.frames_in(LAG_CONTEXT)
    frames = slice(max(0, stretch.start // grid.hop - more), stretch.stop // grid.hop + more)
    return lags.peaks_of(harmonics[..., frames], log_powers[0, :, frames].isfinite(), grid)


def _in_whole_windows(stretches: Sequence[Span], grid: Grid) -> list[Span]:
    """Move the stretches' ends to those of windows."""
    step = STEP * grid.hop
    return [Span(-(-start // step) * step, -(-stop // step) * step) for start, stop, _ in stretches]


def _powers(log_powers: Tensor, span: Span, offsets: Sequence[int], grid: Grid) -> Tensor:
    """Cut powers from their logarithms, with each track's greatest at one."""
    count, rows = -(-span.length // grid.hop), []
    for row, late in zip(log_powers.unbind(1), offsets, strict=True):
        first = round((span.start + late) / grid.hop)
        inside = row[:, max(0, first) : max(0, first + count)].float()
        if inside.numel():
            inside = (inside - inside.max().clamp_min(-200)).exp()
        rows.append(shifted(inside, min(0, first), count))
    return torch.stack(rows, 1)
