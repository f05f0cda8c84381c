"""Who speaks when."""

import os
from pathlib import Path
from typing import NamedTuple


class Turn(NamedTuple):
    speaker: str
    start: float  # seconds
    end: float


def read_turns(path: str | os.PathLike[str], recording: str | None = None) -> list[Turn]:
    """The turns of an RTTM or SegLST file, in its order. Name the `recording` if it has several."""
    from torchsep.files.turns import of_recording, read_segments

    found = read_segments(Path(path))
    if recording is None and len(found) > 1:
        raise ValueError(f"{path} holds several recordings; pass one of {', '.join(found)}")
    segments = (
        of_recording(found, [recording], path) if recording else next(iter(found.values()), [])
    )
    return [Turn(one.speaker, one.start, one.end) for one in segments]
