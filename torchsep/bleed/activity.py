"""Find when each track's own talker speaks: where it holds more than the others' bleed explains.

powers  (band, track, frame), as if the gains were equal
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.bleed import leakage
from torchsep.bleed.bands import HOP, frames_in
from torchsep.bleed.leakage import Tracks
from torchsep.bleed.owners import Owners, gains_of, leads, levels_of
from torchsep.dsp.levels import quantile_where
from torchsep.dsp.stft import Grid, shifted
from torchsep.dsp.times import Span, Turn, turns_in
from torchsep.dsp.vad import speech_in, speech_probabilities


@dataclass(frozen=True)
class ActivityLimits:
    """Tuned on simulated lapels and podcasts. Times are in seconds, and leads in dB."""

    excess: float = 3.0  # times what is explained, before a band is evidence of the talker
    evidence: float = 1.0  # the mean log of that, at which speech is as likely as not
    steepness: float = 6.0  # of the probability, against the log of the evidence
    hangover: float = 0.15  # in which a sound falls to 1/e, as its echo does
    lead: float = 3.0  # over every neighbour, in the frames that are surely the talker's
    owned: float = 6.0  # of lead rules out a guest
    owned_for: float = 0.15  # on each side of such a lead, in which no guest is heard
    guest: float = 2.0  # times what the quietest neighbour cannot explain is taken as a guest's
    beside_echo: float = 0.3  # a frame is a call's echo if it holds less than this share more
    flat: float = 0.22  # a knock's weakest bands have this share of its mean; speech has less
    quietest: float = 14.0  # dB below a talker's loud frames, unless it has half their usual lead
    unequal: float = 10.0  # dB; no talker's loud frames count as further below a neighbour's
    most_covered: float = 12.0  # dB below a neighbour; less is bleed that the model missed
    reach: float = 0.15  # from a frame that passes those, to the weaker ones that count too
    least_leading: float = 0.2  # of a talker's frames; a track that leads in fewer is idle
    longest_pause: float = 0.5  # within a turn
    longest_breath: float = 5.0  # of a soft sound beside speech
    shortest_speech: float = 0.15  # the least speech in a talker's turn
    shortest_guest: float = 0.6  # the least speech in a guest's turn; brief overlap looks alike
    padding: float = 0.06  # on each side
    least_speech: float = 0.6  # in all of a speaker's turns


ACTIVITY = ActivityLimits()
N_ITERATIONS = 5  # of the model, which are cheap in bands


class Speaking(NamedTuple):
    talkers: Tensor  # (track, frame)
    leading: Tensor  # those of the frames in which the talker is the loudest
    guest: Tensor  # (frame,): somebody near no microphone


def find_speaking(owners: Owners, span: Span, samples: Tensor) -> Speaking:
    """Decide who speaks in each frame of a span. `samples` are those of the talkers' tracks.

    A turn must be sure, so it needs a talker's usual level, or their usual lead.
    """
    survey, device = owners.survey, samples.device
    neighbours, has_talker = survey.neighbours.to(device), owners.has_talker.to(device)
    powers, bleed, noise = _explained(owners, span, device)
    lead = leads(levels_of(powers, noise, survey.is_linked.to(device)), neighbours).clamp_max(60)
    guests = _guests(powers, bleed + noise, lead, neighbours) * has_talker[:, None]
    sound = _probability(powers, bleed + noise + ACTIVITY.guest * guests)
    is_knock = _knocks((powers - bleed - noise).relu())
    sound = sound * (1 - _widened(is_knock, HOP))
    guest = (_probability(guests, bleed + noise) * (1 - is_knock)).amax(0)

    speech, talkers, level = torch.zeros_like(sound), owners.talkers, powers.sum(0)
    is_heard, is_kept = _only_speech(sound[talkers], guest, level[talkers], samples, survey.grid)
    speech[talkers] = sound[talkers] * is_kept
    is_speech, level = speech > 0.5, 10 * (level + 1e-12).log10()
    is_own = is_speech & (lead > ACTIVITY.lead)
    loud, usual = (quantile_where(is_own, values, 0.9) for values in (level, lead))
    loud -= (leads(loud, neighbours) + ACTIVITY.unequal).clamp_max(0)
    is_loud = (level > loud - ACTIVITY.quietest) & (lead > -ACTIVITY.most_covered)
    is_alone = (bleed.sum(0) < noise.sum(0)) & bool(survey.echoes)  # a call's leads say little
    is_sure = is_speech & (is_loud | is_alone | (lead > usual / 2))
    is_near = _widened(is_sure.float(), ACTIVITY.reach) > 0
    is_guest = ((guest > 0.5) & is_heard.any(0)) | is_speech.any(0)
    return Speaking(is_speech & is_near, is_own & is_near, is_guest & ~is_near.any(0))


def _explained(owners: Owners, span: Span, device: torch.device) -> list[Tensor]:
    """Give the powers, the bleed in them, and the noise. A call's echoes are taken out of them."""
    survey = owners.survey
    powers, paths = survey.powers_in(span)[None].to(device), survey.paths(survey.grid)
    tracks = Tracks.of(powers, leakage.noise_floors(powers))
    model = leakage.fitted(
        tracks, paths._replace(limits=paths.limits.to(device)), 1, 1, N_ITERATIONS
    )
    bleed = model.bleed
    if survey.echoes:  # since an echo leads its source's track, which has fallen silent
        left, explained, whole = (
            avg_pool1d(plane.sum(1), 5, 1, 2)
            for plane in ((powers - ACTIVITY.excess * bleed - tracks.noise).relu(), bleed, powers)
        )
        is_echo = (left < ACTIVITY.beside_echo * whole) & (explained > tracks.noise.sum(1))
        powers = torch.where(is_echo[:, None], powers.minimum(tracks.noise), powers)
    return [plane[0] / gains_of(survey).to(device) for plane in (powers, bleed, tracks.noise)]


