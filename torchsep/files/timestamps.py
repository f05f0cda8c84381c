"""Place a track's frames where its container's timestamps say, as a player does.

Silence fills a late start and lost packets. No sample is ever dropped.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torchsep.files.header import REPAIR, AudioError
from torchsep.runtime import limits

# All in seconds.
SHORTEST_GAP = 0.015  # under one packet of any common codec, and above the rounding of timestamps
LARGEST_DRIFT = 0.1  # by which timestamps may slowly run ahead of the samples
LOOKAHEAD = 0.5  # for which frames must stay late; those of browsers and calls jitter
LONGEST_BROADCAST_GAP = 10.0  # in an MPEG stream, a larger jump is a new clock and is not played


class Frame(NamedTuple):
    time: float | None
    samples: np.ndarray  # (time, channel)


def origin_of(container: Any) -> float | None:
    """Find the time at which playing starts. None means with the one track's first sample."""
    import av

    cover = av.stream.Disposition.attached_pic
    played = [*container.streams.audio, *container.streams.video]
    played = [stream for stream in played if not stream.disposition & cover]
    starts = [float(s.start_time * s.time_base) for s in played if s.start_time is not None]
    return max(0.0, min(starts)) if len(starts) > 1 else None


def check_silence(seconds: float) -> None:
    if seconds > 3600 * limits.MAX_SILENT_HOURS:
        found = f"its timestamps leave {seconds / 3600:.0f} hours without sound"
        raise AudioError(f"{found}, and the limit is {limits.MAX_SILENT_HOURS}; {REPAIR}")


def as_played(frames: Iterable[Frame], container: Any, rate: int) -> Iterator[np.ndarray]:
    """Yield the frames' samples, and the silence before and between them."""
    origin, is_broadcast = origin_of(container), container.format.name in ("mpeg", "mpegts")
    shift, before, total = 0.0, None, 0.0  # the shift is the lateness that is accounted for
    for samples, own, lasting in _latenesses(frames, rate):
        gap = 0.0
        if own is not None:
            if before is None:
                gap, shift = 0.0 if origin is None else max(0.0, own - origin), own
            elif is_broadcast and abs(lasting - shift) > LONGEST_BROADCAST_GAP:
                shift = own
            elif lasting - shift > (SHORTEST_GAP if own - before > SHORTEST_GAP else LARGEST_DRIFT):
                gap, shift = lasting - shift, lasting
            before = own
        check_silence(total := total + gap)
        for left in range(round(gap * rate), 0, -rate):
            yield np.zeros((min(left, rate), samples.shape[1]), np.float32)
        yield samples


def _latenesses(frames: Iterable[Frame], rate: int) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """Give each frame's time less the length of those before it, and the least of that ahead."""
    waiting: deque[tuple[np.ndarray, float | None]] = deque()
    n_taken = n_given = 0

    def oldest() -> tuple[np.ndarray, Any, Any]:
        least = min((late for _, late in waiting if late is not None), default=None)
        return *waiting.popleft(), least

    for time, samples in frames:
        waiting.append((samples, None if time is None else time - n_taken / rate))
        n_taken += len(samples)
        while n_taken - n_given - len(waiting[0][0]) > LOOKAHEAD * rate:
            n_given += len(waiting[0][0])
            yield oldest()
    while waiting:
        yield oldest()
