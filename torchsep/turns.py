"""Who speaks when."""

import os
import warnings
from pathlib import Path

from torchsep.dsp.times import Turn


def read_turns(path: str | os.PathLike[str], recording: str | None = None) -> list[Turn]:
    """Read who speaks when from a file.

    Args:
        path: of a file in one of the formats of docs/turns.md, or of a folder of them. The content
            decides the format.
        recording: the id of the recording, if the file holds several. A file with one id is used
            whatever it says, with a warning if it differs.

    Returns:
        The turns, in the file's order. An entry that is no turn is skipped, with a warning.

    Example:
        >>> with open("talk.rttm", "w") as file:
        ...     print("SPEAKER talk 1 0.5 2.0 <NA> <NA> ada <NA> <NA>", file=file)
        >>> torchsep.read_turns("talk.rttm")
        [Turn(speaker='ada', start=0.5, end=2.5)]
    """
    from torchsep.files.turn_matching import Recording, TurnFiles

    files = TurnFiles(Path(path))
    if not recording and len(files.ids) > 1:
        raise ValueError(f"{path} holds several recordings; pass one of {', '.join(files.ids)}")
    name = recording or next(iter(files.ids), "") or Path(path).stem
    (match,) = files.match([Recording([name], Path(name))])
    if match.error is not None:
        raise ValueError(match.error)
    for warning in match.warnings:
        warnings.warn(warning, stacklevel=2)
    return match.turns
