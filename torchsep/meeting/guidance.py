"""What guides the separation of a batch of blocks: who may speak when, and how likely that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.dsp import stft
from torchsep.dsp.stft import Grid, shifted
from torchsep.dsp.times import Span, inside
from torchsep.meeting.segments import Channels
from torchsep.runtime.devices import items_of, sent


@dataclass(frozen=True)
class Excerpt:
    """What the host knows of one item of a batch. Its spans count from the item's start."""

    length: int
    speakers: Sequence[str]
    turns: Sequence[Span]  # outside these, a speaker is silent
    wanted: Sequence[Span]  # each within a turn
    choices: Sequence[Channels] = ()  # the rows that each of those is made from, if not all


@dataclass(frozen=True)
class Soft:
    """A caller's probabilities for a batch, which weigh the speakers within their turns."""

    activity: Tensor  # (batch, speaker, time)
    likely: Sequence[Sequence[Span]]  # each item's turns, were its activity thresholded
    masks: Tensor | None  # (batch, speaker, freq, frame), on the analysis's grid
    refines: bool  # the masks start the cACGMM, and do not replace it

    @property
    def speakers(self) -> list[str]:
        return list(map(str, range(self.activity.shape[1])))

    def of_items(self, rows: list[int]) -> "Soft":
        masks = None if self.masks is None else items_of(self.masks, rows)
        likely = [self.likely[row] for row in rows]
        return Soft(items_of(self.activity, rows), likely, masks, self.refines)

    def within(self, span: Span, grid: Grid) -> "Soft":
        masks, first = self.masks, round(span.start / grid.hop)
        masks = None if masks is None else shifted(masks, first, grid.n_frames(span.length))
        likely = [[turn.after(span.start) for turn in inside(own, span)] for own in self.likely]
        return Soft(shifted(self.activity, span.start, span.length), likely, masks, self.refines)


@dataclass(frozen=True)
class Guidance:
    excerpts: Sequence[Excerpt]
    grid: Grid
    is_active: Tensor  # (batch, speaker, frame) on the host: the frames that hold a turn's samples
    activity: Tensor  # the same on the device, from 0 to 1
    claimed: Sequence[Sequence[Span]]  # turns that are their speakers' even if noise fits better
    masks: Tensor | None = None  # (freq, batch, speaker, frame)
    fits_masks: bool = True

    @classmethod
    def of(
        cls, excerpts: Sequence[Excerpt], grid: Grid, like: Tensor, soft: Soft | None = None
    ) -> "Guidance":
        """`like` is the batch's waveforms."""
        frames = slice(0, grid.n_frames(like.shape[-1]))
        n_speakers = max(len(excerpt.speakers) for excerpt in excerpts)
        is_active = torch.zeros(len(excerpts), n_speakers, frames.stop, dtype=torch.bool)
        for rows, excerpt in zip(is_active.numpy(), excerpts, strict=True):
            for turn in excerpt.turns:
                rows[excerpt.speakers.index(turn.speaker), frames_of(turn, grid)] = True
        if soft is None:
            activity = sent(is_active.to(like.dtype), like.device)
            return cls(excerpts, grid, is_active, activity, [one.wanted for one in excerpts])
        activity = stft.frames_of(soft.activity, grid, frames).amax(-1)
        masks = None if soft.masks is None else soft.masks.movedim(2, 0) * activity
        fits_masks = masks is None or soft.refines
        return cls(excerpts, grid, is_active, activity, soft.likely, masks, fits_masks)

    def owner_of(self, item: int, turn: Span) -> int:
        """Find the place of a turn's speaker among all (batch, speaker)."""
        return item * self.is_active.shape[1] + self.excerpts[item].speakers.index(turn.speaker)


def frames_of(span: Span, grid: Grid) -> slice:
    """Find the frames that hold any of a span's samples."""
    return slice(max(0, span.start // grid.hop), max(0, grid.n_frames(span.stop)))
