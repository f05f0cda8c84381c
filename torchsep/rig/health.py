"""The health of each channel over time: its outages, and the steps in its gain.

Both are sought in a cheap view of the audio, on the host and at about 4 kHz.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from torchsep.dsp.stft import transformed_frames
from torchsep.dsp.times import Span

RATE = 4000  # Hz, at least
FRAME = 128  # samples at that rate, so about 32 ms
FIRST_BIN, N_BANDS, BAND_BINS = 4, 7, 8
SILENT = -150.0  # dB below the peak; the level of digital silence


def decimated(samples: Tensor, sample_rate: int) -> Tensor:
    """Average neighbouring samples of (channel, time). The aliases are too weak to mislead."""
    factor = _factor(sample_rate)
    stop = samples.shape[-1] // factor * factor
    dtype = torch.promote_types(samples.dtype, torch.float32)
    audio = samples[:, 0:stop:factor].detach().to(dtype) / factor
    for phase in range(1, factor):
        audio.add_(samples[:, phase:stop:factor].detach(), alpha=1 / factor)
    return audio.cpu()


def _factor(sample_rate: int) -> int:
    return max(1, sample_rate // RATE)


@dataclass(frozen=True)
class LowRate:
    audio: Tensor  # (channel, time), with a peak of one
    factor: int  # the recording's samples in each of these
    sample_rate: float

    @classmethod
    def of(cls, audio: Tensor, sample_rate: int) -> "LowRate":
        """Take `decimated` audio, which is not empty, of a recording at that rate."""
        peak, factor = max(float(audio.amax()), -float(audio.amin()), 1e-37), _factor(sample_rate)
        return cls((audio / peak).float(), factor, sample_rate / factor)

    @cached_property
    def levels(self) -> np.ndarray:
        """The level in dB of each (channel, band, frame)."""
        n_frames = self.audio.shape[-1] // FRAME
        powers = []
        for row in self.audio[:, : n_frames * FRAME]:
            spectrum = torch.view_as_real(transformed_frames(row.view(n_frames, FRAME)))
            bins = spectrum[:, FIRST_BIN : FIRST_BIN + N_BANDS * BAND_BINS]
            powers.append(bins.square().view(n_frames, N_BANDS, -1).mean(-1).T)
        return (10 * (torch.stack(powers) / FRAME).log10()).clamp_min(SILENT).numpy()

    @cached_property
    def level(self) -> np.ndarray:
        """The level in dB of each (channel, frame), on average over the bands."""
        return np.asarray(self.levels.mean(1))

    @cached_property
    def is_silent(self) -> np.ndarray:
        """Whether each (channel, frame) is digital silence."""
        return self.level <= SILENT + 10

    def frames_in(self, seconds: float) -> int:
        return max(1, round(seconds * self.sample_rate / FRAME))

    def span_of(self, first: int, last: int) -> Span:
        """Turn frames into the recording's samples."""
        return Span(first * FRAME * self.factor, last * FRAME * self.factor)


def runs_in(flags: np.ndarray) -> list[tuple[int, int]]:
    """Find where each run of true values starts and stops."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def swings_of(level: np.ndarray, size: int) -> np.ndarray:
    """Compute the standard deviation of (channel, frame) around each frame."""
    padded = np.pad(level.astype(float), ((0, 0), (size // 2 + 1, (size - 1) // 2)), "edge")
    sums = np.stack([padded, padded**2]).cumsum(-1)
    mean, square = (sums[..., size:] - sums[..., :-size]) / size
    return np.asarray(np.maximum(square - mean**2, 0) ** 0.5)


@dataclass(frozen=True)
class OutageLimits:
    """What tells an outage from a pause. Tuned on simulated meetings."""

    heard: float = 25.0  # dB below its loud level, down to which another channel hears sound
    window: float = 0.5  # seconds over which a level's swing is measured
    flat: float = 1.5  # dB; the level of hiss swings by less
    lively: float = 4.0  # dB; the level of speech swings by more
    alike: float = 3.5  # dB, on average over the bands, between two frames of the same hiss
    other_floor: float = 5.0  # dB, likewise, between the hiss and the room's own noise
    long: float = 0.4  # seconds of loud speech that only a dead microphone misses altogether
    brief: float = 0.15  # seconds of missed speech that suffice if the hiss is unlike the room's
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
            silences, hisses = silences if len(silences) < OUTAGES.gated else [], []
        for first, last in silences + hisses:
            out[row, max(0, first - 1) : last + 1] = True  # the frames on its edges are partly out
    return out


def _runs_with(flags: np.ndarray, witness: np.ndarray) -> list[tuple[int, int]]:
    return [(first, last) for first, last in runs_in(flags) if witness[first:last].any()]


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


# Find where someone turns a channel's gain up or down.
#
# Its level steps against the others'. That of a lapel microphone does so at every change of talker,
# but only a gain takes the noise floor with it.


@dataclass(frozen=True)
class GainLimits:
    """What counts as a step in gain. Tuned on simulated meetings."""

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
