"""Find the echo of a call, in which each side hears itself again on the other's track.

Bleed in a room arrives at once, and a late recorder delays every talker alike. An echo delays
the other side's talker alone, by up to half a second.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, cosine_similarity, pad

from torchsep.bleed import leakage
from torchsep.bleed.survey import Survey
from torchsep.dsp.stft import shifted

LONGEST, SHORTEST = 0.6, 0.06  # seconds of delay
JUDGED = 600.0  # seconds
LEAST_PEAK = 8.0  # times the usual correlation of two tracks' onsets
OWN = 2.0  # times as loud as the other, a track holds its own talker
UNRELATED = 0.3  # of the correlation elsewhere, which is left there at most
EXCESS, LEFT = 3.0, 0.3  # a frame is echo if so many times that leave less than this share
HEADROOM = 10.0  # since an echo may be louder than its source in some bands

Delays = dict[tuple[int, int], int]  # the frames by which a (track, talker) repeats


def echo_delays(survey: Survey) -> Delays:
    """Find a recording's echoes. There are none where late clocks explain them."""
    offsets = [clock[0].offset / survey.grid.sample_rate for clock in survey.timeline.clocks]
    if max(offsets) - min(offsets) > 2 * LONGEST:
        return {}
    logs = survey.log_powers[..., : leakage.frames_in(JUDGED)].float()
    powers = (logs - logs.amax((0, 2), keepdim=True).clamp_min(-200)).exp()
    levels = (powers + 1e-3 * powers.mean(-1, keepdim=True) + leakage.noise_floors(powers)).log()
    onsets = pad(levels.diff().relu(), (1, 0))
    onsets = (onsets - onsets.mean(-1, keepdim=True)).transpose(0, 1)
    lags, n_frames = range(2 * leakage.frames_in(LONGEST)), onsets.shape[-1]
    earlier = (shifted(onsets, -lag, n_frames).flatten(1) for lag in lags)
    correlations = torch.stack([onsets.flatten(1) @ talkers.T for talkers in earlier], -1)
    peaks, delays = correlations[..., : len(lags) // 2 + 1].max(-1)
    is_clear = peaks > LEAST_PEAK * correlations.abs().median(-1).values
    pairs = (is_clear & (delays >= leakage.frames_in(SHORTEST))).nonzero().tolist()
    found = {(track, talker): int(delays[track, talker]) for track, talker in pairs}

    loudness = _loudness(powers)
    for (track, talker), delay in found.items():
        # While the track's own talker speaks, a late recorder's neighbour would hear that too.
        is_own = loudness[track] > OWN * shifted(loudness[talker], -delay, n_frames) + 0.01
        first, second = onsets[track], shifted(onsets[talker], -delay, n_frames)
        own, whole = (
            cosine_similarity(first[:, kept].flatten(), second[:, kept].flatten(), 0)
            for kept in (is_own, ~is_own)
        )
        if is_own.any() and own < UNRELATED * whole:
            return found
    return {}


def without_echoes(powers: Tensor, delays: Delays) -> Tensor:
    """Turn down (band, track, frame) to its noise, in the frames that an echo explains."""
    if not delays:
        return powers
    cleaned, floors = powers.clone(), leakage.noise_floors(powers)
    loudness, allowed = _loudness(powers), torch.ones(1, 1, 2, dtype=torch.bool)
    for (track, talker), delay in delays.items():
        own, noise = powers[None, :, track, None], floors[None, :, track, None]
        earlier = [shifted(powers[:, talker], early - delay, own.shape[-1]) for early in (0, 1)]
        sources = leakage.with_echoes(HEADROOM * torch.stack(earlier, 1)[None])
        heard = shifted(loudness[talker], -delay, own.shape[-1])
        weights = (heard > loudness[track]).float()[None, None]
        echo = leakage.fit_leakage(own, sources, noise, weights, allowed) @ sources
        left, explained, whole = (
            avg_pool1d(values[0].sum(0), 5, 1, 2)[0]
            for values in ((own - EXCESS * echo - noise).relu(), echo, own)
        )
        is_echo = (left < LEFT * whole) & (explained > noise.sum())
        cleaned[:, track, is_echo] = cleaned[:, track, is_echo].minimum(floors[:, track])
    return cleaned


def _loudness(powers: Tensor) -> Tensor:
    """Smooth the power of each (track, frame), and set its loudest frames to one."""
    smooth = avg_pool1d(powers.sum(0), 9, 1, 4)
    return smooth / (smooth.topk(smooth.shape[-1] // 20 + 1).values.mean(-1, keepdim=True) + 1e-30)
