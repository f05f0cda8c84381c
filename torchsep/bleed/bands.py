"""The powers of a whole recording in mel bands, which a survey keeps.

powers  (..., band, track, frame)
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchsep.bleed import mixes
from torchsep.dsp.levels import mel_filters, power_of
from torchsep.dsp.stft import Grid, stft
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.rig.timeline import RigTimeline

WINDOW, HOP = 0.064, 0.032  # seconds
N_BANDS, CENTRES, TOP = 24, (100.0, 7000.0), 8000.0  # Hz
FRAMES_AT_ONCE = 256
EXPECTED = 16 * FRAMES_AT_ONCE  # frames that a file decodes ahead


def grid_for(sample_rate: int) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, HOP)


def frames_in(seconds: float) -> int:
    return round(seconds / HOP)


def _filterbank(grid: Grid) -> Tensor:
    """Make triangles (freq, band) that average the bins below `TOP`, but not an offset."""
    lowest, highest = CENTRES[0], min(CENTRES[1], 0.44 * grid.sample_rate)
    hertz = (torch.arange(grid.bins_below(TOP)) * grid.bin_width).clamp(lowest, highest)
    bank = mel_filters(hertz, lowest, highest, N_BANDS)
    bank[:, :2] = 0
    return (bank / bank.sum(-1, keepdim=True)).T


def measured(audio: Audio, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """Read a recording for its log powers, its offsets (track, 1) and some excerpts' covariances.

    All are on the CPU. The log powers are in half precision: 5 MB for an hour of one track.
    """
    bank, n_frames = _filterbank(grid).to(audio.device), -(-audio.length // grid.hop)
    size = FRAMES_AT_ONCE if audio.device.type == "cpu" else EXPECTED
    step = FRAMES_AT_ONCE * -(-n_frames // (FRAMES_AT_ONCE * mixes.N_EXCERPTS))
    # Made at once: small results kept among large temporaries fragment the heap by gigabytes.
    log_powers = torch.empty(N_BANDS, audio.n_channels, n_frames, dtype=torch.half)
    sums, covariances = torch.zeros(audio.n_channels, 1, dtype=torch.float64), []
    for first in range(0, n_frames, size):
        frames = slice(first, min(first + size, n_frames))
        ahead = range(first - first % EXPECTED, n_frames, EXPECTED)[:2]
        audio.expect(*(Span((n - 1) * grid.hop, (n + EXPECTED) * grid.hop) for n in ahead))
        samples = audio.read((first - 1) * grid.hop, frames.stop * grid.hop)
        sums += samples[:, grid.hop :].sum(-1, keepdim=True).cpu()
        peaks = samples.abs().amax(-1, keepdim=True).clamp_min(1e-30)
        spectrum = stft((samples / peaks).float(), grid)[..., 1:-1]
        powers = (power_of(spectrum[:, : len(bank)].mT) @ bank).movedim(-1, 0)
        log_powers[..., frames] = (powers.log() + 2 * peaks.log()).cpu()
        for start in range(-first % step, spectrum.shape[-1], step):
            excerpt = spectrum[..., start : start + FRAMES_AT_ONCE]
            covariances.append(mixes.covariance_of(excerpt, peaks))
    return log_powers, (sums / audio.length).float(), torch.stack(covariances)


def log_levels(log_powers: Tensor) -> Tensor:
    """Find the logarithm of each track's mean power, as (track, 1)."""
    totals = torch.stack([row.float().logsumexp((0, 1)) for row in log_powers.unbind(1)])
    return (totals[:, None] - math.log(log_powers[:, 0].numel())).clamp_min(-140)


def on_one_clock(log_powers: Tensor, span: Span, timeline: RigTimeline, grid: Grid) -> Tensor:
    """Cut the log powers of the frames that are centred in a span of the rig's clock."""
    times, rows = np.arange(span.start, span.stop, grid.hop), []
    for row, clock in zip(log_powers.unbind(1), timeline.clocks, strict=True):
        frames = torch.from_numpy((times + clock.lags(times)) / grid.hop).round().long()
        inside = frames.clamp(0, row.shape[-1] - 1)
        rows.append(row.index_select(1, inside).float().masked_fill_(inside != frames, -math.inf))
    return torch.stack(rows, 1)