def _widened(values: Tensor, seconds: float) -> Tensor:
    """Take the greatest of (row, frame) within so long on either side."""
    return max_pool1d(values, 2 * frames_in(seconds) + 1, 1, frames_in(seconds))


def _probability(powers: Tensor, explained: Tensor) -> Tensor:
    """Judge whether each frame holds more, by all bands, the clearest and the loudest.

    Under another's speech, a word may show in a few bands only.
    """
    excess = (powers / (ACTIVITY.excess * explained)).clamp_min(1).log()
    loudest = (powers * excess).sum(0) / (powers.sum(0) + 1e-12)
    evidence = excess.mean(0) + (excess.topk(4, 0).values.mean(0) + loudest) / 2
    return torch.sigmoid(ACTIVITY.steepness * (evidence / ACTIVITY.evidence + 1e-4).log())


def _guests(powers: Tensor, explained: Tensor, lead: Tensor, neighbours: Tensor) -> Tensor:
    """Find the power that all of a track's neighbours hear too, while none of them leads."""
    witnesses = torch.where(powers.sum(0) > 0, (powers - explained).clamp_min(0), math.inf)
    rows = [torch.where(near[:, None], witnesses, math.inf).amin(1) for near in neighbours]
    led = _widened((lead > ACTIVITY.owned).float(), ACTIVITY.owned_for)
    return torch.stack(rows, 1).nan_to_num(posinf=0) * (led + neighbours.float() @ led == 0)


def _knocks(unexplained: Tensor) -> Tensor:
    """Find the probability of a burst with a flat spectrum, which speech beside it would excuse."""
    flatness = unexplained.topk(3, 0, largest=False).values.mean(0) / (unexplained.mean(0) + 1e-12)
    return torch.sigmoid(ACTIVITY.steepness * (flatness / ACTIVITY.flat + 1e-6).log())


def _only_speech(
    sound: Tensor, guest: Tensor, level: Tensor, samples: Tensor, grid: Grid
) -> tuple[Tensor, Tensor]:
    """Mark the speech in (talker, frame), and then also the soft sounds that stay with it.

    Those run into speech and soon end, as a breath does. Music and noise are left out.
    """
    is_heard = _widened(sound.maximum(guest), ACTIVITY.reach) > 0.5
    rows = torch.stack([_judged(*pair, grid) for pair in zip(samples, is_heard, strict=True)])
    is_speech = speech_in(rows, frames_in(ACTIVITY.reach))
    is_other = (_held(sound) > 0.5) & ~is_speech
    runs = (~is_other).cumsum(-1)

    def in_run(values: Tensor) -> Tensor:
        return pad(0 * sound, (0, 1)).scatter_add_(1, runs, values * is_other).gather(1, runs)

    lengths, loud = in_run(torch.ones_like(sound)), quantile_where(is_speech, level * sound, 0.9)
    is_soft = in_run(level) < lengths * loud * 10 ** (-ACTIVITY.quietest / 10)
    is_beside = in_run(_widened(is_speech.float(), HOP)) > 0
    stays = is_soft & is_beside & (lengths < frames_in(ACTIVITY.longest_breath))
    return is_speech, is_speech | stays


def _held(probabilities: Tensor) -> Tensor:
    """Open (track, frame) a frame early, and close it slowly."""
    kept = _widened(probabilities, HOP)
    for lag in (1, 2, 4, 8, 16):
        earlier = shifted(kept, -lag, kept.shape[-1])
        kept = torch.maximum(kept, math.exp(-lag * HOP / ACTIVITY.hangover) * earlier)
    return kept


def _judged(samples: Tensor, is_heard: Tensor, grid: Grid) -> Tensor:
    """Judge only the frames in which something is heard, since most of a track is pauses."""
    hops = shifted(samples, -grid.hop // 2, len(is_heard) * grid.hop).view(-1, grid.hop)[is_heard]
    centres = grid.hop * torch.arange(len(hops), device=hops.device) + grid.hop // 2
    found = speech_probabilities(pad(hops.view(1, -1), (0, 1)), grid.sample_rate, centres)
    return found.new_zeros(len(is_heard)).masked_scatter_(is_heard, found)


def turns_of(bursts: list[Span], sample_rate: int, is_guest: bool = False) -> list[Turn]:
    """Join one speaker's bursts across short pauses. The turns have no speaker yet."""
    shortest = ACTIVITY.shortest_guest if is_guest else ACTIVITY.shortest_speech
    found = list(turns_in(bursts, sample_rate, ACTIVITY.longest_pause, shortest, ACTIVITY.padding))
    is_enough = sum(spoken for _, spoken in found) >= ACTIVITY.least_speech
    return [turn for turn, _ in found] if is_enough else []
