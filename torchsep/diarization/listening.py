"""Where two groups of segments may be one speaker, ask the test that counts a clip's sources."""

from functools import partial
from itertools import chain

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
LEANING, WEIGHT, SURELY_ONE = 2.0, 0.4, -2.0  # of the test's log odds; fitted on simulated talks


def odds_of_one(
    audio: Audio, config: meeting.EnhancerConfig, rig: Rig, segments: Segments, groups: Tensor
) -> float:
    """Give the log odds that the sound adds for two groups (2, segment) being one speaker.

    Someone else may be heard in a group. So two sources count only if neither alone has two.
    """
    is_heard = groups & segments.levels.isfinite().all(1)
    if (counts := is_heard.sum(1)).min() < LEAST_HEARD:
        return 0.0
    in_runs = avg_pool1d(is_heard.float(), RUN, 1, RUN // 2) * is_heard
    ranked = zip(
        in_runs.argsort(descending=True, stable=True), counts.clamp_max(MOST_HEARD), strict=True
    )
    chosen = [sorted(rows[:count].tolist()) for rows, count in ranked]

    rate, pieces = config.sample_rate, {}
    timeline = meeting.followed(audio, rate, config.repair, audio.length)
    size = round(LENGTH * HOP * rate)
    for row in sorted(chain(*chosen)):  # a lossy file rewinds only by starting again
        start = round(float(segments.times[row]) * rate) - size // 2
        pieces[row] = timeline.aligned(audio.read, Span(start, start + size), rig.kept)
    clips = [mixed(torch.cat([pieces[row] for row in rows], -1).float(), rig) for rows in chosen]
    odds = partial(separation.odds_of_two, sample_rate=rate, max_delay=meeting.EFFORT.max_delay)
    if (for_one := LEANING - odds(torch.cat(clips, -1))) > 0:
        return WEIGHT * for_one
    return WEIGHT * min(0, for_one + max(SURELY_ONE, *map(odds, clips)))
