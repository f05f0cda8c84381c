"""Step 2 of removing bleed: what to subtract from each track, and a Wiener mask for the rest."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.bleed import bands, leakage
from torchsep.algorithm.bleed.activity import Activity, find_activity, held
from torchsep.algorithm.bleed.cancellation import predicted_bleed
from torchsep.algorithm.bleed.prepare import Prepared
from torchsep.dsp import levels


@dataclass(frozen=True)
class MaskSettings:
    """Tuned as `levels.LEVELS` was."""

    oversubtraction: float = 2.0  # of the bleed's power, in estimating the talker's
    floor: float = 0.1  # of the mask, in a turn that is given


MASKS = MaskSettings()


@dataclass(frozen=True)
class Estimate:
    activity: Activity
    bleed: Tensor  # complex, to subtract from `Prepared.fine`
    fine_mask: Tensor  # for what that leaves
    band_mask: Tensor  # (batch, band, track, frame), for the bins above


@torch.no_grad()
def estimate(prepared: Prepared, guide: Tensor | None = None) -> Estimate:
    """Estimate each talker by a mask, cancel their bleed with that, and mask what is left.

    With a `guide` of turns (batch, track, frame), nothing is muted and knocks stay.
    """
    room, fine = prepared.room, prepared.fine.detach()
    activity = find_activity(room, guide)
    bank = bands.filterbank(prepared.grid)[:, : fine.shape[1]]
    bank = bank[: int(bank.any(1).sum())].to(fine.device)  # the bands that reach the fine bins
    to_bands, to_bins = bank / bank.sum(1, keepdim=True), bank.T
    presence, quiet = activity.presence[:, None], room.quiet(activity.presence)

    power = levels.power_of(fine)
    shares = _wiener(room.powers, activity.bleed + activity.noise) * presence
    sources = leakage.with_echoes(power * _across(to_bins, shares))
    others = _across(to_bins, activity.leakage) @ sources + _across(to_bins, activity.noise)
    speech = fine * (_wiener(power, others) * presence)
    bleed = predicted_bleed(fine, speech, quiet, room.neighbours) * room.is_sounding[:, None]

    power, sources = levels.power_of(fine - bleed), leakage.with_echoes(levels.power_of(speech))
    pooled = _across(to_bands, power), _across(to_bands, sources)
    left = leakage.fit(*pooled, activity.noise[:, : len(bank)], quiet, room.neighbours)
    others = _across(to_bins, left) @ sources
    if guide is not None:
        masks = _wiener(power, others), _wiener(room.powers, activity.bleed)
        return Estimate(activity, bleed, *(mask.clamp_min(MASKS.floor) for mask in masks))
    gate = held(activity.speech)[:, None]
    fine_mask = _wiener(power, others + activity.knocks) * gate
    band_mask = _wiener(room.powers, activity.bleed + activity.knocks) * gate
    return Estimate(activity, bleed, fine_mask, band_mask)


def _wiener(power: Tensor, others: Tensor) -> Tensor:
    own = torch.sub(power, others, alpha=MASKS.oversubtraction).clamp_min_(0)
    return own.div_((own + others).add_(1e-12))


def _across(matrix: Tensor, values: Tensor) -> Tensor:
    """Apply a matrix along the first bands or bins of (batch, freq, track, any)."""
    return (matrix @ values[:, : matrix.shape[1]].flatten(2)).unflatten(2, values.shape[2:])
