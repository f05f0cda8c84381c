"""Find when each track of a meeting is the loudest, and so which tracks have a talker."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.bleed import leakage
from torchsep.bleed.survey import Survey
from torchsep.dsp.times import Span

LENGTH, STEP = 16, 8  # frames of a window, and between windows


@dataclass(frozen=True)
class OwnerLimits:
    """Levels are in dB. Tuned on simulated lapels and podcasts, and on arrays."""

    audible: float = 10.0  # the SNR from which a band counts
    heard: float = 2.0  # by how much the mean band must pass that, for a window to hold sound
    lead: float = 4.5  # in a window; a lapel in a lively room has 7, and an array 1 to 3
    fading: float = 6.0  # by which a neighbour's sound has died away in the next window, at least
    telling: float = 15.0  # of isolation, up to which the edges of a ratio fix two gains
    fewest_windows: int = 3  # a track that leads in this many windows has a talker


OWNERS = OwnerLimits()


def gains_of(survey: Survey) -> Tensor:
    """Find the power (track, 1) at which each track records one and the same sound."""
    # Tracks that hardly hear each other say little of their gains, which are then taken as alike.
    slack = (survey.isolation - OWNERS.telling).clamp_min(0)
    middles = (survey.edges - survey.edges.T) / 2
    middles -= middles.clamp(-slack, slack)
    counts = survey.is_linked.sum(1, keepdim=True) + 1
    gains: Tensor = 10 ** ((middles * survey.is_linked).sum(1, keepdim=True) / counts / 10)
    return gains


def levels_of(powers: Tensor, noise: Tensor, is_linked: Tensor) -> Tensor:
    """Compare (..., band, track, time) at equal gains, mostly where a band is far above the noise.

    The levels (..., track, time) are in dB above the noisiest track of the room.
    """
    room = is_linked | torch.eye(len(is_linked), dtype=torch.bool, device=is_linked.device)
    snrs = powers / (noise.mT * room).amax(-1, keepdim=True)
    weights = snrs.amax(-2, keepdim=True).clamp_min(1.01).log().square()
    return 10 * ((snrs / 3 + 1).log10() * weights).sum(-3) / weights.sum(-3)


def leads(levels: Tensor, neighbours: Tensor, others: Tensor | None = None) -> Tensor:
    """Find by how much each of (..., track, time) exceeds its loudest neighbour, or `others`."""
    rivals = (levels if others is None else others).unsqueeze(-3)
    return levels - torch.where(neighbours[..., None], rivals, -torch.inf).amax(-2)


@dataclass(frozen=True)
class Owners:
    """Window n is centred on the `STEP` frames from `STEP * n`, on the rig's clock."""

    survey: Survey
    is_heard: Tensor  # (track, window): whether it holds more than its noise
    levels: Tensor  # (track, window)

    @property
    def is_leading(self) -> Tensor:
        """In which (track, window) the track's own talker is clearly the loudest."""
        held = torch.maximum(self.levels, pad(self.levels, (1, -1)) - OWNERS.fading)
        return self.is_heard & (leads(self.levels, self.survey.neighbours, held) > OWNERS.lead)

    @property
    def has_talker(self) -> Tensor:
        return self.is_leading.sum(-1) >= OWNERS.fewest_windows

    @property
    def talkers(self) -> list[int]:
        """The tracks that have a talker; of twins, the first."""
        is_first = ~(self.survey.is_twin & self.has_talker).tril(-1).any(1)
        return (self.has_talker & is_first).nonzero()[:, 0].tolist()

    @property
    def isolation(self) -> float:
        """The dB between two talkers' tracks, as a rule. It is zero if there are not two."""
        if len(talkers := torch.tensor(self.talkers)) < 2:
            return 0.0
        isolation = torch.where(self.survey.is_linked, self.survey.isolation, torch.inf)
        return -float((-isolation[tuple(torch.combinations(talkers).T)]).median())


@torch.no_grad()
def owners_of(survey: Survey) -> Owners:
    step, spare, heard, levels = STEP * survey.grid.hop, (LENGTH - STEP) // 2, [], []
    for start, stop, _ in survey.spans:
        if not (span := Span(-(-start // step) * step, -(-stop // step) * step)).length:
            continue
        powers = survey.powers_in(span) / gains_of(survey)
        noise = leakage.noise_floors(powers)
        means = avg_pool1d(pad(powers, (spare, spare), "replicate"), LENGTH, STEP)
        margins = (10 * (means / noise).log10() - OWNERS.audible).clamp(0, 20)
        heard.append((margins.mean(0) > OWNERS.heard) & ~survey.is_mix[:, None])
        levels.append(levels_of(means, noise, survey.is_linked))
    return Owners(survey, torch.cat(heard, -1), torch.cat(levels, -1))
