"""From a caller's activity and masks, at any frame rate, to what guides the separation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchsep.dsp.stft import Grid
from torchsep.dsp.times import Span, inside
from torchsep.meeting.guidance import Soft
from torchsep.runtime.devices import fetched, sent

ROUNDING = 1e-3  # by which an activity may leave its range


@dataclass(frozen=True)
class Sharpening:
    """How the odds of speech are changed. Tuned on blurred, noisy turns of simulated meetings."""

    power: int = 6  # so that a talker's long, nearly silent stretches do not rule their class
    prior: float = 4.0  # their factor as the cACGMM's prior
    gain: float = 1e4  # and as the track's gain: cutting off speech does more harm than a leak
    linear: float = 0.02  # the share left as it was, so that 0 and 1 have a gradient too


SHARPENING = Sharpening()


class Guides(NamedTuple):
    soft: Soft
    turns: list[list[Span]]  # where each item's activity is above zero, by speaker and then time
    gains: Tensor  # (batch, speaker, time), zero outside those
    is_finite: np.ndarray  # (batch,)


def guides_of(
    clips: Tensor,
    sizes: list[int],
    grid: Grid,
    activity: Tensor | None,
    masks: Tensor | None,
    refines: bool,
) -> Guides:
    """Stretch them over (batch, channel, time), and cut each at its size. It waits once.

    A speaker whose masks are all zero is never active.
    """
    (n_items, _, length), has_activity = clips.shape, activity is not None
    if activity is not None:
        activity = activity.to(clips).reshape(n_items, *activity.shape[-2:])
    if masks is not None:
        masks = masks.to(clips).reshape(n_items, *masks.shape[-3:])
        if masks.shape[-2:] != (shape := (grid.n_bins, grid.n_frames(length))):
            masks = interpolate(masks, shape, mode="bilinear")
        masks = cut(masks, list(map(grid.n_frames, sizes)))
        is_there = masks.detach().amax((2, 3)).ne(0).unsqueeze(-1).to(clips)
        activity = is_there if activity is None else activity * is_there
    assert activity is not None, "one of the two is given"
    n_frames = activity.shape[-1]
    activity = cut(activity, [-(-size * n_frames // length) for size in sizes])
    values, is_finite = _read_back(clips, activity, masks)

    def spans(flags: np.ndarray) -> list[list[Span]]:
        pairs = zip(flags, sizes, strict=True)
        return [inside(_runs(own, length), Span(0, size)) for own, size in pairs]

    activity = activity + (activity.clamp(0, 1) - activity).detach()  # 0 and 1 keep their slope
    frames = torch.arange(length, device=clips.device) * n_frames // length
    priors, gains = (
        cut(_sharpened(activity, factor).index_select(-1, frames), sizes)
        for factor in (SHARPENING.prior, SHARPENING.gain)
    )
    masks = None if masks is None else masks / masks.sum(1, keepdim=True).clamp_min(1)
    soft = Soft(priors, spans((values >= 0.5) & has_activity), masks, refines)
    return Guides(soft, spans(values > 0), gains, is_finite)


def cut(values: Tensor, sizes: list[int]) -> Tensor:
    """Zero each item of (batch, ..., n) from its size on, whatever is there."""
    if min(sizes) >= values.shape[-1]:
        return values
    stops = sent(torch.tensor(sizes), values.device).view(-1, *[1] * (values.ndim - 1))
    return torch.where(torch.arange(values.shape[-1], device=values.device) < stops, values, 0)


def _sharpened(activity: Tensor, factor: float) -> Tensor:
    speech, silence = factor * activity**SHARPENING.power, (1 - activity) ** SHARPENING.power
    return torch.lerp(speech / (speech + silence), activity, SHARPENING.linear)


@torch.no_grad()
def _read_back(
    clips: Tensor, activity: Tensor, masks: Tensor | None
) -> tuple[np.ndarray, np.ndarray]:
    """Fetch the activity, and whether each item is finite, and check the ranges."""
    shares = torch.zeros_like(clips[:, 0, :1]) if masks is None else masks
    ends = [
        end(values.flatten(1), 1) for values in (shares, clips) for end in (torch.amin, torch.amax)
    ]
    found = fetched(torch.cat([torch.stack(ends, 1), activity.flatten(1)], 1)).numpy()
    lowest, values = found[:, 0], found[:, len(ends) :].reshape(activity.shape)
    if (lowest < 0).any():
        raise ValueError(f"masks must not be negative, found {np.nanmin(lowest):.3g}")
    if (abs(values - 0.5) > 0.5 + ROUNDING).any():
        seen = f"found {np.nanmin(values):.3g} to {np.nanmax(values):.3g}"
        raise ValueError(f"activity must be from 0 to 1, {seen}; logits need a sigmoid")
    return values, np.isfinite(found).all(1)


def _runs(flags: np.ndarray, length: int) -> list[Span]:
    """Find the samples of the runs in (speaker, frame), whose frames share out a length."""
    speakers, edges = np.diff(flags, prepend=False, append=False).nonzero()
    ends = -(-edges.reshape(-1, 2) * length // flags.shape[-1])
    return [Span(a, b, str(n)) for (a, b), n in zip(ends.tolist(), speakers[::2], strict=True)]
