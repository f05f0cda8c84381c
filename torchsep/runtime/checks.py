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


def _as_lengths(lengths: Tensor | Sequence[int], mixture: Tensor) -> Tensor:
    lengths = torch.as_tensor(lengths)
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, in samples, found {lengths.dtype}")
    if lengths.shape != mixture.shape[:-2]:
        raise ValueError(
            f"lengths must have the batch's shape {tuple(mixture.shape[:-2])}, "
            f"found {tuple(lengths.shape)}"
        )
    return lengths


def valid_samples(lengths: Tensor | Sequence[int], mixture: Tensor) -> Tensor:
    """Make a mask (..., 1, time) of the samples inside each item's length."""
    stops = _as_lengths(lengths, mixture).to(mixture.device, non_blocking=mixture.is_cuda)
    return torch.arange(mixture.shape[-1], device=mixture.device) < stops[..., None, None]


def checked_lengths(lengths: Lengths, mixture: Tensor) -> list[int]:
    """Read back each item's length, with the batch made flat."""
    most = mixture.shape[-1]
    if lengths is None:
        return [most] * mixture.shape[:-2].numel()
    sizes: list[int] = _as_lengths(lengths, mixture).flatten().tolist()
    if min(sizes) < 0 or max(sizes) > most:
        raise ValueError(
            f"lengths must be from 0 to {most} samples, found {min(sizes)} to {max(sizes)}"
        )
    return sizes


def check_values(mixture: Tensor, lengths: Lengths) -> Tensor:
    """Run the checks that read values back, and return the mixture with its padding zeroed."""
    if lengths is not None:
        checked_lengths(lengths, mixture)
        mixture = torch.where(valid_samples(lengths, mixture), mixture, 0)
    if not mixture.sum().isfinite() and (n_bad := int((~mixture.isfinite()).sum())):
        raise ValueError(f"the mixture must be finite, found {n_bad} NaN or infinite samples")
    return mixture


def check_leading(
    name: str, tensor: Tensor, batch: torch.Size, count: int | None, axes: Sequence[str]
) -> int:
    """Check that a tensor is (*batch, *axes). Return the size of the first axis, or its `count`."""
    leading = tensor.shape[: 1 - len(axes)]
    if not leading or leading != (*batch, count or leading[-1]) or tensor.numel() == 0:
        wanted = ", ".join(map(str, (*batch, count or axes[0], *axes[1:])))
        raise ValueError(f"{name} must have shape ({wanted}), found {tuple(tensor.shape)}")
    return leading[-1]


def check_guides(mixture: Tensor, activity: Tensor | None, masks: Tensor | None) -> int:
    """Check the shapes of a batch of meetings and of what guides them, and count the speakers."""
    check_mixture(mixture, limits.MAX_MEETING_CHANNELS)
    batch, count = mixture.shape[:-2], None
    for name, given, last in (
        ("activity", activity, ["frame"]),
        ("masks", masks, ["freq", "frame"]),
    ):
        if given is not None:
            if not (isinstance(given, Tensor) and given.dtype == torch.bool):
                check_floating(name, given)
            count = check_leading(name, given, batch, count, ["speaker", *last])
    if count is None:
        raise TypeError("say who speaks when, with turns, activity or masks; see find_turns")
    if count > limits.MAX_SOURCES:
        raise ValueError(
            f"activity and masks may have {limits.MAX_SOURCES} speakers, found {count}; "
            "the frames are their last axis"
        )
    return count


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
