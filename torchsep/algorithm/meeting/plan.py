"""Which turns each block of a meeting enhances, and how long turns are cut and joined again.

Times here are in samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.algorithm.blocks.schedule import even_spans

BLOCK, LONGEST_PIECE, CROSSFADE, MARGIN = 135.0, 20.0, 0.25, 1.5  # seconds
# Blocks are shorter above this rate, so that memory does not grow with it.
BLOCK_RATE = 24000


class Span(NamedTuple):
    speaker: str
    start: int
    stop: int


class Piece(NamedTuple):
    turn: int  # its place among the turns wanted
    span: Span


@dataclass
class Block:
    start: int
    stop: int
    pieces: list[Piece]


def in_samples(turn: tuple[str, float, float], sample_rate: int, length: int) -> Span:
    """The part that lies in the recording."""
    start, stop = (min(max(round(one * sample_rate), 0), length) for one in turn[1:])
    return Span(turn[0], start, stop)


def stretches(length: int, sample_rate: int) -> list[tuple[int, int]]:
    """They depend on the length alone, so that ranks can share them before turns are known."""
    return even_spans(length, round(BLOCK * min(sample_rate, BLOCK_RATE)))


def plan(
    wanted: Sequence[Span], length: int, sample_rate: int, context: float, dealt: int = 0
) -> list[Block]:
    """A block for each stretch, with the pieces whose middles lie in it. It reaches as far as they
    do, and is widened to hold at least `context` seconds on each side of one piece.

    The stretches are those of the length that was `dealt`, if that was an estimate.
    """
    blocks = [Block(start, stop, []) for start, stop in stretches(dealt or length, sample_rate)]
    blocks[-1].stop = max(length, dealt)
    fade, longest = round(CROSSFADE * sample_rate), round(LONGEST_PIECE * sample_rate)
    for index, turn in enumerate(wanted):
        for first, last in even_spans(turn.stop - turn.start, longest):
            span = Span(turn.speaker, turn.start + first, min(turn.start + last + fade, turn.stop))
            middle = (span.start + span.stop) // 2
            next(one for one in blocks if middle < one.stop).pieces.append(Piece(index, span))
    for block in (one for one in blocks if one.pieces):
        starts, stops = zip(*(piece.span[1:] for piece in block.pieces), strict=True)
        missing = (2 * context + LONGEST_PIECE) * sample_rate - (max(stops) - min(starts))
        more = round(max(MARGIN * sample_rate, min(context * sample_rate, missing / 2)))
        block.start, block.stop = max(0, min(starts) - more), min(length, max(stops) + more)
    return blocks


def joined(pieces: Sequence[tuple[Span, Tensor]]) -> Tensor:
    """One turn's waveform, from its pieces in order."""
    if len(pieces) == 1:
        return pieces[0][1]
    first = pieces[0][0].start
    whole, covered = pieces[0][1].new_zeros(pieces[-1][0].stop - first), 0
    for span, waveform in pieces:
        start = span.start - first
        fade = torch.linspace(0, 1, covered - start, device=whole.device).to(whole.dtype)
        whole[start:covered].lerp_(waveform[: len(fade)], fade)
        whole[covered : (covered := span.stop - first)] = waveform[len(fade) :]
    return whole
