"""Resample to another rate, to a clock that drifts, and to another time-frequency grid."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp.stft import irfft, shifted
from torchsep.runtime.devices import sent

ReadSamples = Callable[[int, int], np.ndarray]  # start and stop -> (channel, time)
N_ZEROS = 48  # on each side of the sinc
KAISER_BETA = 10.0  # about 100 dB of attenuation


def length_at(length: int, rate: int, wanted_rate: int) -> int:
    return -(-length * wanted_rate // rate)


def at_rate(read: ReadSamples, rate: int, wanted_rate: int, start: int, stop: int) -> np.ndarray:
    """Give those samples of the resampled recording. `read` is silent outside the recording.

    Each sample is the same in whichever stretch it is asked for.
    """
    if rate == wanted_rate:
        return read(start, stop)
    from scipy.signal import resample_poly

    up, down = (value // math.gcd(rate, wanted_rate) for value in (wanted_rate, rate))
    # The two grids meet once in each period, which is `down` samples in and `up` samples out.
    margin = -(-N_ZEROS // min(up, down))
    first, last = start // up - margin, -(-stop // up) + margin
    samples = resample_poly(read(first * down, last * down), up, down, -1, _low_pass(max(up, down)))
    return samples[:, start - first * up : stop - first * up].astype(np.float32)


@lru_cache(maxsize=8)
def _low_pass(factor: int) -> np.ndarray:
    from scipy.signal import firwin

    return firwin(2 * N_ZEROS * factor + 1, 1 / factor, window=("kaiser", KAISER_BETA))


def resampled(waveform: Tensor, rate: int, wanted_rate: int) -> Tensor:
    """Resample a whole float32 (channel, time), on the CPU."""
    if rate == wanted_rate or not waveform.numel():
        return waveform

    def read(start: int, stop: int) -> np.ndarray:
        return shifted(waveform, start, stop - start).numpy()

    length = length_at(waveform.shape[-1], rate, wanted_rate)
    return torch.from_numpy(at_rate(read, rate, wanted_rate, 0, length))


# Over this many samples, a drift of 200 ppm moves a twentieth of a sample.
WARPING_HOP = 256


def warped(audio: Tensor, start: float, slope: float, length: int) -> Tensor:
    """Resample (..., time), so that sample n of the result lies at `start + (1 + slope) n`.

    Each of overlapping frames is cut at the nearest sample, and moved the rest by its phases.
    """
    if slope == 0 and abs(start - round(start)) < 1e-4:
        return shifted(audio, round(start), length)
    centres = torch.arange(-(-length // WARPING_HOP) + 1, dtype=torch.float64) * WARPING_HOP
    places = start + (1 + slope) * centres
    whole = places.round().long()
    span = shifted(audio, int(whole[0]) - WARPING_HOP, int(whole[-1] - whole[0]) + 2 * WARPING_HOP)
    # An index, since `index_select` would first copy every frame that starts at any sample.
    frames = span.unfold(-1, 2 * WARPING_HOP, 1)[..., sent(whole - whole[0], audio.device), :]
    window = torch.hann_window(2 * WARPING_HOP, dtype=audio.dtype, device=audio.device)
    fractions = sent((places - whole).to(audio.dtype), audio.device)
    bins = torch.arange(WARPING_HOP + 1, dtype=audio.dtype, device=audio.device)
    angles = fractions[:, None] * bins * (math.pi / WARPING_HOP)
    turns = torch.complex(angles.cos(), angles.sin())
    frames = irfft(torch.fft.rfft(frames * window) * turns, 2 * WARPING_HOP)
    return (frames[..., :-1, WARPING_HOP:] + frames[..., 1:, :WARPING_HOP]).flatten(-2)[
        ..., :length
    ]


def interpolated(values: Tensor, axis: int, places: Tensor, reach: float) -> Tensor:
    """Average values around fractional `places` of an axis.

    The weights are a triangle of half-width `reach`, or one if that is more. Past the ends the
    values count as zero.
    """
    reach, last = max(1.0, reach), values.shape[axis] - 1
    steps = torch.arange(1 - math.ceil(reach), 1 + math.ceil(reach), device=places.device)
    nearby = places.floor() + steps[:, None]
    weights = (reach - (nearby - places).abs()).clamp_min(0)
    inside = nearby.clamp(0, last)
    weights, nearby = weights / weights.sum(0) * (inside == nearby), inside.long()
    if axis == -1 and last < 1000 and values.device.type == "cpu":  # quicker than picking columns
        return values @ values.new_zeros(last + 1, len(places)).scatter_add_(0, nearby, weights)
    weights = weights.view(*weights.shape, *[1] * (values.ndim - 1 - axis % values.ndim))
    total = values.index_select(axis, nearby[0]).mul_(weights[0])
    for index, weight in zip(nearby[1:], weights[1:], strict=True):
        total.addcmul_(values.index_select(axis, index), weight)
    return total
