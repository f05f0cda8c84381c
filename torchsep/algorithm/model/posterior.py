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
        """The sum over frames of weights (batch, source, freq, frame) times the covariance."""


class StartPosterior:
    """Images (batch, source, 2, channel, freq, frame) taken as certain."""

    def __init__(self, seen: Observation, images: Tensor, settings: Settings) -> None:
        self.images, self.n_blocks = images, seen.n_blocks
        powers = hermitian.powers(images)
        self.powers = powers.mean(-3, keepdim=True) if settings.pool_channels else powers

    def sum(self, weights: Tensor) -> Tensor:
        return hermitian.sum_outers(*(folded(one, self.n_blocks) for one in (self.images, weights)))


class ModelPosterior:
    """eq:Rct under the current variances and spatial covariances."""

    def __init__(self, seen: Observation, variances: Tensor, spatial: Tensor, pooled: bool) -> None:
        self.seen, self.pieces = seen, []
        powers = []
        for mixture, variance, covariance in _in_pieces(seen, seen.prepared, variances, spatial):
            excess, power = seen.fuse(wiener.expect_prepared)(mixture, variance, covariance, pooled)
            self.pieces.append((excess, variance, covariance))
            powers.append(power)
        self.powers = unfolded(_joined(powers), seen.n_blocks)

    def sum(self, weights: Tensor) -> Tensor:
        step = wiener.sum_posterior  # one matrix product, which compiling cannot speed up
        pairs = zip(self.pieces, _in_pieces(self.seen, weights), strict=True)
        return _joined([step(*piece, *weight) for piece, weight in pairs])


class SmoothedPosterior:
    """eq:Rc: another posterior, with c c^H replaced by its mean over a neighbourhood."""

    def __init__(self, seen: Observation, plain: Posterior, images: Tensor) -> None:
        self.plain, self.images, self.active = plain, images, seen.active
        own = hermitian.powers(images) * seen.active.unsqueeze(1)
        self.powers = plain.powers - own + smoothing.smooth(own, seen.active.unsqueeze(1))

    def sum(self, weights: Tensor) -> Tensor:
        images = self.images * self.active[:, None, None]
        change = smoothing.sum_smoothing_change(images, weights, self.active)
        return self.plain.sum(weights) + change


def start_posterior(seen: Observation, images: Tensor, settings: Settings) -> Posterior:
    plain = StartPosterior(seen, images, settings)
    return SmoothedPosterior(seen, plain, images) if settings.smoothing else plain


def expect(seen: Observation, variances: Tensor, spatial: Tensor, settings: Settings) -> Posterior:
    plain = ModelPosterior(seen, variances, spatial, settings.pool_channels)
    if not settings.smoothing:
        return plain
    return SmoothedPosterior(seen, plain, filter_images(seen, variances, spatial, 0.0))


def filter_images(
    seen: Observation, variances: Tensor, spatial: Tensor, mu: float, count: int | None = None
) -> Tensor:
    step = seen.fuse(wiener.filter_images)
    pieces = _in_pieces(seen, seen.spectrum, variances, spatial)
    images = [step(x, variance, covariance, mu, count) for x, variance, covariance in pieces]
    return unfolded(_joined(images), seen.n_blocks)


def _in_pieces(seen: Observation, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Cut along frequency. Off the CPU the count depends on the channels alone: it bounds
    memory, and the number of kernels does not grow with batch or duration."""
    if seen.spectrum.device.type == "cpu":
        count = -(-seen.power.numel() * seen.n_channels**2 // CACHE_ELEMENTS)
    else:
        count = -(-(seen.n_channels**2) // 64)
    count = min(count, max(1, seen.power.shape[-2] // 2))
    n_bins = seen.power.shape[-2]
    rows = (folded(one, seen.n_blocks) if one.shape[-2] == n_bins else one for one in tensors)
    return zip(*(one.tensor_split(count, -2) for one in rows), strict=True)


def _joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -2)
