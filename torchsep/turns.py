"""Who speaks when."""

import os
from pathlib import Path

from torchsep.algorithm.times import Turn


def read_turns(path: str | os.PathLike[str], recording: str | None = None) -> list[Turn]:
    """The turns of an RTTM or SegLST file, in its order. Name the `recording` if it has several."""
    from torchsep.files.turns import of_recording, read_file

    found = read_file(Path(path))
    if recording is None and len(found) > 1:
        raise ValueError(f"{path} holds several recordings; pass one of {', '.join(found)}")
    return of_recording(found, [recording], path) if recording else next(iter(found.values()), [])
