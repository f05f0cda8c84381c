"""Decide which places are one person: by where they are, their voices, and how they take turns.

No feature grows with the length of a meeting, lest the count should.
"""

from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from torchsep.algorithm.diarization import voices
from torchsep.algorithm.diarization.cepstral_means import log_likelihood_ratios
from torchsep.algorithm.diarization.delays import delay_similarities
from torchsep.algorithm.diarization.places import Place, Places
from torchsep.algorithm.diarization.points import HOP
from torchsep.algorithm.diarization.tuned import VALUES, Regression
from torchsep.dsp.linalg import cosines_of
from torchsep.runtime.limits import MAX_FOUND_SPEAKERS

TOLD_APART = -30.0  # the log odds for two occupants of one place


@dataclass(frozen=True)
class PairLimits:
    """The shapes of the features. Set on the tuning seeds; `SAME_PERSON` is fitted after them."""

    proven: int = 250  # frames of 32 ms
    near: float = 0.7  # the cosine similarity by band from which two places are not apart at all
    like_delays: float = 0.32  # the cosine similarity between one speaker's and two's,
    delay_blur: float = 0.04  # and its blur
    sure_overlap: float = 2.3  # about a second in each block,
    overlapping: float = -6.0  # and the log odds at most, with so much
    strangest: float = 2.0  # a log likelihood ratio; beyond it, a sample is likelier to be of noise
    enough: tuple[int, int] = 60, 25  # frames and pitches, at which a comparison counts by half
    within_count: float = 2.0  # more log odds are needed to merge, once a given count is met
    per_voice_frame: float = 8.0  # frames of proof at most, for each in which a place is alone
    common: float = 0.5  # of the blocks; a place with speech in fewer is rare,
    rarest: float = 0.33  # and counts for no less than this


@dataclass(frozen=True)
class PeopleLimits:
    """See `tuned`."""

    same_person: float  # the log odds that two groups are one, for them to be merged,
    doubt: float  # less this, for each factor of e by which one is heard less than is proven
    alone: float  # and less this for the last two, since one who walks never proves a second
    wide: float  # and less this among distant microphones, where each posture is a place
    least_speech: float  # seconds, that a person says in some block


PAIRS = PairLimits()
SAME_PERSON, PEOPLE = Regression(**VALUES["SAME_PERSON"]), PeopleLimits(**VALUES["PEOPLE"])


def log_odds(places: Places) -> Tensor:
    """Judge whether each (place, other) is one person."""
    odds = SAME_PERSON.log_odds(features := features_of(places))
    odds += PEOPLE.wide * features["wide array"]
    # Nobody speaks from two places at once, however alike the voices are.
    is_sure = features["overlap apart"] >= PAIRS.sure_overlap
    return odds.clamp_max(PAIRS.overlapping).where(is_sure, odds)


def told_apart(log_odds: Tensor, counts: list[int]) -> Tensor:
    """Keep apart the occupants of each place, given how many each has in (occupant, other)."""
    are_neighbours = torch.block_diag(*(1 - torch.eye(count) for count in counts))
    return log_odds.masked_fill(are_neighbours > 0, TOLD_APART)


def features_of(places: Places) -> dict[str, Tensor]:
    """Describe each (place, other)."""
    tallies, cosines = places.tallies, places.cosines()
    n_blocks, n_frames = tallies["blocks"].clamp_min(1), places.sizes
    fewer, more = torch.minimum(n_frames[:, None], n_frames), n_frames[:, None].maximum(n_frames)
    together, handovers = tallies["together"] / n_blocks, tallies["handovers"] / n_blocks
    seamless = (tallies["seamless"] / n_blocks + 0.5) / (handovers + 1)
    levels = (tallies["products"].diagonal() / (tallies["together"].diagonal() + 1) + 1e-6).log()
    syllables = cosines_of(tallies["syllables"])
    # Near places share a talker's points. Only those that are apart can show two who overlap.
    apart = (1 - cosines.by_band / PAIRS.near).clamp(0, 1)
    delays, width = delay_similarities(torch.stack([place.sums for place in places.all]), n_frames)
    features = {
        "cosine by bin": cosines.by_bin,
        "cosine by band": cosines.by_band,
        "closeness by band": cosines.by_band.clamp_min(0).square(),
        "apart": apart,
        "wide array": width.expand_as(delays),
        "like delays": width * ((delays - PAIRS.like_delays) / PAIRS.delay_blur).tanh(),
        "frames of the lesser": fewer.log(),
        "frames of the greater": more.log(),
        "unequal activity": (levels[:, None] - levels).abs(),
        "overlap nearby": (1 - apart) * (together / fewer).clamp_max(1).sqrt(),
        "overlap apart": apart * (together / 3).log1p(),
        "any overlap apart": apart * -(-together / 5).expm1(),
        "shared syllables": syllables,
        "rival syllables": (-syllables).clamp_min(0).sqrt(),
        "handovers": handovers.log1p(),
        "seamless handovers": (seamless - 0.5) * handovers.log1p(),
    }
    features |= _compared([place.voice for place in places.all])
    # Without it, two seats in which one person said much would be two people by their size alone.
    return features | {"proven colour": features["colour"] * fewer / (fewer + PAIRS.proven)}


