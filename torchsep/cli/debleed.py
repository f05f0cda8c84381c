"""`torchsep debleed`. Each block is a part, so a stopped run keeps those that it did."""

import time
from argparse import Namespace
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import safetensors
import safetensors.numpy
import safetensors.torch
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchsep.bleed import pipeline as bleed
from torchsep.bleed.pipeline import blocks_of, stitched
from torchsep.bleed.survey import Survey, block_spans_of, survey_of
from torchsep.cli import common
from torchsep.cli.common import (
    RecordingTask,
    channel_names,
    check_channel_limit,
    encoded_part,
    one_channel,
    read_about,
    reading_warnings,
    with_rig,
)
from torchsep.cli.reports import Listener, decibels, level_text
from torchsep.dsp.blocks import Block
from torchsep.dsp.times import Span
from torchsep.io.finding import by_folder
from torchsep.io.metadata import Metadata
from torchsep.io.pages import write_report
from torchsep.io.reader import FileLayout, Reader, Source
from torchsep.io.tracks import track_files, write_tracks
from torchsep.io.writer import check_format
from torchsep.jobs.inputs import Finder, Job
from torchsep.jobs.records import Description, Result
from torchsep.jobs.runner import Runner
from torchsep.jobs.task import Encode, Part, Parts, Work, Written
from torchsep.rig.findings import Finding
from torchsep.runtime import limits
from torchsep.runtime.cores import Team
from torchsep.runtime.devices import all_fetched


def run(args: Namespace) -> int:
    rank, device = common.begin(args)
    settings = {name: getattr(args, name) for name in ("command", "format", "report", "channels")}
    reduction = limits.DEFAULT_REDUCTION if args.reduction is None else args.reduction
    limits.check_reduction(reduction)
    settings |= common.reading_settings(args) | {"reduction": reduction}
    description = Description(settings, ["reduction"] if args.reduction is None else [])
    reading = replace(common.reading_of(args), pad=args.pad or "end")
    task = Debleeding(description, device, args.format, reduction, args.report)
    with rank.leaving_together(), common.store_of(args) as store, task.open_files:
        jobs = common.find_jobs(args, store, rank, Finder(store, reading, args.join, by_folder))
        tally = Runner(task, store, rank, device, args.quiet).run(jobs)
    return common.finish(args, rank, tally, "cleaned")


LONGEST_NAME = 60  # characters


