"""Enhance meetings block by block, with as many blocks in one batch as fit."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice, starmap

import torch
from torch import Tensor

from torchsep.dsp.blocks import Block, crossfaded
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.meeting.blocks import Begun, Enhanced, Meeting, begin, finish, surveyed
from torchsep.meeting.channels import EFFORT, followed, kept_channels
from torchsep.meeting.segments import Channels, block_spans_of, plan
from torchsep.meeting.settings import EnhancerConfig
from torchsep.meeting.spectrum import analyse
from torchsep.rig.findings import summary
from torchsep.runtime.cores import BYTES_PER_SAMPLE, Later, Team
from torchsep.runtime.memory import filled, samples_at_once
from torchsep.runtime.precision import full_precision

# What other features may use.
__all__ = [
    "EFFORT",
    "EnhancerConfig",
    "Meeting",
    "analyse",
    "block_spans_of",
    "followed",
    "kept_channels",
    "surveyed",
    "team_for",
]


Request = tuple[Meeting, Sequence[Span], Sequence[Channels]]  # the arguments of `enhance`


def enhance(meeting: Meeting, wanted: Sequence[Span], choices: Sequence[Channels] = ()) -> Enhanced:
    """Give a waveform for each `wanted` turn. With `choices`, each is of its own channels."""
    with team_for(meeting.audio, meeting.config.sample_rate) as team:
        return enhance_all([(meeting, wanted, choices)], team)[0]


def team_for(audio: Audio, sample_rate: int) -> Team:
    """Make a team for a meeting's blocks."""
    spans = block_spans_of(audio.length, sample_rate)
    return Team(audio.device, len(spans), BYTES_PER_SAMPLE * spans[0].length * audio.n_channels)


def enhance_all(requests: Iterable[Request], team: Team) -> list[Enhanced]:
    """Do the same for several. A meeting's audio is not read once the next has been asked for."""
    plans: list[tuple[torch.device, int, list[Block]]] = []

    def planned() -> Iterator[tuple[Meeting, Block]]:
        for meeting, wanted, choices in requests:
            audio, config = meeting.audio, meeting.config
            blocks = plan(wanted, audio.length, config.sample_rate, config.settings.context)
            plans.append((audio.device, len(wanted), blocks))
            for span, segments in blocks:
                if choices:
                    segments = [s._replace(channels=choices[s.serves[0]]) for s in segments]
                yield meeting, Block(span, segments)

    started = [team.start(work) for work in enhance_blocks(planned())]
    done, enhanced = (block for batch in started for block in batch()), []
    for device, n_turns, blocks in plans:
        results: list[list[tuple[Span, Tensor]]] = [[] for _ in range(n_turns)]
        own = list(islice(done, len(blocks)))
        for block, (waveforms, _) in zip(blocks, own, strict=True):
            for segment, waveform in zip(block.segments, waveforms, strict=True):
                results[segment.serves[0]].append((segment.span, waveform))
        empty, rigs = torch.zeros(0, device=device), [rig for _, rig in own if rig]
        waveforms = [crossfaded(parts) if parts else empty for parts in results]
        enhanced.append((waveforms, summary(rigs) if rigs else None))
    return enhanced


def enhance_blocks(blocks: Iterable[tuple[Meeting, Block]]) -> Iterator[Later[list[Enhanced]]]:
    """Read as many blocks as fit in a batch, to give a waveform for each of their segments."""

    def begun(meeting: Meeting, block: Block) -> Begun:
        with full_precision(meeting.audio.device):
            return begin(meeting, block)

    def samples(read: Begun) -> int:
        """All its channels are held until it is finished, and each set of live ones is an item."""
        return read.block.span.length * read.meeting.audio.n_channels * max(1, len(read.waiting))

    for device, own in groupby(blocks, lambda pair: pair[0].audio.device):
        for batch in filled(starmap(begun, own), samples, samples_at_once(device)):
            yield partial(finish, batch)
