"""A stream's memory: the excerpts in which each source was clearest so far, and their images.

Separating them again with a block keeps a silent talker's direction in the model, and their known
images say which new output is which talker.
"""

from torch import Tensor

from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.ops.assignment import best_assignment

OVERLAP = 1.0  # seconds, between blocks
EXCERPT = 0.8  # seconds
# The excerpts' share of a block's length, and so of its cost.
MEMORY_SHARE = 0.25


class Memory:
    def __init__(self, config: SeparatorConfig, block: int) -> None:
        self._config, self._length = config, MEMORY_SHARE * block
        self.mixture: Tensor | None = None  # (channel, time)
        self._images: Tensor | None = None  # (source, channel, time), with any noise last

    def update(self, mixture: Tensor, images: Tensor) -> Tensor:
        """Take the images of the memory followed by a block. Return the block's, in known order."""
        n_known = 0
        if (known := self._images) is not None:
            n_known, n_sources = known.shape[-1], len(known) - self._config.noise
            agreement = _unit(known).flatten(1) @ _unit(images[..., :n_known]).flatten(1).mT
            images[:n_sources] = images[best_assignment(agreement[:n_sources, :n_sources])]
            # One poor block must not overturn what is known; a wrong first guess still fades.
            images[..., :n_known] = (images[..., :n_known] + known) / 2
        if mixture.any():
            self._keep_excerpts(mixture, images)
        return images[..., n_known:]

    def _keep_excerpts(self, mixture: Tensor, images: Tensor) -> None:
        overlap, size = (round(time * self._config.sample_rate) for time in (OVERLAP, EXCERPT))
        # Old excerpts would put a moving source where it no longer is, so it keeps the latest
        # audio. The next block's start is left out, so that the two meet.
        recent = slice(-overlap - round(self._length), -overlap)
        if self._config.moving and mixture[:, recent].any():
            self.mixture, self._images = mixture[:, recent], images[..., recent].clone()
        elif n_excerpts := mixture.shape[-1] // size:

            def excerpts(audio: Tensor) -> Tensor:
                return audio[..., : n_excerpts * size].unflatten(-1, (n_excerpts, -1))

            energy = excerpts(_unit(images)).square().sum((1, 3))
            clarity = energy.sqrt() * (energy / (energy.sum(0) + 1e-20)).square()
            count = max(2, round(self._length / size / len(images)))
            chosen = clarity.topk(min(count, n_excerpts)).indices.unique()
            self.mixture = excerpts(mixture)[..., chosen, :].flatten(-2)
            self._images = excerpts(images)[..., chosen, :].flatten(-2)


def _unit(audio: Tensor) -> Tensor:
    audio = audio.float()
    return audio / audio.abs().max().clamp_min(1e-37)
