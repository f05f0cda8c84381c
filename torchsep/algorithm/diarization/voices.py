"""Sample each spatial cluster's voice, to know one person in two places and to name people."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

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
UNVOICED = 0.36  # what chance explains of noise's
VOICING_CHANNELS = 4
CLEAR = 0.25  # of a cluster's clearest frame, for a frame to be in its voice
Distances = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Voice:
    frames: Tensor  # (frame, band), log-mel
    pitches: Tensor  # (frame,), in octaves, and NaN where it is not voiced
    times: Tensor  # (frame,), in seconds

    @classmethod
    def joined(cls, samples: Sequence["Voice"]) -> "Voice":
        fields = zip(*((one.frames, one.pitches, one.times) for one in samples), strict=True)
        return cls(*map(torch.cat, fields))

    def only(self, rows: Tensor | slice) -> "Voice":
        return Voice(self.frames[rows], self.pitches[rows], self.times[rows])

    def thinned(self) -> "Voice":
        """Keep as many frames as voices are compared by."""
        return self.only(_thinning(len(self.frames)))

    @cached_property
    def voiced(self) -> Tensor:
        """The pitches that there are."""
        return self.pitches[self.pitches.isfinite()]

    @cached_property
    def cepstra(self) -> Tensor:
        return voiceprint.cepstra(self.frames)

    @cached_property
    def pitch_shares(self) -> Tensor:
        """A smooth histogram."""
        centres = torch.arange(math.log2(PITCHES[0]), math.log2(PITCHES[1]), PITCH_WIDTH / 2)
        counts = (-0.5 * ((self.voiced[:, None] - centres) / PITCH_WIDTH) ** 2).exp().sum(0)
        return counts / (counts.sum() + 1e-9)

    @cached_property
    def _compared(self) -> "WeakKeyDictionary[Voice, Distances]":
        return WeakKeyDictionary()

    def distances_to(self, other: "Voice") -> Distances:
        """Compare two voices once, since every block asks again."""
        if other not in self._compared:
            self._compared[other] = distances(self, other)
        return self._compared[other]

    def with_more(self, other: "Voice") -> "Voice":
        """Add another sample, unless this one is large enough. That keeps memory flat."""
        return self if len(self.frames) > MOST_FRAMES // 3 else Voice.joined([self, other])


def _thinning(n_frames: int) -> slice:
    return slice(None, None, 2 * n_frames // MOST_FRAMES + 1)


class Beams:
    """Beamforms (channel, time) to whoever is heard in some frames.

    Frame zero is centred on the first sample, which is the recording's sample `origin`.
    """

    def __init__(self, waveform: Tensor, grid: Grid, n_frames: int, origin: int = 0) -> None:
        self._frames, self._grid, self._origin = _frames(waveform, grid), grid, origin
        self._spread = torch.arange(0, n_frames, n_frames // N_BACKGROUND + 1)

    @cached_property
    def _background(self) -> Tensor:
        return _spectrum(self._frames, self._spread)

    def voice(self, frames: Tensor, activity: Tensor) -> Voice:
        """Sample those frames, against what is heard while the `activity` (frame,) is low."""
        speech, grid = _spectrum(self._frames, frames), self._grid
        beam = speech[:, 0].T
        if speech.shape[1] > 1:
            is_quiet = activity[self._spread] <= 0.2 * activity.max()
            beam = _beamformed(speech, self._background, (is_quiet + 0.01).to(speech.real))
        samples = torch.fft.irfft(beam, grid.size)[None]
        logs, _ = voiceprint.loud_log_frames(
            voiceprint.mel_powers_of_frames(samples, grid.sample_rate)
        )
        times = (self._origin + grid.hop * frames.cpu()) / grid.sample_rate
        return Voice(logs.cpu(), _pitches(beam, grid), times.float())


def clear_frames(activity: Tensor, least: float) -> Tensor:
    """Mark where each of (talker, frame) is loud and alone, by a share of their clearest frame."""
    clarity = activity - 2 * max_pool1d(activity.sum(0) - activity, 3, 1, 1)
    return clarity > least * clarity.amax(-1, keepdim=True).clamp_min(1e-3)


def voices_of(waveform: Tensor, activity: Tensor, grid: Grid) -> list[Voice]:
    """Beamform (channel, time) to each cluster of (cluster, frame), where it is loud and alone."""
    beams, voices = Beams(waveform, grid, activity.shape[-1]), []
    for own, is_clear in zip(activity, clear_frames(activity, CLEAR), strict=True):
        frames = is_clear.nonzero()[:, 0] if is_clear.any() else own.argmax()[None]
        voices.append(beams.voice(frames[_thinning(len(frames))], own))
    return voices


def voicing_of(waveform: Tensor, n_frames: int, grid: Grid) -> Tensor:
    """Judge from 0 to 1 how voiced each frame of (channel, time) is. A knock is not."""
    frames = _frames(waveform[:: -(-len(waveform) // VOICING_CHANNELS)], grid)
    pieces = (_spectrum(frames, some) for some in torch.arange(n_frames).split(MOST_FRAMES))
    magnitudes = [piece[: round(HARMONICS * WINDOW)].abs().mean(1).T for piece in pieces]
    shares, _ = _periodicity(torch.cat(magnitudes), grid)
    return ((shares - UNVOICED) / (VOICED - UNVOICED) / 2).clamp(0, 1)


def _frames(waveform: Tensor, grid: Grid) -> Tensor:
    """View (channel, time), at a peak of one, as (channel, frame, sample)."""
    padded = pad(waveform.float(), (grid.size // 2, 2 * grid.size))
    padded /= torch.maximum(padded.amax(), -padded.amin()).clamp_min(1e-30)
    return padded.unfold(-1, grid.size, grid.hop)


def _spectrum(frames: Tensor, some: Tensor) -> Tensor:
    window = torch.hann_window(frames.shape[-1], device=frames.device)
    return torch.fft.rfft(frames[:, some.to(frames.device)] * window).permute(2, 0, 1).contiguous()


def _beamformed(speech: Tensor, background: Tensor, weights: Tensor) -> Tensor:
    """Filter complex (freq, channel, frame) to (frame, freq), at the first channel's colour."""
    target = beamforming.normalised(speech @ speech.mH)
    noise = beamforming.masked_covariance(background, weights)
    first = torch.eye(speech.shape[1]).to(weights)[0]
    beam = beamforming.mvdr(target, noise, first, LOADING)
    return (beam.mH @ speech)[:, 0].T


