"""The health of each channel over time: its outages, and the steps in its gain.

Both show in a channel's level beside those of the channels that hear the same.

    levels  (batch, channel, frame), in dB and on one clock
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.dsp.levels import quantile_where
from torchsep.rig.features import Effort
from torchsep.rig.links import DEPENDENT
from torchsep.rig.thresholds import RIG

# In frames of 64 ms: for a level's swing; for the longest turn of a gain; for a floor to show.
SWING, RAMP, FAR = 8, 48, 240


class Frames(NamedTuple):
    """The features of each (batch, channel, frame), on one clock."""

    levels: Tensor
    onsets: Tensor  # (..., band)
    is_sounding: Tensor
    is_inside: Tensor  # false where a channel has no samples


class Outages(NamedTuple):
    is_out: Tensor  # (batch, channel, frame)
    is_doubted: Tensor  # likewise: it may be out
    is_void: Tensor  # (batch, channel): silent or hissing throughout
    pauses: Tensor  # (batch, channel): it often falls silent while others speak, so it is never out
    habits: Tensor  # (batch, channel, 3): its fades, its cuts, and the fades that miss loud speech


def find_outages(
    frames: Frames, is_related: Tensor, habits: Tensor, was_out: Tensor, new: slice, effort: Effort
) -> Outages:
    """Find the runs in which a channel is deaf to what its relations hear.

    `was_out` (batch, channel) is about the frame before the `new` ones, which alone add habits.
    """
    levels, onsets, is_sounding, is_inside = frames
    is_flat = _around(-_around(levels, SWING) - _around(-levels, SWING), SWING) > -RIG.flat
    is_flat = pad(is_flat, (1, -1)) & is_sounding
    is_silent = ~is_sounding & is_inside
    is_deaf = is_flat | is_silent
    floor = quantile_where(is_sounding, levels, 0.05)
    top = quantile_where(is_sounding & ~is_flat, levels, 0.9)
    is_loud = (levels > torch.maximum(top - RIG.loud, floor + RIG.loud)) & ~is_deaf
    heard = is_related.float() @ torch.cat([is_loud & is_sounding, is_sounding], -1).float()
    is_missed, is_heard = (heard > 0).chunk(2, -1)
    is_void = (is_inside & ~is_deaf).sum(-1) <= SWING + is_inside.sum(-1) // 50
    is_suspect = (is_deaf & is_missed).sum(-1) > 2
    if not effort.is_needed(is_suspect | is_silent.any(-1) | was_out | habits.any(-1)):
        return Outages(is_silent, is_silent, is_void, is_suspect, habits)

    # Dense speech, or a distant microphone's, may be flat too, but it still has the others' onsets.
    others = (is_related.float() @ onsets.flatten(2)).view_as(onsets)
    shared = torch.linalg.vecdot(onsets, others) / (torch.linalg.vector_norm(others, dim=-1) + 1e-3)
    # A gate closes and opens, and a clean track pauses, where nobody is loud. A fault is abrupt.
    is_first, is_last = (is_deaf & ~pad(is_deaf, (step, -step)) for step in (1, -1))
    was_loud = pad(levels > top - RIG.loud, (2, -2))
    is_abrupt = is_missed & (is_first & was_loud | is_last & pad(is_inside, (-1, 1)))
    places = torch.arange(levels.shape[-1], device=levels.device)
    is_known = was_out.unsqueeze(-1) & (places == new.start)
    marks = [is_missed, shared * is_missed, is_silent, is_silent & is_heard, is_known, is_abrupt]
    missed, shared, silent, unheard, known, abrupt = _run_sums(torch.stack(marks), is_deaf)
    chance = (missed * (DEPENDENT / onsets.shape[-1])).sqrt()
    is_doubted = (missed > 2) & (shared < RIG.hearing * chance)
    is_long = is_doubted & (missed >= RIG.missed)
    is_fade, is_counted = abrupt == 0, is_first & (is_long | (silent > 0))
    kinds = torch.stack([is_fade, ~is_fade, is_fade & is_long], -1)
    kinds = kinds & is_counted.unsqueeze(-1)
    fades, cuts, long_fades = (habits + kinds[:, :, new.start :].sum(-2)).chunk(3, -1)
    is_gated = (fades >= RIG.habit) & (fades > 2 * cuts)
    pauses = is_gated & (long_fades > 1)
    is_out = (is_long | (known > 0) | ((unheard > 1) & ~is_gated)) & ~pauses
    habits = habits + kinds[:, :, new].sum(-2)
    return Outages(is_out, is_out | is_doubted, is_void, pauses[..., 0], habits)


def _around(values: Tensor, size: int) -> Tensor:
    """Find the greatest of an even number of frames around each."""
    return max_pool1d(values, size, 1, size // 2)[..., 1:]


def _run_sums(values: Tensor, flags: Tensor) -> Tensor:
    """Give each frame of a run of flags the sum of the values over that run, and others zero."""
    totals, places = pad((values * flags).cumsum(-1), (1, 0)), torch.ones_like(flags).cumsum(-1)
    first = torch.where(flags, 0, places).cummax(-1).values
    last = torch.where(flags, places[..., -1:], places - 1).flip(-1).cummin(-1).values.flip(-1)
    return totals.gather(-1, last.expand_as(values)) - totals.gather(-1, first.expand_as(values))


def find_gain_steps(levels: Tensor, is_live: Tensor, effort: Effort) -> Tensor:
    """Give each step's height in dB and its length in frames, at its middle: (2, ..., frame).

    A talker who takes over changes one channel's level against another's too, but only a gain takes
    the floor and the peaks with it.
    """
    half = RAMP // 2
    n_live = is_live.sum(1, keepdim=True).clamp_min(1)
    leads = levels - (levels * is_live).sum(1, keepdim=True) / n_live
    sums = torch.stack([torch.ones_like(levels), levels, leads, leads.square()]) * is_live
    sums = avg_pool1d(pad(sums.flatten(0, 1), (RAMP, RAMP)), half, 1).unflatten(0, (4, -1))
    n_frames = levels.shape[-1]
    means = torch.where(sums[0] > 0.7, sums[1:] / sums[0], torch.nan)
    means, lead, square = means.unfold(-1, n_frames, half)
    far_before, before, after, far_after = means.unbind(-2)
    rises = far_after - far_before
    spread = rises.nan_to_num(-1e3).amax(1) - rises.nan_to_num(1e3).amin(1)
    if not effort.is_needed(spread > RIG.gain):
        return levels.new_zeros(2, *levels.shape)

    extremes = torch.where(is_live, torch.stack([levels, -levels]), -1e3).flatten(0, 1)
    extremes = max_pool1d(pad(extremes, (half + FAR,) * 2, value=-1e3), 4)
    extremes = max_pool1d(extremes, FAR // 4, 1).repeat_interleave(4, -1).unflatten(0, (2, -1))
    earlier, later = extremes[..., :n_frames], extremes[..., RAMP + FAR :][..., :n_frames]
    peaks, floors = later - earlier
    moves = torch.stack([after - before, rises, peaks, -floors])
    # The channel that stood still is the one whose own level did, and one of the most.
    apart = (moves[0].unsqueeze(1) - moves[0].unsqueeze(2)).abs().nanmean(1)
    stillest = (apart + peaks.abs() + floors.abs() / 2).nan_to_num(1e9).argmin(1, keepdim=True)
    common = moves.gather(2, stillest.expand(4, -1, -1, -1))
    moves = (moves - common).nan_to_num()
    # A personal microphone's lead swings with the speech, so only pauses on both sides can tell.
    swings = (square - lead.square())[..., ::3, :].amax(-2)
    is_told = (swings < (RIG.flat / 2) ** 2) | (common[3].abs() < RIG.flat)
    least, middle, _ = (moves[1:] * moves[1].sign()).sort(0).values
    sharp, own = moves[0] * moves[1].sign(), (peaks - floors) / 2 * moves[1].sign()
    is_whole = is_told & (least > RIG.agreement * middle) & (torch.minimum(sharp, own) > middle / 3)
    sharpest = moves[0].abs().amax(1, keepdim=True)
    is_step = is_whole & (middle > RIG.gain) & (sharpest == _around(sharpest, 2 * RAMP))
    # The longer a ramp, the less of its height lies between the two means that meet at its middle.
    lengths = (2 * RAMP * (1 - sharp / middle.clamp_min(1))).clamp(1, RAMP)
    return torch.stack([middle * moves[1].sign(), lengths]) * is_step
