"""Separate a recording of any length in overlapping blocks, at constant memory.

A stream's memory is the excerpts in which each source was clearest so far, and their images. It is
separated again in front of every block. That keeps a silent talker's direction in the model, and
the known images say which new output is which talker. The memory seldom changes for long, so other
cores can take the next blocks behind it, and their work is dropped if it does.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchsep.dsp.blocks import block_spans, crossfaded
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.times import Span, extent
from torchsep.io.audio import Read, StreamBuffer
from torchsep.results import Separation
from torchsep.rig.examination import signal_gains
from torchsep.rig.findings import Rig, is_hopeless, narrowed, warn_of_rig, with_findings
from torchsep.rig.following import Follower
from torchsep.rig.repair import rows_of, silenced
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime import checks
from torchsep.runtime.cores import Later, Team
from torchsep.runtime.limits import check_number
from torchsep.runtime.precision import full_precision
from torchsep.separation import configuration, movement
from torchsep.separation.advice import advice_for
from torchsep.separation.aligned import Gaps, adding_up, gaps_in, gaps_of, lasting, separate_aligned
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.model import Estimate
from torchsep.separation.pipeline import effort_for, in_callers_channels, separation_of

OVERLAP = 1.0  # seconds, between blocks
HISTORY = 17.0  # seconds behind a block, for its examination and a channel that proves early
EXCERPT = 0.8  # seconds
# The excerpts' share of a block's length, and so of its cost.
MEMORY_SHARE = 0.25
INERTIA = 2.5  # times as clear must an excerpt be, to replace a known one
HEARD = 0.2  # of an equal share of a block's power; a source with less may be silent in it


class Memory:
    """Its audio is aligned, and in the caller's channels. Only its `channels` were live in all."""

    def __init__(self, config: SeparatorConfig, block: int) -> None:
        self._config, self._length = config, MEMORY_SHARE * block
        self.mixture: Tensor | None = None  # (channel, time)
        self.images: Tensor | None = None  # (source, channel, time), with any noise last
        self.channels: tuple[int, ...] = ()
        self.age = 0  # the number of blocks that have left its mixture as it is

    def update(
        self, mixture: Tensor, images: Tensor, channels: tuple[int, ...], is_moving: bool
    ) -> Tensor:
        """Take the images of the memory followed by a block. Return the block's, in known order."""
        n_known = 0
        if (known := self.images) is not None:
            n_known, n_sources = known.shape[-1], len(known) - self._config.noise
            old, new = (
                _unit(rows_of(x[..., :n_known], channels)).flatten(1) for x in (known, images)
            )
            agreement = old @ new.mT
            images[:n_sources] = images[best_assignment(agreement[:n_sources, :n_sources])]
            # One poor block must not overturn what is known; a wrong first guess still fades.
            images[..., :n_known] = (images[..., :n_known] + known) / 2
        if mixture.any():
            self.channels = channels
            self._keep_excerpts(mixture, images * mixture.any(0), n_known, is_moving)
        return images[..., n_known:]

    def _keep_excerpts(
        self, mixture: Tensor, images: Tensor, n_known: int, is_moving: bool
    ) -> None:
        overlap, size = (round(time * self._config.sample_rate) for time in (OVERLAP, EXCERPT))
        # Old excerpts would put a moving source where it no longer is, so it keeps the latest
        # audio. The next block's start is left out, so that the two meet.
        recent = slice(-overlap - round(self._length), -overlap)
        if is_moving and mixture[:, recent].any():
            self.mixture, self.images, self.age = mixture[:, recent], images[..., recent].clone(), 0
        elif n_excerpts := mixture.shape[-1] // size:

            def excerpts(audio: Tensor) -> Tensor:
                return audio[..., : n_excerpts * size].unflatten(-1, (n_excerpts, -1))

            energy = excerpts(_unit(rows_of(images, self.channels))).square().sum((1, 3))
            clarity = energy.sqrt() * (energy / (energy.sum(0) + 1e-20)).square()
            count = max(2, round(self._length / size / len(images)))
            clarity[:, : n_known // size] *= INERTIA
            chosen = clarity.topk(min(count, n_excerpts)).indices.unique()
            if chosen[-1] < n_known // size:
                self.images, self.age = images[..., :n_known].clone(), self.age + 1
            else:
                self.mixture, self.age = excerpts(mixture)[..., chosen, :].flatten(-2), 0
                self.images = excerpts(images)[..., chosen, :].flatten(-2)


def _are_all_heard(images: Tensor) -> bool:
    powers = _unit(images).square().sum((1, 2))
    return bool(powers.min() > HEARD * powers.mean())


def _unit(audio: Tensor) -> Tensor:
    audio = audio.float()
    return audio / audio.abs().max().clamp_min(1e-37)


@dataclass
class _Block:
    own: Span
    is_last: bool
    given: Tensor
    timeline: RigTimeline  # as far as it was known by then
    rig: Rig
    span: Span  # of the aligned audio, from whose start the rest is counted
    audio: Tensor
    gaps: Gaps
    main: Span
    # A memory's mixture, and the images behind it that another core is finding.
    ahead: tuple[Tensor, Later[Estimate]] | None = None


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
        team: Team | None = None,
    ) -> None:
        check_number("block", block)
        if block < 4:
            raise ValueError(f"block is in seconds and must be at least 4, found {block}")
        if preview is not None:
            checks.check_mixture(configuration.checked_piece(preview))
        self._config, self._guide, self._block = config, guide, round(block * config.sample_rate)
        self._memory, self._is_previewed, self._team = Memory(config, self._block), False, team
        self._wider: Memory | None = None  # as it was before some channels went out
        self.first: Separation | None = None
        self.rig: Rig | None = None
        self.noise: Tensor | None = None
        self.has_followed = False  # a source that moves, in any block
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
        for block in self._working_ahead(self._blocks(buffer)):
            with full_precision(block.given.device):
                images, preview = self._take_block(block, preview).to(block.given.dtype), None
            if tail is not None:
                images = crossfaded([tail, (block.own, images)])
            tail = Span(block.own.stop - overlap, block.own.stop), images[..., -overlap:].clone()
            yield images if block.is_last else images[..., :-overlap]

    def _blocks(self, buffer: StreamBuffer) -> Iterator[_Block]:
        """Read each block, and follow its rig. The first is taken as a clip would be."""
        rate, read, follower = self._config.sample_rate, partial(_floating, buffer.read), None
        for own, is_last in block_spans(buffer.reach, self._block, round(OVERLAP * rate)):
            given = buffer.read(own.start, own.stop)
            configuration.check_separable(given, self._config, self._guide)
            follower = follower or self._follower(buffer, given)
            with full_precision(given.device):
                timeline = deepcopy(self._followed(follower, own))
                rig, covering = timeline.rig_with_lone_spans(), timeline.covering(own)
                main = covering if own.start else own
                span, clocks = extent([main, covering]), timeline.clocks
                length = buffer.reach(math.ceil(max(clock.own(span.stop) for clock in clocks)))
                audio, gaps = timeline.aligned(read, span), gaps_in(timeline, rig, span, length)
            oldest = covering.start - round(HISTORY * rate)
            buffer.forget(math.floor(min(clock.own(oldest) for clock in clocks)))
            main = main.after(span.start)
            yield _Block(own, is_last, given, timeline, rig, span, audio, gaps, main)

    def _working_ahead(self, blocks: Iterator[_Block]) -> Iterator[_Block]:
        """Have the team separate coming blocks: the more, the longer the memory has held."""
        coming, team = deque[_Block](), self._team
        while True:
            known, count = self._memory.mixture, min(team.size if team else 1, 1 + self._memory.age)
            for place in range(count):
                coming.extend(islice(blocks, int(place == len(coming))))
                if place == len(coming) or not team or count == 1 or known is None:
                    break
                block = coming[place]
                rig = lasting(block.rig, block.gaps, block.main)
                is_begun = block.ahead and block.ahead[0] is known
                if rig.kept == self._memory.channels and not is_begun:
                    work = partial(self._behind, known, block.audio, rig, block.gaps, self._config)
                    block.ahead = known, team.start(work)
            if not coming:
                return
            yield coming.popleft()

    def _follower(self, buffer: StreamBuffer, first: Tensor) -> Follower:
        """Without repair, its timeline says only whether the first block is one signal."""
        config, read = self._config, partial(_floating, buffer.read)
        follower = Follower(read, buffer.reach, len(first), config.sample_rate, effort_for(config))
        if len(first) > 1 and not config.repair:
            follower.timeline.is_one_signal = bool(signal_gains(first[None])[1])
        return follower

    def _followed(self, follower: Follower, own: Span) -> RigTimeline:
        if self._config.repair and len(follower.timeline.clocks) > 1:
            follower.advance(follower.timeline.covering(own).stop)
        return follower.timeline

    def _take_block(self, block: _Block, preview: Tensor | None) -> Tensor:
        timeline, rig, config = block.timeline, block.rig, self._config
        self._report(rig)
        if preview is not None and not rig.is_mistimed:
            self._take_preview(preview, block.audio)
        images = self._separate(block.audio, rig, block.gaps, block.main, config, block.ahead)
        if timeline.is_on_time and not rig.needs_repair:
            return images
        images = timeline.as_recorded(images, block.span.start, block.own)
        return adding_up(images, block.given.to(images.dtype), config)

    def _report(self, rig: Rig) -> None:
        """Each change is warned of once, however long it lasts."""
        old = self.rig
        if old is not None and is_hopeless(old) and not is_hopeless(rig) and not self._is_previewed:
            self._memory = Memory(self._config, self._block)
        said = [] if old is None else [(f.kind, f.channels, round(f.start)) for f in old.findings]
        new = [f for f in rig.findings if (f.kind, f.channels, round(f.start)) not in said]
        warn_of_rig(with_findings(rig, new))
        self.rig = rig

    def _take_preview(self, preview: Tensor, block: Tensor) -> None:
        """Separate it at the first block's gains and lags. Excerpts can show no offset or drift."""
        if (wanted := len(preview)) != len(block):
            raise ValueError(f"every block must have {wanted} channels, found {len(block)}")
        both, span = StreamBuffer([block, preview.to(block)]), Span(0, preview.shape[-1])
        later = span.after(-block.shape[-1])
        timeline = self._followed(self._follower(both, preview), later)
        if not (rig := timeline.rig()).is_mistimed:
            gaps = gaps_in(timeline, rig, later, later.stop)
            config = replace(self._config, moving=bool(self._config.moving))  # excerpts leap
            self._separate(timeline.aligned(both.read, later), rig, gaps, span, config)
            self._is_previewed = not is_hopeless(rig)

    def _separate(
        self,
        audio: Tensor,
        rig: Rig,
        gaps: Gaps,
        main: Span,
        config: SeparatorConfig,
        ahead: tuple[Tensor, Later[Estimate]] | None = None,
    ) -> Tensor:
        """Separate aligned (channel, time) behind the memory, on the channels that both have."""
        if self._memory.mixture is None and self.first is not None and not audio.any():
            return audio.expand(self.first.n_sources + config.noise, -1, -1).clone()
        rig = lasting(rig, gaps, main)
        if self._wider is not None and set(self._wider.channels) <= set(rig.kept):
            self._memory, self._wider = self._wider, None
        memory, live = self._memory, rig.kept
        if memory.mixture is None:
            found = self._separate_afresh(audio, rig, gaps, main, config)
            self.has_followed |= found.is_moving
            heard = silenced(audio, gaps_of(gaps, live))
            return memory.update(heard, found.images.clone(), live, found.is_moving)
        shared = set(memory.channels) & set(live)
        rig = narrowed(rig, shared) if 1 < len(shared) < len(live) else rig
        if len(rig.kept) < len(memory.channels):
            self._wider = self._wider or copy(memory)
        if ahead and ahead[0] is memory.mixture and rig.kept == live:
            found = ahead[1]()
        else:
            found = self._behind(memory.mixture, audio, rig, gaps, config)
        self.has_followed |= found.is_moving
        heard = torch.cat([memory.mixture, silenced(audio, gaps_of(gaps, rig.kept))], -1)
        images = memory.update(heard, found.images, rig.kept, found.is_moving)
        if rig.kept != live and _are_all_heard(images[: len(images) - config.noise]):
            # Channels have woken.
            self._memory = Memory(config, self._block)
            heard = silenced(audio, gaps_of(gaps, live))
            self._memory.update(heard, images.clone(), live, found.is_moving)
        return images

    def _behind(
        self, known: Tensor, audio: Tensor, rig: Rig, gaps: Gaps, config: SeparatorConfig
    ) -> Estimate:
        """Separate a memory's mixture followed by a block. Any thread may do this."""
        config, both = self._as_first(config), torch.cat([known, audio], -1)
        later = {row: [gap.after(-known.shape[-1]) for gap in own] for row, own in gaps.items()}
        with full_precision(audio.device):
            if movement.is_noticed(config, self._guide, len(rig.kept)):  # excerpts leap
                rows = rows_of(silenced(audio, gaps_of(gaps, rig.kept)), rig.kept)[None]
                moves = movement.moves(rows, config.n_sources or 0, config)
                config = replace(config, moving=bool(moves))
            return separate_aligned(both, rig, later, Span(0, both.shape[-1]), config, self._guide)

    def _separate_afresh(
        self, audio: Tensor, rig: Rig, gaps: Gaps, main: Span, config: SeparatorConfig
    ) -> Estimate:
        found = separate_aligned(audio, rig, gaps, main, config, self._guide, "model")
        if self.first is None or len(found.images) == self.first.n_sources + config.noise:
            first = in_callers_channels(separation_of(found, rig, config), rig)
            self.first = replace(first, advice=advice_for(first.images[None], config)[0])
            return found
        if not self.first.images.any():
            cause = "the sources cannot be counted in a silent first block"
            raise ValueError(f"{cause}: pass n_sources or a preview")
        return separate_aligned(audio, rig, gaps, main, self._as_first(config), self._guide)

    def _as_first(self, config: SeparatorConfig) -> SeparatorConfig:
        return replace(config, n_sources=self.first.n_sources if self.first else None)


def _floating(read: Read, start: int, stop: int) -> Tensor:
    samples = read(start, stop)
    return samples.to(torch.promote_types(samples.dtype, torch.float32))
