"""Examine a whole recording: whose track is whose, which tracks share a room, and their clocks.

Lags are found from the harmonics that two tracks share. Levels would not do: two people on a call
may say the same words in the same rhythm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsep.bleed import leakage
from torchsep.bleed.owners import STEP, Owners, levels_of, owners_of
from torchsep.dsp.blocks import even_spans, index_at
from torchsep.dsp.levels import power_of
from torchsep.dsp.stft import Grid, irfft, shifted, stft
from torchsep.dsp.times import Span, Turn
from torchsep.io.audio import Audio
from torchsep.rig.findings import Finding, Rig
from torchsep.runtime.precision import full_precision

LARGEST_LAG = 90.0  # seconds
HARMONIC_BINS = slice(6, 102)  # about 100 to 1600 Hz, at any rate
HARMONIC_BYTES = (HARMONIC_BINS.stop - HARMONIC_BINS.start) // 16  # a bit for each pair
DEPENDENT = 1.8  # neighbouring frames and bins that count as one independent value


@dataclass(frozen=True)
class LagLimits:
    """Heights are in standard deviations of chance. Tuned on simulated lapels and podcasts."""

    at_zero: float = 5.0  # the height that links two tracks which are in time
    elsewhere: float = 8.0  # the height that links two tracks at any other lag
    rival: float = 0.7  # of the highest peak; of those above it, the nearest to zero is taken
    harmless: float = 0.02  # seconds; sound takes about as long to cross a room


LAGS = LagLimits()


class Peaks(NamedTuple):
    """Of one block, each (track, other)."""

    heights: Tensor  # zero where the two share nothing
    lags: Tensor  # in seconds, of the track behind the other


def harmonics_of(spectrum: Tensor) -> np.ndarray:
    """Mark the pairs of bins that stand above those around them, as bits (track, byte, frame)."""
    levels = (avg_pool2d(power_of(spectrum[:, HARMONIC_BINS]), (2, 1)) + 1e-30).log()
    around = avg_pool2d(levels, (5, 1), 1, (2, 0), count_include_pad=False)
    return np.packbits((levels > around).cpu().numpy(), 1)


def _correlations(harmonics: np.ndarray, is_sounding: Tensor, grid: Grid) -> Tensor:
    """Correlate the harmonics' changes as (track, other, lag), in standard deviations of chance."""
    marks = torch.from_numpy(np.unpackbits(harmonics, 1)).float()
    is_inner = is_sounding[:, None, 2:] & is_sounding[:, None, :-2]
    changes = (marks[..., 2:] - marks[..., :-2]) * is_inner  # which a hum does not have
    reach = min(marks.shape[-1] // 2, round(LARGEST_LAG * grid.sample_rate / grid.hop))
    size = 1 << (marks.shape[-1] + reach).bit_length()

    def correlated(values: Tensor) -> Tensor:
        spectra = torch.fft.rfft(values, size).permute(2, 0, 1).contiguous()
        circular = irfft((spectra @ spectra.mH).permute(1, 2, 0), size)
        return circular.roll(reach, -1)[..., : 2 * reach + 1]

    variances = DEPENDENT * correlated(changes.square().sum(1, keepdim=True)) / marks.shape[1]
    return correlated(changes) * variances.clamp_min(100).rsqrt()


def peaks_of(harmonics: np.ndarray, is_sounding: Tensor, grid: Grid) -> Peaks:
    """Compare each pair of tracks, in the (track, frame) that are not digital silence."""
    if harmonics.shape[-1] < 3:
        return Peaks(*torch.zeros(2, len(harmonics), len(harmonics)))
    correlations = _correlations(harmonics, is_sounding, grid)
    frames = torch.arange(correlations.shape[-1]) - correlations.shape[-1] // 2
    before, after = correlations.roll(1, -1), correlations.roll(-1, -1)
    least = torch.where(frames.abs() <= 1, LAGS.at_zero, LAGS.elsewhere)
    is_peak = correlations >= torch.maximum(torch.maximum(before, after), least)
    is_peak &= correlations >= LAGS.rival * correlations.amax(-1, keepdim=True)
    best = torch.where(is_peak, frames.abs(), len(frames)).argmin(-1, keepdim=True)
    low, top, high = (heights.gather(-1, best)[..., 0] for heights in (before, correlations, after))
    between = 0.5 * (low - high) / (low - 2 * top + high).clamp_max(-1e-9)
    lags = (frames[best[..., 0]] + between.clamp(-0.5, 0.5)) * grid.hop / grid.sample_rate
    return Peaks((top * is_peak.any(-1)).fill_diagonal_(0), lags)


def offsets_and_links(blocks: Sequence[Peaks]) -> tuple[np.ndarray, Tensor]:
    """Find each track's STO (block, track) in seconds, and which (track, other) share a room.

    The tracks are joined along their strongest links, since two may hear a third and not each
    other. In each room, the clock that most tracks keep is the reference.
    """
    heights, lags = (torch.stack(field).numpy() for field in zip(*blocks, strict=True))
    ties, offsets = heights.sum(0), np.zeros(heights.shape[:2])
    ties[ties < LAGS.at_zero * len(heights) ** 0.5] = 0  # many blocks are many chances
    left, is_linked = list(range(len(ties))), np.zeros(ties.shape, bool)
    while left:
        room = [left.pop(0)]
        while left and (among := ties[np.ix_(left, room)]).any():
            row, column = np.unravel_index(among.argmax(), among.shape)
            track, known = left.pop(row), room[column]
            lag = _filled(lags[:, track, known], heights[:, track, known] > 0)
            offsets[:, track] = offsets[:, known] + lag
            room.append(track)
        room.sort()
        is_alike = (offsets[:, room, None] == offsets[:, None, room]).all(0)
        offsets[:, room] -= offsets[:, [room[is_alike.sum(0).argmax()]]]
        is_linked[np.ix_(room, room)] = True
    return offsets, torch.from_numpy(is_linked).fill_diagonal_(False)


def _filled(lags: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Drop a lone stray lag, and interpolate over the blocks in which nothing was shared."""
    known = lags[is_known]
    if len(known) > 2:
        triples = np.lib.stride_tricks.sliding_window_view(np.pad(known, 1, "reflect"), 3)
        medians = np.median(triples, -1)
        known = np.where(abs(known - medians) > 5 * LAGS.harmless, medians, known)
    filled: np.ndarray = np.interp(np.arange(len(lags)), is_known.nonzero()[0], known)
    return filled * (abs(filled).max() > LAGS.harmless)


BLOCK_SAMPLES, BLOCK_LIMITS = 18e6, (45.0, 135.0)  # of all tracks together; seconds
LAG_CONTEXT = 30.0  # seconds on each side of a block
FRAMES_AT_ONCE = 256
EXPECTED = 16 * FRAMES_AT_ONCE  # frames that a file decodes ahead


@dataclass(frozen=True)
class Survey:
    grid: Grid
    spans: list[Span]  # of its blocks, on the reference's clock
    offsets: np.ndarray  # (block, track), in samples late
    log_powers: Tensor  # (band, track, frame), each track on its own clock
    owners: Owners  # its windows are on the reference's clock

    def offsets_at(self, sample: int) -> list[int]:
        return list(map(int, self.offsets[index_at(self.spans, sample)]))

    def powers_in(self, span: Span, offsets: Sequence[int]) -> Tensor:
        """Give the powers of the frames that are centred in a span of the reference's clock."""
        return _powers(self.log_powers, span, offsets, self.grid)


def block_spans_of(length: int, n_tracks: int, sample_rate: int) -> list[Span]:
    """Cut a recording up by its header alone, so that ranks can share it. Memory sets the size."""
    shortest, longest = (seconds * sample_rate for seconds in BLOCK_LIMITS)
    return even_spans(length, round(min(max(BLOCK_SAMPLES / n_tracks, shortest), longest)))


@torch.no_grad()
def survey_of(audio: Audio, sample_rate: int, spans: Sequence[Span] = ()) -> Survey:
    """Read a recording once. What is kept of it takes 6 MB for an hour of one track."""
    grid = leakage.grid_for(sample_rate)
    with full_precision(audio.device):
        log_powers, harmonics = _features(audio, grid)
    spans = list(spans or block_spans_of(audio.length, len(harmonics), sample_rate))
    with full_precision(log_powers.device):
        peaks = [_peaks(log_powers, harmonics, block, grid) for block in spans]
        seconds, is_linked = offsets_and_links(peaks)
        offsets = np.round(seconds * sample_rate).astype(int)
        aligned = list(zip(_in_whole_windows(spans, grid), offsets.tolist(), strict=True))

        def powers() -> Iterator[Tensor]:
            return (_powers(log_powers, span, late, grid) for span, late in aligned if span.length)

        owners = owners_of(
            powers(), [levels_of(block_powers, is_linked) for block_powers in powers()], is_linked
        )
    return Survey(grid, spans, offsets, log_powers, owners)


def _features(audio: Audio, grid: Grid) -> tuple[Tensor, np.ndarray]:
    """Compute the logarithms of the powers, in half precision, and the harmonics, for the CPU."""
    bank, n_frames = leakage.filterbank(grid).to(audio.device), -(-audio.length // grid.hop)
    size = FRAMES_AT_ONCE if audio.device.type == "cpu" else EXPECTED
    # Made at once: small results kept among large temporaries fragment the heap by gigabytes.
    n_tracks = len(audio.read(0, 1))
    log_powers = torch.empty(len(bank), n_tracks, n_frames, dtype=torch.half)
    harmonics = np.empty((n_tracks, HARMONIC_BYTES, n_frames), np.uint8)
    for first in range(0, n_frames, size):
        frames = slice(first, min(first + size, n_frames))
        ahead = range(first - first % EXPECTED, n_frames, EXPECTED)[:2]
        audio.expect(*(Span((n - 1) * grid.hop, (n + EXPECTED) * grid.hop) for n in ahead))
        samples = audio.read((first - 1) * grid.hop, frames.stop * grid.hop)
        peaks = samples.abs().amax(-1, keepdim=True).clamp_min(1e-30)
        spectrum = stft((samples / peaks).float(), grid)[..., 1:-1]
        log_powers[..., frames] = (
            leakage.band_powers(spectrum, bank).log() + 2 * peaks.log()
        ).cpu()
        harmonics[..., frames] = harmonics_of(spectrum)
    return log_powers, harmonics


def _peaks(log_powers: Tensor, harmonics: np.ndarray, block: Span, grid: Grid) -> Peaks:
    more = leakage.frames_in(LAG_CONTEXT)
    frames = slice(max(0, block.start // grid.hop - more), block.stop // grid.hop + more)
    return peaks_of(harmonics[..., frames], log_powers[0, :, frames].isfinite(), grid)


def _in_whole_windows(spans: Sequence[Span], grid: Grid) -> list[Span]:
    """Move the blocks' ends to those of windows."""
    step = STEP * grid.hop
    return [Span(-(-start // step) * step, -(-stop // step) * step) for start, stop, _ in spans]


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


NOTICEABLE = 0.05  # seconds of offset; less may be the sound's own way across the room


def rig_with_clocks(survey: Survey, *findings: Finding) -> Rig:
    """Describe the tracks' clocks, after the findings that are given."""
    rate = survey.grid.sample_rate
    seconds = survey.offsets / rate
    middles = np.array([(start + stop) / 2 / rate for start, stop, _ in survey.spans])
    offsets, drifts = seconds.mean(0), np.zeros(seconds.shape[1])
    if (is_drifting := np.ptp(seconds, axis=0) > NOTICEABLE).any():
        slopes, offsets[is_drifting] = np.polyfit(middles, seconds[:, is_drifting], 1)
        drifts[is_drifting] = 1e6 * slopes
    offsets *= abs(offsets) > NOTICEABLE
    clocks = [
        Finding("clock", (track,), offset=offset, drift=drift)
        for track, (offset, drift) in enumerate(zip(offsets.tolist(), drifts.tolist(), strict=True))
        if offset or drift
    ]
    kept = tuple(range(len(offsets)))
    return Rig(kept, tuple(offsets.tolist()), tuple(drifts.tolist()), findings=(*findings, *clocks))


def personal_finding(survey: Survey) -> Finding:
    return Finding("personal", tuple(survey.owners.has_talker.nonzero()[:, 0].tolist()))


def of_debleeding(survey: Survey, guest: Sequence[Turn]) -> Rig:
    """Sum up a recording whose bleed was removed, given when a guest was heard."""
    if (owners := survey.owners).is_array:
        return rig_with_clocks(survey, Finding("array"))
    has_neighbours = owners.neighbours.any(1)
    kinds = {"idle": has_neighbours & ~owners.has_talker, "clean": ~has_neighbours}
    findings = [
        Finding(kind, tuple(flags.nonzero()[:, 0].tolist()))
        for kind, flags in kinds.items()
        if flags.any()
    ]
    if guest:
        seconds = sum(end - start for _, start, end in guest)
        findings.append(Finding("guest", start=guest[0].start, end=guest[-1].end, seconds=seconds))
    return rig_with_clocks(survey, *findings)
