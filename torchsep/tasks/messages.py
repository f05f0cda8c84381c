"""What several tasks say."""

import math
from collections.abc import Sequence

from torchsep.corpus.jobs import Job
from torchsep.corpus.task import Written
from torchsep.io.formats import Header
from torchsep.io.reader import FileLayout
from torchsep.io.writer import file_names
from torchsep.rig.findings import Rig

EMPTY_TURNS = "turns of no length, or past the end, have no file"
NO_TURNS = "its file of turns holds none, so nothing was enhanced"


def one_channel(header: Header, lack: str = "no directions") -> str:
    remedy = (
        "if each microphone is a file of its own, pass --join, or put their paths on one line of a "
        "list"
    )
    return f"it has one channel, which holds {lack}; {_unread(header) or remedy}"


def _unread(header: Header) -> str | None:
    if not (count := header.unread_tracks):
        return None
    tracks = f"{counted(count, 'more audio track')} that {'was' if count == 1 else 'were'} not read"
    return f"it has {tracks}; pass --all-tracks to take every track as channels"


def reading_warnings(job: Job) -> list[str]:
    """Say what of a job's files was left unread, and what was padded on a guess."""
    warnings = [_unread(job.header)]
    if job.header.padded and job.source.pad == "end":
        padded = f"silence was added at the end of {', '.join(job.header.padded)}"
        warnings.append(f"{padded}; for files that began late, pass --pad-start instead")
    return list(filter(None, warnings))


def channel_names(layouts: Sequence[FileLayout]) -> list[str]:
    """Name each channel after its file, with a number where that is not enough."""
    stems = file_names([layout.path.stem for layout in layouts], "")
    return [
        f"{stem}_{place + 1}" if place else stem
        for stem, layout in zip(stems, layouts, strict=True)
        for place in range(len(layout.channels))
    ]


def gain_notes(gain: float) -> list[str]:
    if gain == 1:
        return []
    return [f"a gain of {20 * math.log10(gain):.2f} dB keeps the outputs from clipping"]


def with_rig(written: Written, rig: Rig | None, job: Job) -> Written:
    if rig is not None:
        shown = ("kept", "offsets", "drifts", "repairs")
        written.entry["rig"] = {name: getattr(rig, name) for name in shown}
        picked = " (counting those of --channels)" * (job.source.channels is not None)
        unwarned = "; ".join(repair for repair in rig.repairs if repair not in rig.warnings)
        written.notes[:0] = [unwarned + picked] * bool(unwarned)
        written.warnings += [said + picked * (said in rig.repairs) for said in rig.warnings]
    return written


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}"


def check_channel_limit(header: Header, limit: int) -> None:
    if (count := header.n_channels) > limit:
        found = f"it has {count} channels, and the limit is {limit}"
        raise ValueError(f"{found}; pick some with --channels")
