"""Describe and compare voices, by their short-time spectral envelopes and their pitch.

A voiceprint is a sample of a speaker's log-mel frames, (frame, band). A voice is scored by how
close each of its loud frames comes to some frame of the print, as a cosine between cepstra.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize, pad

from torchsep.dsp.levels import mel_filters, peak_of, power_of
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.nmf import TINY
from torchsep.dsp.stft import Grid, spectra_of, stft

N_BANDS = 40
N_FRAMES = 2048
WINDOW = 0.032
EDGES = 60.0, 7600.0  # Hz, of the lowest band and of the highest
_SPEAKERS_AT_ONCE = 16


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


def cosine_basis(frames: Tensor) -> Tensor:
    """Make the matrix (band, order) that turns log-mel frames into cepstra, from order one."""
    n_bands = frames.shape[-1]
    bands = torch.arange(n_bands, dtype=frames.dtype, device=frames.device)
    orders = bands[1 : n_bands * 3 // 5]
    return ((bands[:, None] + 0.5) * orders * (math.pi / n_bands)).cos() * orders**0.7


def cepstra(frames: Tensor) -> Tensor:
    return normalize(frames @ cosine_basis(frames), dim=-1)


def similarity(frames: Tensor, loud: Tensor, prints: Tensor) -> Tensor:
    """Score `loud_log_frames` against prints (speaker, frame, band), as (..., speaker).

    Half of each print's similarity to itself is taken away, since a print from little speech,
    or with few bands, scores every voice differently.
    """
    n_bands = min(frames.shape[-1], prints.shape[-1])
    voice, prints = cepstra(frames[..., :n_bands]).unsqueeze(-3), cepstra(prints[..., :n_bands])
    nearest = [(voice @ some.mT).amax(-1) for some in prints.split(_SPEAKERS_AT_ONCE)]
    weights = loud.unsqueeze(-2) / loud.sum(-1).clamp_min(1)[..., None, None]
    return (torch.cat(nearest, -2) * weights).sum(-1) - _own_scores(prints) / 2


def speaker_scores(frames: Tensor, prints: Tensor) -> Tensor:
    """Score a voice that was heard for long against each print. Its own gives nearly zero.

    Each side loses its mean, and with it the room's colour. What each scores against itself is
    taken away.
    """
    n_bands = min(frames.shape[-1], prints.shape[-1])
    centred = (logs - logs.mean(-2, keepdim=True) for logs in (frames, prints))
    voice, known = (cepstra(logs[..., :n_bands]) for logs in centred)
    if len(voice) < 2:
        return known.new_full(known.shape[:1], -1.0)
    groups = known.split(_SPEAKERS_AT_ONCE)
    scores = torch.cat([_nearness(voice, some) - _own_scores(some) / 2 for some in groups])
    return scores - _nearness(*voice.tensor_split(2)) / 2


def identified(merits: Tensor) -> Tensor:
    """Give each of (..., voice, speaker) a speaker, none twice, or else -1 for a stranger.

    Being a stranger is worth zero, and any number of voices may be.
    """
    picks = best_assignment(pad(merits, (0, merits.shape[-2])))
    return picks.masked_fill(picks >= merits.shape[-1], -1)


def _nearness(first: Tensor, second: Tensor) -> Tensor:
    """Average the cosine between each frame of cepstra and the nearest on the other side."""
    cosines = first @ second.mT
    return (cosines.amax(-1).mean(-1) + cosines.amax(-2).mean(-1)) / 2


def _own_scores(prints: Tensor) -> Tensor:
    index = torch.arange(prints.shape[1], device=prints.device)
    nearby = (index[::16, None] - index).abs() < len(index) // 16
    return (prints[:, ::16] @ prints.mT).masked_fill(nearby, -1).amax(-1).mean(-1)


PITCHES = 65.0, 380.0  # Hz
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
    compressed = magnitudes**0.66
    ripple = compressed - avg_pool1d(compressed, 21, 1, 10, count_include_pad=False)
    correlations = torch.fft.irfft(ripple, grid.size) * grid.size / 2
    first, last = (round(grid.sample_rate / hertz) for hertz in PITCHES[::-1])
    heights, lags = correlations[:, first:last].max(-1)
    return heights / (ripple.abs().sum(-1) + 1e-20), lags + first
