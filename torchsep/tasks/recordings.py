"""What the tasks on long recordings share."""

import json
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import safetensors
import torch

from torchsep.corpus.jobs import Job
from torchsep.corpus.results import Description
from torchsep.corpus.task import Task
from torchsep.io.audio import Audio, ReadAhead
from torchsep.io.formats import Header
from torchsep.io.reader import Reader, Source
from torchsep.io.writer import check_format
from torchsep.meeting.segments import BLOCK
from torchsep.meeting.settings import EnhancerConfig
from torchsep.runtime import limits
from torchsep.tasks.messages import channel_names, check_channel_limit, one_channel

MOST_READERS = 4  # threads; each opens all of a recording's files


@dataclass
class MeetingTask(Task):
    description: Description
    config: EnhancerConfig
    device: torch.device
    format: str
    open_files: ExitStack = field(default_factory=ExitStack, init=False)  # close it when done
    _opened: tuple[Source, Audio] | None = field(default=None, init=False)

    out_of_memory_advice = "pick fewer channels with --channels, or use --preset fast"

    def check(self, job: Job) -> None:
        if job.header.n_channels == 1:
            raise ValueError(one_channel(job.header))
        check_channel_limit(job.header, limits.MAX_MEETING_CHANNELS)
        check_format(self.format, Header(job.header.sample_rate, 1, 0))

    def track_names(self, job: Job) -> list[str]:
        """Name each channel after its file, if each microphone is one."""
        if len(job.source.paths) == 1:
            return []
        with Reader(job.source, exact=False) as reader:
            names = channel_names(reader.layouts)
        return [names[channel] for channel in job.source.channels or range(len(names))]

    def opened(self, job: Job) -> tuple[Audio, EnhancerConfig]:
        """Open a recording. It stays open, since a lossy file is decoded whole for its length."""
        if self._opened is None or self._opened[0] != job.source:
            self._opened = None
            self.open_files.close()
            reader = self.open_files.enter_context(Reader(job.source))
            self._opened = job.source, read_ahead(reader, self.device, self.open_files)
        return self._opened[1], replace(self.config, sample_rate=job.header.sample_rate)


def read_ahead(
    reader: Reader, device: torch.device, open_files: ExitStack, rows: Any = slice(None)
) -> Audio:
    """Make audio of some `rows` that threads decode, until the files are closed."""
    readers, header = [reader], reader.header
    if header.seconds > BLOCK and not header.is_compressed:
        more = range(min(MOST_READERS, torch.get_num_threads()) - 1)
        readers += [open_files.enter_context(Reader(reader.source)) for _ in more]
    reads = [lambda *ends, one=one: one.read(*ends)[rows] for one in readers]
    n_channels = len(reader.read(0, 0)[rows])
    ahead = open_files.enter_context(closing(ReadAhead(reads, n_channels, device)))
    return Audio(ahead.read, header.length, device, ahead.expect)


def read_about(part: Path) -> dict[str, Any]:
    """Read what a part says of itself beside its waveforms."""
    with safetensors.safe_open(part, "pt") as file:
        return dict(json.loads(file.metadata()["about"]))
