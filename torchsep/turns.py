"""Who speaks when."""

import os
from pathlib import Path

from torchsep.algorithm.times import Turn


def read_turns(path: str | os.PathLike[str], recording: str | None = None) -> list[Turn]:
    """Read who speaks when from a file.

    Args:
        path: of an RTTM or SegLST file. Its content decides the format.
        recording: the id of the recording, if the file holds several.

    Returns:
        The turns, in the file's order.

    Example:
        >>> with open("talk.rttm", "w") as file:
        ...     print("SPEAKER talk 1 0.5 2.0 <NA> <NA> ada <NA> <NA>", file=file)
        >>> torchsep.read_turns("talk.rttm")
        [Turn(speaker='ada', start=0.5, end=2.5)]
    """
    from torchsep.files.turns import of_recording, read_file

    found = read_file(Path(path))
    if recording is None and len(found) > 1:
        raise ValueError(f"{path} holds several recordings; pass one of {', '.join(found)}")
    return of_recording(found, [recording], path) if recording else next(iter(found.values()), [])
