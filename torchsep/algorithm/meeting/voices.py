"""Samples of each seat's voice, to know one person in two seats, and to name people."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.algorithm.meeting.audio import WINDOW
from torchsep.ops import voiceprint
from torchsep.ops.stft import Grid

FEWEST_FRAMES, MOST_FRAMES = 10, 600
PITCHES = (65.0, 380.0)


@dataclass
class Voice:
    frames: Tensor  # (frame, band), log-mel
    pitches: Tensor  # (frame,), in octaves; NaN where unvoiced

    def with_more(self, other: "Voice") -> "Voice":
        """A sample that is large enough stays as it is, so memory is flat."""
        if len(self.frames) > MOST_FRAMES // 3:
            return self
        return Voice(
            torch.cat([self.frames, other.frames]), torch.cat([self.pitches, other.pitches])
        )


def voices_of(waveform: Tensor, activity: Tensor, grid: Grid) -> list[Voice]:
    """From the frames in which each seat of activity (seat, frame) is loud and alone."""
    others = max_pool1d(activity.sum(0) - activity, 5, 1, 2)
    clarity, voices = activity - 3 * others, []
    padded = pad(waveform[:: -(-len(waveform) // 3)].float(), (grid.size, 2 * grid.size))
    for own in clarity:
        frames = (own > 0.4 * own.max().clamp_min(1e-3)).nonzero()[:, 0]
        frames = frames[:: len(frames) // MOST_FRAMES + 1] if len(frames) else own.argmax()[None]
        cut = padded.unfold(-1, grid.size, grid.hop)[:, frames.to(padded.device) + 1]
        cut = cut / cut.abs().max().clamp_min(1e-30)
        mels = voiceprint.mel_powers_of_frames(cut, grid.sample_rate)
        logs = voiceprint.loud_log_frames(mels)[0]
        voices.append(Voice(logs.cpu(), _pitches(cut, grid.sample_rate).cpu()))
    return voices


def _pitches(frames: Tensor, sample_rate: int) -> Tensor:
    """The peak of each frame's compressed autocorrelation, for (channel, frame, sample)."""
    size = frames.shape[-1]
    spectra = torch.fft.rfft(frames * torch.hann_window(size, device=frames.device))
    magnitudes = spectra[..., : round(1500 * WINDOW)].abs().square().mean(0) ** 0.33
    correlations = torch.fft.irfft(
        magnitudes - avg_pool1d(magnitudes, 21, 1, 10, False, False), size
    )
    first, last = (round(sample_rate / one) for one in PITCHES[::-1])
    heights, lags = correlations[:, first:last].max(-1)
    octaves = (sample_rate / (lags + first)).log2()
    return torch.where(heights >= heights.median(), octaves, torch.nan)


def distance(one: Voice, other: Voice) -> float:
    """How much further a voice's frames lie from the other's than from its own, plus a tenth of
    the octaves between their pitches."""
    halves = [voiceprint.cepstra(voice.frames).tensor_split(2) for voice in (one, other)]
    if min(len(half) for pair in halves for half in pair) < FEWEST_FRAMES:
        return 1.0

    def nearness(first: Tensor, second: Tensor) -> float:
        cosines = first @ second.T
        return float(cosines.amax(0).mean() + cosines.amax(1).mean()) / 2

    within = sum(nearness(*pair) for pair in halves) / 2
    between = sum(nearness(first, second) for first in halves[0] for second in halves[1]) / 4
    return within - between + 0.1 * abs(float(one.pitches.nanmedian() - other.pitches.nanmedian()))
