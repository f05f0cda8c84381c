"""Find which tracks have a talker of their own, and so tell a microphone each from an array."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchsep.algorithm.bleed import bands
from torchsep.algorithm.bleed.levels import Levels, leads

PATCH = 2, 3  # bands and frames


@dataclass(frozen=True)
class OwnerLimits:
    """Tuned as `levels.LEVELS` was, and on the arrays of docs/meetings.md and docs/quality.md."""

    lead: float = 4.5  # dB in a window; a lapel in a lively room has 7, and an array 1 to 3
    fewest_windows: int = 3  # that a track's talker must lead,
    least_patches: float = 0.05  # or the share of the patches, if they never speak alone
    twin_share: float = 0.01  # of the windows; in no more does one of two twins lead the other
    patch_lead: float = 6.0  # dB in a patch
    patch_snr: float = 30.0  # times the noise, for a patch to count
    array: float = 0.14  # the share of the patches that have a leader is below this in an array,
    personal: float = 0.4  # and above this where most talkers have a microphone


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
    """Judge a recording by the powers and the levels of each of its stretches."""
    is_twin = _twins(found)
    pairs = zip(powers, found, strict=True)
    counts = torch.stack([_patches(each, one.gains, is_linked, ~is_twin) for each, one in pairs])
    *led, any_led, loud = counts.sum(0).tolist()
    is_heard = torch.cat([each.is_heard for each in found], -1)
    levels = torch.cat([each.levels for each in found], -1)
    shares = torch.tensor(led) / max(1, loud), any_led / loud if loud else 1.0
    return Owners(is_linked, is_twin, is_heard, levels, *shares)


def _twins(found: Sequence[Levels]) -> Tensor:
    """Group the tracks that rise and fall together, directly or through others."""
    apart, heard = torch.zeros(2, len(found[0].gains), len(found[0].gains))
    for each in found:
        either = each.is_heard[:, None] | each.is_heard
        apart += (either & ((each.levels[:, None] - each.levels).abs() > OWNERS.lead)).sum(-1)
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
    noise = bands.noise_floors(powers).expand_as(powers)
    power, noise = (
        avg_pool2d(each.transpose(0, 1), PATCH, ceil_mode=True).transpose(0, 1)
        for each in (powers, noise)
    )
    others = (is_linked & rivals).float()
    has_rival = (others @ (power.sum(0) > 0).float() > 0) | (others.sum(1, keepdim=True) == 0)
    is_loud = (power > OWNERS.patch_snr * noise) & has_rival
    levels = 10 * ((power + noise) / gains[:, None]).log10()
    is_led = is_loud & (leads(levels, rivals) > OWNERS.patch_lead)
    totals = torch.stack([is_led.any(1).sum(), is_loud.any(1).sum()])
    return torch.cat([is_led.sum((0, 2)), totals])
