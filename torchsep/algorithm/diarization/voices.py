"""Sample each spatial cluster's voice, to know one person in two places and to name people."""

from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.algorithm.meeting.prepare import WINDOW
from torchsep.ops import voiceprint
from torchsep.ops.stft import Grid

FEWEST_FRAMES, MOST_FRAMES = 10, 600
PITCHES = (65.0, 380.0)  # Hz


@dataclass
class Voice:
    frames: Tensor  # (frame, band), log-mel
    pitches: Tensor  # (frame,), in octaves; NaN where unvoiced

    def with_more(self, other: "Voice") -> "Voice":
        """Add another sample, unless this one is large enough. That keeps memory flat."""
        if len(self.frames) > MOST_FRAMES // 3:
            return self
        frames = torch.cat([self.frames, other.frames])
        return Voice(frames, torch.cat([self.pitches, other.pitches]))


def voices_of(waveform: Tensor, activity: Tensor, grid: Grid) -> list[Voice]:
    """Sample each cluster of activity (cluster, frame) where it is loud and alone."""
    others = max_pool1d(activity.sum(0) - activity, 5, 1, 2)
    clarity, voices = activity - 3 * others, []
    padded = pad(waveform[:: -(-len(waveform) // 3)].float(), (grid.size, 2 * grid.size))
    for row in clarity:
        frames = (row > 0.4 * row.max().clamp_min(1e-3)).nonzero()[:, 0]
        frames = frames[:: len(frames) // MOST_FRAMES + 1] if len(frames) else row.argmax()[None]
        cut = padded.unfold(-1, grid.size, grid.hop)[:, frames.to(padded.device) + 1]
        cut = cut / cut.abs().max().clamp_min(1e-30)
        mels = voiceprint.mel_powers_of_frames(cut, grid.sample_rate)
        logs = voiceprint.loud_log_frames(mels)[0]
        voices.append(Voice(logs.cpu(), _pitches(cut, grid.sample_rate).cpu()))
    return voices


def _pitches(frames: Tensor, sample_rate: int) -> Tensor:
    """Find the pitch of each of (channel, frame, sample), by its compressed autocorrelation."""
    size = frames.shape[-1]
    spectra = torch.fft.rfft(frames * torch.hann_window(size, device=frames.device))
    magnitudes = spectra[..., : round(1500 * WINDOW)].abs().square().mean(0) ** 0.33
    envelope = avg_pool1d(magnitudes, 21, 1, 10, count_include_pad=False)
    correlations = torch.fft.irfft(magnitudes - envelope, size)
    first, last = (round(sample_rate / hertz) for hertz in PITCHES[::-1])
    heights, lags = correlations[:, first:last].max(-1)
    octaves = (sample_rate / (lags + first)).log2()
    return torch.where(heights >= heights.median(), octaves, torch.nan)


def distance(first: Voice, second: Voice) -> float:
    """Measure how much further each voice's frames lie from the other's than from its own.

    A tenth of the octaves between their pitches is added.
    """
    halves = [voiceprint.cepstra(voice.frames).tensor_split(2) for voice in (first, second)]
    if min(len(half) for pair in halves for half in pair) < FEWEST_FRAMES:
        return 1.0
    within = sum(float(voiceprint.nearness(*pair)) for pair in halves) / 2
    between = sum(float(voiceprint.nearness(*pair)) for pair in product(*halves)) / 4
    octaves = abs(float(first.pitches.nanmedian() - second.pitches.nanmedian()))
    return within - between + 0.1 * octaves
