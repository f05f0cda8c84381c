"""Models of each source's variance: the paper's NMF, or a caller's network."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from torchsep.algorithm.model.bases import Bases, Factors
from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.ops import nmf


class SourceModel(Protocol):
    def fit(
        self, observation: Observation, powers: Tensor, levels: Tensor, iteration: int
    ) -> Tensor:
        """Variances (batch, source, freq, frame) for powers (batch, source, channel, freq, frame).

        `levels` (batch, source, channel, freq, 1) is the diagonal of R, with a mean of one.
        """

    def absorb(self, gain: Tensor) -> None:
        """Take over the gain (batch, source, freq, 1) that was divided out of R."""


def free_variances(powers: Tensor, levels: Tensor) -> Tensor:
    return powers[:, :, 0] if powers.shape[2] == 1 else (powers / levels).mean(2)


@dataclass
class Factorised:
    """Bases from one of the three sources, then estimation by eq:Wn and eq:Vr."""

    source_of_bases: Bases
    settings: Settings
    seed: int
    factors: Factors | None = None

    def fit(
        self, observation: Observation, powers: Tensor, levels: Tensor, iteration: int
    ) -> Tensor:
        settings, beta = self.settings, self.settings.beta_estimation
        n_steps = settings.n_basis_iterations if iteration else settings.n_first_iterations
        factors = self.source_of_bases(observation, powers, self.factors, n_steps, self.seed)
        bases, activations = factors.coloured(), factors.activations
        # On one plane, estimation repeats the update of the activations that extraction just made.
        is_repeat = powers.shape[2] == 1 and n_steps > 0
        for step in range(int(is_repeat), settings.n_estimation_iterations):
            if step:
                weights = nmf.frame_weights(
                    bases @ activations + observation.floor, beta, observation.active
                )
                levels = (powers * weights.unsqueeze(2)).sum(-1, keepdim=True) + 1e-9
            target, tilt = powers[:, :, 0], None
            if step or powers.shape[2] > 1:
                target, tilt = nmf.pool_channels(powers, levels, beta)
            activations = observation.fuse(nmf.update_activations)(
                target, bases, activations, beta, observation.floor, tilt
            )
        self.factors = replace(factors, activations=activations)
        return (bases @ activations).add_(observation.floor)

    def absorb(self, gain: Tensor) -> None:
        if self.factors is not None:
            if self.factors.gain is not None:
                gain = (self.factors.gain * gain).clamp(1e-9, 1e9)
            self.factors = replace(self.factors, gain=gain)


@dataclass
class Learned:
    network: Callable[[Tensor], Tensor]

    def fit(
        self, observation: Observation, powers: Tensor, levels: Tensor, iteration: int
    ) -> Tensor:
        power = free_variances(powers, levels)
        variances = self.network(power)
        if not isinstance(variances, Tensor) or variances.shape != power.shape:
            raise ValueError(
                f"source_model must return variances shaped as its input, {tuple(power.shape)}, "
                f"found {tuple(getattr(variances, 'shape', ())) or type(variances).__name__}"
            )
        return variances.to(power.dtype).clamp_min(0) + observation.floor

    def absorb(self, gain: Tensor) -> None:
        """The network sees the gain in its next input."""
