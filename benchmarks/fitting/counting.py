"""Train the network that counts sources: `python -m benchmarks.fitting.counting`.

Each count up to a simulated clip's own is an example that stands, and the next is one that falls.
"""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from benchmarks.fitting.training import classifier_fitted, run
from benchmarks.scenes import sways
from benchmarks.scenes.materials import RATE, Array, Materials
from torchsep import Separator
from torchsep.separation.channels import levelled
from torchsep.separation.configuration import Guide
from torchsep.separation.counting import CountingNetwork, features_of

N_ROOMS, N_CLIPS, NOISY = 200, 16, 12  # below that SNR, most callers pass `noise`
Drawn = tuple[Array, sways.Cast]
Example = tuple[Tensor, bool]  # (pair, feature), and whether the count stands


def examples_of(mixture: Tensor, n_sources: int, noise: bool) -> Iterator[Example]:
    config = Separator(None, RATE, noise=noise).configuration
    recording = levelled(mixture, None, config, Guide()).recording
    for count, pairs in enumerate(
        islice(features_of(recording, config.settings.max_delay), n_sources), 2
    ):
        yield pairs, count <= n_sources


def fitted(examples: list[Example]) -> CountingNetwork:
    owners = torch.arange(len(examples)).repeat_interleave(
        torch.tensor([len(x) for x, _ in examples])
    )
    labels = torch.tensor([stands for _, stands in examples]).float()

    def loss(log_odds: Tensor) -> Tensor:
        against = torch.zeros(len(labels)).index_add(0, owners, (-log_odds.clamp(-30, 30)).exp())
        return binary_cross_entropy_with_logits(-against.log(), labels)

    return classifier_fitted(CountingNetwork(), torch.cat([x for x, _ in examples]), loss, 5e-4)


def excerpts(room: sways.Room, count: int) -> Drawn:
    """Join seconds of a conversation in which some say little, as a long file is sampled."""
    rng, seconds = room.rng, int(room.rng.integers(max(8, 4 * count), 31))
    cast = sways.Cast(count, seconds, 0.8, snr=rng.uniform(15, 45), overlap=1)
    clip, others = sways.clip_of(cast, room), rng.dirichlet(np.ones(count))
    speakers = np.r_[np.arange(count).repeat(3), rng.choice(count, seconds - 3 * count, p=others)]
    is_silent = rng.permutation(speakers) != np.arange(count)[:, None]
    is_silent &= rng.random(is_silent.shape) > 0.05
    return clip.mixture - (clip.images * is_silent.repeat(RATE, 1)[:, None]).sum(0), cast


def casts(rng: np.random.Generator) -> Iterator[sways.Cast]:
    """Draw more of what is hard or rare: walkers, loud noise, and music."""
    for count in rng.choice([1, 1, 2, 2, 2, 3], 5).tolist():
        yield sways.Cast(count, rng.uniform(5, 20), rng.random(), True, snr=rng.uniform(12, 45))
    for count in rng.choice([1, 1, 2, 2, 3], 5).tolist():
        noise = str(rng.choice(["babble"] * 2 + [*sways.NOISES]))
        snr = rng.uniform(-5, 4) + 3 * count
        yield sways.Cast(count, rng.uniform(5, 12), rng.random(), noise=noise, snr=snr)
    for count in rng.choice([1, 2, 3, 3], 2).tolist():
        yield sways.Cast(count, rng.uniform(6, 12), n_instruments=count, snr=50, overlap=1)


def mixtures_in(room: sways.Room) -> Iterator[Drawn]:
    rng, more = room.rng, (sways.clip_of(cast, room) for cast in casts(room.rng))
    for clip in chain(islice(sways.any_clips(room), N_CLIPS), more):
        yield clip.mixture, clip.cast
    yield excerpts(room, int(rng.choice([1, 2, 2, 3, 3, 4, 5])))
    for count in rng.choice([1, 2, 2, 3, 3, 3, 4], 3).tolist():
        cast = sways.Cast(count, rng.uniform(5, 12))
        images = sways.still_images(room.materials, count, cast.seconds, rng)
        yield sways.with_rumble(images.sum(0), rng), cast
    if rng.random() < 0.4:  # nobody at all is one source too
        cast = sways.Cast(1, rng.uniform(1, 10), noise=str(rng.choice(["hiss", "fan"])), snr=-99)
        noise = room.noise(cast.noise, round(cast.seconds * RATE))
        yield noise + rng.choice([0, 1, 30]) * rng.standard_normal(noise.shape), cast


def examples_in(room: sways.Room) -> Iterator[Example]:
    for mixture, cast in mixtures_in(room):
        noise = bool(room.rng.random() < (0.6 if cast.snr < NOISY else 0.04))
        heard = torch.tensor(sways.treated(mixture, room.rng)).float()
        yield from examples_of(heard, cast.n_sources, noise)


def fit(materials: Materials) -> CountingNetwork:
    every = (sways.Room(materials, 0, index) for index in range(N_ROOMS))
    return fitted([example for room in every for example in examples_in(room)])


if __name__ == "__main__":
    run(__doc__, fit)
