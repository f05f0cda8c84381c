"""A short-time Fourier transform whose inverse reads nothing back from the device.

Every sample is covered by the same number of frames, so zeros appended to a signal add silent
frames and change no other. Padded batches rest on that.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.pairs import sum_of_products
from torchsep.runtime import pieces


@dataclass(frozen=True)
class Grid:
    """The time-frequency grid of a Hann STFT.

    Args:
        sample_rate: in Hz.
        size: of the window, in samples.
        hop: between frames, in samples.

    Example:
        >>> grid = torchsep.Grid.from_seconds(16000, 0.064, 0.016)
        >>> grid.n_bins, grid.bin_width, grid.n_frames(16000)
        (513, 15.625, 66)
    """

    __module__ = "torchsep"  # saved objects give the public name
    sample_rate: int
    size: int
    hop: int

    @classmethod
    def from_seconds(cls, sample_rate: int, window: float, hop: float) -> "Grid":
        """Make a grid from times. A hop that divides the window is rounded for a quick FFT.

        Args:
            sample_rate: in Hz.
            window: in seconds.
            hop: in seconds.

        Returns:
            The grid.
        """
        overlap = window / hop
        step = max(1, round(hop * sample_rate))
        if abs(overlap - round(overlap)) > 1e-6:
            size = max(2, 2 * round(window * sample_rate / 2))
            return cls(sample_rate, size, min(step, size // 2))
        step = nearest_quick_size(step)
        return cls(sample_rate, step * round(overlap), step)

    @property
    def n_bins(self) -> int:
        """The number of frequency bins, from 0 Hz to half the sample rate."""
        return self.size // 2 + 1

    @property
    def bin_width(self) -> float:
        """The distance between bins, in Hz."""
        return self.sample_rate / self.size

    def bins_below(self, hertz: float) -> int:
        """Count the lowest bins.

        Args:
            hertz: a frequency.

        Returns:
            The number of bins up to the one nearest to it, inclusive.
        """
        return min(self.n_bins, round(hertz / self.bin_width) + 1)

    def n_frames(self, length: int) -> int:
        """Count the frames of a signal.

        Args:
            length: in samples.

        Returns:
            The number of frames that cover any of those samples.
        """
        return (length + self.size - 1) // self.hop


def nearest_quick_size(size: int) -> int:
    """Find the nearest size with small factors. An FFT is several times slower on others."""

    def is_quick(number: int) -> bool:
        for prime in (2, 3, 5, 7):
            while number % prime == 0:
                number //= prime
        return number == 1

    nearby = (size + sign * offset for offset in range(size) for sign in (1, -1))
    return next(filter(is_quick, nearby))


def stft(waveform: Tensor, grid: Grid) -> Tensor:
    """Transform (..., time) to complex (..., freq, frame)."""
    spectra = (spectrum.mT for _, spectrum in spectra_of(waveform, grid))
    spectrum: Tensor = pieces.joined(spectra, _parts_of(waveform, grid), -2)
    return spectrum.mT


def spectra_of(
    waveform: Tensor, grid: Grid, gain: Tensor | None = None, fineness: int = 1
) -> Iterator[tuple[slice, Tensor]]:
    """Yield the spectrum, times any `gain`, in pieces, each with its frames.

    A `fineness` above one cuts it into so many times more.
    """
    window = _window(grid.size, waveform) if gain is None else gain * _window(grid.size, waveform)
    for part in _parts_of(waveform, grid, fineness):
        yield part, torch.fft.rfft(frames_of(waveform, grid, part) * window).mT


def frames_of(waveform: Tensor, grid: Grid, part: slice) -> Tensor:
    """Cut (..., time) into some of the grid's frames, as (..., frame, sample)."""
    start = (part.start + 1) * grid.hop - grid.size
    return shifted(waveform, start, part.stop * grid.hop - start).unfold(-1, grid.size, grid.hop)


def transformed_frames(frames: Tensor) -> Tensor:
    """Window and transform any frames (..., sample), to complex (..., freq)."""
    spectra: Tensor = torch.fft.rfft(frames * _window(frames.shape[-1], frames))
    return spectra


def _window(size: int, like: Tensor) -> Tensor:
    return torch.hann_window(size, dtype=like.dtype, device=like.device)


def _parts_of(waveform: Tensor, grid: Grid, fineness: int = 1) -> list[slice]:
    count = pieces.count_of(waveform, fineness * grid.size / grid.hop)
    return list(pieces.slices_of(grid.n_frames(waveform.shape[-1]), count))


def total_power(waveform: Tensor, grid: Grid) -> Tensor:
    """Compute the power (..., freq, frame) of (..., channel, time), summed over the channels."""
    channels = torch.view_as_real(stft(waveform, grid).mT).unbind(-4)
    real, imag = sum_of_products(channels, channels).unbind(-1)
    return (real + imag).mT


def istft(spectrum: Tensor, grid: Grid, length: int) -> Tensor:
    """Transform complex (..., freq, frame) to (..., time), by weighted overlap-add."""
    count = pieces.count_of(spectrum, 2)
    return synthesised_from(lambda part: part, [spectrum], grid, length, count)


def synthesised_from(
    make: Callable[..., Tensor], planes: Sequence[Tensor], grid: Grid, length: int, count: int
) -> Tensor:
    """Invert the spectrum that `make` gives of some planes (..., frame), in `count` pieces."""
    overlap, n_frames = -(-grid.size // grid.hop), planes[0].shape[-1]
    spare, total = overlap * grid.hop - grid.size, None
    for part in pieces.slices_of(n_frames, count):
        spectrum = make(*(pieces.part_of(plane, -1, part) for plane in planes))
        frames = irfft(spectrum.mT, grid.size)
        hops = (pad(frames, (0, spare)) if spare else frames).unflatten(-1, (overlap, grid.hop))
        if total is None:
            window = _window(grid.size, frames)
            window = (pad(window, (0, spare)) if spare else window).view(overlap, grid.hop)
            dual = window / window.square().sum(0)
            shape = *hops.shape[:-3], n_frames + overlap - 1, grid.hop
            total = pieces.large_empty(hops, *shape).zero_()
        for shift in range(overlap):
            rows = slice(part.start + shift, part.stop + shift)
            total[..., rows, :].addcmul_(hops[..., shift, :], dual[shift])
    assert total is not None
    lead = grid.size - grid.hop
    return total.flatten(-2)[..., lead : lead + length]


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


def shifted(audio: Tensor, start: int, length: int) -> Tensor:
    """Cut `length` samples of (..., time) from `start`, with silence outside it."""
    first, last = (min(max(end, 0), audio.shape[-1]) for end in (start, start + length))
    before = min(max(-start, 0), length)
    return pad(audio[..., first:last], (before, length - before - (last - first)))
