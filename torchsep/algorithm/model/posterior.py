"""What the E-step hands to the updates: each source's power, and sums of its covariance."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.algorithm.model.softening import masked_powers
from torchsep.algorithm.observation import Observation, by_bins
from torchsep.algorithm.settings import Settings
from torchsep.dsp import hermitian, wiener
from torchsep.ops.locality import folded, unfolded
from torchsep.runtime.pieces import count_of, piecewise


class Posterior(Protocol):
    powers: Tensor  # (batch, source, channel or 1, freq, frame), no lower than the floor

    def sum(self, weights: Tensor) -> Tensor:
        """Sum the covariance over frames, with weights (batch, source, freq, frame)."""


class InitialPosterior:
    """The first images (batch, source, 2, channel, freq, frame), taken as certain."""

    def __init__(self, observation: Observation, images: Tensor, settings: Settings) -> None:
        self.observation, self.images = observation, images

        def powers_of(images: Tensor, floor: Tensor) -> Tensor:
            powers = hermitian.powers(images)
            powers = powers.mean(-3, keepdim=True) if settings.pool_channels else powers
            return powers.clamp_min_(floor.unsqueeze(1))

        self.powers = by_bins(powers_of, images, observation.floor)

    def sum(self, weights: Tensor) -> Tensor:
        sums: Tensor = _by_rows(self.observation, hermitian.sum_outers, self.images, weights)
        return sums


class Masks(NamedTuple):
    """First images that are masks of an observation's own spectrum."""

    values: Tensor  # (batch, source, freq, frame)
    directions: Tensor | None = None  # the observation's, if clustering has formed them


class MaskedPosterior:
    """The masked mixture, taken as certain. Its images are never formed, which saves their FFTs."""

    def __init__(self, observation: Observation, masks: Masks) -> None:
        self.observation, self.heard = observation, masked_powers(masks.values, observation.power)
        self.powers = by_bins(torch.maximum, self.heard, observation.floor).unsqueeze(2)
        directions = (
            observation.directions().detach() if masks.directions is None else masks.directions
        )
        self.outers = directions.transpose(1, 2).unflatten(1, (observation.n_channels, -1))

    def sum(self, weights: Tensor) -> Tensor:
        def step(outers: Tensor, weights: Tensor, heard: Tensor) -> Tensor:
            return hermitian.sum_over_frames(outers, weights * heard)

        sums: Tensor = _by_rows(self.observation, step, self.outers, weights, self.heard)
        return sums


class ModelPosterior:
    """The posterior of eq. 13, under the current variances and spatial covariances."""

    def __init__(
        self, observation: Observation, variances: Tensor, spatial: Tensor, pooled: bool
    ) -> None:
        step = observation.fuse(wiener.expect_prepared)
        self.observation, self.model = observation, (variances, spatial)
        self.excess, powers = _by_rows(observation, step, observation.prepared, *self.model, pooled)
        self.powers = unfolded(powers, observation.n_blocks).clamp_min_(
            observation.floor.unsqueeze(1)
        )

    def sum(self, weights: Tensor) -> Tensor:
        step = wiener.sum_posterior  # one matrix product, which compiling cannot speed up
        sums: Tensor = _by_rows(self.observation, step, self.excess, *self.model, weights)
        return sums


class SmoothedPosterior:
    """Another posterior, with c c^H replaced by its mean over a neighbourhood (eq. 18)."""

    def __init__(self, observation: Observation, plain: Posterior, images: Tensor) -> None:
        self.plain, self.images, self.active = plain, images, observation.active
        active = observation.active.unsqueeze(1)
        squares = hermitian.powers(images) * active
        powers = plain.powers - squares + wiener.smooth(squares, active)
        self.powers = powers.clamp_min(observation.floor.unsqueeze(1))

    def sum(self, weights: Tensor) -> Tensor:
        images = self.images * self.active[:, None, None]
        change = wiener.sum_smoothing_change(images, weights, self.active)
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
    images = _by_rows(observation, step, observation.spectrum, variances, spatial, mu, count)
    return unfolded(images, observation.n_blocks)


def _by_rows(observation: Observation, step: Callable[..., Any], *arguments: Any) -> Any:
    """Run a step on pieces of frequency, which fit a CPU's cache or bound a GPU's memory.

    Each block of a moving source acts as a bin. Off the CPU the count depends on the channels
    alone, so the number of kernels does not grow with batch or duration.
    """
    n_entries, n_bins = observation.n_channels**2, observation.power.shape[-2]
    count = (
        count_of(observation.power, n_entries) if observation.power.is_cpu else -(-n_entries // 64)
    )
    rows = (
        folded(x, observation.n_blocks) if isinstance(x, Tensor) and x.shape[-2] == n_bins else x
        for x in arguments
    )
    return piecewise(step, *rows, axis=-2, count=count)
