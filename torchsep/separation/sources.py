"""Models of each source's variance: the paper's NMF or a caller's network.

The NMF's spectral bases are extracted, given, or detected in a library.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.dsp import nmf
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.nmf import positive_noise, scattered
from torchsep.runtime.pieces import count_of, piecewise
from torchsep.separation.observation import Observation
from torchsep.separation.settings import Settings

# Multiplicative updates cannot revive a speaker that they have driven to zero, so detection
# starts afresh after this many outer iterations.
RESTART_EVERY = 10

Update = Literal["in turn", "jointly", "activations"]


@dataclass
class Factors:
    """The NMF of each source's variance: (gain * bases) @ activations, as in eq. 12."""

    bases: Tensor  # (batch, source, freq, basis)
    activations: Tensor  # (batch, source, basis, frame)
    gain: Tensor | None = None  # (batch, source, freq, 1): the room's colouring, taken out of R

    def coloured(self) -> Tensor:
        return self.bases if self.gain is None else self.bases * self.gain


class Target(NamedTuple):
    """What factors are fitted to."""

    observation: Observation
    powers: Tensor  # (batch, source, channel, freq, frame)
    seed: int  # of the factors that are drawn


class Bases(Protocol):
    def __call__(self, target: Target, factors: Factors | None, n_steps: int) -> Factors:
        """Move the factors towards the target, or fit them afresh if there are none."""


def fresh_factors(target: Target, bases: Tensor) -> Factors:
    """Draw random activations, at the level that fits the powers."""
    observation, powers, seed = target
    noise = positive_noise((powers.shape[1], bases.shape[-1], powers.shape[-1]), seed, powers)
    wanted = observation.mean(powers.detach().mean(2)).sum(-2, keepdim=True)
    level = wanted / (0.6 * bases.detach().sum((-2, -1), keepdim=True) + nmf.TINY)
    return Factors(bases, noise * level + nmf.SMALLEST_FACTOR)


def random_bases(target: Target, n_bases: int) -> Tensor:
    observation, powers, seed = target
    noise = positive_noise((powers.shape[1], powers.shape[-2], n_bases), ~seed, powers)
    return noise * (observation.mean(powers.mean(2)) + observation.floor)


def extract(
    target: Target, factors: Factors, n_steps: int, beta: float, update: Update = "in turn"
) -> Factors:
    """Extract bases by eq. 25. Channels lie side by side in time, with their own activations."""
    observation, n_channels = target.observation, target.powers.shape[2]
    plane = target.powers.transpose(2, 3).flatten(-2)
    bases, activations, active = factors.coloured(), factors.activations, observation.active
    if n_channels > 1:
        activations, active = activations.tile(n_channels), active.tile(n_channels)
    for _ in range(n_steps):
        arguments = plane, bases, activations, beta, observation.floor
        if update == "activations":
            activations = observation.fuse(nmf.update_activations)(*arguments)
        elif update == "jointly":
            bases, activations = nmf.update_jointly(*arguments)
        else:
            bases, activations = observation.fuse(nmf.update_both)(*arguments, active)
    if n_channels > 1:
        activations = activations.unflatten(-1, (n_channels, -1)).mean(-2)
    return Factors(bases, activations)


@dataclass
class Extracted:
    settings: Settings

    def __call__(self, target: Target, factors: Factors | None, n_steps: int) -> Factors:
        settings, (observation, powers, seed) = self.settings, target
        if factors is None and settings.pool_channels:
            shape = settings.n_bases, powers.shape[-1]
            members = scattered(shape, seed, powers) * observation.active
            factors = Factors(*nmf.typical_frames(powers[:, :, 0], members))
        elif factors is None:
            factors = fresh_factors(target, random_bases(target, settings.n_bases))
        update: Update = "jointly" if settings.pool_channels else "in turn"
        return extract(target, factors, n_steps, settings.beta_extraction, update)


@dataclass
class Given:
    """Trained bases (batch, source, freq, basis) for the sources that are `known` (batch, source).

    They stay fixed. A source that is not known gets extracted bases; None means that all are.
    """

    trained: Tensor
    known: Tensor | None
    settings: Settings

    def __call__(self, target: Target, factors: Factors | None, n_steps: int) -> Factors:
        if factors is None:
            drawn = random_bases(target, self.trained.shape[-1])
            factors = fresh_factors(target, self._pinned(drawn))
            n_steps = max(n_steps, 2)  # one step from random activations fits too roughly
        update: Update = "activations" if self.known is None else "in turn"
        for _ in range(n_steps):
            factors = replace(factors, bases=self._pinned(factors.bases))
            moved = extract(target, factors, 1, self.settings.beta_extraction, update)
            bases = moved.bases if factors.gain is None else moved.bases / factors.gain
            factors = Factors(bases, moved.activations, factors.gain)
        return replace(factors, bases=self._pinned(factors.bases))

    def _pinned(self, bases: Tensor) -> Tensor:
        if self.known is None:
            return self.trained
        return torch.where(self.known[..., None, None], self.trained, bases)


class Detected:
    """The paper's detection, run at every outer iteration so that a wrong pick can heal."""

    def __init__(self, library: Tensor, settings: Settings) -> None:
        self.library, self.settings = library, settings
        self.state: tuple[Tensor, Tensor] | None = None
        self.picks: Tensor | None = None
        self.scores: list[Tensor] = []

    def __call__(self, target: Target, factors: Factors | None, n_steps: int) -> Factors:
        self.scores.append(self._score(target, n_steps))
        if len(self.scores) <= self.settings.n_iterations // 5:
            # A pick made from the rough first images would shape them, and so confirm itself.
            return Extracted(self.settings)(target, factors, n_steps)
        before, self.picks = self.picks, best_assignment(self.scores[-1].log())
        fresh = fresh_factors(target, self.library[self.picks])
        if factors is None or before is None:
            return fresh
        same = (self.picks == before)[..., None, None]
        activations = torch.where(same, factors.activations, fresh.activations)
        gain = None if factors.gain is None else torch.where(same, factors.gain, 1.0)
        return Factors(fresh.bases, activations, gain)

    @torch.no_grad()
    def _score(self, target: Target, n_steps: int) -> Tensor:
        """Score (batch, source, speaker) by the share of D times W. D alone (eq. 34) is weak."""
        observation, powers = target.observation, target.powers.detach()
        bases = self.library.transpose(0, 1).flatten(1)
        if self.state is None or len(self.scores) % RESTART_EVERY == 0:
            n_steps = self.settings.n_first_iterations
            drawn = fresh_factors(target, bases).activations
            gains = drawn.new_ones(*powers.shape[:3], bases.shape[-1], 1)
            self.state = gains, (drawn * observation.active).unsqueeze(2)
        update, floor = observation.fuse(nmf.update_detection), observation.floor.unsqueeze(1)
        for _ in range(n_steps):
            self.state = update(powers, bases, *self.state, self.settings.beta_detection, floor)
        gains, activations = self.state
        used = gains.mean(2).squeeze(-1) * activations.sum((2, -1)) * bases.sum(0)
        used = used.unflatten(-1, (len(self.library), -1)).sum(-1) + nmf.TINY
        return used / used.sum(-1, keepdim=True)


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
