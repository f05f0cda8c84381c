"""Separate a recording of any length in overlapping blocks, at constant memory.

The spatial model is carried from block to block by a few seconds of audio: the excerpts in which
each source was clearest so far. They are separated again with every block. That keeps a silent
talker's direction in the model, and their known images say which new output is which talker.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsep.arguments import checks
from torchsep.ops.assignment import best_assignment
from torchsep.results import Separation
from torchsep.runtime.precision import full_precision

OVERLAP = 1.0
EXCERPT = 0.8
# The excerpts' share of a block's length, and so of its cost.
MEMORY_SHARE = 0.25


@dataclass
class _Memory:
    mixture: Tensor  # (channel, time)
    images: Tensor  # (source, channel, time)


class Stream:
    """An iterator of images (source, channel, time); see `Separator.stream`.

    `first` is the separation of the preview, or else of the first block that is not silent. It
    fixes the number, order and names of the sources.
    """

    def __init__(
        self,
        separate: Callable[[Tensor], Separation],
        separate_into: Callable[[Tensor, int], Tensor],
        sample_rate: int,
        pieces: Iterable[Tensor],
        preview: Tensor | None,
        block: float,
    ) -> None:
        self._separate, self._separate_into = separate, separate_into
        self._block, self._overlap, self._excerpt = (
            round(seconds * sample_rate) for seconds in (block, OVERLAP, EXCERPT)
        )
        self._memory: _Memory | None = None
        self.first: Separation | None = None
        self._images = self._run(pieces, preview)

    @property
    def speakers(self) -> list[Any] | None:
        return None if self.first is None else self.first.speakers

    def __iter__(self) -> Iterator[Tensor]:
        return self

    @torch.no_grad()
    def __next__(self) -> Tensor:
        return next(self._images)

    def _run(self, pieces: Iterable[Tensor], preview: Tensor | None) -> Iterator[Tensor]:
        if preview is not None:
            self._separate_block(_checked(preview))
        tail = None
        for block, is_last in self._blocks(pieces):
            images = self._separate_block(block)
            if tail is not None:
                fade = torch.linspace(0, 1, self._overlap, device=images.device).to(images.dtype)
                head = images[..., : self._overlap]
                if len(tail) == len(head):
                    head.copy_(torch.lerp(tail, head, fade))
            tail = images[..., -self._overlap :].clone()
            yield images if is_last else images[..., : -self._overlap]

    def _blocks(self, pieces: Iterable[Tensor]) -> Iterator[tuple[Tensor, bool]]:
        """Overlapping blocks, and whether each is the last, which takes up any short remainder."""
        held: list[Tensor] = []
        n_held = 0
        for piece in map(_checked, pieces):
            if held and len(piece) != len(held[0]):
                raise ValueError(
                    f"every block must have {len(held[0])} channels, found {len(piece)}"
                )
            held.append(piece.clone())  # a reader may reuse its buffer
            n_held += piece.shape[-1]
            while n_held > self._block + self._block // 4:
                joined = held[0] if len(held) == 1 else torch.cat(held, -1)
                yield joined[:, : self._block], False
                held = [joined[:, self._block - self._overlap :]]
                n_held = held[0].shape[-1]
        if held:
            yield torch.cat(held, -1), True

    def _separate_block(self, block: Tensor) -> Tensor:
        if self._memory is None:
            if self.first is None or block.any():
                self.first = self._first(block)
                self._remember(block, self.first.images)
                return self.first.images.clone()
            return block.expand(self.first.n_sources, -1, -1).clone()
        known = self._memory.images
        if len(block) != known.shape[1]:
            raise ValueError(f"every block must have {known.shape[1]} channels, found {len(block)}")
        mixture = torch.cat([self._memory.mixture.to(block), block], -1)
        images = self._separate_into(mixture, len(known))
        n_known = known.shape[-1]
        with full_precision(images.device):
            agreement = _unit(known).flatten(1) @ _unit(images[..., :n_known]).flatten(1).mT
        images = images[best_assignment(agreement)]
        # One poor block must not overturn what is known; a wrong first guess still fades.
        images[..., :n_known] = (images[..., :n_known] + known) / 2
        self._remember(mixture, images)
        return images[..., n_known:]

    def _first(self, block: Tensor) -> Separation:
        result = self._separate(block)
        if self.first is not None and result.n_sources != self.first.n_sources:
            raise ValueError(
                "the sources cannot be counted in a silent first block: pass n_sources or a preview"
            )
        return result

    def _remember(self, mixture: Tensor, images: Tensor) -> None:
        n_excerpts = mixture.shape[-1] // self._excerpt
        if n_excerpts == 0 or not mixture.any():
            return

        def excerpts(audio: Tensor) -> Tensor:
            return audio[..., : n_excerpts * self._excerpt].unflatten(-1, (n_excerpts, -1))

        energy = excerpts(_unit(images)).square().sum((1, 3))
        clarity = energy.sqrt() * (energy / (energy.sum(0) + 1e-20)).square()
        each = max(2, round(MEMORY_SHARE * self._block / self._excerpt / len(images)))
        chosen = clarity.topk(min(each, n_excerpts)).indices.unique()
        self._memory = _Memory(
            *(excerpts(one)[..., chosen, :].flatten(-2) for one in (mixture, images))
        )


def _unit(audio: Tensor) -> Tensor:
    audio = audio.float()
    return audio / audio.abs().max().clamp_min(1e-37)


def _checked(piece: Tensor) -> Tensor:
    checks.check_floating("each block", piece)
    if piece.ndim != 2:
        raise ValueError(f"each block must have shape (channel, time), found {tuple(piece.shape)}")
    if piece.shape[-1]:
        checks.check_mixture(piece)
    return checks.check_values(piece, None)
