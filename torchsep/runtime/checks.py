"""Checks of a caller's tensors. Each error names what was found and what was wanted."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsep.runtime import limits

Lengths = Tensor | Sequence[int] | None


def check_floating(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, found {type(value).__name__}")
    if not value.is_floating_point():
        raise TypeError(
            f"{name} must have a floating-point dtype such as torch.float32, found {value.dtype}"
        )


def check_mixture(mixture: Tensor, most: int = limits.MAX_CHANNELS) -> None:
    """Check the shape and dtype only, so that nothing is read from the device."""
    check_floating("the mixture", mixture)
    wanted = f"the mixture must have shape (..., channel, time), found {tuple(mixture.shape)}"
    if mixture.ndim < 2:
        raise ValueError(wanted)
    n_channels, length = mixture.shape[-2:]
    if n_channels > most:
        hint = "; if that is (time, channel), transpose it" if length < n_channels else ""
        raise ValueError(f"{wanted}: the limit is {most} channels{hint}")
    if mixture.numel() == 0:
        raise ValueError(f"{wanted}, which holds no samples")


def valid_samples(lengths: Tensor | Sequence[int], mixture: Tensor) -> Tensor:
    """Make a mask (..., 1, time) of the samples inside each item's length."""
    lengths = torch.as_tensor(lengths)
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, in samples, found {lengths.dtype}")
    if lengths.shape != mixture.shape[:-2]:
        raise ValueError(
            f"lengths must have the batch's shape {tuple(mixture.shape[:-2])}, "
            f"found {tuple(lengths.shape)}"
        )
    time = torch.arange(mixture.shape[-1], device=mixture.device)
    return time < lengths.to(mixture.device, non_blocking=mixture.is_cuda)[..., None, None]


def check_values(mixture: Tensor, lengths: Lengths) -> Tensor:
    """Run the checks that read values back, and return the mixture with its padding zeroed."""
    if lengths is not None:
        valid, given = valid_samples(lengths, mixture), torch.as_tensor(lengths)
        if given.min() < 0 or given.max() > mixture.shape[-1]:
            raise ValueError(
                f"lengths must be from 0 to {mixture.shape[-1]} samples, "
                f"found {int(given.min())} to {int(given.max())}"
            )
        mixture = torch.where(valid, mixture, 0)
    if not mixture.sum().isfinite() and (n_bad := int((~mixture.isfinite()).sum())):
        raise ValueError(f"the mixture must be finite, found {n_bad} NaN or infinite samples")
    return mixture


def check_meeting(mixture: Tensor) -> None:
    check_floating("the mixture", mixture)
    wanted = f"the mixture must have shape (channel, time), found {tuple(mixture.shape)}"
    if mixture.ndim != 2:
        raise ValueError(wanted)
    if not 1 <= len(mixture) <= limits.MAX_MEETING_CHANNELS:
        hint = (
            "; if that is (time, channel), transpose it" if mixture.shape[1] < len(mixture) else ""
        )
        raise ValueError(f"{wanted}: it takes 1 to {limits.MAX_MEETING_CHANNELS} channels{hint}")
    if mixture.numel() == 0:
        raise ValueError(f"{wanted}, which holds no samples")
    check_values(mixture, None)


def check_tracks(tracks: Tensor) -> None:
    check_mixture(tracks, limits.MAX_TRACKS)
    if tracks.shape[-2] == 1:
        found = f"found {tuple(tracks.shape)}"
        raise ValueError(f"bleed is found by comparing two or more channels, {found}")
    check_values(tracks, None)


def check_waveforms(waveforms: Any, n_turns: int) -> None:
    wanted = "waveforms must be a list with a floating-point tensor (time,) for each turn"
    if not isinstance(waveforms, list | tuple):
        raise TypeError(f"{wanted}, as `Enhancer` gives, found {type(waveforms).__name__}")
    if len(waveforms) != n_turns:
        raise ValueError(f"{wanted}, found {len(waveforms)} for {n_turns} turns")
    for index, waveform in enumerate(waveforms):
        if not isinstance(waveform, Tensor) or not waveform.is_floating_point():
            raise TypeError(f"{wanted}, found {getattr(waveform, 'dtype', type(waveform))}")
        if waveform.ndim != 1:
            raise ValueError(f"{wanted}, found the shape {tuple(waveform.shape)}")
        if not waveform.isfinite().all():
            raise ValueError(f"waveform {index} holds NaN or infinite samples")
