"""Build the timeline of each clip in a batch, or of a long recording a block at a time."""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsep.dsp.times import Span
from torchsep.io.audio import Audio, Read
from torchsep.rig.examination import Found, Known, examine, on_the_host
from torchsep.rig.features import Effort, grid_for
from torchsep.rig.reading import Reading
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.cores import BYTES_PER_SAMPLE, spread, without_gradients
from torchsep.runtime.devices import holds_values, sent
from torchsep.runtime.precision import full_precision

PAST, AHEAD = 8.0, 3.0  # seconds around a block, with which it is examined
LEAD = 14.0  # seconds by which a recording's timeline is ahead of its blocks
CPU_PIECE = 4_000_000  # samples of a batch that a CPU examines at once

Run = Callable[..., Found]  # calls some work with some tensors, perhaps as a CUDA graph


@torch.no_grad()
def timelines_of(
    clips: Tensor, lengths: Tensor, sample_rate: int, effort: Effort, run: Run = operator.call
) -> list[RigTimeline]:
    """Examine (batch, channel, time), whose padding is zero. Each timeline ends at its length.

    It waits for the device once.
    """
    n_clips, n_channels, length = clips.shape
    grid, timelines = grid_for(sample_rate), []

    def examined(clips: Tensor, lengths: Tensor) -> Found:
        with full_precision(clips.device):
            found, _ = examine(clips, grid, effort, Known.nothing(clips), slice(0, length))
        # In two parts, since a float's digits are too few for a long clip's.
        found["length"] = torch.stack([lengths // 4096, lengths % 4096], 1)
        return found | {"is_finite": clips.sum((1, 2), dtype=torch.float32).isfinite()}

    size = n_clips
    if clips.is_cpu:
        size = min(max(1, CPU_PIECE // clips[0].numel()), -(-n_clips // torch.get_num_threads()))
    pieces = zip(clips.detach().split(size), lengths.clamp(0, length).split(size), strict=True)
    works = [partial(run, examined, *some) for some in pieces]
    with without_gradients(clips.device):
        every = [*spread(works, clips.device, len(works), BYTES_PER_SAMPLE * clips[:size].numel())]
    for found in every:
        if not holds_values(clips):
            return [RigTimeline.sound(n_channels, sample_rate)] * n_clips
        for item in on_the_host(found):
            reading = Reading(n_channels, sample_rate, effort.max_delay)
            stop = int(item.length @ [4096, 1])
            if stop and item.is_finite:
                reading.take(item, Span(0, stop), stop, stop)
            timelines.append(replace(reading.timeline, end=stop))
    return timelines


class Follower:
    """Extends the `timeline` of a recording. `reach(n)` is n, or its length if that is less."""

    def __init__(
        self, read: Read, reach: Callable[[int], int], n_channels: int, rate: int, effort: Effort
    ) -> None:
        self._read, self._reach, self._grid = read, reach, grid_for(rate)
        self._effort = replace(effort, most_steps=24, may_wait=True)
        self._reading = Reading(n_channels, rate, effort.max_delay)
        self._known: Known | None = None
        self.timeline = self._reading.timeline

    @torch.no_grad()
    def advance(self, stop: int) -> None:
        """Examine the recording up to that time, with all that is known of it undone."""
        timeline, rate = self.timeline, self._grid.sample_rate
        if stop <= timeline.end:
            return
        start, ahead = max(0, timeline.end - round(PAST * rate)), stop + round(AHEAD * rate)
        length = self._reach(math.ceil(max(clock.own(ahead) for clock in timeline.clocks)))
        heard = Span(start, max(stop, min(ahead, timeline.covering(Span(0, length)).stop)))
        audio = timeline.aligned(self._read, heard)[None]

        paces = torch.tensor([clock[-1].pace for clock in timeline.clocks], dtype=torch.float64)
        is_drifting = sent(paces != paces[:, None], audio.device)[None]
        known = (self._known or Known.nothing(audio))._replace(is_drifting=is_drifting)
        effort = replace(self._effort, compares=len(timeline.levels) < len(timeline.clocks))
        new = slice((timeline.end - start) // self._grid.hop, (stop - start) // self._grid.hop)
        with full_precision(audio.device):
            found, self._known = examine(audio, self._grid, effort, known, new)
        self._reading.take(on_the_host(found)[0], heard, stop, length)


def timeline_of(audio: Audio, rate: int, effort: Effort, block: int, until: int) -> RigTimeline:
    """Follow a recording up to a time, unless that has been done. Every rank finds the same.

    It keeps a little ahead of the caller's blocks, of that size, and so reads what they do.
    """

    def started() -> Follower:
        return Follower(audio.read, partial(min, audio.length), audio.n_channels, rate, effort)

    follower = audio.once(effort, started)
    while (end := follower.timeline.end) < min(until, audio.length):
        stop = (end or round(LEAD * rate)) + block
        follower.advance(audio.length if stop + block // 8 > audio.length else stop)
    return follower.timeline
