"""What was found of a rig, in values and in plain words."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field


class RigWarning(UserWarning):
    """The channels have a flaw that cannot be mended."""


@dataclass(frozen=True)
class Rig:
    """Each tuple has one value for each of the caller's channels."""

    kept: tuple[int, ...]  # the channels that the method is given
    offsets: tuple[float, ...]  # seconds late, at the start of the audio examined
    drifts: tuple[float, ...]  # in ppm: microseconds later with each second
    # From the kept channels to those that the method sees; None leaves them as they are.
    matrix: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    # Left out, but made of the same sound: their images are predicted from the kept ones.
    derived: tuple[int, ...] = field(default=(), repr=False)
    repairs: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    is_conclusive: bool = field(default=True, repr=False)  # the channels heard something in common

    @classmethod
    def untouched(cls, n_channels: int, *causes: str, is_conclusive: bool = True) -> "Rig":
        zeros = (0.0,) * n_channels
        kept = tuple(range(n_channels))
        return cls(kept, zeros, zeros, warnings=causes, is_conclusive=is_conclusive)

    @property
    def is_mistimed(self) -> bool:
        return any(self.offsets) or any(self.drifts)

    def __str__(self) -> str:
        return "; ".join(self.repairs) or "nothing to repair"


def named(channels: Iterable[int]) -> str:
    """`channel 1 is`, or `channels 2, 3 are`."""
    numbers = list(map(str, channels))
    return f"channels {', '.join(numbers)} are" if numbers[1:] else f"channel {numbers[0]} is"


def warn_of(rig: Rig) -> None:
    for warning in rig.warnings:
        warnings.warn(warning, RigWarning, stacklevel=3)
