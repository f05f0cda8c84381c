"""Share a block's spells among passes, each over channels that are live in its spells.

A sound block is one pass. Where channels are out, the spells that they do cover get a pass with
them, and the others one without.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchsep.algorithm.meeting.spells import Spell
from torchsep.dsp.times import Span
from torchsep.rig.changes import Changes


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
