"""Read any stretch of a recording at another sample rate."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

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

    up, down = (each // math.gcd(rate, wanted_rate) for each in (wanted_rate, rate))
    # The two grids meet once in each period, which is `down` samples in and `up` samples out.
    margin = -(-N_ZEROS // min(up, down))
    first, last = start // up - margin, -(-stop // up) + margin
    samples = resample_poly(read(first * down, last * down), up, down, -1, _low_pass(max(up, down)))
    return samples[:, start - first * up : stop - first * up].astype(np.float32)


@lru_cache(maxsize=8)
def _low_pass(factor: int) -> np.ndarray:
    from scipy.signal import firwin

    return firwin(2 * N_ZEROS * factor + 1, 1 / factor, window=("kaiser", KAISER_BETA))
