"""Notice whether a source moves, so far that following it would separate better.

A quick search finds directions that hold still, and tracks that may move. A small network weighs
what the tracks explain beyond those. `python -m benchmarks.fitting.movement` trains it.
Nothing is read from the device, and the operators do not depend on the batch or the length.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsep.dsp.levels import evenly_chosen
from torchsep.runtime.networks import Classifier, trained
from torchsep.runtime.precision import full_precision
from torchsep.separation import directions
from torchsep.separation.channels import Levels
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.directions import Candidates
from torchsep.separation.observation import Recording

MOST_CHANNELS = 4
N_BLOCKS, BLOCK_FRAMES = 10, 24  # into which a clip of any length is cut
STIFFNESS = 0.1  # of the tracks: a long block holds a long step, and a walker may be the weaker
MARGIN = 0.25  # in log odds; in doubt, the sources are left still
TINY = 1e-12


class MovementNetwork(Classifier):
    def __init__(self) -> None:
        super().__init__(12, 8)


def is_noticed(config: SeparatorConfig, guide: Guide, n_channels: int) -> bool:
    """Say whether to look. That waits for the device, so it goes with examining the rig."""
    is_blind = guide.masks is None and guide.spatial is None and guide.source_model is None
    can_follow = config.settings.pool_channels and n_channels > 1
    return config.moving is None and config.repair and is_blind and can_follow


@torch.no_grad()
def moves(clips: Tensor, n_sources: int, config: SeparatorConfig) -> Tensor:
    """Judge each of (batch, channel, time), whose padding is zero."""
    return noticed(clips, n_sources, config)[0]


def noticed(clips: Tensor, n_sources: int, config: SeparatorConfig) -> tuple[Tensor, Candidates]:
    """Do the same, and also give what the search found."""
    with full_precision(clips.device):
        candidates = searched(clips, config)
        features = features_of(candidates, n_sources)
        log_odds: Tensor = trained(MovementNetwork, features)(features)
    return (log_odds > MARGIN) & (n_sources + config.noise > 1), candidates


def searched(clips: Tensor, config: SeparatorConfig) -> Candidates:
    waveform = Levels(clips.detach().to(torch.promote_types(clips.dtype, torch.float32))).waveform
    recording = Recording(waveform, None, config.sample_rate, most_channels=MOST_CHANNELS)
    recording = directions.searched_channels(recording, MOST_CHANNELS)
    return directions.propose(recording, directions.QUICK, config.settings.max_delay)


def features_of(candidates: Candidates, n_sources: int) -> Tensor:
    """Give (batch, feature). Ratios are logarithms."""
    candidates, n_heard = _in_blocks(candidates)
    cells, tracks = candidates.by_block(), directions.follow(candidates, n_sources, STIFFNESS).mT

    # Each cell goes to the track that explains it best.
    own = cells.gather(2, tracks.unsqueeze(-1).expand(-1, -1, -1, cells.shape[-1]))
    best = own.amax(2, keepdim=True)
    fits = (own == best).to(own) @ cells.mT  # (batch, block, track, candidate)
    won = fits.gather(-1, tracks.unsqueeze(-1))[..., 0]  # (batch, block, track)
    total, sums = won.sum((1, 2)) + TINY, won.sum(1) + TINY
    least = total[:, None, None] / (N_BLOCKS * n_sources)

    # What would each lose by staying at its best place, or by being two blocks behind or ahead?
    homes = fits.sum(1, keepdim=True).argmax(-1, keepdim=True).expand(-1, N_BLOCKS, -1, -1)
    at_home = fits.gather(-1, homes)[..., 0]
    walker = (won - at_home).clamp_min(0).sum(1, keepdim=True).argmax(-1, keepdim=True)
    is_away = (won - at_home > 0.3 * won) & (won > 0.1 * least)
    shares, weights = fits / (won + 0.05 * least).unsqueeze(-1), (won[:, 2:] * won[:, :-2]).sqrt()
    late = shares[:, 2:].gather(-1, tracks[:, :-2, :, None])[..., 0]
    early = shares[:, :-2].gather(-1, tracks[:, 2:, :, None])[..., 0]
    kept = ((late + early) * weights).sum(1) / (weights.sum(1) + TINY)

    still = candidates.greedily(n_sources + 2)[1][:, -3:] + TINY
    with_another = torch.maximum(cells, best).sum(-1).amax(-1).sum(1) + TINY
    features = [
        (best.sum((1, 2, 3)) + TINY).log() - still[:, 0].log(),
        *still.log().diff().T,
        (with_another / total).log(),
        (sums / (at_home.sum(1) + TINY)).log().mean(1),
        *(x.gather(-1, walker[:, 0])[:, 0] for x in (is_away.to(won).mean(1), kept)),
        (won.sqrt().sum(1).square() / sums).amin(1),  # the blocks in which each is heard
        _spread(candidates).log(),
        n_heard.log1p(),
        *(torch.full_like(total, math.log(n)) for n in (n_sources, candidates.tdoas.shape[1])),
    ]
    return torch.stack(features, 1)


def _in_blocks(candidates: Candidates) -> tuple[Candidates, Tensor]:
    """Take frames evenly from those that are not silent. Also count those."""
    evidence = candidates.evidence.unflatten(-1, (-1, candidates.n_frames))
    is_heard, count = evidence.amax((1, 2)) > 0, N_BLOCKS * BLOCK_FRAMES
    frames = evenly_chosen(is_heard, count)[:, None, None].expand(*evidence.shape[:-1], -1)
    chosen = evidence.gather(-1, frames).flatten(-2)
    blocks = replace(candidates, evidence=chosen, n_frames=count, n_blocks=N_BLOCKS)
    return blocks, is_heard.sum(-1).to(evidence)


def _spread(candidates: Candidates) -> Tensor:
    """Measure how far the likely candidates' TDOAs lie apart, in ms."""
    weights, tdoas = candidates.weights(), 1000 * candidates.tdoas
    deviations = tdoas - (tdoas * weights).sum(-1, keepdim=True)
    return (deviations.square() * weights).sum((1, 2)).sqrt() + 1e-3
