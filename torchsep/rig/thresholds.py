"""What counts as a flaw in a rig. Tuned on simulated scenes, and on one real person who walks."""

from dataclasses import dataclass, field
from typing import Any


def limit(value: float, unit: str, lowest: float, highest: float) -> Any:
    """Declare a threshold, with the range in which it may be tuned."""
    return field(default=value, metadata={"unit": unit, "range": (lowest, highest)})


@dataclass(frozen=True)
class Thresholds:
    # Links. A sigma is a standard deviation of chance.
    related: float = limit(10.0, "sigma", 9, 14)  # of two channels that hear the same
    favour: float = limit(1.4, "factor", 1.2, 2)  # of an unchanged lag, since music repeats
    chance: float = limit(1.5, "sigma", 1.2, 2)  # that a window must pass, to count
    jump: float = limit(6.0, "sigma", 4, 12)  # what a jump in the lag must gain
    replay: float = limit(0.2, "share", 0.15, 0.25)  # of a new lag's score, that the usual keeps
    lead: float = limit(12.0, "dB", 8, 15)  # by which the louder side may change with the lag

    # Offsets, drifts and steps.
    peak: float = limit(6.0, "factor", 3, 10)  # of a typical power, at which peaks are cut off
    horizon: float = limit(8.0, "s", 4, 16)  # from a step, at which a window counts half
    step: float = limit(5.0, "sigma", 4, 6)  # what undoing a step must gain
    dry: float = limit(1.3, "sigma", 1.2, 1.6)  # more for each unit of dryness, if it is small
    drift: float = limit(5.0, "sigma", 3, 8)  # what undoing a drift must gain
    steady: float = limit(1.05, "factor", 1.02, 1.15)  # in favour of no drift, as talkers move
    echo: float = limit(1.5, "factor", 1.3, 2)  # by which an echo's peak may top the direct sound's
    error: float = limit(1e-3, "s", 7e-4, 1.5e-3)  # of a lag from one second; less with more audio

    # Outages and gains.
    flat: float = limit(3.0, "dB", 2.5, 4)  # the range of hiss over half a second
    loud: float = limit(10.0, "dB", 8, 14)  # speech is so near its top, and so far above its floor
    missed: int = limit(8, "frames", 6, 12)  # of loud speech, which only a dead microphone misses
    hearing: float = limit(2.0, "sigma", 1.5, 3)  # by which a live one shares that speech's onsets
    habit: int = limit(3, "count", 3, 5)  # fades to nothing that show a gate, or a clean track
    gain: float = limit(8.0, "dB", 7, 12)  # the least step
    agreement: float = limit(0.7, "share", 0.6, 0.8)  # of it, for the mean, peaks and floor alike

    # Channels that are made of others. The first three are what those fail to predict.
    copy: float = limit(1e-3, "share", 3e-4, 2e-3)
    weighted_sum: float = limit(2e-4, "share", 1e-4, 5e-4)
    processed: float = limit(3e-3, "share", 1e-3, 5e-3)
    stray: float = limit(5.0, "factor", 3, 7)  # by which a processed level swings more than others
    balancing: float = limit(0.055, "share", 0.03, 0.08)  # of level differences, that unmixing ends
    out_of_phase: float = limit(0.2, "share", 0.15, 0.25)  # of the power, that it leaves imaginary
    skew: float = limit(1.2, "factor", 1.05, 1.5)  # by which it raises `_skews`

    # Repair.
    unequal: float = limit(6.0, "dB", 4, 10)  # from the middle channel's level
    inverted: float = limit(-0.3, "skew", -0.5, -0.1)  # of the peaks of two channels' correlation
    brief: float = limit(0.1, "s", 0.05, 0.2)  # a channel that lacks less is used all the same

    # Selection.
    least_share: float = limit(0.3, "share", 0.1, 0.5)  # of the best score; below, mostly noise


RIG = Thresholds()
