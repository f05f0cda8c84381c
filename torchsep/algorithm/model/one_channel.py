"""Supervised NMF: one channel, explained by the bases of all its speakers at once.

It works on magnitudes. With no directions to hold the sources apart, powers give too much weight
to the few loudest points, and a fitted gain per frequency lets one voice imitate another.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.model.bases import Target, fresh_factors
from torchsep.algorithm.model.estimates import Estimate
from torchsep.algorithm.model.voices import Voices, train_bases
from torchsep.algorithm.observation import Observation, Recording
from torchsep.algorithm.settings import Settings
from torchsep.dsp import nmf
from torchsep.dsp.stft import Grid

N_ITERATIONS = 20


def by_library(recording: Recording, voices: Voices, settings: Settings, seed: int) -> Estimate:
    """Separate a batch of single channels into the speakers that the caller named."""
    window = voices.grid.size / voices.grid.sample_rate
    observation = recording.view(window, window / 4)
    found = _explained(observation, voices.bases_on(observation.grid), settings, seed)
    picks = torch.arange(len(voices.bases), device=found.images.device)
    return replace(found, picks=picks.expand(found.images.shape[:2]))


@torch.no_grad()
def by_example(mixture: Tensor, examples: Tensor, sample_rate: int, settings: Settings) -> Tensor:
    """Separate (1, time), with bases trained on each source's (source, 1, other time)."""
    grid, peak = Grid.from_seconds(sample_rate, 0.128, 0.032), mixture.abs().max().clamp_min(1e-37)
    trained = [train_bases(example[0] / peak, grid, 32, 0.9, 25, 0) for example in examples]
    observation = Recording(mixture[None] / peak, None, sample_rate).on(grid)
    return _explained(observation, torch.stack(trained), settings, 0).images[0] * peak


def _explained(
    observation: Observation, trained: Tensor, settings: Settings, seed: int
) -> Estimate:
    """Fit the activations of fixed bases (source, freq, basis), and mask the mixture."""
    trained, floor = trained.sqrt(), observation.floor.sqrt()
    together = trained.transpose(0, 1).flatten(1)
    target = (observation.power + observation.floor).sqrt()
    activations = fresh_factors(Target(observation, target[:, :, None], seed), together).activations
    update = observation.fuse(nmf.update_activations)
    for left in range(N_ITERATIONS, 0, -1):
        with torch.set_grad_enabled(torch.is_grad_enabled() and left <= settings.grad_iterations):
            activations = update(target, together, activations, settings.beta_estimation, floor)
    activations = activations[:, 0].unflatten(1, (len(trained), -1))
    variances = trained @ activations + floor
    images = observation.masked(variances / variances.sum(1, keepdim=True))
    spatial = torch.ones_like(variances[:, :, None, None, :, :1])
    bases = trained.expand(len(variances), -1, -1, -1)
    return Estimate(images, observation.grid, variances, spatial, bases, activations)
