"""Count the sources of one mixture, by what one more adds once it is separated.

The mixture is clustered briefly into two sources and the noise, then three, and so on. A count
stands if each of its outputs is a source, and no two are the same one. A small network judges that
from how alike they are. `python -m benchmarks.fitting.counting` trains it.

Unlike the other steps, this reads values from the device.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.runtime.networks import Classifier, trained
from torchsep.separation import directions, reverberation
from torchsep.separation.channels import Levels
from torchsep.separation.clustering import Clustering
from torchsep.separation.directions import SEARCHES, Candidates, propose, winners
from torchsep.separation.initialisation import TRIAL_WINDOW
from torchsep.separation.likeness import LOUDEST, TOP, Judge
from torchsep.separation.observation import Recording

MOST_COUNTED = 8
# The odds that one more source needs, since a false one takes from a true one. They are higher
# where the caller takes noise out, which would come back in it.
LEAST_ODDS, IN_NOISE = 1.5, 5.0
N_SPARE = 2  # directions picked past the most sources, which explain only what chance does
N_ITERATIONS = 6  # of each count's clustering
COMPARED_BINS, COMPARED_WIDTH = 64, 100.0  # on which steering vectors are compared; Hz


class CountingNetwork(Classifier):
    """Gives the log odds that an output is a source of its own, beside one other."""

    def __init__(self) -> None:
        super().__init__(76, 64)


def _prepared(recording: Recording) -> Recording:
    """Keep the early sound of a few channels, for long enough to be described."""
    rate, waveform = recording.sample_rate, recording.waveform
    missing = max(0, round(LOUDEST * TRIAL_WINDOW * rate) - waveform.shape[-1])
    padded = Recording(pad(waveform, (0, missing)), None, rate, recording.fuse, has_noise=True)
    early = reverberation.early_part(padded, reverberation.FOR_CLUSTERING)
    return directions.searched_channels(replace(early, most_channels=directions.MOST_SEARCHED))


def features_of(recording: Recording, max_delay: float) -> Iterator[Tensor]:
    """Yield (pair, feature) for two sources, and so on. Each is paired with every other output."""
    is_noisy = recording.has_noise  # as the caller says; the noise gets a class in any case
    recording = _prepared(recording)
    observation = recording.view(TRIAL_WINDOW, TRIAL_WINDOW / 2)
    n_bins, n_channels = observation.grid.bins_below(TOP), observation.n_channels
    clustering = Clustering.of(observation, n_bins)
    judge = Judge(observation, clustering.points.directions[0])
    searches = [propose(recording, search, max_delay) for search in SEARCHES[::2]]
    of_picks = torch.cat([*map(_features_of_picks, searches)], 1)
    of_clip = torch.cat([observation.n_active, observation.noise_share + 3e-3]).flatten().log()
    for count in range(2, MOST_COUNTED + 1):
        steered = directions.steered(*searches[0].choose(count), n_bins, observation.grid.bin_width)
        masks = winners(steered @ clustering.points.directions)
        fitted = clustering.trial(masks, N_ITERATIONS, steered)
        pairs = judge.described(fitted.posteriors[0].transpose(0, 1), steered[0]).by_pair()
        pairs = torch.stack([pairs[:count].roll(-n, 1)[n, 1:] for n in range(count)]).flatten(0, 1)
        sizes = math.log(n_channels), n_channels == 2, math.log(count), count == 2, is_noisy
        known = (pairs.new_full((1,), value) for value in sizes)
        shared = torch.cat([of_picks[count - 1], of_clip, *known])
        yield torch.cat([pairs, shared.expand(len(pairs), -1)], 1)


def _features_of_picks(candidates: Candidates) -> Tensor:
    """Pick directions greedily, and give (pick, 2) for each.

    The first is the evidence that it adds, over what chance would add. The second is how near its
    steering vector is to an earlier one.
    """
    picks, totals = candidates.greedily(MOST_COUNTED + N_SPARE)
    added = pad(totals[0], (1, 0)).diff() + (1e-4 * totals[0, -1] + 1e-9)
    tdoas, levels = candidates.tdoas[..., picks[0]], candidates.levels[..., picks[0]]
    outers = directions.steered(tdoas, levels, COMPARED_BINS, COMPARED_WIDTH)[0]
    chance = 1 / tdoas.shape[1]
    nearness = (((outers @ outers.mT).mean(0) - chance) / (1 - chance)).tril(-1).amax(1)
    return torch.stack([(added / added[MOST_COUNTED:].mean()).log(), nearness], 1)


@torch.no_grad()
def count_sources(recording: Recording, max_delay: float) -> int:
    least = math.log(IN_NOISE if recording.has_noise else LEAST_ODDS)
    for count, pairs in enumerate(features_of(recording, max_delay), 1):
        if not _log_odds(pairs) > least:
            return count
    return MOST_COUNTED


@torch.no_grad()
def odds_of_two(clip: Tensor, sample_rate: int, max_delay: float) -> float:
    """Give the log odds that (channel, time) holds more than one source."""
    recording = Recording(Levels(clip[None]).waveform, None, sample_rate)
    return _log_odds(next(features_of(recording, max_delay)))


def _log_odds(pairs: Tensor) -> float:
    """Weigh a count. The odds against each of its pairs add up."""
    return -float((-trained(CountingNetwork, pairs)(pairs)).logsumexp(0))
