"""An inverse real FFT that gives the same on every device."""

import torch
from torch import Tensor


def irfft(spectrum: Tensor, size: int) -> Tensor:
    """Invert (..., freq) to so many samples.

    The bins at 0 Hz and at half the rate must be real. A CPU ignores their imaginary parts, but
    cuFFT's result is undefined unless they are zero.
    """
    if not spectrum.is_cpu:
        spectrum = spectrum.clone()
        step = size if size % 2 else size // 2
        torch.view_as_real(spectrum)[..., ::step, 1].zero_()
    samples: Tensor = torch.fft.irfft(spectrum, size)
    return samples
