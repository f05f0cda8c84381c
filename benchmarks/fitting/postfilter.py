"""Train the postfilter: `python -m benchmarks.fitting.postfilter`. It takes about an hour.

Simulated clips are separated by `best`, or by `balanced` in noise and echo. Half have rumble,
which is no source's. The network learns to lower each image's squared error.
"""

from collections.abc import Iterator
from random import Random
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

from benchmarks.fitting.training import minimise, run
from benchmarks.scenes import sways
from benchmarks.scenes.materials import RATE, Array, Materials
from torchsep import Separator
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.stft import stft
from torchsep.separation import postfilter
from torchsep.separation.postfilter import PostfilterNetwork

N_ROOMS, N_STEPS, CROP, BATCH = 150, 9000, 32, 2
EVENNESS = 0.3  # the exponent by which loud points count for less, so that more points teach


class Example(NamedTuple):
    """Products of spectra, over the channels, are enough to give any transfer's error."""

    features: Tensor
    products: Tensor  # (image, other, freq, frame)
    errors: Tensor  # (talker, image, freq, frame), in units of each talker's whole squared error
    scales: Tensor  # (talker,), to those units

    @classmethod
    def of(cls, truth: Tensor, images: Tensor, noise: bool, is_dry: bool) -> "Example":
        """The `images` end with what is no talker's, if there is any such."""
        grid, talkers = postfilter.grid_for(RATE), images[: len(truth)]
        truth = truth[best_assignment(talkers.flatten(1) @ truth.flatten(1).T)]
        spectra, missing = stft(images, grid), stft(truth - talkers, grid)
        features = postfilter.features_of(spectra[None], grid, noise, is_dry)[0][0]
        totals, n_bins = missing.abs().square().sum((1, 2, 3)), features.shape[-2]
        products, errors = (
            torch.einsum("icft,jcft->ijft", x[:, :, :n_bins], spectra[:, :, :n_bins].conj()).real
            for x in (spectra, missing)
        )
        return cls(features.half(), products.contiguous(), errors.contiguous(), 1 / totals)

    def changes(self, network: PostfilterNetwork, frames: slice, evenness: float = 0) -> Tensor:
        """Give the share by which each talker's squared error changes in some frames."""
        features, products, errors = (x[..., frames].float() for x in self[:3])
        transfers = network(features[None], torch.ones(1, 1, 1, 1))[0, : len(errors)]
        squares = (transfers * ((transfers[:, :, None] * products).sum(1) - 2 * errors)).sum(1)
        weights = (products.sum((0, 1)) / self.products.sum((0, 1)).mean() + 0.03) ** -evenness
        return (squares * weights).sum((1, 2)) * self.scales


def separated(mixture: Array, truth: Array, preset: str, **options: Any) -> Example:
    peak = abs(mixture).max()
    separator = Separator(len(truth), RATE, preset=preset, repair=False, **options)
    with mock.patch.object(postfilter, "filtered", side_effect=lambda *given: given[1]) as spy:
        separator(torch.tensor(mixture / peak).float())
    images, config = postfilter.with_rest(*spy.call_args.args)[0], separator.configuration
    return Example.of(
        torch.tensor(truth / peak).float(), images, config.noise, config.dereverberate
    )


def examples_in(room: sways.Room) -> Iterator[Example]:
    rng = room.rng
    images = sways.still_images(room.materials, int(rng.choice([2, 3, 3, 3, 4])), 8, rng)
    yield separated(sways.with_rumble(images.sum(0), rng), images, "best")

    def clip(count: int, **cast: Any) -> sways.Clip:
        return sways.clip_of(
            sways.Cast(count, 8, 0.3, overlap=rng.choice([1, 1, 0.3]), **cast), room
        )

    for count in (1, int(rng.choice([2, 2, 3]))):
        noise = str(rng.choice(["babble", *sways.NOISES]))
        _, mixture, images, *_ = clip(count, noise=noise, snr=rng.uniform(-5, 7) + 3 * count)
        yield separated(sways.with_rumble(mixture[:4], rng), images[:, :4], "balanced", noise=True)
    _, mixture, images, *_ = clip(1, noise="babble", snr=rng.uniform(-4, 3))
    yield separated(mixture[:4], images[:, :4], "balanced", noise=True)
    is_noisy = bool(rng.random() < 0.25)
    count = int(rng.choice([1, 2] if is_noisy else [2, 3, 3]))
    _, mixture, _, early, _ = clip(count, snr=rng.uniform(3, 15) if is_noisy else 40)
    yield separated(mixture[:4], early[:, :4], "balanced", noise=is_noisy, dereverberate=True)


def fitted(examples: list[Example]) -> PostfilterNetwork:
    network, chance = PostfilterNetwork(), Random(0)
    network.last.weight.data *= 0.1

    def loss() -> Tensor:
        total = torch.zeros(())
        for example in chance.choices(examples, k=BATCH):
            n_frames = example.features.shape[-1]
            first = chance.randrange(n_frames - CROP)
            changes = example.changes(network, slice(first, first + CROP), EVENNESS)
            total = total + changes.mean() * n_frames / CROP
        return total

    minimise(loss, network, N_STEPS, 5e-3, 0.02)
    return network


def fit(materials: Materials) -> PostfilterNetwork:
    every = (sways.Room(materials, 5, index) for index in range(N_ROOMS))
    return fitted([example for room in every for example in examples_in(room)])


if __name__ == "__main__":
    run(__doc__, fit)
