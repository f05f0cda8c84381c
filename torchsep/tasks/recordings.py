"""What the tasks on long recordings share."""

import json
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import safetensors
import torch

from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.meeting.audio import Audio
from torchsep.corpus.jobs import Job
from torchsep.files.audio import Reader, Source
from torchsep.files.header import Header
from torchsep.files.images import check_format
from torchsep.runtime import limits
from torchsep.tasks.messages import channel_names, check_channel_limit, one_channel


@dataclass
class MeetingTask:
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
            self._opened = job.source, Audio(reader.read, reader.header.length, self.device)
        return self._opened[1], replace(self.config, sample_rate=job.header.sample_rate)


def read_about(part: Path) -> dict[str, Any]:
    """Read what a part says of itself beside its waveforms."""
    with safetensors.safe_open(part, "pt") as file:
        return dict(json.loads(file.metadata()["about"]))
