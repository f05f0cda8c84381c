"""Describe voices, by their short-time spectral envelopes and their pitch."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.dsp.levels import mel_filters, peak_of, power_of
from torchsep.dsp.nmf import TINY
from torchsep.dsp.stft import Grid, spectra_of, stft

N_BANDS = 40
N_FRAMES = 2048  # in a voiceprint
WINDOW = 0.032
EDGES = 60.0, 7600.0  # Hz, of the lowest band and of the highest


def bands_at(sample_rate: int) -> int:
    """Count the mel bands that lie clear of the Nyquist frequency."""
    low, high, top = (math.log1p(hertz / 700) for hertz in (*EDGES, 0.476 * sample_rate))
    return min(N_BANDS, int((N_BANDS + 1) * (top - low) / (high - low)) - 1)


def mel_powers(waveform: Tensor, sample_rate: int) -> Tensor:
    """Compute mel powers (..., band, frame) of (..., channel, time)."""
    grid = Grid.from_seconds(sample_rate, WINDOW, WINDOW / 2)
    power = power_of(stft(waveform, grid)).mean(-3)
    return in_bands(power, grid)


def in_bands(power: Tensor, grid: Grid) -> Tensor:
    hertz = torch.arange(power.shape[-2], dtype=power.dtype, device=power.device) * grid.bin_width
    return mel_filters(hertz, *EDGES, N_BANDS + 2)[1 : bands_at(grid.sample_rate) + 1] @ power


def loud_log_frames(mels: Tensor, share: float = 1.1) -> tuple[Tensor, Tensor]:
    """Return log-mel frames (..., frame, band), and which exceed a share of the mean loudness."""
    mels = mels / (mels.amax((-2, -1), keepdim=True) + TINY)
    loudness = mels.pow(0.3).sum(-2)
    mean = loudness.sum(-1, keepdim=True) / (loudness > 0).sum(-1, keepdim=True).clamp_min(1)
    n_frames = (loudness > 0).sum(-1, keepdim=True).clamp_min(1).unsqueeze(-1)
    floor = 3e-3 * mels.sum(-1, keepdim=True) / n_frames + 1e-12
    return (mels + floor).log().mT, loudness > share * mean


def reverberated(mels: Tensor) -> Tensor:
    """Add a small room's decay, since training speech is dry and separated speech is not."""
    result = mels.clone()
    for lag in range(1, 9):
        result[..., lag:] += 0.3 * 0.55 ** (lag - 1) * mels[..., :-lag]
    return result


def cosine_basis(frames: Tensor, share: float = 0.6) -> Tensor:
    """Make the matrix (band, order) that turns log-mel frames into cepstra, from order one.

    It keeps a `share` of the orders.
    """
    n_bands = frames.shape[-1]
    bands = torch.arange(n_bands, dtype=frames.dtype, device=frames.device)
    orders = bands[1 : int(n_bands * share)]
    return ((bands[:, None] + 0.5) * orders * (math.pi / n_bands)).cos() * orders**0.7


PITCHES = 65.0, 380.0  # Hz
PITCH_WIDTH = 0.1  # octaves
ENVELOPE = 156.0  # Hz, on either side of a bin
N_HARMONIC_BINS = 96  # up to 1500 Hz, on a window of 64 ms
VOICING_CHANNELS = 4  # that are enough to judge by
VOICED = 0.48  # the least share of a frame's spectral ripple that its pitch explains
UNVOICED = 0.36  # what chance explains of noise's


def pitches_of(spectrum: Tensor, grid: Grid) -> Tensor:
    """Find the pitch of (frame, freq) in octaves, or NaN."""
    shares, lags = _periodicity(spectrum[:, :N_HARMONIC_BINS].abs(), grid)
    return (grid.sample_rate / lags).log2().where(shares > VOICED, torch.nan)


def voicing_of(waveform: Tensor, grid: Grid) -> Tensor:
    """Judge from 0 to 1 how voiced each frame of (channel, time) is. A knock is not."""
    few = waveform[:: -(-len(waveform) // VOICING_CHANNELS)].float()
    spectra = spectra_of(few, grid, peak_of(few).reciprocal())
    magnitudes = torch.cat([part[:, :N_HARMONIC_BINS].abs().mean(0).T for _, part in spectra])
    shares, _ = _periodicity(magnitudes, grid)
    return ((shares - UNVOICED) / (VOICED - UNVOICED) / 2).clamp(0, 1)


def _periodicity(magnitudes: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Find the share of the ripple of (frame, freq) that one period explains, and that period."""
    ripple = ripple_of(magnitudes**0.66, grid)
    fits, periods = period_fits(ripple, grid)
    heights, best = fits.max(-1)
    return heights / (ripple.abs().sum(-1) + 1e-20), best + periods.start


def ripple_of(spectra: Tensor, grid: Grid) -> Tensor:
    """Take the envelope from (..., frame, freq), which leaves the harmonics."""
    reach = round(ENVELOPE / grid.bin_width)
    return spectra - avg_pool1d(spectra, 2 * reach + 1, 1, reach, count_include_pad=False)


def period_fits(ripple: Tensor, grid: Grid) -> tuple[Tensor, slice]:
    """Correlate (..., freq) with the harmonics of each period. Also give those, in samples."""
    periods = slice(*(round(grid.sample_rate / hertz) for hertz in PITCHES[::-1]))
    return torch.fft.irfft(ripple, grid.size)[..., periods] * (grid.size / 2), periods


def pitch_histograms(pitches: Tensor) -> Tensor:
    """Spread each pitch, in octaves, over a smooth histogram (..., pitch)."""
    lowest, highest = map(math.log2, PITCHES)
    centres = torch.arange(lowest, highest, PITCH_WIDTH / 2, device=pitches.device)
    return (-0.5 * ((pitches[..., None] - centres) / PITCH_WIDTH) ** 2).exp()
