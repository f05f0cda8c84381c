"""The cross-spectrum of two channels over a second is a signature of the talker's place.

Audio and lags are at the low rate.

    signatures  complex (..., second, freq), each against the reference and of unit length
"""

import math

import torch
from torch import Tensor

from torchsep.dsp.stft import shifted

# Frames last half a second, which is far longer than a drop or a room's early response.
FRAME, HOP, SECOND, LOWEST_BIN = 2048, 1024, 4096, 64


def signatures_of(audio: Tensor, reference: int) -> Tensor:
    """Compute them for each of (channel, time). The reference's own are zero."""
    count, window = audio.shape[-1] // SECOND, torch.hann_window(FRAME)

    def phases(row: Tensor) -> Tensor:
        frames = shifted(row, (HOP - FRAME) // 2, count * SECOND + FRAME - HOP)
        spectrum = torch.fft.rfft(frames.unfold(0, FRAME, HOP) * window)[:, : FRAME // 2]
        power = _power(spectrum)
        power[:, :LOWEST_BIN] = torch.inf  # there every talker looks alike
        return spectrum * (power + 1e-20).rsqrt()

    known = phases(audio[reference]).conj().resolve_conj()
    sums = torch.stack([(phases(row) * known).unflatten(0, (count, -1)).sum(1) for row in audio])
    sums[reference] = 0
    return sums * (_power(sums).sum(-1, keepdim=True) + 1e-20).rsqrt()


def delayed(signatures: Tensor, lag: float) -> Tensor:
    """Make them what they would be if the channel were later by a lag."""
    angles = torch.arange(FRAME // 2) * (-2 * math.pi * lag / FRAME)
    return signatures * torch.polar(torch.ones(()), angles)


def cosines(later: Tensor, earlier: Tensor) -> Tensor:
    return _power(later @ earlier.mH).sqrt()


def best_cosines(later: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    """For each lag, find the best cosine of any pair of seconds. Also returns the lags."""
    matches = torch.fft.ifft(later[:, None] * earlier.conj(), norm="forward")
    return _power(matches).amax((0, 1)).sqrt(), 2 * torch.fft.fftfreq(FRAME // 2, 2 / FRAME)


def _power(values: Tensor) -> Tensor:
    return values.real.square().addcmul_(values.imag, values.imag)
