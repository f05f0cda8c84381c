"""Sample each spatial cluster's voice, to know one person in two places and to name people."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.algorithm.diarization.points import WINDOW
from torchsep.ops import beamforming, voiceprint
from torchsep.ops.stft import Grid

FEWEST_FRAMES, MOST_FRAMES = 10, 600
N_BACKGROUND = 400  # frames, of what a beamformer is to suppress
LOADING = 1e-3
PITCHES, HARMONICS = (65.0, 380.0), 1500.0  # Hz
PITCH_WIDTH = 0.1  # octaves
NEAR = 8  # frames; closer ones may be the same sound
VOICED = 0.48  # the least share of a frame's spectral ripple that its pitch explains


@dataclass(frozen=True)
class Voice:
    frames: Tensor  # (frame, band), log-mel
    pitches: Tensor  # (frame,), in octaves, of the voiced frames

    @cached_property
    def cepstra(self) -> Tensor:
        return voiceprint.cepstra(self.frames)

    @cached_property
    def pitch_shares(self) -> Tensor:
        """A smooth histogram."""
        centres = torch.arange(math.log2(PITCHES[0]), math.log2(PITCHES[1]), PITCH_WIDTH / 2)
        counts = (-0.5 * ((self.pitches[:, None] - centres) / PITCH_WIDTH) ** 2).exp().sum(0)
        return counts / (counts.sum() + 1e-9)

    def with_more(self, other: "Voice") -> "Voice":
        """Add another sample, unless this one is large enough. That keeps memory flat."""
        if len(self.frames) > MOST_FRAMES // 3:
            return self
        frames = torch.cat([self.frames, other.frames])
        return Voice(frames, torch.cat([self.pitches, other.pitches]))


def voices_of(waveform: Tensor, activity: Tensor, grid: Grid) -> list[Voice]:
    """Beamform (channel, time) to each cluster of (cluster, frame), where it is loud and alone.

    Frame zero is centred on the first sample.
    """
    padded = pad(waveform.float(), (grid.size // 2, 2 * grid.size)).unfold(-1, grid.size, grid.hop)
    window = torch.hann_window(grid.size, device=waveform.device)
    peak = torch.maximum(waveform.amax(), -waveform.amin()).float().clamp_min(1e-30)

    def spectrum_of(frames: Tensor) -> Tensor:
        cut = padded[:, frames.to(padded.device)] / peak * window
        return torch.fft.rfft(cut).permute(2, 0, 1).contiguous()

    others = max_pool1d(activity.sum(0) - activity, 3, 1, 1)
    spread = torch.arange(0, activity.shape[-1], activity.shape[-1] // N_BACKGROUND + 1)
    background, voices = spectrum_of(spread), []
    for own, clarity in zip(activity, activity - 2 * others, strict=True):
        frames = (clarity > 0.25 * clarity.max().clamp_min(1e-3)).nonzero()[:, 0]
        frames = (
            frames[:: 2 * len(frames) // MOST_FRAMES + 1] if len(frames) else own.argmax()[None]
        )
        is_quiet = own[spread] <= 0.2 * own.max()
        beam = _beamformed(spectrum_of(frames), background, (is_quiet + 0.01).to(window))
        mels = voiceprint.mel_powers_of_frames(
            torch.fft.irfft(beam, grid.size)[None], grid.sample_rate
        )
        voices.append(Voice(voiceprint.loud_log_frames(mels)[0].cpu(), _pitches(beam, grid)))
    return voices


def _beamformed(speech: Tensor, background: Tensor, weights: Tensor) -> Tensor:
    """Filter complex (freq, channel, frame) to (frame, freq), at the first channel's colour."""
    if speech.shape[1] == 1:
        return speech[:, 0].T
    target = beamforming.normalised(speech @ speech.mH)
    noise = beamforming.masked_covariance(background, weights)
    first = torch.eye(speech.shape[1]).to(weights)[0]
    beam = beamforming.mvdr(target, noise, first, LOADING)
    return (beam.mH @ speech)[:, 0].T


def _pitches(spectrum: Tensor, grid: Grid) -> Tensor:
    """Find the pitch of the voiced of (frame, freq), by their compressed autocorrelation."""
    magnitudes = spectrum[:, : round(HARMONICS * WINDOW)].abs() ** 0.66
    ripple = magnitudes - avg_pool1d(magnitudes, 21, 1, 10, count_include_pad=False)
    correlations = torch.fft.irfft(ripple, grid.size) * grid.size / 2
    first, last = (round(grid.sample_rate / hertz) for hertz in PITCHES[::-1])
    heights, lags = correlations[:, first:last].max(-1)
    is_voiced = heights > VOICED * ripple.abs().sum(-1)
    return (grid.sample_rate / (lags.cpu() + first)).log2()[is_voiced.cpu()]


def distances(first: Voice, second: Voice) -> tuple[float, float, float]:
    """Compare two voices by their nearest frames, their mean frames, and their pitches."""
    lesser, greater = sorted((first.cepstra, second.cepstra), key=len)
    if len(lesser) < 2:
        return 0.0, 0.0, 0.0
    index = torch.arange(len(greater))
    is_near = (index[:, None] - index).abs() < min(NEAR, len(greater) // 2)
    within = (greater @ greater.T).masked_fill_(is_near, -1).amax(-1).mean()
    timbre = within - (lesser @ greater.T).amax(-1).mean()
    spread = (lesser.var(0) + greater.var(0)) / 2 + 1e-4
    colour = ((lesser.mean(0) - greater.mean(0)).square() / spread).mean().sqrt()
    pitch = 1 - (first.pitch_shares * second.pitch_shares).sqrt().sum()
    return float(timbre), float(colour), float(pitch.clamp_min(0).sqrt())
