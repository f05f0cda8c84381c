"""The outer loop: the paper's Algorithm 1, on one time-frequency grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.model.posterior import Posterior, expect, filter_images, start_posterior
from torchsep.algorithm.model.source_models import SourceModel, free_variances
from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.ops import hermitian, nmf, wiener
from torchsep.ops.locality import folded, spread, unfolded

# The start's covariances come from masks, which leave them too sharp. It is multiplied by the
# square of the channels.
FIRST_LOADING = 6e-5
# Enough to keep the inverse accurate in float32; it has to grow with the channels.
LEAST_LOADING = 1e-4
LOADING_PER_CHANNEL = 2.5e-5


@dataclass
class Fit:
    images: Tensor  # (batch, source, channel, time)
    variances: Tensor  # (batch, source, freq, frame), at the observation's scale
    spatial: Tensor  # (batch, source, channel, channel, freq, 1), mean diagonal one


def iterate(
    observation: Observation,
    images: Tensor,
    model: SourceModel,
    settings: Settings,
    n_differentiated: int,
    costs: list[Tensor] | None = None,
    earlier_share: float = 0.0,
) -> Fit:
    """Refine waveform images. Iteration 0 fits the model to them; the free iterations come last.

    Gradients pass through the model's last `n_differentiated` iterations and all that follows.
    In the low band, the result is blended with `earlier_share` of the images given.
    """
    total = 1 + settings.n_iterations + settings.n_free_iterations
    ones, eye = observation.power.new_ones(()), hermitian.identity(observation.spectrum)
    loading = max(LEAST_LOADING, LOADING_PER_CHANNEL * observation.n_channels)
    loads = FIRST_LOADING * observation.n_channels**2 * eye, loading * eye
    wants_gradient = torch.is_grad_enabled()
    first_differentiated = (
        1 + settings.n_iterations - n_differentiated if n_differentiated else total
    )

    def update(
        posterior: Posterior, before: Tensor | None, iteration: int
    ) -> tuple[Tensor, Tensor]:
        powers = posterior.powers.clamp_min(observation.floor.unsqueeze(1))
        if before is None or settings.pool_channels:
            levels = ones.expand(*powers.shape[:-1], 1)
        else:
            levels = hermitian.diagonal(before)
        if iteration <= settings.n_iterations:
            variances = model.fit(observation, powers, levels, iteration)
        else:
            variances = free_variances(powers, levels)
        weights = nmf.frame_weights(variances, settings.beta_estimation, observation.active)
        sums = posterior.sum(weights)
        if observation.n_blocks == 1:
            spatial, gain = _conditioned(sums, before, loads[iteration > 0], loading)
        else:
            blocks = sums.unflatten(-2, (-1, observation.n_blocks))
            gain = hermitian.mean_diagonal(blocks.sum(-2))[:, :, 0, 0].clamp(1e-9)
            spatial, _ = _conditioned(
                spread(blocks, -2).flatten(-3, -2), before, loads[iteration > 0], loading
            )
        model.absorb(gain)
        variances = torch.addcmul(observation.floor, variances, gain)
        if costs is not None:
            costs.append(_cost(observation, variances, spatial))
        return variances, spatial

    with torch.set_grad_enabled(wants_gradient and first_differentiated <= 0):
        given = observation.analyse(images)
        variances, spatial = update(start_posterior(observation, given, settings), None, 0)
        given = given[
            ..., : observation.grid.bins_below(settings.low_band) * (earlier_share > 0), :
        ].clone()
    for iteration in range(1, total):
        with torch.set_grad_enabled(wants_gradient and iteration >= first_differentiated):
            variances, spatial = update(
                expect(observation, variances, spatial, settings), spatial, iteration
            )
    # Where the images add up, the last is what the others leave, which saves its synthesis.
    softened = variances
    if earlier_share:  # the free iterations leave the variances a little too sure
        softened = variances * nmf.power(variances / variances.sum(1, keepdim=True), -0.25)
    count = variances.shape[1] - (settings.mu == 0 and variances.shape[1] > 1)
    images = filter_images(observation, softened, spatial, settings.mu, count)
    if earlier_share:
        images[..., : given.shape[-2], :].lerp_(given[:, :count], earlier_share)
    images = observation.waveforms(observation.spectra(images, variances))
    if count < variances.shape[1]:
        images = torch.cat([images, (observation.waveform - images.sum(1)).unsqueeze(1)], 1)
    return Fit(images, variances, spatial)


def _conditioned(
    update: Tensor, before: Tensor | None, load: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """The new R with a mean diagonal of one and a loaded diagonal, and the gain divided out."""
    gain = hermitian.mean_diagonal(update).clamp_min(1e-9)
    spatial = torch.addcdiv(load, update, gain)
    if before is not None:
        # The posterior is a difference, and rounding can leave it indefinite: keep the old R there.
        sound = (hermitian.least_pivot(spatial.detach()) > least / 2)[:, :, None, None]
        spatial, gain = torch.where(sound, spatial, before), torch.where(sound, gain, 1.0)
    return spatial, gain[:, :, 0, 0]


def _cost(observation: Observation, variances: Tensor, spatial: Tensor) -> Tensor:
    with torch.no_grad():
        mixture, planes = (
            folded(one, observation.n_blocks) for one in (observation.spectrum, variances)
        )
        cost = unfolded(
            wiener.negative_log_likelihood(mixture, planes, spatial), observation.n_blocks
        )
    return observation.mean(cost.unsqueeze(1)).mean((1, 2, 3))
