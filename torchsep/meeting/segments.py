"""Plan which segments each block enhances, and on which channels. Times are in samples."""

import math
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchsep.dsp.blocks import even_spans
from torchsep.dsp.times import Span, united
from torchsep.rig.changes import Changes

Choice = tuple[int, ...]  # channels, in order

MOST_SHARED = 16  # channels in a block; the cost grows with their square
KEPT_SHARE = 0.75  # of the channels that a turn would have alone; it should keep so many
LEAST_SHARE = 0.5  # and with fewer than this, it is enhanced alone after all


def grouped(choices: Iterable[Choice], most_channels: int) -> list[list[Choice]]:
    """Group the choices that can share blocks, even if those must select among their channels."""

    def can_share(group: list[Choice]) -> bool:
        selected = min(1, max(MOST_SHARED, most_channels) / len(union_of(group)))
        fewest = min(map(len, group))
        return fewest * selected >= min(fewest, KEPT_SHARE * most_channels)

    groups: list[list[Choice]] = []
    for choice in dict.fromkeys(choices):
        fitting = [group for group in groups if can_share([*group, choice])]
        if fitting:
            min(fitting, key=lambda group: len(set(choice) - union_of(group))).append(choice)
        else:
            groups.append([choice])
    return groups


def union_of(choices: Iterable[Choice]) -> set[int]:
    return {channel for choice in choices for channel in choice}


def n_selected(choices: Sequence[Choice], n_channels: int, most_channels: int) -> int:
    """Count the channels that a block needs, so that each choice keeps about `most_channels`."""
    needed = math.ceil(most_channels * n_channels / min(map(len, choices)))
    return max(most_channels, min(MOST_SHARED, needed))


def rows_of(choice: Choice, kept: Sequence[int], most_channels: int) -> Choice | None:
    """Find a choice's places among the channels that were kept, unless too few are left."""
    rows = tuple(row for row, channel in enumerate(kept) if channel in choice)
    return rows if len(rows) >= max(2, LEAST_SHARE * min(len(choice), most_channels)) else None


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


# Join pieces of turns that adjoin into spells, each of which is enhanced and checked as one.
#
# Diarizers and word timings may cut speech into pieces too short to judge by themselves.


LONGEST_GAP = 0.1  # seconds between pieces that adjoin
SHORTEST = 3.0  # seconds; a spell that is wanted only in part is widened to this


class Spell(NamedTuple):
    span: Span
    pieces: list[int]  # their places among those wanted
    choice: Choice


def spells_of(pieces: Sequence[Piece], turns: Sequence[Span], sample_rate: int) -> list[Spell]:
    """Group the pieces that share a speaker and channels. The `turns` say what adjoins them."""
    spells, longest = [], (LONGEST_PIECE + CROSSFADE) * sample_rate
    alike: dict[tuple[str, Choice], dict[int, Span]] = defaultdict(dict)
    for index, piece in enumerate(pieces):
        alike[piece.span.speaker, piece.choice][index] = piece.span
    for (speaker, choice), own in alike.items():
        spoken = [*own.values(), *(turn for turn in turns if turn.speaker == speaker)]
        runs, members = united(spoken, round(LONGEST_GAP * sample_rate)), defaultdict(list)
        starts = [run.start for run in runs]
        for index, span in own.items():
            members[runs[bisect(starts, span.start) - 1]].append(index)
        for run, indices in members.items():
            whole, groups = _extent([own[index] for index in indices]), defaultdict(list)
            size = whole.length / math.ceil(whole.length / longest)
            for index in indices:
                groups[(sum(own[index][:2]) / 2 - whole.start) // size].append(index)
            for group in groups.values():
                span = _extent([own[index] for index in group])
                more = max(0, round(SHORTEST * sample_rate) - span.length)
                span = Span(span.start - more, span.stop + more, speaker).within(run)
                spells.append(Spell(span, group, choice))
    return sorted(spells, key=lambda spell: spell.pieces[0])


def _extent(spans: Sequence[Span]) -> Span:
    return Span(min(span.start for span in spans), max(span.stop for span in spans))


# Share a block's spells among passes, each over channels that are live in its spells.
#
# A sound block is one pass. Where channels are out, the spells that they do cover get a pass with
# them, and the others one without.


@dataclass(frozen=True)
class PassLimits:
    """When more channels are worth a pass. Tuned on seed 0 of the simulated meetings."""

    shortest: float = 12.0  # seconds in which they are all live; less fits their model poorly
    most: int = 2  # such passes in a block, beside the one over the channels that never fail


PASSES = PassLimits()


class Pass(NamedTuple):
    channels: frozenset[int]
    spells: list[Spell]


def passes_of(
    spells: Sequence[Spell], usable: frozenset[int], changes: Changes, block: Span, sample_rate: int
) -> list[Pass]:
    steady = frozenset(channel for channel in usable if not changes.gaps([channel], block))
    lives = [changes.most_live(usable, spell.span) for spell in spells]
    worth = Counter[frozenset[int]]()
    for spell, live in zip(spells, lives, strict=True):
        if block.length - changes.missed(live, block) >= PASSES.shortest * sample_rate:
            worth[live] += spell.span.length * (len(live) - len(steady))
    chosen = [live for live, _ in worth.most_common(PASSES.most)] + [steady] * (len(steady) > 1)
    shared: dict[frozenset[int], list[Spell]] = defaultdict(list)
    for spell, live in zip(spells, lives, strict=True):
        shared[max((one for one in chosen if one <= live), key=len, default=live)].append(spell)
    return [Pass(*item) for item in shared.items()]
