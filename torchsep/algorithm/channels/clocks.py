"""Offsets and clock drift between channels.

Onsets give an offset to the nearest frame, whatever the polarity, mixing or drift. The drift is
the one whose removal makes the cross-spectra add up most coherently over time, and the GCC-PHAT of
that sum gives the rest of the offset.

    spectrum  complex (channel, freq, frame)
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, normalize, pad

from torchsep.ops.stft import Grid, stft
from torchsep.ops.tdoa import gcc_phat
from torchsep.ops.warping import warped

LONGEST_OFFSET = 8.0
LARGEST_DRIFT = 260e-6
POOLED_FRAMES = 4
# A drift counts once it adds up to this many seconds, and lifts the coherence by this factor.
LEAST_SLIP, LEAST_GAIN = 25e-6, 1.06


def onset_correlations(power: Tensor, grid: Grid, longest: float = LONGEST_OFFSET) -> Tensor:
    """(channel, reference, lag) in standard deviations of chance; the middle lag is zero."""
    bands = avg_pool2d(power, (3, 1))
    sounding = bands.sum(1, keepdim=True) > 0
    levels = (bands + 1e-4 * bands.mean(-1, keepdim=True) + 1e-20).log()
    # The edges of digital silence are no onsets, and a lone click must not outweigh the rest.
    inner = avg_pool1d(sounding.to(levels.dtype), 4, 1, 2)[..., 1:-1] == 1
    onsets = levels.diff().clamp(-2, 2) * inner
    onsets = normalize((onsets - onsets.mean(1, keepdim=True)).flatten(1)).view_as(onsets)
    n_frames = onsets.shape[-1]
    reach = min(n_frames // 2, round(longest * grid.sample_rate / grid.hop))
    size = 1 << (n_frames + reach).bit_length()
    spectra = torch.fft.rfft(onsets, size).permute(2, 0, 1).contiguous()
    circular = torch.fft.irfft((spectra @ spectra.mH).permute(1, 2, 0), size)
    chance = (onsets.shape[1] * inner.sum(-1).amax()) ** -0.5 * 2
    return circular.roll(reach, -1)[..., : 2 * reach + 1] / chance


def frame_lags(correlations: Tensor) -> Tensor:
    """The lag of the peak, unless it is no clear rival to zero, as in music that repeats."""
    reach = correlations.shape[-1] // 2
    heights, lags = correlations.max(-1)
    return torch.where(heights > 1.25 * correlations[..., reach], lags - reach, 0)


@dataclass
class Clock:
    """Of one channel against a reference. The lag in seconds is `offset + drift * time`."""

    offset: float = 0.0  # zero where the microphones' places explain it
    drift: float = 0.0
    is_inverted: bool = False


def pooled_cross(phases: Tensor, reference: Tensor, frames: int = 0) -> Tensor:
    """(freq, stretch), of a channel that is so many frames late."""
    cross = pad(phases, (-frames, frames)) * reference.conj()
    cross = pad(cross, (0, -cross.shape[-1] % POOLED_FRAMES))
    return cross.unflatten(-1, (-1, POOLED_FRAMES)).sum(-1)


def best_drift(cross: Tensor, grid: Grid, largest: float = LARGEST_DRIFT) -> tuple[float, float]:
    """The drift, and how much more coherent its removal leaves `cross`."""
    n_bins, n_stretches = cross.shape
    step = POOLED_FRAMES * grid.hop / grid.sample_rate
    size = 4 << (n_stretches - 1).bit_length()
    rates = torch.view_as_real(torch.fft.fft(cross, size)).square()
    rates = rates[..., 0] + rates[..., 1]
    resolution = 1 / (n_bins * grid.bin_width * step * size)
    count = math.ceil(largest / resolution) + 1
    places = torch.arange(n_bins)[:, None] * (torch.arange(-count, count + 1) / -n_bins)
    below = places.floor()
    left, right = (rates.gather(1, (below.long() + more) & (size - 1)) for more in (0, 1))
    scores = (torch.lerp(left, right, places - below).sum(0) - rates.mean(1).sum()).clamp_min(0)
    best = int(scores[1:-1].argmax()) + 1
    low, top, high = scores[best - 1 : best + 2].tolist()
    between = 0.5 * (low - high) / min(low - 2 * top + high, -1e-9)
    drift = (best - count + max(-1.0, min(1.0, between))) * resolution
    return drift, top / (float(scores[count]) + 1e-9)


def without_drift(cross: Tensor, drift: float, grid: Grid) -> Tensor:
    """Each stretch as it would be at time zero."""
    if drift == 0:
        return cross
    frames = torch.arange(cross.shape[1]) * POOLED_FRAMES + (POOLED_FRAMES + 1) / 2
    times = (frames * grid.hop - grid.size / 2) / grid.sample_rate
    angles = 2 * math.pi * drift * grid.bin_width * torch.arange(len(cross))[:, None] * times
    return cross * torch.polar(torch.ones_like(angles), angles)


def _likeness(cross: Tensor) -> float:
    """Counts the pairs of seconds that are much alike. A false drift, which lines one talker up
    with another, parts each talker from themselves."""
    size = max(2, cross.shape[1] // 24)
    sums = pad(cross, (0, -cross.shape[1] % size)).unflatten(1, (-1, size)).sum(-1)
    sums = normalize(sums[len(sums) // 8 :], dim=0)
    return float((sums.mH @ sums).real.fill_diagonal_(0).pow(3).sum())


def drift_of(cross: Tensor, grid: Grid) -> float:
    drift, gain = best_drift(cross, grid)
    slip = abs(drift) * cross.shape[1] * POOLED_FRAMES * grid.hop / grid.sample_rate
    if gain < LEAST_GAIN or slip < LEAST_SLIP:
        return 0.0
    return drift * (_likeness(without_drift(cross, drift, grid)) > 1.2 * _likeness(cross))


def clock_of(audio: Tensor, phases: Tensor, frames: int, grid: Grid, reach: float) -> Clock:
    """`audio` and `phases` hold a channel, about so many frames late, and its reference. `reach`
    is the largest delay that the microphones' places may explain."""
    cross, hop = pooled_cross(phases[0], phases[1], frames), grid.hop / grid.sample_rate
    drift = drift_of(cross, grid)
    summed = without_drift(cross, drift, grid).sum(-1, keepdim=True)
    (correlation,), lags = gcc_phat(summed, grid.bin_width, hop)
    correlation, lags = correlation / (correlation.abs().max() + 1e-20), lags + frames * hop
    around = 0.0
    if frames or (correlation.abs() * (lags.abs() <= 0.8 * reach)).max() < 0.9:
        # The peak may be an echo's. Onsets in short frames belong to the direct sound.
        around = _onset_lag(audio, frames * hop, drift, grid.sample_rate, hop)
    near = correlation * ((lags - around).abs() <= reach)
    near = near / (near.abs().max() + 1e-20)
    centre = float((near**6 * lags).sum() / ((near**6).sum() + 1e-20))
    is_shifted = min(abs(around), abs(centre)) > 0.8 * reach
    skew = float((near**3).sum() / ((near.abs() ** 3).sum() + 1e-20))
    return Clock(centre * is_shifted, drift, skew < -0.3)


def _onset_lag(audio: Tensor, rough: float, drift: float, sample_rate: int, within: float) -> float:
    grid = Grid.from_seconds(sample_rate, 0.016, 0.004)
    moved = warped(audio[0], rough * sample_rate, drift, audio.shape[-1])
    spectrum = stft(torch.stack([moved, audio[1]]), grid)[:, : grid.bins_below(7500)].cpu()
    correlation = onset_correlations(spectrum.abs().square(), grid, within)[0, 1]
    lags = rough + (torch.arange(len(correlation)) - len(correlation) // 2) * grid.hop / sample_rate
    if (correlation * (lags.abs() < 0.005)).max() > 0.75 * correlation.max():
        return 0.0
    return float(lags[correlation.argmax()])
