"""Models of each source's variance: the paper's NMF, or a caller's network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from torchsep.algorithm.model.bases import Bases, Factors, Target
from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.dsp import nmf
from torchsep.runtime.pieces import count_of, piecewise


class SourceModel(Protocol):
    def fit(self, observation: Observation, powers: Tensor, levels: Tensor, index: int) -> Tensor:
        """Fit variances (batch, source, freq, frame) to the powers of a `Posterior`.

        `levels` (batch, source, channel, freq, 1) is the diagonal of R, with a mean of one.
        `index` counts the outer iterations from 0.
        """

    def absorb(self, gain: Tensor) -> None:
        """Take over the gain (batch, source, freq, 1) that was divided out of R."""


def free_variances(powers: Tensor, levels: Tensor) -> Tensor:
    return powers[:, :, 0] if powers.shape[2] == 1 else (powers / levels).mean(2)


@dataclass
class Factorised:
    """The NMF: bases from one of their three sources, then estimation by eq. 22 and eq. 23."""

    source_of_bases: Bases
    settings: Settings
    seed: int
    factors: Factors | None = None

    def fit(self, observation: Observation, powers: Tensor, levels: Tensor, index: int) -> Tensor:
        settings, beta = self.settings, self.settings.beta_estimation
        steps = settings.n_basis_iterations if index else settings.n_first_iterations
        factors = self.source_of_bases(Target(observation, powers, self.seed), self.factors, steps)
        bases, activations = factors.coloured(), factors.activations
        # On one plane, estimation repeats the update of the activations that extraction just made.
        is_repeat = powers.shape[2] == 1 and steps > 0
        for step in range(int(is_repeat), settings.n_estimation_iterations):
            if step:
                variances = bases @ activations + observation.floor
                weights = nmf.frame_weights(variances, beta, observation.active)
                levels = (powers * weights.unsqueeze(2)).sum(-1, keepdim=True) + 1e-9
            target, tilt = powers[:, :, 0], None
            if step or powers.shape[2] > 1:
                target, tilt = nmf.pool_channels(powers, levels, beta)
            update = observation.fuse(nmf.update_activations)
            activations = update(target, bases, activations, beta, observation.floor, tilt)
        self.factors = replace(factors, activations=activations)

        def model(bases: Tensor, floor: Tensor) -> Tensor:
            return (bases @ activations).add_(floor)

        count = count_of(powers[:, :, 0])
        fitted: Tensor = piecewise(model, bases, observation.floor, axis=-2, count=count)
        return fitted

    def absorb(self, gain: Tensor) -> None:
        if self.factors is not None:
            if self.factors.gain is not None:
                gain = (self.factors.gain * gain).clamp(1e-9, 1e9)
            self.factors = replace(self.factors, gain=gain)


@dataclass
class Learned:
    network: Callable[[Tensor], Tensor]

    def fit(self, observation: Observation, powers: Tensor, levels: Tensor, index: int) -> Tensor:
        power = free_variances(powers, levels)
        variances = self.network(power)
        if not isinstance(variances, Tensor) or variances.shape != power.shape:
            raise ValueError(
                f"source_model must return variances shaped as its input, {tuple(power.shape)}, "
                f"found {tuple(getattr(variances, 'shape', ())) or type(variances).__name__}"
            )
        return variances.to(power.dtype).clamp_min(0) + observation.floor

    def absorb(self, gain: Tensor) -> None:
        """Do nothing, since the network sees the gain in its next input."""
