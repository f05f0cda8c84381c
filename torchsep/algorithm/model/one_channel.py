"""Supervised NMF: one channel, explained by the bases of all its speakers at once.

It works on magnitudes. With no directions to hold the sources apart, powers give too much weight
to the few loudest points, and a fitted gain per frequency lets one voice imitate another.
"""

import torch
from torch import Tensor

from torchsep.algorithm.model.bases import fresh_factors
from torchsep.algorithm.model.voices import train_bases
from torchsep.algorithm.observation import Observation, Recording
from torchsep.algorithm.settings import Settings
from torchsep.ops import nmf
from torchsep.ops.stft import Grid

N_ITERATIONS = 20


def separate(
    observation: Observation, trained: Tensor, settings: Settings, seed: int
) -> dict[str, Tensor]:
    """Images and parameters, each (batch, source, ...), from bases (source, freq, basis)."""
    trained, floor = trained.sqrt(), observation.floor.sqrt()
    together, target = (
        trained.transpose(0, 1).flatten(1),
        (observation.power + observation.floor).sqrt(),
    )
    activations = fresh_factors(observation, target.unsqueeze(2), together, seed).activations
    for left in range(N_ITERATIONS, 0, -1):
        with torch.set_grad_enabled(torch.is_grad_enabled() and left <= settings.grad_iterations):
            activations = observation.fuse(nmf.update_activations)(
                target, together, activations, settings.beta_estimation, floor
            )
    activations = activations[:, 0].unflatten(1, (len(trained), -1))
    variances = trained @ activations + floor
    return {
        "images": observation.masked(variances / variances.sum(1, keepdim=True)),
        "variances": variances,
        "spatial": torch.ones_like(variances[:, :, None, None, :, :1]),
        "bases": trained.expand(len(variances), -1, -1, -1),
        "activations": activations,
    }


@torch.no_grad()
def by_example(mixture: Tensor, examples: Tensor, grid: Grid, settings: Settings) -> Tensor:
    """Images of (1, time), from bases trained on each source's (source, 1, other time)."""
    peak = mixture.abs().max().clamp_min(1e-37)
    trained = torch.stack([train_bases(one[0] / peak, grid, 32, 0.9, 25, 0) for one in examples])
    observation = Recording(mixture[None] / peak, None, grid.sample_rate).on(grid)
    return separate(observation, trained, settings, 0)["images"][0] * peak
