"""Remove the bleed from recordings. Each block is a part, so a stopped run keeps those it did."""

import json
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.numpy
import safetensors.torch
import torch
from torch import Tensor

from torchsep.bleed import activity
from torchsep.bleed import pipeline as bleed
from torchsep.bleed.pipeline import Block, blocks_of, stitched
from torchsep.bleed.survey import Survey, stretches_of, survey_of
from torchsep.corpus.jobs import Job
from torchsep.corpus.parts import Parts
from torchsep.corpus.results import Description, Result
from torchsep.corpus.task import Save, Task, Work, Write, Written
from torchsep.dsp.times import Span, Turn
from torchsep.io.audio import Audio
from torchsep.io.reader import FileLayout, Reader
from torchsep.io.writer import check_format
from torchsep.pages.tracks import Listener, render_tracks
from torchsep.rig.findings import Finding
from torchsep.runtime import limits
from torchsep.runtime.devices import all_fetched
from torchsep.tasks import writers
from torchsep.tasks.messages import (
    channel_names,
    check_channel_limit,
    one_channel,
    reading_warnings,
    with_rig,
)
from torchsep.tasks.recordings import read_about, read_ahead

MIX = "if one track is a mix of the others, leave it out with --channels"


class _Opened(NamedTuple):
    job: Job
    layouts: list[FileLayout]  # of all channels, since those that are not picked are passed on
    picked: list[int]
    audio: Audio
    survey: Survey
    blocks: list[Block]


@dataclass
class Debleeding(Task):
    description: Description
    device: torch.device
    format: str | None
    report: bool = False
    open_files: ExitStack = field(default_factory=ExitStack, init=False)  # close it when done
    _opened: _Opened | None = field(default=None, init=False)

    out_of_memory_advice = "pick fewer channels with --channels"

    def result(self, job: Job) -> Result:
        if job.header.n_channels == 1:
            raise ValueError(one_channel(job.header, "nothing to tell bleed by"))
        check_channel_limit(job.header, limits.MAX_TRACKS)
        with Reader(job.source, exact=False) as reader:
            layouts = reader.layouts
        for layout in layouts if self.format else ():
            check_format(str(self.format), layout.header)
        return job.result(self.description, expected=[*writers.track_files(layouts, self.format)])

    def parts(self, job: Job) -> list[float]:
        return [span.length / job.header.sample_rate for span in _stretches(job)]

    def compute_part(self, job: Job, index: int, following: int | None, folder: Path) -> Save:
        began, opened = time.perf_counter(), self._open(job)
        waveforms, about = {}, dict[str, Any](speech=[[] for _ in opened.picked], guest=[])
        if bleed.has_bleed(opened.survey):
            coming = (opened.blocks[n].span for n in (index, following) if n is not None)
            opened.audio.expect_blocks(coming, job.header.sample_rate)
            (done,) = bleed.debleed_block(
                [opened.audio.read], [opened.survey], opened.blocks[index]
            )
            waveforms = {str(n): row for n, row in enumerate(all_fetched(done.waveforms))}
            about = {"speech": done.speech, "guest": done.guest}
        about["time"] = time.perf_counter() - began
        return partial(_save, waveforms, about)

    def compute(self, batch: list[Work]) -> list[Write]:
        return [partial(self._assemble, work.job, work.parts, work.folder) for work in batch]

    def _assemble(self, job: Job, parts: Parts, folder: Path) -> Written:
        opened, rate = self._open(job), job.header.sample_rate
        listener = Listener(len(opened.picked), rate) if self.report else None
        with closing(_chunks(opened, parts, listener)) as chunks:
            written = writers.write_tracks(chunks, job.source, opened.layouts, self.format, folder)
        abouts = list(map(read_about, parts))
        written.entry["time"] = round(sum(about["time"] for about in abouts), 3)
        # Tracks of any length are welcome here, since each is written as long as it was.
        written.warnings += reading_warnings(replace(job, header=replace(job.header, padded=())))
        rig = bleed.rig_of(opened.survey, [Span(*b) for about in abouts for b in about["guest"]])
        if self.report and listener:
            every = channel_names(opened.layouts)
            names = [every[c] if job.source.paths[1:] else f"channel {c}" for c in opened.picked]
            spoken = sorted(_turns(names, abouts, rate), key=lambda turn: turn[1:])
            tracks, seconds = listener.tracks(names), opened.audio.length / rate
            page = render_tracks(
                job.name.name, seconds, tracks, spoken, rig, self.description.settings
            )
            writers.write_report(page, folder)
        return with_rig(written, rig, job)

    def _open(self, job: Job) -> _Opened:
        """Open and survey a recording. Every rank finds the same, so none waits for another."""
        if self._opened is None or self._opened.job is not job:
            self._opened = None
            self.open_files.close()
            reader = self.open_files.enter_context(Reader(replace(job.source, channels=None)))
            picked = list(job.source.channels or range(reader.header.n_channels))
            rows, length = picked if job.source.channels else slice(None), reader.header.length
            audio = read_ahead(reader, self.device, self.open_files, rows)
            *stretches, last = _stretches(job)  # a lossy file's header gives its length roughly
            found = survey_of(audio, job.header.sample_rate, [*stretches, Span(last.start, length)])
            if found.owners.is_array:
                raise ValueError(f"{Finding('array')}; {MIX}")
            self._opened = _Opened(
                job, reader.layouts, picked, audio, found, blocks_of(found, length)
            )
        return self._opened


def _stretches(job: Job) -> list[Span]:
    return stretches_of(job.header.length, job.header.n_channels, job.header.sample_rate)


def _save(waveforms: dict[str, Tensor], about: dict[str, Any], file: Path) -> None:
    rows = {name: waveform.contiguous().numpy() for name, waveform in waveforms.items()}
    file.write_bytes(safetensors.numpy.save(rows, {"about": json.dumps(about)}))


def _chunks(
    opened: _Opened, parts: Parts, listener: Listener | None
) -> Generator[Tensor, None, None]:
    """Yield all channels (channel, time) in order: cleaned, or else as they were read."""
    loaded = map(safetensors.torch.load_file, parts)
    cleaned = stitched(opened.blocks, ([part[str(n)] for n in range(len(part))] for part in loaded))
    has_bleed, source, done = bleed.has_bleed(opened.survey), opened.job.source, 0
    if has_bleed and not listener and not source.channels:
        yield from cleaned
        return
    # A reader of its own, since the other may be some blocks further on.
    with Reader(replace(source, channels=None)) as reader:
        for stretch in opened.survey.stretches:
            chunk = next(cleaned) if has_bleed else None
            start, done = done, stretch.stop if chunk is None else done + chunk.shape[-1]
            whole = reader.read(start, done)
            chunk = whole[opened.picked] if chunk is None else chunk
            if listener:
                listener.hear(start, whole[opened.picked], chunk)
            whole[opened.picked] = chunk
            yield whole


def _turns(names: list[str], abouts: list[dict[str, Any]], rate: int) -> Iterator[Turn]:
    for track, name in enumerate(names):
        bursts = [Span(*burst) for about in abouts for burst in about["speech"][track]]
        for _, start, end in activity.turns_of(bursts, rate):
            yield Turn(name, max(start, 0.0), max(end, 0.0))