def _pitches(spectrum: Tensor, grid: Grid) -> Tensor:
    """Find the pitch of (frame, freq) in octaves, or NaN."""
    shares, lags = _periodicity(spectrum[:, : round(HARMONICS * WINDOW)].abs(), grid)
    return (grid.sample_rate / lags.cpu()).log2().where(shares.cpu() > VOICED, torch.nan)


def _periodicity(magnitudes: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Find the share of the ripple of (frame, freq) that one period explains, and that period."""
    compressed = magnitudes**0.66
    ripple = compressed - avg_pool1d(compressed, 21, 1, 10, count_include_pad=False)
    correlations = torch.fft.irfft(ripple, grid.size) * grid.size / 2
    first, last = (round(grid.sample_rate / hertz) for hertz in PITCHES[::-1])
    heights, lags = correlations[:, first:last].max(-1)
    return heights / (ripple.abs().sum(-1) + 1e-20), lags + first


def distances(first: Voice, second: Voice) -> Distances:
    """Compare two voices by their nearest frames, and by their pitches."""
    lesser, greater = sorted((first.cepstra, second.cepstra), key=len)
    if len(lesser) < 2:
        return 0.0, 0.0
    index = torch.arange(len(greater))
    is_near = (index[:, None] - index).abs() < min(NEAR, len(greater) // 2)
    within = (greater @ greater.T).masked_fill_(is_near, -1).amax(-1).mean()
    timbre = within - (lesser @ greater.T).amax(-1).mean()
    pitch = 1 - (first.pitch_shares * second.pitch_shares).sqrt().sum()
    return float(timbre), float(pitch.clamp_min(0).sqrt())
