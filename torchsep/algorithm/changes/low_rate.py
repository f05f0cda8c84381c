"""A cheap view of a long stretch, in which changes are sought: on the host, at about 4 kHz."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp.times import Span

RATE = 4000  # Hz, at least
FRAME = 128  # samples at that rate, so about 32 ms
FIRST_BIN, N_BANDS, BAND_BINS = 4, 7, 8
SILENT = -150.0  # dB below the peak; the level of digital silence


def decimated(samples: Tensor, sample_rate: int) -> Tensor:
    """Average neighbouring samples of (channel, time). The aliases are too weak to mislead."""
    factor = _factor(sample_rate)
    stop = samples.shape[-1] // factor * factor
    dtype = torch.promote_types(samples.dtype, torch.float32)
    audio = samples[:, 0:stop:factor].detach().to(dtype) / factor
    for phase in range(1, factor):
        audio.add_(samples[:, phase:stop:factor].detach(), alpha=1 / factor)
    return audio.cpu()


def _factor(sample_rate: int) -> int:
    return max(1, sample_rate // RATE)


@dataclass(frozen=True)
class LowRate:
    audio: Tensor  # (channel, time), with a peak of one
    factor: int  # the recording's samples in each of these
    sample_rate: float

    @classmethod
    def of(cls, audio: Tensor, sample_rate: int) -> "LowRate":
        """Take `decimated` audio, which is not empty, of a recording at that rate."""
        peak, factor = max(float(audio.amax()), -float(audio.amin()), 1e-37), _factor(sample_rate)
        return cls((audio / peak).float(), factor, sample_rate / factor)

    @cached_property
    def levels(self) -> np.ndarray:
        """The level in dB of each (channel, band, frame)."""
        n_frames, window = self.audio.shape[-1] // FRAME, torch.hann_window(FRAME)
        powers = []
        for row in self.audio[:, : n_frames * FRAME]:
            spectrum = torch.view_as_real(torch.fft.rfft(row.view(n_frames, FRAME) * window))
            bins = spectrum[:, FIRST_BIN : FIRST_BIN + N_BANDS * BAND_BINS]
            powers.append(bins.square().view(n_frames, N_BANDS, -1).mean(-1).T)
        return (10 * (torch.stack(powers) / FRAME).log10()).clamp_min(SILENT).numpy()

    @cached_property
    def level(self) -> np.ndarray:
        """The level in dB of each (channel, frame), on average over the bands."""
        return np.asarray(self.levels.mean(1))

    @cached_property
    def is_silent(self) -> np.ndarray:
        """Whether each (channel, frame) is digital silence."""
        return self.level <= SILENT + 10

    def frames_in(self, seconds: float) -> int:
        return max(1, round(seconds * self.sample_rate / FRAME))

    def span_of(self, first: int, last: int) -> Span:
        """Turn frames into the recording's samples."""
        return Span(first * FRAME * self.factor, last * FRAME * self.factor)


def runs_of(flags: np.ndarray) -> list[tuple[int, int]]:
    """Find where each run of true values starts and stops."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def swings_of(level: np.ndarray, size: int) -> np.ndarray:
    """Compute the standard deviation of (channel, frame) around each frame."""
    padded = np.pad(level.astype(float), ((0, 0), (size // 2 + 1, (size - 1) // 2)), "edge")
    sums = np.stack([padded, padded**2]).cumsum(-1)
    mean, square = (sums[..., size:] - sums[..., :-size]) / size
    return np.asarray(np.maximum(square - mean**2, 0) ** 0.5)
