"""Let turns that each name their own channels share one block.

The masks and the poses come from all the block's channels. A turn's waveform comes from its own
alone: it has a WPE filter and a beam that leave the others out.
"""

import math
from collections.abc import Iterable, Sequence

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
