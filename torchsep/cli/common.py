"""What the commands that run a task over a corpus share: their start, messages and recordings."""

import json
import math
import warnings
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch
from torch import Tensor

from torchsep.io.audio import Audio, ReadAhead
from torchsep.io.formats import Header
from torchsep.io.reader import FileLayout, Reader, Source
from torchsep.io.terminal import remark, say
from torchsep.io.writer import check_format, file_names
from torchsep.jobs.inputs import Finder, Job
from torchsep.jobs.ranks import Rank
from torchsep.jobs.records import Description
from torchsep.jobs.replacing import Rule
from torchsep.jobs.runner import Tally
from torchsep.jobs.store import Store
from torchsep.jobs.task import Task, Written
from torchsep.meeting.pipeline import EnhancerConfig
from torchsep.meeting.segments import BLOCK
from torchsep.meeting.settings import MeetingSettings
from torchsep.rig.findings import Rig, RigWarning
from torchsep.runtime import limits, memory
from torchsep.runtime.devices import choose_device


def begin(args: Namespace) -> tuple[Rank, torch.device]:
    warnings.simplefilter("ignore", RigWarning)  # the runner says them, with the file's name
    warnings.filterwarnings("ignore", "clamping frac")
    rank = replace(Rank.from_environment(), names_device=":" in (args.device or ""))
    device = choose_device(args.device, rank.local_index)
    rank.take_cores()
    return rank, device


def reading_of(args: Namespace) -> Source:
    """Say how the flags want files read, as a source that has no paths yet."""
    return Source((), args.channels, all_tracks=args.all_tracks, pad=args.pad)


def reading_settings(args: Namespace) -> dict[str, bool]:
    """Give those of `records.RECORDED_IF_SET` that are set."""
    chosen = {"all_tracks": args.all_tracks, "pad_start": args.pad == "start"}
    chosen["as_array"] = getattr(args, "as_array", False)
    return {name: True for name, is_set in chosen.items() if is_set}


def recorded(settings: MeetingSettings) -> dict[str, Any]:
    """List the settings for a record, but for two that follow from the preset and `--as-array`."""
    implied = "lightweight", "own_microphones"
    return {name: value for name, value in asdict(settings).items() if name not in implied}


def store_of(args: Namespace) -> Store:
    rule = Rule(args.command, args.overwrite)
    rule.protect([getattr(args, "library", None)])
    return Store(args.output, rule)


def find_jobs(args: Namespace, store: Store, rank: Rank, finder: Finder | None = None) -> list[Job]:
    finder = finder or Finder(store, reading_of(args), args.join)
    jobs = finder.find(args.inputs)
    if (count := finder.passed_over.total()) and rank.index == 0 and not args.quiet:
        reasons = ", ".join(f"{n} {reason}" for reason, n in finder.passed_over.most_common())
        remark(f"passed over {counted(count, 'file')}: {reasons}")
    return jobs


def finish(args: Namespace, rank: Rank, tally: Tally, verb: str) -> int:
    done, skipped, failed = map(len, (tally.done, tally.skipped, tally.failed))
    if not args.quiet and (done or skipped or failed != 1):
        counts = f"{done} {verb}, {skipped} already done, {failed} failed"
        share = f"rank {rank.index} of {rank.count}, its share only: " if rank.has_a_share else ""
        say(f"{share}{counts}; results in {args.output}")
    return int(failed > 0)


EMPTY_TURNS = "turns of no length, or past the end, have no file"
JOINING = (
    "if each microphone is a file of its own, pass --join, or put their paths on one line of a list"
)
NO_TURNS = "its file of turns holds none, so nothing was enhanced"


def one_channel(header: Header, lack: str = "no directions") -> str:
    return f"it has one channel, which holds {lack}; {_unread(header) or JOINING}"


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
        picked = " (counting those of --channels)" if job.source.channels else ""
        said = _naming_files(rig, job)
        notes = [said.get(repair, repair) for repair in rig.repairs if repair not in rig.warnings]
        if notes:
            written.notes.insert(0, "; ".join(notes) + picked)
        written.warnings += [said.get(w, w) + picked * (w in rig.repairs) for w in rig.warnings]
    return written


def _naming_files(rig: Rig, job: Job) -> dict[str, str]:
    """Add to each finding's sentence its channels' files, if the recording has several."""
    if len(job.source.paths) == 1 or not rig.findings:
        return {}
    with Reader(job.source, exact=False) as reader:
        names = [layout.path.name for layout in reader.layouts for _ in layout.channels]
    names = [names[channel] for channel in job.source.channels or range(len(names))]
    files = ((found, dict.fromkeys(names[row] for row in found.channels)) for found in rig.findings)
    return {str(found): f"{found} ({', '.join(own)})" for found, own in files if own}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def check_channel_limit(header: Header, limit: int) -> None:
    if (count := header.n_channels) > limit:
        found = f"it has {count} channels, and the limit is {limit}"
        raise ValueError(f"{found}; pick some with --channels")


MOST_READERS = 4  # threads; each opens all of a recording's files


@dataclass
class RecordingTask(Task):
    """A task on long recordings. The latest stays open, since a lossy file is slow to open."""

    description: Description
    device: torch.device
    open_files: ExitStack = field(default_factory=ExitStack, init=False)  # close it when done
    _opened: tuple[Reader, Audio] | None = field(default=None, init=False)

    def opened(self, job: Job) -> tuple[Reader, Audio]:
        if self._opened is None or self._opened[0].source != job.source:
            self._opened = None
            self.open_files.close()
            reader = self.open_files.enter_context(Reader(job.source))
            self._opened = reader, read_ahead(reader, self.device, self.open_files)
        return self._opened


@dataclass
class MeetingTask(RecordingTask):
    config: EnhancerConfig
    format: str

    out_of_memory_advice = "pick fewer channels with --channels, or use --preset fast"

    def check(self, job: Job) -> None:
        check_channel_limit(job.header, limits.MAX_MEETING_CHANNELS)
        check_format(self.format, Header(job.header.sample_rate, 1, 0))

    def samples_at_once(self) -> int:
        """On a CPU, results stay the same to the last bit however a run is shared or resumed."""
        return 0 if self.device.type == "cpu" else memory.samples_at_once(self.device)

    def meeting(self, job: Job) -> tuple[Audio, EnhancerConfig]:
        return self.opened(job)[1], replace(self.config, sample_rate=job.header.sample_rate)


def read_ahead(reader: Reader, device: torch.device, open_files: ExitStack) -> Audio:
    """Make audio that threads decode, until the files are closed."""
    readers, header = [reader], reader.header
    if header.seconds > BLOCK and not header.is_compressed:
        more = range(min(MOST_READERS, torch.get_num_threads()) - 1)
        readers += [open_files.enter_context(Reader(reader.source)) for _ in more]
    ahead = ReadAhead([reader.read for reader in readers], header.n_channels, device)
    open_files.callback(ahead.close)
    return Audio(ahead.read, header.length, device, ahead.expect)


def encoded_part(waveforms: Mapping[int, Tensor], about: dict[str, Any]) -> bytes:
    """Encode waveforms by their numbers. NumPy does it, as torch would wake more threads."""
    rows = {str(n): np.ascontiguousarray(waveform.numpy()) for n, waveform in waveforms.items()}
    return bytes(safetensors.numpy.save(rows, {"about": json.dumps(about)}))


def read_about(part: Path) -> dict[str, Any]:
    """Read what a part says of itself beside its waveforms."""
    with safetensors.safe_open(part, "pt") as file:
        return dict(json.loads(file.metadata()["about"]))
