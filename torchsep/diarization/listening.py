"""Where two groups of segments may be one speaker, ask the test that counts a clip's sources."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.diarization.segments import HOP, LENGTH, Segments
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.meeting import pipeline as meeting
from torchsep.rig.findings import Rig
from torchsep.rig.repair import mixed
from torchsep.separation import pipeline as separation

LEAST_HEARD, MOST_HEARD, RUN = 4, 16, 7  # segments: of each group, and in a row
# Of the test's log odds. It leans to two sources here, and knows some of what diarization does.
LEANING, WEIGHT = 2.0, 0.5


def odds_of_one(
    audio: Audio, config: meeting.EnhancerConfig, rig: Rig, segments: Segments, groups: Tensor
) -> float:
    """Give the log odds that the sound adds for two groups (2, segment) being one speaker."""
    is_heard = groups & segments.levels.isfinite().all(1)
    if (counts := is_heard.sum(1)).min() < LEAST_HEARD:
        return 0.0
    in_runs = avg_pool1d(is_heard.float(), RUN, 1, RUN // 2) * is_heard
    ranked = zip(
        in_runs.argsort(descending=True, stable=True), counts.clamp_max(MOST_HEARD), strict=True
    )
    chosen = [row for rows, count in ranked for row in sorted(rows[:count].tolist())]

    rate, pieces = config.sample_rate, {}
    timeline, size = (
        meeting.followed(audio, rate, config.repair, audio.length),
        round(LENGTH * HOP * rate),
    )
    for row in sorted(chosen):  # a lossy file rewinds only by starting again
        start = round(float(segments.times[row]) * rate) - size // 2
        pieces[row] = timeline.aligned(audio.read, Span(start, start + size), rig.kept)
    clip = mixed(torch.cat([pieces[row] for row in chosen], -1).float(), rig)
    return WEIGHT * (LEANING - separation.odds_of_two(clip, rate, meeting.EFFORT.max_delay))
