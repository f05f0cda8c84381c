"""Find when each track's own talker speaks: where it holds more than the others' bleed explains."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.algorithm.bleed import bands, leakage
from torchsep.algorithm.bleed.levels import leads
from torchsep.algorithm.bleed.prepare import Room


@dataclass(frozen=True)
class ActivityLimits:
    """Tuned as `levels.LEVELS` was."""

    lead: float = 3.0  # dB over every neighbour, in the frames that start as the talker's
    n_iterations: int = 2
    excess: float = 3.0  # times what is explained, before a band is evidence of the talker
    evidence: float = 1.0  # the mean log of that, at which speech is as likely as not
    steepness: float = 6.0  # of the probability, against the log of the evidence
    hangover: float = 0.15  # seconds in which presence falls to 1/e, as the talker's echo does
    owned: float = 6.0  # dB of lead; a guest is heard only while no track has that,
    owned_for: float = 0.15  # for this many seconds on each side
    guest: float = 2.0  # times what the quietest neighbour cannot explain is taken as a guest's
    flat: float = 0.27  # a knock's weakest bands have this share of its mean; speech has less
    most_knocking: float = 0.3  # of 4 s; more is a drum or applause, and the track's own sound


ACTIVITY = ActivityLimits()


@dataclass(frozen=True)
class Activity:
    """Probabilities are (batch, track, frame), and powers (batch, band, track, frame)."""

    speech: Tensor  # the probability that the track's talker is heard in that very frame
    presence: Tensor  # that anything near the microphone is, held through gaps and echoes
    guest: Tensor  # (batch, frame): that somebody near no microphone speaks
    lead: Tensor  # (batch, track, frame), in dB over every neighbour
    leakage: Tensor  # see `leakage.fit`
    bleed: Tensor
    noise: Tensor
    knocks: Tensor  # their power, which is the same in every band


@torch.no_grad()
def find_activity(room: Room, guide: Tensor | None = None) -> Activity:
    """Fit the leakage where a talker is silent, and find them by it, in alternation.

    A `guide` (batch, track, frame) is one where a talker is known to speak.
    """
    powers, noise = room.powers, bands.noise_floors(room.powers)
    lead = _frame_leads(powers, noise, room.neighbours)
    known = torch.zeros_like(lead) if guide is None else guide
    presence, bleed = torch.maximum(held((lead > ACTIVITY.lead).float()), known), noise * 0
    for _ in range(ACTIVITY.n_iterations):
        sources = _own(powers, bleed + noise, presence)
        coefficients = leakage.fit(powers, sources, noise, room.quiet(presence), room.neighbours)
        bleed = coefficients @ _own(powers, coefficients @ sources + noise, presence)
        unexplained = (powers - bleed - noise).clamp_min(0)
        guests = _guests(unexplained, room, lead)
        sound = _probability(powers, bleed + noise + ACTIVITY.guest * guests)
        presence = torch.maximum(held(sound), known)
    is_knock, knocks = _knocks(unexplained, sound)
    speech = sound * (1 - max_pool1d(is_knock, 3, 1, 1))
    guest = (_probability(guests, bleed + noise) * (1 - is_knock)).amax(1)
    return Activity(speech, presence, guest, lead, coefficients, bleed, noise, knocks)


def held(probabilities: Tensor) -> Tensor:
    """Open (batch, track, frame) a frame early, and close it slowly."""
    kept = max_pool1d(probabilities, 3, 1, 1)
    for lag in (1, 2, 4, 8, 16):
        earlier = pad(kept, (lag, 0))[..., : kept.shape[-1]]
        kept = torch.maximum(kept, math.exp(-lag * bands.HOP / ACTIVITY.hangover) * earlier)
    return kept


def _frame_leads(powers: Tensor, noise: Tensor, neighbours: Tensor) -> Tensor:
    """Compare the tracks in each frame, mostly in the bands that stand far above the noise."""
    floor = noise.amax(2, keepdim=True)
    weights = (powers.amax(2, keepdim=True) / floor).clamp_min(1.01).log().square()
    levels = 10 * ((powers + 3 * floor).log10() * weights).sum(1) / weights.sum(1)
    return leads(levels, neighbours)


def _own(powers: Tensor, others: Tensor, presence: Tensor) -> Tensor:
    return leakage.with_echoes((powers - others).clamp_min(0) * presence[:, None])


def _probability(powers: Tensor, explained: Tensor) -> Tensor:
    """Judge whether each frame holds more, by all bands, the clearest and the loudest.

    Under another's speech, a word may show in a few bands only.
    """
    excess = (powers / (ACTIVITY.excess * explained)).clamp_min(1).log()
    loudest = (powers * excess).sum(1) / (powers.sum(1) + 1e-12)
    evidence = excess.mean(1) + (excess.topk(4, 1).values.mean(1) + loudest) / 2
    return torch.sigmoid(ACTIVITY.steepness * (evidence / ACTIVITY.evidence + 1e-4).log())


def _guests(unexplained: Tensor, room: Room, lead: Tensor) -> Tensor:
    """Find the power that all of a talker's neighbours hear too, while none of them leads."""
    witnesses = torch.where(room.is_sounding[:, None], unexplained, math.inf)
    rows = [
        torch.where(near[:, None, :, None], witnesses, math.inf).amin(2)
        for near in room.neighbours.unbind(1)
    ]
    reach = bands.frames_in(ACTIVITY.owned_for)
    led = max_pool1d((lead > ACTIVITY.owned).float(), 2 * reach + 1, 1, reach)
    is_open = (led + room.neighbours.float() @ led == 0) & room.has_talker[..., None]
    return torch.stack(rows, 2).nan_to_num(posinf=0) * is_open[:, None]


def _knocks(unexplained: Tensor, sound: Tensor) -> tuple[Tensor, Tensor]:
    """Find the probability and the power of rare bursts with a flat spectrum."""
    floor = unexplained.topk(3, 1, largest=False).values.mean(1)
    flatness = floor / (unexplained.mean(1) + 1e-12)
    is_flat = torch.sigmoid(ACTIVITY.steepness * (flatness / ACTIVITY.flat + 1e-6).log())
    reach = bands.frames_in(2.0)
    share = avg_pool1d(is_flat * sound, 2 * reach + 1, 1, reach)
    is_rare = max_pool1d(share, 2 * reach + 1, 1, reach) < ACTIVITY.most_knocking
    return is_flat * is_rare, 2 * (floor * is_flat * is_rare)[:, None]  # the floor is half the mean