def _compared(samples: list[voices.Voice]) -> dict[str, Tensor]:
    """Weigh each distance between voices by how much the lesser sample holds."""
    distances = torch.zeros(2, len(samples), len(samples))
    for first, second in combinations(range(len(samples)), 2):
        distances[:, first, second] = torch.tensor(samples[first].distances_to(samples[second]))
    timbre, pitch = distances + distances.mT
    counts = torch.tensor([[len(voice.frames), len(voice.voiced)] for voice in samples]).T
    fewer = torch.minimum(counts[:, :, None], counts[:, None])
    by_frames, by_pitches = fewer / (fewer + torch.tensor(PAIRS.enough)[:, None, None])
    return {
        "voice frames": by_frames,
        "timbre": by_frames * timbre,
        "colour": log_likelihood_ratios(samples).clamp_max(PAIRS.strangest),
        "voiced frames": by_pitches,
        "pitch": by_pitches * pitch,
    }


def proofs_of(places: list[Place], sample_rate: int) -> Tensor:
    """Count the frames that prove each place's speaker, once all their speech is found.

    A cluster of echoes or of overlap is often heard, but seldom speaks, and seldom alone. Among
    distant microphones any block may add such a place, so there one counts for less if it is rare.
    """
    sizes = torch.tensor([place.size for place in places])
    spoken = torch.tensor([place.most_speech for place in places]) / (2 * HOP * sample_rate)
    vouched = PAIRS.per_voice_frame * torch.tensor([len(place.voice.frames) for place in places])
    n_blocks = torch.tensor([len(place.speech) for place in places])
    presence = (n_blocks / (PAIRS.common * n_blocks.max())).clamp(PAIRS.rarest, 1)
    _, width = delay_similarities(torch.stack([place.sums for place in places]), sizes)
    return sizes.minimum(spoken).minimum(vouched) * presence**width


def grouped(log_odds: Tensor, sizes: Tensor, count: int | None = None) -> list[list[int]]:
    """Merge places by average linkage, given the log odds (place, other) that two are one person.

    A speaker has to be proven. So a group that says little joins the likeliest other, unless it is
    clearly someone else. `sizes` are in frames.
    """
    members = torch.eye(len(sizes))  # (group, place)
    while (n_groups := len(members)) > 1:
        weights = members * sizes / (members @ sizes)[:, None]
        between = (weights @ log_odds @ weights.T).fill_diagonal_(-torch.inf)
        unproven = (PAIRS.proven / (members @ sizes)).log().clamp_min(0)
        least = PEOPLE.same_person - PEOPLE.doubt * unproven - PEOPLE.alone * (n_groups == 2)
        least += PAIRS.within_count * (n_groups <= (count or 0))
        if not (is_known := between.amax(1) > least).any():
            if n_groups <= (count or MAX_FOUND_SPEAKERS):
                break
            is_known[(between.amax(1) - least).argmax()] = True
        best = between.where(is_known[:, None], -torch.inf).argmax()
        first, second = divmod(int(best), n_groups)
        members[second] += members[first]
        members = members[torch.arange(n_groups) != first]
    return [row.nonzero()[:, 0].tolist() for row in members]
