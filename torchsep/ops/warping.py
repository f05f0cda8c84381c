"""Read a signal late by a lag that changes slowly, as a drifting clock does."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.ops.fourier import irfft

# Over this many samples, a drift of 200 ppm moves a twentieth of a sample.
HOP = 256


def shifted(audio: Tensor, start: int, length: int) -> Tensor:
    """Cut `length` samples of (..., time) from `start`, with silence outside it."""
    first, last = (min(max(end, 0), audio.shape[-1]) for end in (start, start + length))
    before = min(max(-start, 0), length)
    return pad(audio[..., first:last], (before, length - before - (last - first)))


def warped(audio: Tensor, start: float, slope: float, length: int) -> Tensor:
    """Resample (..., time), so that sample n of the result lies at `start + (1 + slope) n`.

    Each of overlapping frames is cut at the nearest sample, and moved the rest by its phases.
    """
    if slope == 0 and abs(start - round(start)) < 1e-4:
        return shifted(audio, round(start), length)
    centres = torch.arange(-(-length // HOP) + 1, dtype=torch.float64) * HOP
    places = start + (1 + slope) * centres
    whole = places.round().long()
    span = shifted(audio, int(whole[0]) - HOP, int(whole[-1] - whole[0]) + 2 * HOP)
    frames = span.unfold(-1, 2 * HOP, 1)[..., (whole - whole[0]).to(audio.device), :]
    window = torch.hann_window(2 * HOP, dtype=audio.dtype, device=audio.device)
    angles = ((places - whole)[:, None] * torch.arange(HOP + 1) * (math.pi / HOP)).to(audio.dtype)
    turns = torch.polar(torch.ones_like(angles), angles).to(audio.device)
    frames = irfft(torch.fft.rfft(frames * window) * turns, 2 * HOP)
    return (frames[..., :-1, HOP:] + frames[..., 1:, :HOP]).flatten(-2)[..., :length]
