"""Find where someone turns a channel's gain up or down.

Its level steps against the others'. That of a lapel microphone does so at every change of talker,
but only a gain takes the noise floor with it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.algorithm.changes.low_rate import LowRate, swings_of
from torchsep.dsp.times import Span


@dataclass(frozen=True)
class GainLimits:
    """What counts as a step in gain. Tuned on seeds 0 and 1 of the simulated meetings."""

    least: float = 8.0  # dB
    least_floor: float = 6.0  # dB by which the noise floor must follow
    still: float = 3.0  # dB, within which the floors of untouched channels move alike
    near: float = 2.0  # seconds on each side, over which levels are compared
    far: float = 6.0  # seconds on each side, in which a floor is sought
    farthest: float = 30.0  # seconds on each side, which surely hold a pause
    ramps: tuple[float, ...] = (0, 0.125, 0.25, 0.5, 1, 1.5, 2, 3)  # seconds that a turn may take
    unsteady: float = 3.5  # dB; a level that strays further from the others' is a personal track's
    pause: float = 1.5  # dB; in a pause every level swings by less
    most: int = 32  # candidates in one stretch


GAINS = GainLimits()


class GainStep(NamedTuple):
    channels: tuple[int, ...]
    ramp: Span  # over which the gain moves, evenly in dB
    level: float  # dB


def find_gain_steps(low: LowRate, is_out: np.ndarray) -> list[GainStep]:
    """Find the steps, the clearest first. `is_out` (channel, frame) marks what tells nothing."""
    is_live = ~is_out & ~low.is_silent
    levels, steps = np.where(is_live[:, None], low.levels, np.nan), list[GainStep]()
    is_open = np.ones(levels.shape[::2], bool)
    for _ in range(GAINS.most * (levels.shape[-1] > low.frames_in(GAINS.near))):
        if (found := _clearest(levels, is_open, low)) is None:
            break
        frame, moved, still = found
        level = levels.mean(1)
        difference = _mean(level[moved] - _mean(level[still]))
        first, last, size, stray = _fitted(difference, frame, low)
        swings = swings_of(difference[None, np.isfinite(difference)], low.frames_in(1))
        if max(stray, np.quantile(swings, 0.8)) > GAINS.unsteady:
            size = _step_in_pauses(levels[[*moved, *still]], len(moved), first, last, low)
        if abs(size) >= GAINS.least:
            if _have_moved_instead(levels[still], levels[moved], first, last, size, low):
                moved, size = still, -size
            levels[moved] -= size * _ramp(np.arange(level.shape[-1]), first, last)
            steps.append(GainStep(tuple(moved.tolist()), low.span_of(first, last), size))
        else:
            is_open[moved, max(0, frame - 16) : frame + 16] = False
    return steps


def _step_in_pauses(levels: np.ndarray, n_moved: int, first: int, last: int, low: LowRate) -> float:
    """Measure the first channels' step on the nearest pauses, since speech says nothing of it."""
    size, level = low.frames_in(0.4), levels.mean(1)
    is_pause = swings_of(np.nan_to_num(level), size).max(0) < GAINS.pause
    pauses = np.flatnonzero(is_pause & np.isfinite(level).all(0))
    sides = pauses[pauses < first][-4 * size :], pauses[pauses >= last][: 4 * size]
    if not all(side.size for side in sides):
        return 0.0
    before, after = (np.median(levels[..., side], -1) for side in sides)
    bands = (after - before)[:n_moved].mean(0) - (after - before)[n_moved:].mean(0)
    return float(bands.mean()) if bands.std() < GAINS.still else 0.0


def _have_moved_instead(
    still: np.ndarray, moved: np.ndarray, first: int, last: int, size: float, low: LowRate
) -> bool:
    """Judge by far floors whether the step is the other way, in the channels that seemed still.

    Talk without a pause lifts the near floors of all, and so hides whose gain was turned.
    """
    reach = low.frames_in(GAINS.farthest)

    def rise(levels: np.ndarray) -> float:
        sides = levels[..., max(0, first - reach) : first], levels[..., last : last + reach]
        before, after = (np.fmin.reduce(side, -1, initial=np.inf) for side in sides)
        return float(np.median(np.minimum(after, 1e3) - np.minimum(before, 1e3)))

    return max(abs(rise(moved)), abs(rise(still) + size)) < abs(size) / 3


