"""What the E-step hands to the updates: each source's power, and sums of its covariance."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.ops import hermitian, smoothing, wiener
from torchsep.ops.locality import folded, unfolded

# Matrix elements in a piece that stays in a CPU's cache.
CACHE_ELEMENTS = 1_500_000


class Posterior(Protocol):
    powers: Tensor  # (batch, source, channel or 1, freq, frame)

    def sum(self, weights: Tensor) -> Tensor:
        """Sum the covariance over frames, with weights (batch, source, freq, frame)."""


class InitialPosterior:
    """The first images (batch, source, 2, channel, freq, frame), taken as certain."""

    def __init__(self, observation: Observation, images: Tensor, settings: Settings) -> None:
        self.images, self.n_blocks = folded(images, observation.n_blocks), observation.n_blocks
        powers = hermitian.powers(images)
        self.powers = powers.mean(-3, keepdim=True) if settings.pool_channels else powers

    def sum(self, weights: Tensor) -> Tensor:
        return hermitian.sum_outers(self.images, folded(weights, self.n_blocks))


class ModelPosterior:
    """The posterior of eq. 13, under the current variances and spatial covariances."""

    def __init__(
        self, observation: Observation, variances: Tensor, spatial: Tensor, pooled: bool
    ) -> None:
        self.observation, self.pieces, powers = observation, [], []
        step, mixtures = observation.fuse(wiener.expect_prepared), observation.prepared
        for mixture, variance, covariance in _in_pieces(observation, mixtures, variances, spatial):
            excess, power = step(mixture, variance, covariance, pooled)
            self.pieces.append((excess, variance, covariance))
            powers.append(power)
        self.powers = unfolded(_joined(powers), observation.n_blocks)

    def sum(self, weights: Tensor) -> Tensor:
        step = wiener.sum_posterior  # one matrix product, which compiling cannot speed up
        pairs = zip(self.pieces, _in_pieces(self.observation, weights), strict=True)
        return _joined([step(*piece, *weight) for piece, weight in pairs])


class SmoothedPosterior:
    """Another posterior, with c c^H replaced by its mean over a neighbourhood (eq. 18)."""

    def __init__(self, observation: Observation, plain: Posterior, images: Tensor) -> None:
        self.plain, self.images, self.active = plain, images, observation.active
        active = observation.active.unsqueeze(1)
        squares = hermitian.powers(images) * active
        self.powers = plain.powers - squares + smoothing.smooth(squares, active)

    def sum(self, weights: Tensor) -> Tensor:
        images = self.images * self.active[:, None, None]
        change = smoothing.sum_smoothing_change(images, weights, self.active)
        return self.plain.sum(weights) + change


def initial_posterior(observation: Observation, images: Tensor, settings: Settings) -> Posterior:
    plain = InitialPosterior(observation, images, settings)
    return SmoothedPosterior(observation, plain, images) if settings.smoothing else plain


def expect(
    observation: Observation, variances: Tensor, spatial: Tensor, settings: Settings
) -> Posterior:
    plain = ModelPosterior(observation, variances, spatial, settings.pool_channels)
    if not settings.smoothing:
        return plain
    images = filter_images(observation, variances, spatial, 0.0, None)
    return SmoothedPosterior(observation, plain, images)


def filter_images(
    observation: Observation, variances: Tensor, spatial: Tensor, mu: float, count: int | None
) -> Tensor:
    step = observation.fuse(wiener.filter_images)
    pieces = _in_pieces(observation, observation.spectrum, variances, spatial)
    images = [step(x, variance, covariance, mu, count) for x, variance, covariance in pieces]
    return unfolded(_joined(images), observation.n_blocks)


def _in_pieces(observation: Observation, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Cut tensors along frequency, into pieces that fit a CPU's cache or bound a GPU's memory.

    Off the CPU the count depends on the channels alone, so the number of kernels does not grow
    with batch or duration.
    """
    if observation.spectrum.device.type == "cpu":
        count = -(-observation.power.numel() * observation.n_channels**2 // CACHE_ELEMENTS)
    else:
        count = -(-(observation.n_channels**2) // 64)
    n_bins, n_blocks = observation.power.shape[-2], observation.n_blocks
    rows = (folded(x, n_blocks) if x.shape[-2] == n_bins else x for x in tensors)
    return zip(*(x.tensor_split(min(count, max(1, n_bins // 2)), -2) for x in rows), strict=True)


def _joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -2)
