"""Separate a recording of any length in overlapping blocks, at constant memory.

The spatial model is carried from block to block by a few seconds of audio: the excerpts in which
each source was clearest so far. They are separated again with every block. That keeps a silent
talker's direction in the model, and their known images say which new output is which talker.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsep.algorithm.blocks.buffer import StreamBuffer
from torchsep.algorithm.blocks.schedule import spans
from torchsep.algorithm.channels.care import Care
from torchsep.algorithm.channels.rig import Rig
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.ops.assignment import best_assignment
from torchsep.runtime.precision import full_precision

# Seconds kept behind a block, for a channel that is early.
HISTORY = 20.0
OVERLAP = 1.0
EXCERPT = 0.8
# The excerpts' share of a block's length, and so of its cost.
MEMORY_SHARE = 0.25


@dataclass
class _Memory:
    mixture: Tensor  # (channel, time)
    images: Tensor  # (source, channel, time)


@dataclass
class Steps:
    """What a stream needs of a separator. Images include the noise, last, if there is any."""

    examine: Callable[[Tensor], Rig]
    warn: Callable[[Rig], None]
    separate_first: Callable[[Tensor, Rig], tuple[Any, Tensor]]  # a `Separation`, and the images
    separate_into: Callable[[Tensor, int], Tensor]
    care: Care
    is_moving: bool


class Stream:
    """An iterator of images (source, channel, time); see `Separator.stream`.

    `first` is the separation of the preview, or else of the first block that is not silent. It
    fixes the number, order and names of the sources. `noise` is that of the last images yielded.
    """

    def __init__(
        self, steps: Steps, pieces: Iterable[Tensor], preview: Tensor | None, block: float
    ) -> None:
        self._steps, self._rate = steps, steps.care.sample_rate
        self._block, self._overlap, self._excerpt = (
            round(seconds * self._rate) for seconds in (block, OVERLAP, EXCERPT)
        )
        self._memory: _Memory | None = None
        self._n_images = 0
        self.first: Any = None
        self.rig: Rig | None = None
        self.noise: Tensor | None = None
        self._images = self._run(StreamBuffer(pieces), preview)

    @property
    def speakers(self) -> list[Any] | None:
        return None if self.first is None else self.first.speakers

    def __iter__(self) -> Iterator[Tensor]:
        return self

    @torch.no_grad()
    def __next__(self) -> Tensor:
        images = next(self._images)
        if self._steps.care.has_noise:
            images, self.noise = images[:-1], images[-1]
        return images

    def _run(self, buffer: StreamBuffer, preview: Tensor | None) -> Iterator[Tensor]:
        tail, tracker = None, None
        for (start, stop, _), is_last in spans(buffer.reach, self._block, self._overlap):
            if tracker is None or not tracker.rig.is_conclusive:
                tracker = self._examined(buffer.read(start, stop), start, preview)
                preview = None
            margin = min(tracker.margin(stop), round(HISTORY * self._rate))
            first = max(0, start - margin)
            audio = buffer.read(first, stop + margin)
            with full_precision(audio.device):
                rig = tracker.follow(audio, first)
            images = self._separate_block(audio, rig, (start - first, stop - first))
            buffer.forget(stop - self._overlap - round(HISTORY * self._rate))
            if tail is not None:
                fade = torch.linspace(0, 1, self._overlap, device=images.device).to(images.dtype)
                head = images[..., : self._overlap]
                head.copy_(torch.lerp(tail, head, fade))
            tail = images[..., -self._overlap :].clone()
            yield images if is_last else images[..., : -self._overlap]

    def _examined(self, block: Tensor, start: int, preview: Tensor | None) -> Tracker:
        """Until a block shows something of the rig, each is examined again."""
        rig = self._steps.examine(block)
        if preview is not None:
            if len(preview) != len(block):
                raise ValueError(
                    f"every block must have {len(preview)} channels, found {len(block)}"
                )
            sampled = self._steps.examine(preview)
            if not (rig.is_conclusive or sampled.is_mistimed):
                # Excerpts can show no clocks, so those wait for a block with sound.
                rig = replace(sampled, is_conclusive=False)
            if not (rig.is_mistimed or sampled.is_mistimed):
                self._separate_block(preview, rig, (0, preview.shape[-1]))
        if self.rig is None:
            self._steps.warn(rig)
        elif (rig.kept, rig.repairs) != (self.rig.kept, self.rig.repairs):
            if not rig.is_conclusive:
                return Tracker(self.rig, start, self._rate)
            self._memory = None  # it holds other channels
        self.rig = rig
        return Tracker(rig, start, self._rate)

    def _separate_block(self, audio: Tensor, rig: Rig, wanted: tuple[int, int]) -> Tensor:
        if self._memory is not None:
            return self._steps.care.through(rig, audio, self._continue, wanted)
        if self.first is not None and not audio.any():
            return audio[:, wanted[0] : wanted[1]].expand(self._n_images, -1, -1).clone()
        return self._steps.care.through(
            rig, audio, lambda observation: self._begin(observation, rig), wanted
        )

    def _begin(self, block: Tensor, rig: Rig) -> Tensor:
        result, images = self._steps.separate_first(block, rig)
        if self._n_images and len(images) != self._n_images:
            if not self.first.images.any():
                raise ValueError(
                    "the sources cannot be counted in a silent first block: "
                    "pass n_sources or a preview"
                )
            images = self._steps.separate_into(block, self._n_images)
        else:
            self.first, self._n_images = result, len(images)
        self._remember(block, images)
        return images.clone()

    def _continue(self, block: Tensor) -> Tensor:
        assert self._memory is not None
        known = self._memory.images
        mixture = torch.cat([self._memory.mixture.to(block), block], -1)
        images = self._steps.separate_into(mixture, len(known))
        n_known, n_sources = known.shape[-1], len(known) - self._steps.care.has_noise
        with full_precision(images.device):
            agreement = _unit(known).flatten(1) @ _unit(images[..., :n_known]).flatten(1).mT
        images[:n_sources] = images[best_assignment(agreement[:n_sources, :n_sources])]
        # One poor block must not overturn what is known; a wrong first guess still fades.
        images[..., :n_known] = (images[..., :n_known] + known) / 2
        self._remember(mixture, images)
        return images[..., n_known:]

    def _remember(self, mixture: Tensor, images: Tensor) -> None:
        if self._steps.is_moving and mixture.any():
            # Old excerpts would put a source where it no longer is. The next block's start is
            # left out, so that the two meet.
            recent = slice(-self._overlap - round(MEMORY_SHARE * self._block), -self._overlap)
            if mixture[:, recent].any():
                self._memory = _Memory(mixture[:, recent], images[..., recent].clone())
                return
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
