"""What every parser yields."""

import math
from typing import Any, NamedTuple

from torchsep.dsp.times import Turn

UNAMBIGUOUS = "part its fields by tabs, or write `_` for the spaces in ids and names"


class Entry(NamedTuple):
    place: str  # for messages, such as "line 3"
    recording: str  # its id; empty in a format that has none
    turn: Turn  # not yet checked; its speaker is empty if the file names none
    device: str = ""  # on whose clock it is timed, if not on the recording's own


def is_time(value: Any) -> bool:
    return abs(_parsed(value)) < 1e9


def seconds(value: Any, place: str) -> float:
    """Parse a time such as `62.5`, `62,5` or `0:01:02.5`."""
    if not is_time(value):
        raise ValueError(f"{place} must give times in seconds, found {value!r}")
    return _parsed(value)


def _parsed(value: Any) -> float:
    try:
        parts = [float(part) for part in str(value).replace(",", ".").split(":")]
    except ValueError:
        return math.nan
    if len(parts) > 3 or "_" in str(value):
        return math.nan
    total = sum(part * 60**power for power, part in enumerate(reversed(parts)))
    return total if len(parts) == 1 else round(total, 9)
