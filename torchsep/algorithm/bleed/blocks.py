"""Which samples of each track a block cleans, and how the blocks are joined again."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.algorithm.bleed.survey import Survey
from torchsep.dsp.blocks import crossfaded
from torchsep.dsp.times import Span

CROSSFADE, MARGIN = 0.05, 1.0  # seconds


class Block(NamedTuple):
    span: Span  # on the reference's clock
    offsets: list[int]
    wanted: list[Span]  # of each track, on its own clock


def blocks_of(survey: Survey, length: int) -> list[Block]:
    """Make a block for each stretch. The first and the last reach to each track's own ends."""
    fade, margin = (round(seconds * survey.grid.sample_rate) for seconds in (CROSSFADE, MARGIN))
    starts = np.array([stretch.start for stretch in survey.stretches])[:, None] + survey.offsets
    starts[0] = 0
    starts = np.maximum.accumulate(starts.clip(0, length))
    stops = np.vstack([starts[1:] + fade, np.full(starts.shape[1], length)]).clip(0, length)
    blocks = []
    for start, stop, offsets in zip(starts, stops, survey.offsets, strict=True):
        span = Span(int((start - offsets).min()) - margin, int((stop - offsets).max()) + margin)
        blocks.append(Block(span, offsets.tolist(), list(map(Span, start.tolist(), stop.tolist()))))
    return blocks


def stitched(blocks: Sequence[Block], results: Iterable[Sequence[Tensor]]) -> Iterator[Tensor]:
    """Yield (track, time) in order, from each block's waveforms, as far as all tracks are done."""
    held: list[Tensor] = []
    done = 0
    for index, (block, waveforms) in enumerate(zip(blocks, results, strict=True)):
        if held:
            earlier = [(Span(done, done + len(waveform)), waveform) for waveform in held]
            later = zip(block.wanted, waveforms, strict=True)
            waveforms = [crossfaded(pair) for pair in zip(earlier, later, strict=True)]
        following = blocks[index + 1].wanted if blocks[index + 1 :] else ()
        count = min((span.start - done for span in following), default=len(waveforms[0]))
        yield torch.stack([waveform[:count] for waveform in waveforms])
        held, done = [waveform[count:].clone() for waveform in waveforms], done + count
