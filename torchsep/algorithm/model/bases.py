"""Where the spectral bases come from: extracted, given, or detected in a library."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.ops import nmf
from torchsep.ops.assignment import best_assignment
from torchsep.ops.noise import positive_noise, scattered

# Multiplicative updates cannot revive a speaker that they have driven to zero, so detection
# starts afresh after this many outer iterations.
RESTART_EVERY = 10


@dataclass
class Factors:
    """variances = (gain * bases) @ activations"""

    bases: Tensor  # (batch, source, freq, basis)
    activations: Tensor  # (batch, source, basis, frame)
    gain: Tensor | None = None  # (batch, source, freq, 1): the room's colouring, taken out of R

    def coloured(self) -> Tensor:
        return self.bases if self.gain is None else self.bases * self.gain


class Bases(Protocol):
    def __call__(
        self,
        observation: Observation,
        powers: Tensor,
        factors: Factors | None,
        n_steps: int,
        seed: int,
    ) -> Factors:
        """Bases for powers (batch, source, channel, freq, frame), from `factors` or afresh."""


def fresh_factors(observation: Observation, powers: Tensor, bases: Tensor, seed: int) -> Factors:
    """Random activations, at the level that fits the powers."""
    noise = positive_noise((powers.shape[1], bases.shape[-1], powers.shape[-1]), seed, powers)
    wanted = observation.mean(powers.detach().mean(2)).sum(-2, keepdim=True)
    level = wanted / (0.6 * bases.detach().sum((-2, -1), keepdim=True) + nmf.TINY)
    return Factors(bases, noise * level + nmf.SMALLEST_FACTOR)


def random_bases(observation: Observation, powers: Tensor, n_bases: int, seed: int) -> Tensor:
    noise = positive_noise((powers.shape[1], powers.shape[-2], n_bases), ~seed, powers)
    return noise * (observation.mean(powers.detach().mean(2)) + observation.floor)


def extract(
    observation: Observation,
    powers: Tensor,
    factors: Factors,
    n_steps: int,
    beta: float,
    fixed: bool = False,
    jointly: bool = False,
) -> Factors:
    """eq:EX: the channels lie side by side in time, and each has its own activations."""
    n_channels = powers.shape[2]
    target = powers.transpose(2, 3).flatten(-2)
    bases, activations, active = factors.coloured(), factors.activations, observation.active
    if n_channels > 1:
        activations, active = activations.tile(n_channels), active.tile(n_channels)
    for _ in range(n_steps):
        arguments = target, bases, activations, beta, observation.floor
        if fixed:
            activations = observation.fuse(nmf.update_activations)(*arguments)
        elif jointly:
            bases, activations = nmf.update_jointly(*arguments)
        else:
            bases, activations = observation.fuse(nmf.update_both)(*arguments, active)
    if n_channels > 1:
        activations = activations.unflatten(-1, (n_channels, -1)).mean(-2)
    return Factors(bases, activations)


@dataclass
class Extracted:
    settings: Settings

    def __call__(
        self,
        observation: Observation,
        powers: Tensor,
        factors: Factors | None,
        n_steps: int,
        seed: int,
    ) -> Factors:
        settings = self.settings
        if factors is None and settings.pool_channels:
            shape = settings.n_bases, powers.shape[-1]
            members = scattered(shape, seed, powers) * observation.active
            factors = Factors(*nmf.typical_frames(powers[:, :, 0].detach(), members))
        elif factors is None:
            bases = random_bases(observation, powers, settings.n_bases, seed)
            factors = fresh_factors(observation, powers, bases, seed)
        beta = settings.beta_extraction
        return extract(observation, powers, factors, n_steps, beta, jointly=settings.pool_channels)


@dataclass
class Given:
    """Trained bases (batch, source, freq, basis) for the sources that are `known` (batch, source).

    They stay fixed. A source that is not known gets extracted bases; None means that all are.
    """

    trained: Tensor
    known: Tensor | None
    settings: Settings

    def __call__(
        self,
        observation: Observation,
        powers: Tensor,
        factors: Factors | None,
        n_steps: int,
        seed: int,
    ) -> Factors:
        if factors is None:
            drawn = random_bases(observation, powers, self.trained.shape[-1], seed)
            factors = fresh_factors(observation, powers, self._pinned(drawn), seed)
        for _ in range(n_steps):
            factors = replace(factors, bases=self._pinned(factors.bases))
            moved = extract(
                observation, powers, factors, 1, self.settings.beta_extraction, self.known is None
            )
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

    def __call__(
        self,
        observation: Observation,
        powers: Tensor,
        factors: Factors | None,
        n_steps: int,
        seed: int,
    ) -> Factors:
        self.scores.append(self._score(observation, powers.detach(), n_steps, seed))
        if len(self.scores) <= self.settings.n_iterations // 5:
            # A pick made from the rough first images would shape them, and so confirm itself.
            return Extracted(self.settings)(observation, powers, factors, n_steps, seed)
        before, self.picks = self.picks, best_assignment(self.scores[-1].log())
        fresh = fresh_factors(observation, powers, self.library[self.picks], seed)
        if factors is None or before is None:
            return fresh
        same = (self.picks == before)[..., None, None]
        activations = torch.where(same, factors.activations, fresh.activations)
        gain = None if factors.gain is None else torch.where(same, factors.gain, 1.0)
        return Factors(fresh.bases, activations, gain)

    @torch.no_grad()
    def _score(self, observation: Observation, powers: Tensor, n_steps: int, seed: int) -> Tensor:
        """Each speaker's share (batch, source, speaker) of D times W; D alone is a weak score."""
        bases = self.library.transpose(0, 1).flatten(1)
        if self.state is None or len(self.scores) % RESTART_EVERY == 0:
            n_steps = self.settings.n_first_iterations
            drawn = fresh_factors(observation, powers, bases, seed).activations
            gains = drawn.new_ones(*powers.shape[:3], bases.shape[-1], 1)
            self.state = gains, (drawn * observation.active).unsqueeze(2)
        for _ in range(n_steps):
            self.state = observation.fuse(nmf.update_detection)(
                powers,
                bases,
                *self.state,
                self.settings.beta_detection,
                observation.floor.unsqueeze(1),
            )
        gains, activations = self.state
        used = gains.mean(2).squeeze(-1) * activations.sum((2, -1)) * bases.sum(0)
        used = used.unflatten(-1, (len(self.library), -1)).sum(-1) + nmf.TINY
        return used / used.sum(-1, keepdim=True)
