"""What several tasks say."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict

from torchsep.algorithm.channels.rig import Rig, RigWarning
from torchsep.corpus.jobs import Job
from torchsep.corpus.task import Written

ONE_CHANNEL = (
    "it has one channel, which holds no directions; if each microphone is a file of its own, "
    "pass --join, or put their paths on one line of a list"
)


def gain_notes(gain: float) -> list[str]:
    if gain == 1:
        return []
    return [f"a gain of {20 * math.log10(gain):.2f} dB keeps the outputs from clipping"]


def with_rig(written: Written, rig: Rig | None, job: Job) -> Written:
    if rig is not None:
        shown = ("kept", "offsets", "drifts", "repairs")
        written.entry["rig"] = {name: one for name, one in asdict(rig).items() if name in shown}
        picked = " (counting those of --channels)" * (job.source.channels is not None)
        written.notes[:0] = [f"{rig}{picked}"] * bool(rig.repairs)
        written.warnings += rig.warnings
    return written


@contextmanager
def own_warnings() -> Iterator[None]:
    """The runner says them, with the file's name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RigWarning)
        warnings.filterwarnings("ignore", "clamping frac")
        yield
