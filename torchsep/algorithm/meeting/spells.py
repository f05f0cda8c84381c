"""Join pieces of turns that adjoin into spells, each of which is enhanced and checked as one.

Diarizers and word timings may cut speech into pieces too short to judge by themselves.
"""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from torchsep.algorithm.meeting import plan
from torchsep.algorithm.times import Span, united

LONGEST_GAP = 0.1  # seconds between pieces that adjoin
SHORTEST = 3.0  # seconds; a spell that is wanted only in part is widened to this


class Spell(NamedTuple):
    span: Span
    pieces: list[int]  # their places among those wanted


def spells_of(wanted: Sequence[Span], turns: Sequence[Span], sample_rate: int) -> list[Spell]:
    """Group the spans that are `wanted`. The `turns` say what adjoins them."""
    spells, longest = [], (plan.LONGEST_PIECE + plan.CROSSFADE) * sample_rate
    for speaker in dict.fromkeys(span.speaker for span in wanted):
        own = {index: span for index, span in enumerate(wanted) if span.speaker == speaker}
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
                spells.append(
                    Spell(Span(span.start - more, span.stop + more, speaker).within(run), group)
                )
    return sorted(spells, key=lambda spell: spell.pieces[0])


def _extent(spans: Sequence[Span]) -> Span:
    return Span(min(span.start for span in spans), max(span.stop for span in spans))
