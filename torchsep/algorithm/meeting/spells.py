"""Join pieces of turns that adjoin into spells, each of which is enhanced and checked as one.

Diarizers and word timings may cut speech into pieces too short to judge by themselves.
"""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.choices import Choice
from torchsep.dsp.times import Span, united

LONGEST_GAP = 0.1  # seconds between pieces that adjoin
SHORTEST = 3.0  # seconds; a spell that is wanted only in part is widened to this


class Spell(NamedTuple):
    span: Span
    pieces: list[int]  # their places among those wanted
    choice: Choice


def spells_of(pieces: Sequence[plan.Piece], turns: Sequence[Span], sample_rate: int) -> list[Spell]:
    """Group the pieces that share a speaker and channels. The `turns` say what adjoins them."""
    spells, longest = [], (plan.LONGEST_PIECE + plan.CROSSFADE) * sample_rate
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
