"""Fit the local Gaussian model on one time-frequency grid: the paper's Algorithm 1.

The E step gives each source's power and sums of its covariance, as a `Posterior`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.dsp import hermitian, nmf, wiener
from torchsep.dsp.cacgmm import spread
from torchsep.dsp.stft import Grid
from torchsep.runtime.pieces import concatenated, count_of, large_empty, piecewise
from torchsep.separation.observation import Observation, by_bins, n_filtered
from torchsep.separation.settings import Settings
from torchsep.separation.sources import SourceModel, free_variances


class Neighbours(NamedTuple):
    """Their parts in a point, whose own is one."""

    next_bin: float
    frame_before: float
    frame_after: float = 0.0


# Tuned on simulated clips.
OF_VARIANCES, OF_MASKS = Neighbours(0.3, 0.25), Neighbours(0.6, 0.3, 0.3)
LEAST_MASK = 1e-4  # whose cube is far from a denormal


def softened(variances: Tensor) -> Tensor:
    """Blur and flatten variances (batch, source, freq, frame), for the filter."""
    return by_bins(lambda some: some * flattening(some), blurred(variances))


def masked_powers(masks: Tensor, power: Tensor) -> Tensor:
    """Estimate each source's power from its masks, and the mixture's `power`.

    Each mask is averaged with those of its loud neighbours, much as synthesis and analysis would
    do. It is then cubed and not squared, since the blur has flattened it.
    """

    def powers_of(magnitudes: Tensor, power: Tensor) -> Tensor:
        shares = magnitudes / magnitudes.sum(1, keepdim=True).add_(1e-20)
        return shares.clamp_min_(LEAST_MASK).pow_(3).mul_(power)

    magnitudes = by_bins(torch.mul, masks, by_bins(torch.sqrt, power))
    return by_bins(powers_of, blurred(magnitudes, OF_MASKS), power)


def blurred(planes: Tensor, parts: Neighbours = OF_VARIANCES) -> Tensor:
    sums = large_empty(planes, *planes.shape).copy_(planes)
    sums[..., 1:].add_(planes[..., :-1], alpha=parts.frame_before)
    if parts.frame_after:
        sums[..., :-1].add_(planes[..., 1:], alpha=parts.frame_after)
    sums[..., 1:, :].add_(planes[..., :-1, :], alpha=parts.next_bin)
    sums[..., :-1, :].add_(planes[..., 1:, :], alpha=parts.next_bin)
    return sums


def flattening(powers: Tensor) -> Tensor:
    """Make factors that raise the weaker sources of each point."""
    return nmf.power(powers / powers.sum(1, keepdim=True), -0.25)


def folded(planes: Tensor, n_blocks: int) -> Tensor:
    """View (..., freq, frame) as (..., freq * block, frame): each block then acts as a bin."""
    return planes if n_blocks == 1 else planes.unflatten(-1, (n_blocks, -1)).flatten(-3, -2)


def unfolded(planes: Tensor, n_blocks: int) -> Tensor:
    return planes if n_blocks == 1 else planes.unflatten(-2, (-1, n_blocks)).flatten(-2)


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
        step = observation.fuse(wiener.expect)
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


# The first covariances come from masks, which leave them too sharp. It is multiplied by the
# square of the channels.
FIRST_LOADING = 6e-5
# Enough to keep the inverse accurate in float32; it has to grow with the channels.
LEAST_LOADING = 1e-4
LOADING_PER_CHANNEL = 2.5e-5
# Of the low band. Free iterations gain next to nothing above the first, or above the second where
# the model has only its first fit.
FREE_BAND, QUICK_FREE_BAND = 4 / 3, 2 / 3


@dataclass
class Fit:
    images: Tensor  # (batch, source, channel, time)
    variances: Tensor  # (batch, source, freq, frame), at the observation's scale
    spatial: Tensor  # (batch, source, channel, channel, freq, 1), mean diagonal one


class _Parameters(NamedTuple):
    variances: Tensor
    spatial: Tensor
    gain: Tensor  # (batch, source, freq, 1): what went from the covariances to the variances


def iterate(
    observation: Observation,
    images: Tensor | Masks,
    model: SourceModel,
    settings: Settings,
    n_unrolled: int,
    costs: list[Tensor] | None = None,
    earlier_share: float = 0.0,
) -> Fit:
    """Refine waveform images, or masks. Iteration 0 fits the model to them; free ones come last.

    Gradients pass through the model's last `n_unrolled` iterations and all that follows.
    In the low band, the result is blended with `earlier_share` of the images given.
    """
    total = 1 + settings.n_iterations + settings.n_free_iterations
    wants_gradient, steps = torch.is_grad_enabled(), _Steps(observation, model, settings, costs)
    first_with_gradient = 1 + settings.n_iterations - n_unrolled if n_unrolled else total
    n_low = observation.grid.bins_below(settings.low_band) if earlier_share else 0
    with torch.set_grad_enabled(wants_gradient and first_with_gradient <= 0):
        if isinstance(images, Masks):
            found, earlier = steps.first(MaskedPosterior(observation, images)), None
        else:
            given = observation.analyse(images, add_up=settings.mu == 0)
            found = steps.first(initial_posterior(observation, given, settings))
            earlier = by_bins(torch.clone, given[..., :n_low, :]) if earlier_share else None
            del given
    for iteration in range(1, total):
        with torch.set_grad_enabled(wants_gradient and iteration >= first_with_gradient):
            found = steps.next(found, iteration)
    variances, spatial, _ = found
    final = softened(variances) if settings.n_free_iterations else variances
    count = n_filtered(variances.shape[1], add_up=settings.mu == 0)
    vectors = filter_images(observation, final, spatial, settings.mu, count)
    if earlier is not None:
        vectors[..., :n_low, :].lerp_(earlier[:, :count], earlier_share)
    return Fit(observation.synthesise(vectors, variances), variances, spatial)


class _Steps:
    """The iterations of one stage."""

    def __init__(
        self,
        observation: Observation,
        model: SourceModel,
        settings: Settings,
        costs: list[Tensor] | None,
    ) -> None:
        self._whole, self._model, self._settings, self._costs = observation, model, settings, costs
        self._one, eye = observation.power.new_ones(()), hermitian.identity(observation.spectrum)
        self._loading = max(LEAST_LOADING, LOADING_PER_CHANNEL * observation.n_channels)
        self._loads = FIRST_LOADING * observation.n_channels**2 * eye, self._loading * eye

    def first(self, posterior: Posterior) -> _Parameters:
        return self._recorded(self._updated(self._whole, posterior, None, 0))

    def next(self, old: _Parameters, index: int) -> _Parameters:
        """Run an E step and an M step. A free iteration leaves the highest bins as they are."""
        part, settings = self._whole, self._settings
        if index > settings.n_iterations and settings.low_band:
            share = FREE_BAND if settings.n_iterations else QUICK_FREE_BAND
            part = part.below(share * settings.low_band)
        n_bins = part.power.shape[-2]
        before = old.spatial[..., : n_bins * part.n_blocks, :]
        posterior = expect(part, old.variances[..., :n_bins, :], before, settings)
        new = self._updated(part, posterior, before, index)
        del posterior  # its planes are large
        if part is not self._whole:
            kept = old._replace(gain=self._one.expand(old.gain.shape))
            new = _Parameters(*map(_continued, new, kept))
        return self._recorded(new)

    def _updated(
        self, observation: Observation, posterior: Posterior, before: Tensor | None, index: int
    ) -> _Parameters:
        settings, powers = self._settings, posterior.powers
        if before is None or settings.pool_channels:
            levels = self._one.expand(*powers.shape[:-1], 1)
        else:
            levels = hermitian.diagonal(before)
        if index <= settings.n_iterations:
            variances = self._model.fit(observation, powers, levels, index)
        else:
            variances = free_variances(powers, levels)
        beta = settings.beta_estimation
        sums = posterior.sum(by_bins(nmf.frame_weights, variances, beta, observation.active))
        limits = before, self._loads[index > 0], self._loading
        if observation.n_blocks == 1:
            spatial, gain = _conditioned(sums, *limits)
        else:
            blocks = sums.unflatten(-2, (-1, observation.n_blocks))
            gain = hermitian.mean_diagonal(blocks.sum(-2))[:, :, 0, 0].clamp(1e-9)
            spatial, _ = _conditioned(spread(blocks, -2).flatten(-3, -2), *limits)
        return _Parameters(by_bins(_amplified, variances, gain, observation.floor), spatial, gain)

    def _recorded(self, new: _Parameters) -> _Parameters:
        self._model.absorb(new.gain)
        if self._costs is not None:
            self._costs.append(_cost(self._whole, new.variances, new.spatial))
        return new


def _continued(low: Tensor, whole: Tensor) -> Tensor:
    """Put planes (..., freq, frame) of the lowest bins in place of those of the whole."""
    return concatenated([low, whole[..., low.shape[-2] :, :]], -2)


def _amplified(variances: Tensor, gain: Tensor, floor: Tensor) -> Tensor:
    return (variances * gain).add_(floor)  # `addcmul` is not vectorised for two such columns


def _conditioned(
    update: Tensor, before: Tensor | None, load: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """Scale the new R to a mean diagonal of one and load it. Also return the gain divided out."""
    gain = hermitian.mean_diagonal(update).clamp_min(1e-9)
    spatial = torch.addcdiv(load, update, gain)
    if before is not None:
        # The posterior is a difference, and rounding can leave it indefinite: keep the old R there.
        sound = (hermitian.least_pivot(spatial.detach()) > least / 2)[:, :, None, None]
        spatial, gain = torch.where(sound, spatial, before), torch.where(sound, gain, 1.0)
    return spatial, gain[:, :, 0, 0]


@torch.no_grad()
def _cost(observation: Observation, variances: Tensor, spatial: Tensor) -> Tensor:
    n_blocks = observation.n_blocks
    mixture, variances = folded(observation.spectrum, n_blocks), folded(variances, n_blocks)
    cost = unfolded(wiener.negative_log_likelihood(mixture, variances, spatial), n_blocks)
    return observation.mean(cost.unsqueeze(1)).mean((1, 2, 3))


@dataclass(frozen=True)
class Estimate:
    """Every tensor begins with the batch. The noise, if there is any, is the last source."""

    images: Tensor  # (batch, source, channel, time)
    grid: Grid
    variances: Tensor | None = None  # (batch, source, freq, frame)
    spatial: Tensor | None = None  # packed (batch, source, channel, channel, freq, 1)
    bases: Tensor | None = None  # (batch, source, freq, basis)
    activations: Tensor | None = None  # (batch, source, basis, frame)
    picks: Tensor | None = None  # (batch, source): an index among the candidates, or -1
    scores: Tensor | None = None  # (batch, source, candidate, detection)
    costs: Tensor | None = None  # (batch, iteration)
    is_moving: bool = False

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def map(self, change: Callable[[Tensor], Tensor]) -> "Estimate":
        return replace(self, **{name: change(x) for name, x in self._tensors().items()})  # type: ignore[arg-type]

    def joined_with(self, others: Sequence["Estimate"]) -> "Estimate":
        """Append the items of other batches."""
        columns = {
            name: [getattr(part, name) for part in (self, *others)] for name in self._tensors()
        }
        return replace(self, **{name: torch.cat(parts) for name, parts in columns.items()})  # type: ignore[arg-type]
