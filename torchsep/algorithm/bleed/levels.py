"""Tell which track is nearest to a sound, whatever the gains, in windows of half a second.

A room's noise is about as loud at every microphone, so the track with the best SNR is the nearest.
That fails where one track hisses or was denoised. But the nearest is also the driest: its level
dips furthest between syllables. So the SNRs are corrected until the drier tracks lead.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.algorithm.bleed import bands

LENGTH, STEP = 16, 8  # frames of a window, and between windows
CORRECTIONS = torch.arange(-40.0, 40.5, 0.5)  # dB


@dataclass(frozen=True)
class LevelLimits:
    """Levels are in dB. Tuned on seeds 0 to 5 of the lapels and podcasts of docs/bleed.md."""

    audible: float = 10.0  # the SNR from which a band counts
    heard: float = 2.0  # by how much the mean band must pass that, for a window to hold sound
    deepest_dip: float = 20.0  # below the window's mean; deeper ones are noise or a gate
    same_sound: float = 0.6  # the correlation of two tracks' envelopes, for dips to be compared
    drier: float = 0.7  # of mean dip, before one track counts as drier than another
    lead_per_dip: float = 4.0  # the lead that each dB of that should bring,
    most_lead: float = 6.0  # up to this
    doubt: float = 2.0  # windows that must ask for a correction before it is made


LEVELS = LevelLimits()


@dataclass(frozen=True)
class Levels:
    gains: Tensor  # (track,): the power at which each track records one and the same sound
    levels: Tensor  # (track, window), in dB, as if the gains were equal
    is_heard: Tensor  # (track, window): whether it holds more than its noise


def levels_of(powers: Tensor, is_linked: Tensor) -> Levels:
    """Examine (band, track, frame) on the CPU, given which (track, other) share a room.

    Window n is centred on the `STEP` frames from `STEP * n`.
    """
    floors, spare = bands.noise_floors(powers), (LENGTH - STEP) // 2
    powers = pad(powers, (spare, spare + -powers.shape[-1] % STEP), "replicate")
    means = avg_pool1d(powers, LENGTH, STEP)
    snrs = 10 * (means / floors + 0.1).log10()
    weights = (snrs - LEVELS.audible).clamp(0, 20)
    shared = weights.amax(1, keepdim=True) + 1e-6
    levels = (snrs * shared).sum(0) / shared.sum(0)
    is_heard = weights.mean(0) > LEVELS.heard
    corrections = _corrections(levels, _dryness(powers, means, snrs) * is_linked[..., None])
    gains = floors.log().mean(0)[:, 0].exp() * 10 ** (-corrections / 10)
    return Levels(gains, levels + corrections[:, None], is_heard)


def _dryness(powers: Tensor, means: Tensor, snrs: Tensor) -> Tensor:
    """Find by how many dB one track's dips are deeper than another's, as (track, other, window).

    They are compared where both hear one sound, in the bands that are clear of noise in both.
    """
    shares = powers.unfold(-1, LENGTH, STEP) / (means[..., None] + 1e-30)
    is_sounding = shares.sum(0).amin(-1) > 0
    envelopes = -10 * (shares + 10 ** (-LEVELS.deepest_dip / 10)).log10_()
    dips, weights = envelopes.mean(-1), ((snrs - LEVELS.audible) / 10).clamp(0, 1) * is_sounding

    def by_pair(own: Tensor, other: Tensor) -> Tensor:
        own, other = (x.movedim((2, 1), (0, 1)).flatten(2).contiguous() for x in (own, other))
        return (own @ other.mT).movedim(0, -1)

    swings = (envelopes - dips[..., None]) * weights[..., None]
    spreads = by_pair(envelopes.var(-1, correction=0) * weights * LENGTH, weights)
    alike = by_pair(swings, swings) / (spreads * spreads.transpose(0, 1) + 1e-9).sqrt()
    depths = by_pair(dips * weights, weights) / (by_pair(weights, weights) + 1)
    return (depths - depths.transpose(0, 1)) * (alike > LEVELS.same_sound)


def _corrections(levels: Tensor, dryness: Tensor) -> Tensor:
    """Minimise the hinge loss of the leads that dryness asks for, one track at a time."""
    is_driest = dryness.amin(1, keepdim=True) >= 0
    drier, wetter, window = (is_driest & (dryness > LEVELS.drier)).nonzero().T
    wanted = (LEVELS.lead_per_dip * dryness[drier, wetter, window]).clamp_max(LEVELS.most_lead)
    lacking = wanted - levels[drier, window] + levels[wetter, window]
    corrections = levels.new_zeros(len(levels))
    for track in list(range(len(levels))) * (3 if len(window) else 0):
        corrections[track] = 0
        signs = (drier == track).float() - (wetter == track).float()
        left = (lacking - corrections[drier] + corrections[wetter])[signs != 0]
        losses = (left - CORRECTIONS[:, None] * signs[signs != 0]).clamp_min(0).sum(-1)
        corrections[track] = CORRECTIONS[(losses + LEVELS.doubt * CORRECTIONS.abs()).argmin()]
    return corrections


def leads(levels: Tensor, neighbours: Tensor) -> Tensor:
    """Find by how much each of (..., track, time) exceeds its loudest neighbour."""
    others = torch.where(neighbours[..., None], levels.unsqueeze(-3), -torch.inf)
    return levels - others.amax(-2)
