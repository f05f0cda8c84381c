"""Find the echo of a call, in which each side hears itself again on the other's track.

Bleed in a room arrives at once, and a late recorder delays every talker alike. An echo delays
the other side's talker alone, by up to half a second.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, cosine_similarity, pad

from torchsep.bleed.bands import frames_in
from torchsep.bleed.leakage import noise_floors
from torchsep.dsp.stft import shifted
from torchsep.rig.timeline import RigTimeline

LONGEST, SHORTEST = 0.6, 0.09  # seconds of delay; less may be a singer behind the beat
JUDGED = 600.0  # seconds
LEAST_PEAK = 2.0  # times the correlation of two tracks' onsets at any other lag, as at a beat
WIDTH = 0.13  # seconds on each side of a peak
OWN = 2.0  # times as loud as the other, a track holds its own talker
UNRELATED = 0.3  # of the correlation elsewhere, which is left there at most

Delays = dict[tuple[int, int], int]  # the frames by which a (track, talker) repeats


def echo_delays(log_powers: Tensor, timeline: RigTimeline, is_mix: Tensor) -> Delays:
    """Find a recording's echoes. There are none where late clocks explain them."""
    offsets = [clock[0].offset / timeline.sample_rate for clock in timeline.clocks]
    if max(offsets) - min(offsets) > 2 * LONGEST:
        return {}
    logs = log_powers[..., : frames_in(JUDGED)].float()
    powers = (logs - logs.amax((0, 2), keepdim=True).clamp_min(-200)).exp()
    levels = (powers + 1e-3 * powers.mean(-1, keepdim=True) + noise_floors(powers)).log()
    onsets = pad(levels.diff().relu(), (1, 0))
    onsets -= onsets.mean(-1, keepdim=True)
    lags, n_frames = range(2 * frames_in(LONGEST)), onsets.shape[-1]
    earlier = pad(onsets, (lags[-1], 0)).unfold(-1, n_frames, 1).unbind(2)[::-1]
    correlations = torch.stack([(onsets @ talkers.mT).sum(0) for talkers in earlier], -1)
    peaks, delays = correlations[..., : len(lags) // 2 + 1].max(-1)
    is_apart = (torch.tensor(lags) - delays[..., None]).abs() > frames_in(WIDTH)
    is_clear = peaks > LEAST_PEAK * (correlations.abs() * is_apart).amax(-1)
    is_clear &= ~is_mix & ~is_mix[:, None]
    is_late = is_clear.fill_diagonal_(False) & (delays >= frames_in(SHORTEST))
    pairs = (is_clear & (is_late | is_late.T)).nonzero().tolist()
    found = {(track, talker): int(delays[track, talker]) for track, talker in pairs}
    if (is_late & is_late.T).any():  # a clock that delays one way gains the other
        return found

    loudness = _loudness(powers)
    for track, talker in is_late.nonzero().tolist():
        delay = found[track, talker]
        # While the track's own talker speaks, a late recorder's neighbour would hear that too.
        is_own = loudness[track] > OWN * shifted(loudness[talker], -delay, n_frames) + 0.01
        first, second = onsets[:, track], shifted(onsets[:, talker], -delay, n_frames)
        own, whole = (
            cosine_similarity(first[:, kept].flatten(), second[:, kept].flatten(), 0)
            for kept in (is_own, ~is_own)
        )
        if not is_own.any() or own >= UNRELATED * whole:
            return {}
    return found


def _loudness(powers: Tensor) -> Tensor:
    """Smooth the power of each (track, frame), and set its loudest frames to one."""
    smooth = avg_pool1d(powers.sum(0), 9, 1, 4)
    return smooth / (smooth.topk(smooth.shape[-1] // 20 + 1).values.mean(-1, keepdim=True) + 1e-30)
