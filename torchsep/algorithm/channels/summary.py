"""Sum up the rigs of a recording's blocks as one, in which each change stands once."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchsep.algorithm.channels.rig import Finding, Rig, with_findings

SAME_TIME = 0.3  # seconds; overlapping blocks, or two channels, place one event this closely
_LASTING = ("outage", "one channel", "unenhanced")


def summary(rigs: Sequence[Rig]) -> Rig:
    """Take the rig with the most flaws, and add every block's changes and hopeless flaws."""
    every = [finding for rig in rigs for finding in rig.findings]
    changes = [finding for finding in every if finding.is_change]
    changing = {c for change in changes if change.kind == "outage" for c in change.channels}
    dead = [
        {c for flaw in rig.findings if flaw.kind == "dead" for c in flaw.channels} for rig in rigs
    ]
    changing |= set().union(*dead) - set.intersection(*dead)
    for flaw in every:  # a block that lies within an outage knows only that the channel is dead
        if flaw.kind in ("dead", "noise", "one signal") and changing & set(flaw.channels):
            channels = tuple(sorted(changing & set(flaw.channels)))
            changes.append(Finding("outage", channels, start=flaw.start, end=flaw.end))
    rig = max(
        rigs,
        key=lambda rig: (
            len(rig.repairs + rig.warnings) - 2 * sum(f.is_change for f in rig.findings)
        ),
    )
    if not rig.findings and (rig.repairs or rig.warnings):  # an earlier release's: words alone
        return rig
    hopeless = {str(flaw): flaw for flaw in every if not flaw.is_repaired}
    flaws = [flaw for flaw in rig.findings if flaw.is_repaired and not flaw.is_change]
    return with_findings(rig, [*unless_out(flaws, changing), *hopeless.values(), *merged(changes)])


def unless_out(flaws: Iterable[Finding], out: set[int]) -> list[Finding]:
    """Take the channels that have outages out of the findings that call them dead or noise."""
    kept = []
    for flaw in flaws:
        if flaw.kind not in ("dead", "noise"):
            kept.append(flaw)
        elif channels := tuple(channel for channel in flaw.channels if channel not in out):
            kept.append(replace(flaw, channels=channels))
    return kept


def merged(changes: Iterable[Finding]) -> list[Finding]:
    """Join what is one event: seen by two blocks, lasting over several, or in several channels."""
    histories: dict[tuple[str, tuple[int, ...]], list[Finding]] = defaultdict(list)
    for change in sorted(changes, key=lambda change: change.start):
        apart: list[tuple[int, ...]] = [(channel,) for channel in change.channels]
        for channels in apart or [()]:
            history = histories[change.kind, channels]
            if history and change.kind in _LASTING and change.start <= history[-1].end:
                history[-1] = replace(history[-1], end=max(history[-1].end, change.end))
            elif not (history and _are_one(history[-1], change)):
                history.append(replace(change, channels=channels))
    events: list[Finding] = []
    for change in sorted(
        (one for each in histories.values() for one in each), key=lambda c: c.start
    ):
        for index in range(len(events) - 1, max(-1, len(events) - 9), -1):
            if _are_one(event := events[index], change):
                channels = tuple(sorted({*event.channels, *change.channels}))
                events[index] = replace(event, channels=channels, end=max(event.end, change.end))
                break
        else:
            events.append(change)
    return events


def open_ended(changes: Iterable[Finding], end: float) -> list[Finding]:
    """Say of what lasts up to that second that it goes on."""
    return [
        replace(one, end=math.inf) if one.kind in _LASTING and one.end >= end - 1e-3 else one
        for one in changes
    ]


def _are_one(first: Finding, second: Finding) -> bool:
    times = (first.start, second.start), (first.end, second.end)
    return (
        first.kind == second.kind
        and all(math.isclose(*pair, abs_tol=SAME_TIME) for pair in times)
        and abs(first.level - second.level) < 3
        and abs(first.offset - second.offset) < 1e-3
    )
