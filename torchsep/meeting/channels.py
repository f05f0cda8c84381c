"""The channels of a meeting's block: which are used, and on whose clock its turns were timed."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.dsp.times import Span
from torchsep.io.audio import Audio, Read
from torchsep.meeting.segments import block_spans_of
from torchsep.rig.features import Effort
from torchsep.rig.findings import Rig
from torchsep.rig.following import timeline_of
from torchsep.rig.repair import rows_of
from torchsep.rig.thresholds import RIG
from torchsep.rig.timeline import RigTimeline

EFFORT = Effort(max_delay=0.012, unmixes=False)  # devices may stand 4 m apart
CHANNELS_AT_ONCE = 16  # with more, a block is examined in parts
NEAR_TIE = 0.01  # of correlation, by which a recorder's own clock must fit the turns better


def followed(audio: Audio, sample_rate: int, repair: bool, until: int) -> RigTimeline:
    """Give the meeting's timeline, which is known at least up to that time."""
    n_channels = audio.n_channels
    if not repair or n_channels == 1:
        return RigTimeline.sound(n_channels, sample_rate)
    block = block_spans_of(audio.length, sample_rate)[0].length
    size = max(sample_rate, block // math.ceil(n_channels / CHANNELS_AT_ONCE))
    return timeline_of(audio, sample_rate, EFFORT, size, until)


def on_the_turns_clock(
    timeline: RigTimeline, audio: Audio, block: Span, turns: Sequence[Span], kept: Sequence[int]
) -> RigTimeline:
    """Count times on the recorder whose level rises and falls with the turns.

    Where recorders started apart, or one lost samples, the turns may have been timed on any.
    """
    rate, step = timeline.sample_rate, timeline.sample_rate // 50
    times = np.arange(block.start, block.stop, rate)
    clocks = {timeline.clocks[c]: c for c in kept[::-1]}
    rows = [c for clock, c in clocks.items() if abs(clock.lags(times)).max() > RIG.brief * rate]
    if not rows or block.length < rate:
        return timeline
    own = rows_of(audio.read(block.start, block.stop), rows)
    both = torch.cat([own, timeline.aligned(audio.read, block, rows, roughly=True)])
    power = avg_pool1d(both.diff().square(), step).cpu()
    levels = (power / (power.mean(-1, keepdim=True) + 1e-30) + 1e-2).log()
    speaking = torch.zeros_like(levels[0])
    for start, stop, _ in (turn.after(block.start) for turn in turns):
        speaking[start // step : stop // step] += 1
    fits = torch.corrcoef(torch.cat([speaking.sqrt()[None], levels]))[0, 1:].nan_to_num()
    gain, best = torch.sub(*fits.chunk(2)).max(0)
    return timeline.on_clock_of(rows[best]) if gain > NEAR_TIE else timeline


def kept_channels(timeline: RigTimeline, read: Read, span: Span, rough: Tensor, rig: Rig) -> Tensor:
    """Align the kept channels exactly. All channels of the span have been read `rough`ly."""
    paces = {line.pace for channel in rig.kept for line in timeline.clocks[channel]}
    return rough if paces == {1} else timeline.aligned(read, span, rig.kept)
