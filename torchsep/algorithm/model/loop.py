"""The outer loop: the paper's Algorithm 1, on one time-frequency grid."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.algorithm.model.posterior import (
    MaskedPosterior,
    Masks,
    Posterior,
    expect,
    filter_images,
    initial_posterior,
)
from torchsep.algorithm.model.softening import softened
from torchsep.algorithm.model.source_models import SourceModel, free_variances
from torchsep.algorithm.observation import Observation, by_bins
from torchsep.algorithm.settings import Settings
from torchsep.algorithm.synthesis import n_filtered
from torchsep.dsp import hermitian, nmf, wiener
from torchsep.dsp.cacgmm import spread
from torchsep.ops.locality import folded, unfolded
from torchsep.runtime.pieces import concatenated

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
