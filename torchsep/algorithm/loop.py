"""The outer loop: the paper's Algorithm 1, on one time-frequency grid."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation
from torchsep.algorithm.posterior import expect, filter_images, start_posterior
from torchsep.algorithm.settings import Settings
from torchsep.algorithm.source_models import SourceModel, free_variances
from torchsep.ops import hermitian, nmf, wiener

# The start's covariances come from masks, which leave them too sharp.
FIRST_LOADING = 0.1
LOADING = 1e-4


@dataclass
class Fit:
    images: Tensor  # (batch, source, channel, time)
    variances: Tensor  # (batch, source, freq, frame), at the observation's scale
    spatial: Tensor  # (batch, source, channel, channel, freq, 1), mean diagonal one


def iterate(
    seen: Observation,
    images: Tensor,
    model: SourceModel,
    settings: Settings,
    n_differentiated: int,
    costs: list[Tensor] | None = None,
) -> Fit:
    """Refine waveform images. Iteration 0 fits the model to them; the free iterations come last."""
    total = 1 + settings.n_iterations + settings.n_free_iterations
    wants_gradient = torch.is_grad_enabled()
    with torch.set_grad_enabled(wants_gradient and n_differentiated >= total):
        posterior = start_posterior(seen, seen.analyse(images), settings)
    levels = torch.ones_like(posterior.powers[..., :1])
    for iteration in range(total):
        with torch.set_grad_enabled(wants_gradient and iteration >= total - n_differentiated):
            if iteration:
                del posterior  # with many channels, two of these would double the peak memory
                posterior = expect(seen, variances, spatial, settings)
            powers = posterior.powers.clamp_min(seen.floor.unsqueeze(1))
            if iteration <= settings.n_iterations:
                variances = model.fit(seen, powers, levels, iteration)
            else:
                variances = free_variances(powers, levels)
            weights = seen.fuse(nmf.frame_weights)(variances, settings.beta_estimation, seen.active)
            spatial, gain = _conditioned(posterior.sum(weights), spatial if iteration else None)
            model.absorb(gain)
            variances = (variances * gain).clamp_min(seen.floor)
            if not settings.pool_channels:
                levels = hermitian.diagonal(spatial)
        if costs is not None:
            costs.append(_cost(seen, variances.detach(), spatial.detach()))
    del posterior
    images = seen.synthesise(filter_images(seen, variances, spatial, settings.mu))
    return Fit(images, variances, spatial)


def _conditioned(update: Tensor, before: Tensor | None) -> tuple[Tensor, Tensor]:
    """The new R with a mean diagonal of one and a loaded diagonal, and the gain divided out."""
    gain = hermitian.mean_diagonal(update).clamp_min(1e-9)
    loading = FIRST_LOADING if before is None else LOADING * (update.shape[-3] - 1)
    spatial = update / gain + max(loading, LOADING) * hermitian.identity(update)
    if before is not None:
        # The posterior is a difference, and rounding can leave it indefinite: keep the old R there.
        pivots = hermitian.inverse(spatial.detach())[1]
        sound = (pivots.amin(-3) > loading / 2)[:, :, None, None]
        spatial, gain = torch.where(sound, spatial, before), torch.where(sound, gain, 1.0)
    return spatial, gain[:, :, 0, 0]


def _cost(seen: Observation, variances: Tensor, spatial: Tensor) -> Tensor:
    with torch.no_grad():
        cost = wiener.negative_log_likelihood(seen.spectrum, variances, spatial)
    return seen.mean(cost.unsqueeze(1)).mean((1, 2, 3))
