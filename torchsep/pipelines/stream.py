"""Separate a recording of any length in overlapping blocks, at constant memory.

The spatial model is carried from block to block by a few seconds of audio, the memory. It is
separated again in front of every block.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsep.algorithm.blocks.buffer import StreamBuffer
from torchsep.algorithm.blocks.memory import OVERLAP, Memory
from torchsep.algorithm.blocks.schedule import spans
from torchsep.algorithm.channels.rig import Rig, are_alike, during, warn_of
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.configuration import SeparatorConfig
from torchsep.algorithm.estimate import estimate
from torchsep.algorithm.guide import Guide
from torchsep.algorithm.prepare import Prepared, find_rig, prepare
from torchsep.algorithm.restore import restore_channels, restore_level
from torchsep.algorithm.settings import check_number
from torchsep.algorithm.times import Span
from torchsep.arguments import checks
from torchsep.pipelines.clips import separate_edges
from torchsep.pipelines.separations import separation_of
from torchsep.results import Separation
from torchsep.runtime.precision import full_precision

# Seconds kept behind a block, for a channel that is early.
HISTORY = 20.0


class Stream:
    """An iterator of images (source, channel, time); see `Separator.stream`.

    `first` is the separation of the preview, or else of the first block that is not silent. It
    fixes the number, order and names of the sources. `noise` is that of the last images yielded.
    """

    def __init__(
        self,
        pieces: Iterable[Tensor],
        config: SeparatorConfig,
        guide: Guide,
        preview: Tensor | None,
        block: float,
    ) -> None:
        check_number("block", block)
        if block < 4:
            raise ValueError(f"block is in seconds and must be at least 4, found {block}")
        if preview is not None:
            checks.check_mixture(checks.checked_piece(preview))
        self._config, self._guide, self._block = config, guide, round(block * config.sample_rate)
        self._memory = Memory(config, self._block)
        self.first: Separation | None = None
        self.rig: Rig | None = None
        self.noise: Tensor | None = None
        self._images = self._run(StreamBuffer(map(checks.checked_piece, pieces)), preview)

    @property
    def speakers(self) -> list[Any] | None:
        return None if self.first is None else self.first.speakers

    def __iter__(self) -> Iterator[Tensor]:
        return self

    @torch.no_grad()
    def __next__(self) -> Tensor:
        images = next(self._images)
        if self._config.noise:
            images, self.noise = images[:-1], images[-1]
        return images

    def _run(self, buffer: StreamBuffer, preview: Tensor | None) -> Iterator[Tensor]:
        overlap, history = (round(time * self._config.sample_rate) for time in (OVERLAP, HISTORY))
        tail, tracker = None, None
        for block, is_last in spans(buffer.reach, self._block, overlap):
            if tracker is None or not tracker.rig.is_conclusive:
                rig = self._examined(buffer.read(block.start, block.stop), block.start, preview)
                tracker, preview = Tracker(rig, block.start, self._config.sample_rate), None
            margin = min(tracker.margin(block.stop), history)
            first = max(0, block.start - margin)
            audio = buffer.read(first, block.stop + margin)
            with full_precision(audio.device):
                images = self._separate(audio, tracker.follow(audio, first), block.after(first))
            buffer.forget(block.stop - overlap - history)
            if tail is not None:
                fade = torch.linspace(0, 1, overlap, device=images.device).to(images.dtype)
                head = images[..., :overlap]
                head.copy_(torch.lerp(tail, head, fade))
            tail = images[..., -overlap:].clone()
            yield images if is_last else images[..., :-overlap]

    def _examined(self, block: Tensor, start: int, preview: Tensor | None) -> Rig:
        """Examine a block. That is repeated until one of them shows enough of the rig."""
        checks.check_separable(block, self._config, self._guide)
        rig = find_rig(block, self._config)
        if preview is not None:
            if (wanted := len(preview)) != len(block):
                raise ValueError(f"every block must have {wanted} channels, found {len(block)}")
            sampled = find_rig(preview, self._config)
            if not (rig.is_conclusive or sampled.is_mistimed):
                # Excerpts can show no clocks, so those wait for a block with sound.
                rig = replace(sampled, is_conclusive=False)
            if not (rig.is_mistimed or sampled.is_mistimed):
                with full_precision(preview.device):
                    self._separate(preview, rig, Span(0, preview.shape[-1]))
        if self.rig is None:
            warn_of(rig)
        elif not are_alike(rig, self.rig):
            if not rig.is_conclusive:
                return self.rig
            self._memory = Memory(self._config, self._block)  # the old one holds other channels
        self.rig = during(rig, start / self._config.sample_rate)
        return self.rig

    def _separate(self, audio: Tensor, rig: Rig, wanted: Span) -> Tensor:
        """Take one block through the three steps. The memory joins it in the method's channels."""
        config, guide, memory = self._config, self._guide, self._memory
        if memory.mixture is None and self.first is not None and not audio.any():
            n_images = self.first.n_sources + config.noise
            return audio[:, wanted.samples].expand(n_images, -1, -1).clone()
        prepared = prepare(audio, config, guide, rig, prefix=memory.mixture)
        if memory.mixture is None:
            images = self._estimate_afresh(prepared, rig)
        else:
            images = self._estimate_as_first(prepared)
        images = memory.update(prepared.mixture, images)
        edges = separate_edges(prepared, config, guide, len(images), wanted)
        return restore_channels(images, prepared, config, edges, wanted)

    def _estimate_afresh(self, prepared: Prepared, rig: Rig) -> Tensor:
        found = estimate(prepared, self._config, self._guide, "model")
        images = restore_level(found.images, prepared)
        if self.first is None or len(images) == self.first.n_sources + self._config.noise:
            found = replace(found.map(lambda values: values[0]), images=images)
            self.first = separation_of(found, rig, self._config)
            return images.clone()
        if not self.first.images.any():
            cause = "the sources cannot be counted in a silent first block"
            raise ValueError(f"{cause}: pass n_sources or a preview")
        return self._estimate_as_first(prepared)

    def _estimate_as_first(self, prepared: Prepared) -> Tensor:
        config = replace(self._config, n_sources=self.first.n_sources if self.first else None)
        return restore_level(estimate(prepared, config, self._guide).images, prepared)
