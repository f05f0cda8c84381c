"""Separate a recording of any length in overlapping blocks, at constant memory.

A stream's memory is the excerpts in which each source was clearest so far, and their images. It is
separated again in front of every block. That keeps a silent talker's direction in the model, and
the known images say which new output is which talker.
"""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsep.dsp.blocks import block_spans, crossfaded
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.times import Span
from torchsep.io.audio import StreamBuffer
from torchsep.results import Separation
from torchsep.rig.changes import silenced
from torchsep.rig.findings import (
    Rig,
    are_alike,
    is_hopeless,
    narrowed,
    unless_out,
    warn_of,
    with_findings,
)
from torchsep.rig.repair import mixed, mixing_matrix, on_one_clock
from torchsep.rig.streams import RigFollower, View, mended_preview
from torchsep.runtime import checks
from torchsep.runtime.limits import check_number
from torchsep.runtime.precision import full_precision
from torchsep.separation import configuration
from torchsep.separation.channels import (
    Prepared,
    find_rig,
    prepare,
    restore_channels,
    restore_level,
)
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.estimate import estimate
from torchsep.separation.pipeline import separate_edges, separation_of
from torchsep.separation.voices import filled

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
            fewer, every = (mixing_matrix(own, torch.float64) for own in (rig, whole))
            self._fewer = {rig.kept: self.whole.mixed(fewer @ torch.linalg.pinv(every))}
        return self._fewer[rig.kept]

    def hold_every_source(self, images: Tensor) -> bool:
        """Say whether a block's images are enough for a new memory."""
        powers = _unit(images[: len(images) - self._config.noise]).square().sum((1, 2))
        return bool(powers.min() > HEARD * powers.mean())

    def restart(self, images: Tensor, rig: Rig) -> None:
        """Begin again with another rig, from a block's images in the caller's channels."""
        rate, span = self._config.sample_rate, Span(0, images.shape[-1])
        aligned_images = [
            mixed(on_one_clock(image.float(), rig, rate, span), rig) for image in images
        ]
        self.clear()
        self.whole.update((images := torch.stack(aligned_images).to(images.dtype)).sum(0), images)


def _unit(audio: Tensor) -> Tensor:
    audio = audio.float()
    return audio / audio.abs().max().clamp_min(1e-37)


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
            checks.check_mixture(configuration.checked_piece(preview))
        self._config, self._guide, self._block = config, guide, round(block * config.sample_rate)
        self._memories = Memories(config, self._block)
        self.first: Separation | None = None
        self.rig: Rig | None = None
        self.noise: Tensor | None = None
        self._images = self._run(StreamBuffer(map(configuration.checked_piece, pieces)), preview)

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
        overlap, tail = round(OVERLAP * self._config.sample_rate), None
        config, memories = self._config, self._memories
        examine = partial(find_rig, config=config)
        rigs = RigFollower(buffer, config.sample_rate, config.repair, examine)
        for block, is_last in block_spans(buffer.reach, self._block, overlap):
            rigs.look(block)
            if rigs.rig is None or not rigs.rig.is_conclusive:
                self._examine(rigs, preview)
                preview = None
            view = rigs.view()
            with full_precision(view.audio.device):
                images = self._separate(view, memories.narrowed(rigs.rig or view.rig, view.rig))
                may_widen = view.partial and memories.hold_every_source(images)
                if may_widen and (wider := rigs.wider(view)):  # channels have woken
                    memories.restart(images, wider)
                    rigs.adopt(wider)
            images, self.rig = rigs.as_recorded(images), rigs.report()
            rigs.forget(block.stop - overlap)
            if tail is not None:
                images = crossfaded([tail, (block, images)])
            tail = Span(block.stop - overlap, block.stop), images[..., -overlap:].clone()
            yield images if is_last else images[..., :-overlap]

    def _examine(self, rigs: RigFollower, preview: Tensor | None) -> None:
        """Examine a block. That is repeated until one of them shows enough of the rig."""
        configuration.check_separable(block := rigs.read(), self._config, self._guide)
        rig, known = rigs.examined(), rigs.rig
        if known is None:
            rig = rig if preview is None else self._previewed(preview, block, rig)
            warn_of(rig)
        elif not rig.is_conclusive:
            return
        elif are_alike(fewer := narrowed(rig, known.kept), known) and not is_hopeless(known):
            rig = fewer
        else:
            self._memories.clear()  # they hold other channels
        rigs.adopt(rig)

    def _previewed(self, preview: Tensor, block: Tensor, rig: Rig) -> Rig:
        """Separate the preview, if it fits the first block. Returns the rig that serves both."""
        if (wanted := len(preview)) != len(block):
            raise ValueError(f"every block must have {wanted} channels, found {len(block)}")
        absent: set[int] = set()
        if self._config.repair:
            preview, absent = mended_preview(preview, block, rig, self._config.sample_rate)
        sampled = find_rig(preview, self._config)
        if rig.is_mistimed or sampled.is_mistimed:
            return rig
        if not rig.is_conclusive:
            # Excerpts can show no clocks, so those wait for a block with sound.
            sampled = with_findings(sampled, unless_out(sampled.findings, absent))
            rig = replace(sampled, is_conclusive=False)
        rig = narrowed(rig, set(rig.kept) - absent) if absent & set(rig.kept) else rig
        with full_precision(preview.device):
            self._separate(View(preview, Span(0, preview.shape[-1]), rig), self._memories.whole)
        return rig

    def _separate(self, view: View, memory: Memory) -> Tensor:
        """Separate a block. Where fewer than two channels are live, that is by voices alone."""
        images = self._take_steps(
            view._replace(audio=silenced(view.audio, 0, (), view.gaps)), memory
        )
        if not view.gaps:
            return images
        examples = None if memory.images is None else memory.images[:, :1]
        gaps = [gap.after(view.wanted.start) for gap in view.gaps]
        mixture, config = view.audio[:, view.wanted.samples], self._config
        return filled(images, mixture, gaps, examples, config.sample_rate, config.settings)

    def _take_steps(self, view: View, memory: Memory) -> Tensor:
        """Take one block through the three steps. The memory joins it in the method's channels."""
        config, guide, (audio, wanted, rig, left_out, _) = self._config, self._guide, view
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
        return restore_channels(images, prepared, config, edges, wanted, left_out)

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
