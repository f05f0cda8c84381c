"""Dereverberate a batch of clips, or their images, by WPE."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.algorithm.channels.dereverberation import NONE_ABOVE, SHORTER_ABOVE, bands_of
from torchsep.algorithm.observation import Recording
from torchsep.algorithm.synthesis import synthesised
from torchsep.dsp import levels, wpe
from torchsep.dsp.stft import Grid, stft


@dataclass(frozen=True)
class Prediction:
    """One use of WPE. Tuned on the field scenes, and on benchmarks/wide_scenes.py."""

    order: int  # taps times channels
    n_iterations: int
    window: float = 0.064  # seconds, as is the hop
    hop: float = 0.016
    delay: int = 4  # frames
    stride: int = 2  # between the frames that are fitted
    floor: float = 1e-3  # of a bin's mean power


OF_MIXTURE = Prediction(order=40, n_iterations=3)
OF_IMAGES = Prediction(order=16, n_iterations=1)
OF_IMAGES_THOROUGH = Prediction(order=32, n_iterations=2)
# Its output only guides the masks, so few frames do. A high floor keeps noise from ruling the fit.
FOR_CLUSTERING = Prediction(16, 1, window=0.128, hop=0.064, delay=1, stride=1, floor=0.3)


def early_part(recording: Recording, how: Prediction = OF_MIXTURE) -> Recording:
    """Take from a batch of clips what their channels predict from over 50 ms before."""
    return replace(recording, waveform=_predicted_away(recording, recording.waveform, how))


def without_tails(recording: Recording, images: Tensor, is_thorough: bool) -> Tensor:
    """Dereverberate each image. Few microphones can predict one source's echoes, but not many."""
    return _predicted_away(recording, images, OF_IMAGES_THOROUGH if is_thorough else OF_IMAGES)


def _predicted_away(recording: Recording, audio: Tensor, how: Prediction) -> Tensor:
    grid = Grid.from_seconds(recording.sample_rate, how.window, how.hop)
    spectrum, n_channels = stft(audio, grid).transpose(-3, -2), audio.shape[-2]
    n_taps = max(2, min(16, how.order // n_channels))
    # A short clip has too few frames to fit so many taps, and would lose speech.
    heard = levels.mean_power_of(spectrum.detach()[..., 4:5, :, :: how.stride])
    loading = 1e-4 + (n_taps * n_channels / heard.sign().sum(-1).clamp_min(1)) ** 4
    low, high = map(grid.bins_below, (SHORTER_ABOVE, NONE_ABOVE))
    fitting = how.delay, how.n_iterations, how.stride, how.floor, loading
    parts = [
        wpe.dereverberated(band.contiguous(), taps, *fitting)
        for band, taps in bands_of(spectrum, low, high, n_taps)
    ]
    spectrum = torch.cat([*parts, spectrum[..., high:, :, :]], -3).transpose(-3, -2)
    return synthesised(spectrum, grid, audio.shape[-1], recording.valid)
