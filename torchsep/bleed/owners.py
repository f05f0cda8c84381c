"""Find which tracks have a talker of their own, and so tell a microphone each from an array.

A room's noise is about as loud at every microphone, so the track with the best SNR is the nearest.
That fails where one track hisses or was denoised. But the nearest is also the driest: its level
dips furthest between syllables. So the SNRs are corrected until the drier tracks lead.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, pad

from torchsep.bleed import leakage

LENGTH, STEP = 16, 8  # frames of a window, and between windows
CORRECTIONS = torch.arange(-40.0, 40.5, 0.5)  # dB


@dataclass(frozen=True)
class LevelLimits:
    """Levels are in dB. Tuned on simulated lapels and podcasts."""

    audible: float = 10.0  # the SNR from which a band counts
    heard: float = 2.0  # by how much the mean band must pass that, for a window to hold sound
    deepest_dip: float = 20.0  # below the window's mean; deeper ones are noise or a gate
    same_sound: float = 0.6  # the correlation of two tracks' envelopes, for dips to be compared
    drier: float = 0.7  # of mean dip, before one track counts as drier than another
    lead_per_dip: float = 4.0  # the lead in dB that each dB of deeper dips should bring
    most_lead: float = 6.0  # the largest lead that deeper dips can ask for
    l1_weight: float = 2.0  # shrinks each gain correction towards zero; in windows of evidence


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
    floors, spare = leakage.noise_floors(powers), (LENGTH - STEP) // 2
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
        corrections[track] = CORRECTIONS[(losses + LEVELS.l1_weight * CORRECTIONS.abs()).argmin()]
    return corrections


def leads(levels: Tensor, neighbours: Tensor) -> Tensor:
    """Find by how much each of (..., track, time) exceeds its loudest neighbour."""
    others = torch.where(neighbours[..., None], levels.unsqueeze(-3), -torch.inf)
    return levels - others.amax(-2)


PATCH = 2, 3  # bands and frames


@dataclass(frozen=True)
class OwnerLimits:
    """Tuned on simulated lapels and podcasts, and on arrays."""

    lead: float = 4.5  # dB in a window; a lapel in a lively room has 7, and an array 1 to 3
    fewest_windows: int = 3  # a track that leads in this many windows has a talker
    least_patches: float = 0.05  # a track that leads in this share of the patches has a talker
    twin_share: float = 0.01  # of the windows; in no more does one of two twins lead the other
    patch_lead: float = 6.0  # dB in a patch
    patch_snr: float = 30.0  # times the noise, for a patch to count
    array: float = 0.14  # in an array, less than this share of the patches has a leader
    personal: float = 0.4  # with a microphone each, more than this share of the patches has one


OWNERS = OwnerLimits()


@dataclass(frozen=True)
class Owners:
    """Twins stand in one place, as a stereo file's channels do. A track is its own twin."""

    is_linked: Tensor  # (track, other): whether they share a room
    is_twin: Tensor  # (track, other)
    is_heard: Tensor  # (track, window)
    levels: Tensor  # (track, window) in dB, as if the gains were equal
    patches: Tensor  # (track,): the share of the loud patches in which it leads
    led_share: float  # the share in which any track does

    @property
    def neighbours(self) -> Tensor:
        """Which (track, other) may bleed into each other."""
        return self.is_linked & ~self.is_twin

    @property
    def is_leading(self) -> Tensor:
        """In which (track, window) the track's own talker is clearly the loudest."""
        return self.is_heard & (leads(self.levels, self.neighbours) > OWNERS.lead)

    @property
    def has_talker(self) -> Tensor:
        is_often = self.patches >= OWNERS.least_patches
        return is_often | (self.is_leading.sum(-1) >= OWNERS.fewest_windows)

    @property
    def talkers(self) -> list[int]:
        """The tracks that have a talker; of twins, the first."""
        is_first = ~(self.is_twin & self.has_talker).tril(-1).any(1)
        return (self.has_talker & is_first).nonzero()[:, 0].tolist()

    @property
    def is_array(self) -> bool:
        """Whether several microphones hear something, and none has a talker of its own."""
        live = self.is_heard.sum(-1) >= OWNERS.fewest_windows
        if live.sum() < 2:
            return False
        return bool(self.is_twin[live][:, live].all()) or self.led_share < OWNERS.array

    @property
    def is_personal(self) -> bool:
        """Whether several talkers have a microphone, and they say most of what is said."""
        return len(self.talkers) > 1 and self.led_share > OWNERS.personal


def owners_of(powers: Iterable[Tensor], found: Sequence[Levels], is_linked: Tensor) -> Owners:
    """Judge a recording by the powers and the levels of each of its blocks."""
    is_twin = _twins(found)
    pairs = zip(powers, found, strict=True)
    counts = torch.stack(
        [_patches(block, block_levels.gains, is_linked, ~is_twin) for block, block_levels in pairs]
    )
    *led, any_led, loud = counts.sum(0).tolist()
    is_heard = torch.cat([block_levels.is_heard for block_levels in found], -1)
    levels = torch.cat([block_levels.levels for block_levels in found], -1)
    shares = torch.tensor(led) / max(1, loud), any_led / loud if loud else 1.0
    return Owners(is_linked, is_twin, is_heard, levels, *shares)


def _twins(found: Sequence[Levels]) -> Tensor:
    """Group the tracks that rise and fall together, directly or through others."""
    apart, heard = torch.zeros(2, len(found[0].gains), len(found[0].gains))
    for block_levels in found:
        either = block_levels.is_heard[:, None] | block_levels.is_heard
        apart += (
            either & ((block_levels.levels[:, None] - block_levels.levels).abs() > OWNERS.lead)
        ).sum(-1)
        heard += either.sum(-1)
    is_twin = (apart <= OWNERS.twin_share * heard).fill_diagonal_(True)
    for _ in range(len(is_twin).bit_length()):
        is_twin = is_twin.float() @ is_twin.float() > 0
    return is_twin


def _patches(powers: Tensor, gains: Tensor, is_linked: Tensor, rivals: Tensor) -> Tensor:
    """Count the loud patches that each track leads, that any leads, and all.

    Talkers who speak at once still lead in different patches. Nobody leads while all
    their neighbours are out.
    """
    noise = leakage.noise_floors(powers).expand_as(powers)
    power, noise = (
        avg_pool2d(plane.transpose(0, 1), PATCH, ceil_mode=True).transpose(0, 1)
        for plane in (powers, noise)
    )
    others = (is_linked & rivals).float()
    has_rival = (others @ (power.sum(0) > 0).float() > 0) | (others.sum(1, keepdim=True) == 0)
    is_loud = (power > OWNERS.patch_snr * noise) & has_rival
    levels = 10 * ((power + noise) / gains[:, None]).log10()
    is_led = is_loud & (leads(levels, rivals) > OWNERS.patch_lead)
    totals = torch.stack([is_led.any(1).sum(), is_loud.any(1).sum()])
    return torch.cat([is_led.sum((0, 2)), totals])