def _mean(values: np.ndarray) -> np.ndarray:
    """Average the first axis, but for NaN."""
    counts = np.isfinite(values).sum(0)
    return np.asarray(np.nansum(values, 0) / np.where(counts, counts, np.nan))


def _ramp(frames: np.ndarray, first: np.ndarray | int, last: np.ndarray | int) -> np.ndarray:
    return np.asarray(np.clip((frames + 0.5 - first) / np.maximum(last - first, 1e-3), 0, 1))


def _clearest(
    levels: np.ndarray, is_open: np.ndarray, low: LowRate
) -> tuple[int, np.ndarray, np.ndarray] | None:
    """Find a frame at which some channels' levels and floors both step, and the still channels."""
    near, far = (max(1, low.frames_in(seconds) // 4) for seconds in (GAINS.near, GAINS.far))
    coarse = avg_pool1d(torch.from_numpy(levels), 4)
    is_live, count = coarse[:, 0].isfinite(), coarse.shape[-1]

    def sides(pooled: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return pooled[..., :count], pooled[..., -count - 1 : -1]

    lowest = -max_pool1d(pad(-coarse.nan_to_num(1e3), (far, far), value=-1e3), far, 1)
    before, after = sides(lowest)
    floors = (after - before).median(1).values
    sums = torch.stack([coarse.mean(1).nan_to_num(), is_live.float()])
    (before, n_before), (after, n_after) = sides(avg_pool1d(pad(sums, (near, near)), near, 1))
    is_known = torch.minimum(n_before, n_after) >= 0.5
    rises = after / n_after - before / n_before
    stillest = torch.where(is_known, floors.abs(), torch.inf).argmin(0, keepdim=True)
    floors = floors - floors.gather(0, stillest)
    is_still = is_known & (floors.abs() < GAINS.still)
    rises = rises - torch.where(is_still, rises, torch.nan).nanmean(0)
    is_step = is_known & (rises.abs() > GAINS.least) & (floors * rises.sign() > GAINS.least_floor)
    is_step &= torch.from_numpy(is_open[:, : 4 * count : 4])
    scores = torch.where(is_step, torch.minimum(rises.abs(), 2 * floors.abs()), 0)
    if not scores.any():
        return None
    row, at = divmod(int(scores.argmax()), count)
    is_moved = is_step[:, at] & ((floors[:, at] - floors[row, at]).abs() < 2 * GAINS.still)
    return 4 * at, np.flatnonzero(is_moved.numpy()), np.flatnonzero(is_still[:, at].numpy())


def _fitted(difference: np.ndarray, frame: int, low: LowRate) -> tuple[int, int, float, float]:
    """Fit a ramp near a frame of a difference in level. Returns its frames, height and misfit."""
    near, known = low.frames_in(GAINS.near), np.flatnonzero(np.isfinite(difference))
    frames = known[np.abs(known - frame) < 2 * near]
    halves = np.array([round(seconds / 2 * near / GAINS.near) for seconds in GAINS.ramps])
    middles = np.arange(frame - near // 2, frame + near // 2 + 1)[:, None]
    firsts, lasts = (middles - halves).reshape(-1, 1), (middles + halves).reshape(-1, 1)
    ramps = _ramp(frames, firsts, lasts)
    ramps = ramps - ramps.mean(1, keepdims=True)
    products, energies = ramps @ difference[frames], (ramps**2).sum(1) + 1e-9
    best = int((products**2 / energies).argmax())
    height = float(products[best] / energies[best])
    misfit = float(np.std(difference[frames] - height * ramps[best]))
    return max(0, int(firsts[best, 0])), int(lasts[best, 0]), height, misfit