@dataclass
class Debleeding(RecordingTask):
    format: str | None
    reduction: float
    report: bool = False

    out_of_memory_advice = "pick fewer channels with --channels"

    def result(self, job: Job) -> Result:
        if job.header.n_channels == 1:
            raise ValueError(one_channel(job.header, "nothing to tell bleed by"))
        check_channel_limit(job.header, limits.MAX_TRACKS)
        with Reader(job.source, exact=False) as reader:
            layouts = reader.layouts
        for layout in layouts if self.format else ():
            check_format(str(self.format), layout.header)
        return job.result(self.description, expected=[*track_files(layouts, self.format)])

    def parts(self, job: Job) -> list[float]:
        return [span.length / job.header.sample_rate for span in _spans(job)]

    def compute_part(self, part: Part, team: Team) -> Encode:
        job, index, following, _ = part
        began, (_, audio), (survey, blocks) = time.perf_counter(), self.opened(job), self._plan(job)
        coming = (blocks[n].span for n in (index, following) if n is not None)
        audio.expect_blocks(coming, job.header.sample_rate)
        work = bleed.debleed_block([(audio.read, survey)], blocks[index], self.reduction)

        def on_the_host() -> tuple[dict[int, Tensor], dict[str, Any]]:
            (cleaned,) = work()
            norms = torch.stack([vector_norm(row) for pair in cleaned for row in pair])
            norms, *rows = all_fetched([norms, *(left for _, left in cleaned if survey.has_bleed)])
            energies = norms.double().square().view(-1, 2).tolist()
            about = {"energies": energies, "time": time.perf_counter() - began}
            return dict(enumerate(rows)), about

        done = team.start(on_the_host)
        return lambda: encoded_part(*done())

    def assemble(self, work: Work) -> Written:
        job, rate = work.job, work.job.header.sample_rate
        (reader, audio), (survey, blocks) = self.opened(job), self._plan(job)
        listener = Listener(job.header.n_channels, audio.length, rate) if self.report else None
        chunks = partial(_chunks, job.source, survey, blocks, work.parts, listener)
        outputs, floats = write_tracks(chunks, job.source, reader.layouts, self.format, work.folder)
        abouts = list(map(read_about, work.parts))
        levels = _levels(abouts, reader.layouts, job.source.channels)
        entry = {"time": round(sum(about["time"] for about in abouts), 3), "levels": levels}
        written = with_rig(Written(outputs, entry), bleed.rig_of(survey), job)
        # Tracks of any length are welcome here, since each is written as long as it was.
        written.warnings += reading_warnings(replace(job, header=replace(job.header, padded=())))
        written.warnings += [f"{name} is a float WAV, since integers would clip" for name in floats]
        if listener:
            findings = [*written.notes, *written.warnings]
            page = listener.page(job.name.name, levels, findings, self.description.settings)
            write_report(page, work.folder)
        changes = [
            f"{name}: {level_text(before)} before, {level_text(after)} after"
            for name, (before, after) in levels.items()
            if before != after
        ]
        if changes:
            written.notes.append(f"levels of {'; '.join(changes)}")
        return written

    def _plan(self, job: Job) -> tuple[Survey, list[Block]]:
        """Survey a recording. Every rank finds the same, so none waits for another."""
        _, audio = self.opened(job)

        def planned() -> tuple[Survey, list[Block]]:
            *spans, last = _spans(job)  # a lossy file's header gives its length only roughly
            spans.append(Span(last.start, audio.length))
            survey = survey_of(audio, job.header.sample_rate, spans)
            if survey.is_array:
                raise ValueError(str(Finding("array")))
            return survey, blocks_of(survey, audio.length)

        return audio.once("blocks", planned)


def _spans(job: Job) -> list[Span]:
    return block_spans_of(job.header.length, job.header.n_channels, job.header.sample_rate)


def _chunks(
    source: Source, survey: Survey, blocks: list[Block], parts: Parts, listener: Listener | None
) -> Generator[Tensor, None, None]:
    """Yield all channels (channel, time) in order: cleaned, or else as they were read."""
    loaded = map(safetensors.torch.load_file, parts)
    cleaned = stitched(blocks, ([part[str(n)] for n in range(len(part))] for part in loaded))
    has_bleed, done = survey.has_bleed, 0
    if has_bleed and not listener and not source.channels:
        yield from cleaned
        return
    # A reader of its own, since the other may be some blocks further on.
    with Reader(replace(source, channels=None)) as reader:
        picked = list(source.channels or range(reader.header.n_channels))
        for span in survey.spans:
            chunk = next(cleaned) if has_bleed else None
            start, done = done, span.stop if chunk is None else done + chunk.shape[-1]
            whole = reader.read(start, done)
            chunk = whole[picked] if chunk is None else chunk
            if listener:
                listener.hear(start, whole[picked], chunk)
            whole[picked] = chunk
            yield whole


def _levels(
    abouts: list[dict[str, Any]], layouts: Sequence[FileLayout], picked: Sequence[int] | None
) -> dict[str, list[float]]:
    """Give each track's RMS level in dB, before and after, by its name."""
    lengths = [layout.span.stop - layout.span.start for layout in layouts for _ in layout.channels]
    energies = torch.tensor([about["energies"] for about in abouts], dtype=torch.float64).sum(0)
    rows = zip(picked or range(len(lengths)), energies, strict=True)
    names = _names(layouts)
    return {names[n]: decibels(pair / lengths[n]).round(decimals=2).tolist() for n, pair in rows}


def _names(layouts: Sequence[FileLayout]) -> list[str]:
    """Name each track after its file, or in one file as its recorder did, or by its number."""
    names = channel_names(layouts)
    if len(layouts) == 1:
        given = Metadata.of(layouts[0].path).track_names()
        names = [
            f"{given[n][:LONGEST_NAME]} (channel {n})" if given.get(n) else f"channel {n}"
            for n in range(len(names))
        ]
    return names
