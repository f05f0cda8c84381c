"""A stream's memory: the excerpts in which each source was clearest so far, and their images.

Separating them again with a block keeps a silent talker's direction in the model, and their known
images say which new output is which talker.
"""

from copy import copy

import torch
from torch import Tensor

from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.times import Span
from torchsep.rig.findings import Rig
from torchsep.rig.repair import mixed, mixing_matrix, on_one_clock

OVERLAP = 1.0  # seconds, between blocks
EXCERPT = 0.8  # seconds
# The excerpts' share of a block's length, and so of its cost.
MEMORY_SHARE = 0.25
HEARD = 0.2  # of an equal share of a block's power; a source with less may be silent in it


class Memory:
    def __init__(self, config: SeparatorConfig, block: int) -> None:
        self._config, self._length = config, MEMORY_SHARE * block
        self.mixture: Tensor | None = None  # (channel, time)
        self.images: Tensor | None = None  # (source, channel, time), with any noise last

    def update(self, mixture: Tensor, images: Tensor) -> Tensor:
        """Take the images of the memory followed by a block. Return the block's, in known order."""
        n_known = 0
        if (known := self.images) is not None:
            n_known, n_sources = known.shape[-1], len(known) - self._config.noise
            agreement = _unit(known).flatten(1) @ _unit(images[..., :n_known]).flatten(1).mT
            images[:n_sources] = images[best_assignment(agreement[:n_sources, :n_sources])]
            # One poor block must not overturn what is known; a wrong first guess still fades.
            images[..., :n_known] = (images[..., :n_known] + known) / 2
        if mixture.any():
            self._keep_excerpts(mixture, images)
        return images[..., n_known:]

    def mixed(self, matrix: Tensor) -> "Memory":
        """Copy the memory into other channels, which a matrix makes of its own."""
        other = copy(self)
        if self.mixture is not None and self.images is not None:
            matrix = matrix.to(self.mixture.dtype).to(self.mixture.device)
            other.mixture, other.images = matrix @ self.mixture, matrix @ self.images
        return other

    def _keep_excerpts(self, mixture: Tensor, images: Tensor) -> None:
        overlap, size = (round(time * self._config.sample_rate) for time in (OVERLAP, EXCERPT))
        # Old excerpts would put a moving source where it no longer is, so it keeps the latest
        # audio. The next block's start is left out, so that the two meet.
        recent = slice(-overlap - round(self._length), -overlap)
        if self._config.moving and mixture[:, recent].any():
            self.mixture, self.images = mixture[:, recent], images[..., recent].clone()
        elif n_excerpts := mixture.shape[-1] // size:

            def excerpts(audio: Tensor) -> Tensor:
                return audio[..., : n_excerpts * size].unflatten(-1, (n_excerpts, -1))

            energy = excerpts(_unit(images)).square().sum((1, 3))
            clarity = energy.sqrt() * (energy / (energy.sum(0) + 1e-20)).square()
            count = max(2, round(self._length / size / len(images)))
            chosen = clarity.topk(min(count, n_excerpts)).indices.unique()
            self.mixture = excerpts(mixture)[..., chosen, :].flatten(-2)
            self.images = excerpts(images)[..., chosen, :].flatten(-2)


class Memories:
    """The memory of the whole rig, and a copy in fewer channels while the others are out."""

    def __init__(self, config: SeparatorConfig, block: int) -> None:
        self._config, self._block = config, block
        self.clear()

    def clear(self) -> None:
        self.whole = Memory(self._config, self._block)
        self._fewer: dict[tuple[int, ...], Memory] = {}

    def narrowed(self, whole: Rig, rig: Rig) -> Memory:
        """Get the memory for a `rig` that has some or all of the `whole` one's channels."""
        if rig.kept == whole.kept:
            self._fewer = {}
            return self.whole
        if rig.kept not in self._fewer:
            fewer, every = (mixing_matrix(one, torch.float64) for one in (rig, whole))
            self._fewer = {rig.kept: self.whole.mixed(fewer @ torch.linalg.pinv(every))}
        return self._fewer[rig.kept]

    def hold_every_source(self, images: Tensor) -> bool:
        """Say whether a block's images are enough for a new memory."""
        powers = _unit(images[: len(images) - self._config.noise]).square().sum((1, 2))
        return bool(powers.min() > HEARD * powers.mean())

    def restart(self, images: Tensor, rig: Rig) -> None:
        """Begin again with another rig, from a block's images in the caller's channels."""
        rate, span = self._config.sample_rate, Span(0, images.shape[-1])
        each = [mixed(on_one_clock(image.float(), rig, rate, span), rig) for image in images]
        self.clear()
        self.whole.update((images := torch.stack(each).to(images.dtype)).sum(0), images)


def _unit(audio: Tensor) -> Tensor:
    audio = audio.float()
    return audio / audio.abs().max().clamp_min(1e-37)
