"""Find the stretches in which a channel is silent, or holds only hiss, while others hear sound."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchsep.algorithm.changes.low_rate import LowRate, runs_of, swings_of


@dataclass(frozen=True)
class OutageLimits:
    """What tells an outage from a pause. Tuned on seeds 0 and 1 of the simulated meetings."""

    heard: float = 25.0  # dB below its loud level, down to which another channel hears sound
    window: float = 0.5  # seconds over which a level's swing is measured
    flat: float = 1.5  # dB; the level of hiss swings by less,
    lively: float = 4.0  # and that of speech by more
    alike: float = 3.5  # dB, on average over the bands, between two frames of the same hiss
    other_floor: float = 5.0  # dB, likewise, between the hiss and the room's own noise
    long: float = 0.4  # seconds of loud speech that only a dead microphone misses altogether,
    brief: float = 0.15  # or of any speech, if its hiss is unlike the room's noise
    speech: float = 10.0  # dB above its floor, from which another channel hears speech
    static: float = 1.5  # seconds that a noise louder than the room's must last
    personal: float = 15.0  # dB by which the others are quieter while a personal track is loud
    gated: int = 3  # so many silences in a personal track are a noise gate's


OUTAGES = OutageLimits()


def find_outages(low: LowRate, spread: float) -> np.ndarray:
    """Mark each (channel, frame) that is out. The clocks may be `spread` seconds apart."""
    level, is_silent, out = low.level, low.is_silent, np.zeros(low.level.shape, bool)
    live = [row for row in range(len(level)) if not is_silent[row].all()]
    out[is_silent.all(1)] = bool(live)
    if len(live) < 2:
        return out
    loud = np.array([[np.quantile(level[row, ~is_silent[row]], 0.9)] for row in live])
    relative, swings = level[live] - loud, swings_of(level[live], low.frames_in(OUTAGES.window))
    floors = np.array([[np.quantile(level[row, ~is_silent[row]], 0.05)] for row in live])
    is_speech = (level[live] > floors + OUTAGES.speech) & (swings > OUTAGES.flat)
    for index, row in enumerate(live):
        is_deaf = (swings[index] < OUTAGES.flat) & ~is_silent[row]
        if not is_silent[row].any() and not is_deaf.any():
            continue
        others = np.delete(relative, index, 0).max(0)
        is_heard = others > -OUTAGES.heard
        is_deaf &= is_heard & (np.delete(swings, index, 0).max(0) > OUTAGES.lively)
        silences = _runs_with(is_silent[row], is_heard)
        speech = np.where(np.delete(is_speech, index, 0).any(0), others, -np.inf)
        hisses = _hisses(low, row, is_deaf, speech, spread) if is_deaf.any() else []
        if not silences + hisses:
            continue
        lost = np.concatenate([others[first:last] for first, last in silences + hisses])
        beside = others[(relative[index] >= 0) & (swings[index] > OUTAGES.flat)]
        if beside.size and np.quantile(lost, 0.9) - np.median(beside) > OUTAGES.personal:
            silences, hisses = silences * (len(silences) < OUTAGES.gated), []
        for first, last in silences + hisses:
            out[row, max(0, first - 1) : last + 1] = True  # the frames on its edges are partly out
    return out


def _runs_with(flags: np.ndarray, witness: np.ndarray) -> list[tuple[int, int]]:
    return [(first, last) for first, last in runs_of(flags) if witness[first:last].any()]


def _hisses(
    low: LowRate, row: int, is_deaf: np.ndarray, speech: np.ndarray, spread: float
) -> list[tuple[int, int]]:
    """Widen the frames that ignore the others' speech to all that hold the same hiss.

    A distant microphone misses soft speech too, but it then hears the room's noise as ever.
    `speech` is the others' level in each frame, and minus infinity in their pauses.
    """
    bands, size = low.levels[row], low.frames_in(OUTAGES.window)
    hiss = np.median(bands[:, is_deaf], 1, keepdims=True)
    is_alike = np.abs(bands - hiss).mean(0) < OUTAGES.alike
    is_alike = sliding_window_view(np.pad(is_alike, 2, "edge"), 5).sum(-1) >= 3
    runs, is_live = _runs_with(is_alike, is_deaf), np.ones_like(is_alike)
    for first, last in runs:
        is_live[max(0, first - 1) : last + 1] = False
    is_live &= ~low.is_silent[row]
    if (is_live & ~is_alike).sum() < 2 * size:
        return []
    level = low.level[row]
    floor = np.median(bands[:, is_live & (level <= np.quantile(level[is_live], 0.05))], 1)
    spoken = speech[np.isfinite(speech)]
    if not spoken.size:
        return []
    if np.abs(floor - hiss[:, 0]).mean() > OUTAGES.other_floor:
        least = low.frames_in(OUTAGES.static) if hiss.mean() > floor.mean() else 0
        is_clear = speech > np.quantile(spoken, 0.25)
        brief = low.frames_in(OUTAGES.brief + 2 * spread)
        return [(a, b) for a, b in runs if b - a > least and is_clear[a:b].sum() > brief]
    is_loud, least = speech > np.median(spoken), low.frames_in(OUTAGES.long + 2 * spread)
    return [(first, last) for first, last in runs if is_loud[first:last].sum() > least]
