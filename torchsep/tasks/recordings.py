"""What the two kinds of meeting task share."""

import copy

import torch

from torchsep.algorithm.meeting.audio import Audio
from torchsep.corpus.jobs import Job
from torchsep.enhancer import Enhancer
from torchsep.files.audio import Reader
from torchsep.files.header import Header
from torchsep.runtime import limits
from torchsep.tasks.messages import ONE_CHANNEL


def check_array(header: Header) -> None:
    if header.n_channels == 1:
        raise ValueError(ONE_CHANNEL)
    if header.n_channels > limits.MAX_MEETING_CHANNELS:
        raise ValueError(
            f"it has {header.n_channels} channels, and the limit is "
            f"{limits.MAX_MEETING_CHANNELS}; pick some with --channels"
        )


def at_rate_of(enhancer: Enhancer, job: Job) -> Enhancer:
    same = copy.copy(enhancer)
    same.sample_rate = job.header.sample_rate
    return same


def on_device(reader: Reader, device: torch.device) -> Audio:
    return Audio(reader.read, reader.header.length, reader.header.sample_rate, device)


def turn_stem(speaker: str, start: float, end: float) -> str:
    return f"{speaker}-{round(100 * max(0.0, start)):06d}_{round(100 * end):06d}"
