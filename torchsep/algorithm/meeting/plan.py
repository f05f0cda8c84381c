"""Which turns each block of a meeting enhances, and how long turns are cut and joined again.

Times here are in samples.
"""

from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

from torchsep.algorithm.meeting.choices import Choice
from torchsep.dsp.blocks import even_spans
from torchsep.dsp.times import Span

BLOCK, LONGEST_PIECE, CROSSFADE, MARGIN = 135.0, 20.0, 0.25, 1.5  # seconds
# Blocks are shorter above this rate, so that memory does not grow with it.
BLOCK_RATE = 24000


class Piece(NamedTuple):
    turn: int  # its place among the turns wanted
    span: Span
    choice: Choice = ()  # the channels that it must be made from, if not all


class Block(NamedTuple):
    span: Span  # the audio that it works on
    pieces: list[Piece]


def stretches(length: int, sample_rate: int) -> list[Span]:
    """Cut a meeting up by its length alone, so that ranks can share it before turns are known."""
    return even_spans(length, round(BLOCK * min(sample_rate, BLOCK_RATE)))


def plan(
    wanted: Sequence[Span], length: int, sample_rate: int, context: float, estimate: int = 0
) -> list[Block]:
    """Make a block for each stretch, with the pieces of turns whose middles lie in it.

    A block reaches as far as its pieces do, and is widened to hold at least `context` seconds on
    each side of one piece. If the ranks' shards were cut from an `estimate` of the length, so are
    the stretches.
    """
    starts = [stretch.start for stretch in stretches(estimate or length, sample_rate)]
    fade, longest = round(CROSSFADE * sample_rate), round(LONGEST_PIECE * sample_rate)
    groups: list[list[Piece]] = [[] for _ in starts]
    for index, (start, stop, speaker) in enumerate(wanted):
        for first, last, _ in even_spans(stop - start, longest):
            span = Span(start + first, min(start + last + fade, stop), speaker)
            groups[bisect(starts, (span.start + span.stop) // 2) - 1].append(Piece(index, span))

    whole = Span(0, length)
    spans = (
        around([piece.span for piece in group], whole, sample_rate, context) for group in groups
    )
    return list(map(Block, spans, groups))


def around(spans: Sequence[Span], limits: Span, sample_rate: int, context: float) -> Span:
    """Find the audio that is needed to enhance some spans."""
    start = min((span.start for span in spans), default=0)
    stop = max((span.stop for span in spans), default=0)
    missing = (2 * context + LONGEST_PIECE) * sample_rate - (stop - start)
    more = round(max(MARGIN * sample_rate, min(context * sample_rate, missing / 2)))
    return Span(start - more, stop + more).within(limits)
