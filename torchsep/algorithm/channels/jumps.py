"""Find where a channel's clock jumps, as when recordings are joined or a few samples are lost.

`changes.drops` compares the seconds on each side of a drop. This compares a block with all those
before it, so it also finds a jump in a pause, one of under 5 ms, or several devices' at once.

    cross  complex (freq, frame): a channel's phases against those of a reference
    known  complex (freq,): the sum of that over the earlier blocks
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize, pad

from torchsep.dsp.resampling import warped
from torchsep.dsp.stft import Grid

POOLED_FRAMES = 16  # about a second
OVERSAMPLING = 8  # lags for each bin
DIRECT_WIDTH = 3  # lags of one for each bin, on each side of a direct path


@dataclass(frozen=True)
class JumpLimits:
    """Tuned on the scattered devices of the tuning seeds of docs/diarization.md, repeated."""

    least: float = 5e-5  # seconds
    largest: float = 0.04
    direct: float = 4.0  # a cross-correlation's peak over this many times its RMS is no echo
    similarity: float = 0.25  # the least cosine with the known echoes, after a jump,
    gain: float = 2.0  # and how many times that without it


JUMPS = JumpLimits()


class Jump(NamedTuple):
    sample: int  # of the block
    lag: float  # seconds, by which the channel is later from then on

    def moved_to_the_start(self, channel: Tensor, sample_rate: int) -> Tensor:
        """Make all of (time,) as late as it is after the jump."""
        before = warped(channel, -self.lag * sample_rate, 0.0, len(channel))
        return torch.cat([before[: self.sample], channel[self.sample :]])


def find_jump(cross: Tensor, known: Tensor, grid: Grid, slack: float) -> Jump | None:
    """Find the moment and the lag that best restore the known echoes, if that is over `slack` s."""
    stretches = pad(cross, (0, -cross.shape[1] % POOLED_FRAMES)).unflatten(1, (-1, POOLED_FRAMES))
    tails = stretches.sum(-1).T.flip(0).cumsum(0).flip(0)  # from each stretch to the end
    products, size = tails * _echoes(known).conj(), OVERSAMPLING * len(known)
    matches = torch.fft.ifft(products, size, norm="forward").real  # (stretch, lag)
    lags = torch.fft.fftfreq(size, grid.bin_width)
    staying = matches[:, lags.abs() <= slack].amax(1).clamp_min(0)
    jumping, best = (matches * ((lags.abs() > slack) & (lags.abs() < JUMPS.largest))).max(1)
    first = int((jumping - staying).argmax())
    if jumping[first] <= max(JUMPS.similarity * tails[first].norm(), JUMPS.gain * staying[first]):
        return None
    finer = lags[best[first]] + torch.linspace(-1, 1, 65) * lags[1]
    angles = 2 * torch.pi * grid.bin_width * finer[:, None] * torch.arange(len(known))
    lag = finer[(torch.polar(torch.ones(()), angles) @ products[first]).real.argmax()]
    return Jump(first * POOLED_FRAMES * grid.hop, float(lag))


def _echoes(known: Tensor) -> Tensor:
    """Remove the direct paths, which a lag alone would turn into anyone else's. The norm is one."""
    correlation = torch.fft.ifft(known * torch.hann_window(len(known)).sqrt())
    power = correlation.abs().square()
    peaks = (power > JUMPS.direct**2 * power.mean()).float()[None]
    direct = max_pool1d(pad(peaks, (DIRECT_WIDTH,) * 2, "circular"), 2 * DIRECT_WIDTH + 1, 1)[0]
    return normalize(torch.fft.fft(correlation * (1 - direct)), dim=0)
