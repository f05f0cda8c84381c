"""Beamform a block to whoever is heard in some of its frames, to sample their voice."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.algorithm.diarization.voices import MOST_FRAMES, Voice, thinning
from torchsep.dsp import beamforming, voice
from torchsep.dsp.stft import Grid, irfft
from torchsep.dsp.voice import N_HARMONIC_BINS, pitches_of, voicing_of

N_BACKGROUND = 400  # frames, of what a beamformer is to suppress
LOADING = 1e-3
VOICING_CHANNELS = 4
CLEAR = 0.25  # of a cluster's clearest frame, for a frame to be in its voice


class Beams:
    """Beamforms (channel, time) to whoever is heard in some frames.

    Frame zero is centred on the first sample, which is the recording's sample `origin`.
    """

    def __init__(self, waveform: Tensor, grid: Grid, n_frames: int, origin: int = 0) -> None:
        padded = pad(waveform.float(), (grid.size // 2, 2 * grid.size))
        self._padded = padded.div_(torch.maximum(padded.amax(), -padded.amin()).clamp_min(1e-30))
        self._grid, self._n_frames, self._origin = grid, n_frames, origin
        self._spread = torch.arange(0, n_frames, n_frames // N_BACKGROUND + 1)

    @property
    def _frames(self) -> Tensor:
        """A view (channel, frame, sample), at a peak of one."""
        return self._padded.unfold(-1, self._grid.size, self._grid.hop)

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
        samples = irfft(beam, grid.size)[None]
        logs, _ = voice.loud_log_frames(voice.mel_powers_of_frames(samples, grid.sample_rate))
        times = (self._origin + grid.hop * frames.cpu()) / grid.sample_rate
        return Voice(logs.cpu(), pitches_of(beam, grid), times.float())

    def voices(self, activity: Tensor) -> list[Voice]:
        """Sample each cluster of (cluster, frame), where it is loud and alone."""
        voices = []
        for own, is_clear in zip(activity, clear_frames(activity, CLEAR), strict=True):
            frames = is_clear.nonzero()[:, 0] if is_clear.any() else own.argmax()[None]
            voices.append(self.voice(frames[thinning(len(frames))], own))
        return voices

    def voicing(self) -> Tensor:
        """Judge from 0 to 1 how voiced each frame is, on a few of the channels."""
        frames, every = self._frames, torch.arange(self._n_frames)
        few = frames[:: -(-len(frames) // VOICING_CHANNELS)]
        pieces = (_spectrum(few, some)[:N_HARMONIC_BINS] for some in every.split(MOST_FRAMES))
        return voicing_of(torch.cat([piece.abs().mean(1).T for piece in pieces]), self._grid)


def clear_frames(activity: Tensor, least: float) -> Tensor:
    """Mark where each of (talker, frame) is loud and alone, by a share of their clearest frame."""
    clarity = activity - 2 * max_pool1d(activity.sum(0) - activity, 3, 1, 1)
    return clarity > least * clarity.amax(-1, keepdim=True).clamp_min(1e-3)


def _spectrum(frames: Tensor, some: Tensor) -> Tensor:
    window = torch.hann_window(frames.shape[-1], device=frames.device)
    return torch.fft.rfft(frames[:, some.to(frames.device)] * window).permute(2, 0, 1).contiguous()


def _beamformed(speech: Tensor, background: Tensor, weights: Tensor) -> Tensor:
    """Filter complex (freq, channel, frame) to (frame, freq), at the first channel's colour."""
    target = beamforming.normalised(speech @ speech.mH)
    noise = beamforming.masked_covariance(background, weights)
    first = weights.new_zeros((), dtype=torch.long)
    beam = beamforming.mvdr(target, noise, first, LOADING)
    return (beam.mH @ speech)[:, 0].T
