"""Find when each track's own talker speaks: where it holds more than the others' bleed explains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.bleed import leakage
from torchsep.bleed.leakage import frames_in
from torchsep.bleed.owners import leads, levels_of
from torchsep.bleed.survey import Survey
from torchsep.dsp.levels import quantile_where
from torchsep.dsp.stft import Grid, shifted
from torchsep.dsp.times import Span, Turn, turns_in
from torchsep.dsp.vad import speech_in, speech_probabilities


@dataclass(frozen=True)
class Room:
    """A batch of blocks, as far as is needed to tell who speaks."""

    powers: Tensor  # (batch, band, track, frame), as if the gains were equal
    neighbours: Tensor  # (batch, track, other): whether they may bleed into each other
    has_talker: Tensor  # (batch, track)
    is_sounding: Tensor  # (batch, track, frame): false in digital silence

    def quiet(self, presence: Tensor) -> Tensor:
        """Weigh the frames in which a track holds only bleed and noise."""
        return (1 - presence) ** 4 * self.is_sounding


def room_of(powers: Tensor, surveys: Sequence[Survey]) -> tuple[Room, Tensor]:
    """Even out the gains of (batch, band, track, frame). Also return them, as (batch, track)."""
    items = zip(powers.cpu(), surveys, strict=True)
    gains = torch.stack([levels_of(item, survey.owners.is_linked).gains for item, survey in items])
    gains = gains.to(powers.device)
    neighbours = torch.stack([survey.owners.neighbours for survey in surveys]).to(powers.device)
    has_talker = torch.stack([survey.owners.has_talker for survey in surveys]).to(powers.device)
    return Room(powers / gains[:, None, :, None], neighbours, has_talker, powers.sum(1) > 0), gains


@dataclass(frozen=True)
class ActivityLimits:
    """Tuned on simulated lapels and podcasts."""

    lead: float = 3.0  # dB over every neighbour, in the frames that start as the talker's
    n_iterations: int = 2
    excess: float = 3.0  # times what is explained, before a band is evidence of the talker
    evidence: float = 1.0  # the mean log of that, at which speech is as likely as not
    steepness: float = 6.0  # of the probability, against the log of the evidence
    hangover: float = 0.15  # seconds in which presence falls to 1/e, as the talker's echo does
    owned: float = 6.0  # dB of lead that rule out a guest
    owned_for: float = 0.15  # seconds on each side of such a lead, in which no guest is heard
    guest: float = 2.0  # times what the quietest neighbour cannot explain is taken as a guest's
    flat: float = 0.27  # a knock's weakest bands have this share of its mean; speech has less
    most_knocking: float = 0.3  # of 4 s; more is a drum or applause, and the track's own sound


ACTIVITY = ActivityLimits()


@dataclass(frozen=True)
class Activity:
    """Probabilities are (batch, track, frame), and powers (batch, band, track, frame)."""

    speech: Tensor  # the probability that the track's talker is heard in that very frame
    presence: Tensor  # of any sound near the microphone, held through gaps and echoes
    guest: Tensor  # (batch, frame): that somebody near no microphone speaks
    lead: Tensor  # (batch, track, frame), in dB over every neighbour
    leakage: Tensor  # see `fit_leakage`
    bleed: Tensor
    noise: Tensor
    knocks: Tensor  # their power, which is the same in every band


@torch.no_grad()
def find_activity(room: Room, guide: Tensor | None = None) -> Activity:
    """Fit the leakage where a talker is silent, and find them by it, in alternation.

    A `guide` (batch, track, frame) is one where a talker is known to speak.
    """
    powers, noise = room.powers, leakage.noise_floors(room.powers)
    lead = _frame_leads(powers, noise, room.neighbours)
    known = torch.zeros_like(lead) if guide is None else guide
    presence, bleed = torch.maximum(held((lead > ACTIVITY.lead).float()), known), noise * 0
    for _ in range(ACTIVITY.n_iterations):
        sources = _own(powers, bleed + noise, presence)
        coefficients = leakage.fit_leakage(
            powers, sources, noise, room.quiet(presence), room.neighbours
        )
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
        kept = torch.maximum(kept, math.exp(-lag * leakage.HOP / ACTIVITY.hangover) * earlier)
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
    reach = leakage.frames_in(ACTIVITY.owned_for)
    led = max_pool1d((lead > ACTIVITY.owned).float(), 2 * reach + 1, 1, reach)
    is_open = (led + room.neighbours.float() @ led == 0) & room.has_talker[..., None]
    return torch.stack(rows, 2).nan_to_num(posinf=0) * is_open[:, None]


def _knocks(unexplained: Tensor, sound: Tensor) -> tuple[Tensor, Tensor]:
    """Find the probability and the power of rare bursts with a flat spectrum."""
    floor = unexplained.topk(3, 1, largest=False).values.mean(1)
    flatness = floor / (unexplained.mean(1) + 1e-12)
    is_flat = torch.sigmoid(ACTIVITY.steepness * (flatness / ACTIVITY.flat + 1e-6).log())
    reach = leakage.frames_in(2.0)
    share = avg_pool1d(is_flat * sound, 2 * reach + 1, 1, reach)
    is_rare = max_pool1d(share, 2 * reach + 1, 1, reach) < ACTIVITY.most_knocking
    return is_flat * is_rare, 2 * (floor * is_flat * is_rare)[:, None]  # the floor is half the mean


@dataclass(frozen=True)
class TurnLimits:
    """Tuned on simulated lapels and podcasts. Times are in seconds."""

    quietest: float = 14.0  # dB below a talker's loud frames, unless it has half their usual lead
    unequal: float = 10.0  # dB; no talker's loud frames count as further below a neighbour's
    most_covered: float = 12.0  # dB below a neighbour; less is bleed that the model missed
    reach: float = 0.25  # from a frame that passes those, to the weaker ones that count too
    least_leading: float = 0.2  # of a talker's frames; a track that leads in fewer is idle
    longest_pause: float = 0.5  # within a turn
    longest_breath: float = 5.0  # of a soft sound beside speech
    shortest_speech: float = 0.15  # the least speech in a talker's turn
    shortest_guest: float = 0.6  # the least speech in a guest's turn; brief overlap looks alike
    padding: float = 0.06  # on each side
    least_speech: float = 0.6  # in all of a speaker's turns


TURNS = TurnLimits()


class Speaking(NamedTuple):
    talkers: Tensor  # (batch, track, frame)
    leading: Tensor  # those of the frames in which the talker is the loudest
    guest: Tensor  # (batch, frame)


def only_speech(room: Room, samples: Tensor, tracks: list[int], grid: Grid) -> Activity:
    """Find one block's activity, without music and noise. `samples` are the talkers' `tracks`.

    A soft sound that runs into speech and soon ends, such as a breath, stays with it.
    """
    activity, reach = find_activity(room), frames_in(TURNS.reach)
    sound, level = activity.speech[0, tracks], room.powers[0, :, tracks].sum(0)
    is_heard = max_pool1d(sound.maximum(activity.guest), 2 * reach + 1, 1, reach) > 0.5
    rows = torch.stack([_judged(*pair, grid) for pair in zip(samples, is_heard, strict=True)])
    is_speech = speech_in(rows, reach)
    is_beside = max_pool1d(is_speech.float(), 3, 1, 1)
    is_other = (held(sound) > 0.5) & ~is_speech
    runs = (~is_other).cumsum(-1)

    def in_run(values: Tensor) -> Tensor:
        return pad(0 * sound, (0, 1)).scatter_add_(1, runs, values * is_other).gather(1, runs)

    lengths, loud = in_run(torch.ones_like(sound)), quantile_where(is_speech, level * sound, 0.9)
    is_soft = in_run(level) < lengths * loud * 10 ** (-TURNS.quietest / 10)
    stays = is_soft & (in_run(is_beside) > 0) & (lengths < frames_in(TURNS.longest_breath))
    speech = torch.zeros_like(activity.speech)
    speech[0, tracks] = sound * (is_speech | stays)
    return replace(activity, speech=speech, guest=activity.guest * is_speech.any(0))


def _judged(samples: Tensor, is_heard: Tensor, grid: Grid) -> Tensor:
    """Judge only the frames in which something is heard, since most of a track is pauses."""
    hops = shifted(samples, -grid.hop // 2, len(is_heard) * grid.hop).view(-1, grid.hop)[is_heard]
    centres = grid.hop * torch.arange(len(hops), device=hops.device) + grid.hop // 2
    found = speech_probabilities(pad(hops.view(1, -1), (0, 1)), grid.sample_rate, centres)
    return found.new_zeros(len(is_heard)).masked_scatter_(is_heard, found)


def find_speaking(room: Room, activity: Activity) -> Speaking:
    """Decide in which frames each talker speaks, and in which a guest does.

    A filter does well to pass what may be speech. A turn must be surer, so it needs a talker's
    usual level or their usual lead.
    """
    level, lead = 10 * (room.powers.sum(1) + 1e-12).log10(), activity.lead.clamp_max(60)
    is_speech = activity.speech > 0.5
    is_own = is_speech & (lead > ACTIVITY.lead)
    loud, usual = (quantile_where(is_own, values, 0.9) for values in (level, lead))
    loud -= (leads(loud, room.neighbours) + TURNS.unequal).clamp_max(0)
    is_loud = (level > loud - TURNS.quietest) & (lead > -TURNS.most_covered)
    is_sure = is_speech & (is_loud | (lead > usual / 2))
    reach = frames_in(TURNS.reach)
    is_near = max_pool1d(is_sure.float(), 2 * reach + 1, 1, reach) > 0
    is_guest = (activity.guest > 0.5) | (is_speech & room.has_talker[..., None]).any(1)
    return Speaking(is_speech & is_near, is_own & is_near, is_guest & ~is_near.any(1))


def turns_of(bursts: list[Span], sample_rate: int, is_guest: bool = False) -> list[Turn]:
    """Join one speaker's bursts across short pauses. The turns have no speaker yet."""
    shortest = TURNS.shortest_guest if is_guest else TURNS.shortest_speech
    found = list(turns_in(bursts, sample_rate, TURNS.longest_pause, shortest, TURNS.padding))
    is_enough = sum(spoken for _, spoken in found) >= TURNS.least_speech
    return [turn for turn, _ in found] if is_enough else []
