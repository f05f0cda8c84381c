"""`torchsep debleed`. Each block is a part, so a stopped run keeps those that it did."""

import time
from argparse import Namespace
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import safetensors.torch
import torch
from torch import Tensor

from torchsep.bleed import activity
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
from torchsep.cli.reports import Listener, render_tracks
from torchsep.dsp import resampling
from torchsep.dsp.blocks import Block
from torchsep.dsp.times import Span, Turn
from torchsep.io.finding import by_folder
from torchsep.io.formats import FORMATS, Format, Header
from torchsep.io.pages import write_report
from torchsep.io.reader import FileLayout, Reader, Source
from torchsep.io.writer import Writer, check_format, largest_sample
from torchsep.jobs.inputs import Finder, Job
from torchsep.jobs.records import Description, Result
from torchsep.jobs.runner import Runner
from torchsep.jobs.task import Encode, Parts, Work, Written
from torchsep.rig.findings import Finding
from torchsep.runtime import limits
from torchsep.runtime.devices import all_fetched


def run(args: Namespace) -> int:
    rank, device = common.begin(args)
    settings = {name: getattr(args, name) for name in ("command", "format", "report", "channels")}
    settings |= common.reading_settings(args)
    reading = replace(common.reading_of(args), pad=args.pad or "end")
    task = Debleeding(Description(settings), device, args.format, args.report)
    with rank.leaving_together(), common.store_of(args) as store, task.open_files:
        jobs = common.find_jobs(args, store, rank, Finder(store, reading, args.join, by_folder))
        tally = Runner(task, store, rank, device, args.quiet).run(jobs)
    return common.finish(args, rank, tally, "cleaned")


CLIPPING = 1.001  # of full scale; less is not heard
MIX = "if one track is a mix of the others, leave it out with --channels"


@dataclass
class Debleeding(RecordingTask):
    format: str | None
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

    def compute_part(self, job: Job, index: int, following: int | None, folder: Path) -> Encode:
        began, (_, audio), (survey, blocks) = time.perf_counter(), self.opened(job), self._plan(job)
        cleaned = bleed.Cleaned([], [[] for _ in range(job.header.n_channels)], [])
        if bleed.has_bleed(survey):
            coming = (blocks[n].span for n in (index, following) if n is not None)
            audio.expect_blocks(coming, job.header.sample_rate)
            (cleaned,) = bleed.debleed_block([audio.read], [survey], blocks[index])
        waveforms = dict(enumerate(all_fetched(cleaned.waveforms)))
        about = {"speech": cleaned.speech, "guest": cleaned.guest}
        return partial(encoded_part, waveforms, about | {"time": time.perf_counter() - began})

    def assemble(self, work: Work) -> Written:
        job, rate = work.job, work.job.header.sample_rate
        (reader, audio), (survey, blocks) = self.opened(job), self._plan(job)
        listener = Listener(job.header.n_channels, rate) if self.report else None
        with closing(_chunks(job.source, survey, blocks, work.parts, listener)) as chunks:
            written = write_tracks(chunks, job.source, reader.layouts, self.format, work.folder)
        abouts = list(map(read_about, work.parts))
        written.entry["time"] = round(sum(about["time"] for about in abouts), 3)
        # Tracks of any length are welcome here, since each is written as long as it was.
        written.warnings += reading_warnings(replace(job, header=replace(job.header, padded=())))
        rig = bleed.rig_of(survey, [Span(*burst) for about in abouts for burst in about["guest"]])
        if listener:
            every = channel_names(reader.layouts)
            picked = job.source.channels or range(len(every))
            names = [every[n] if job.source.paths[1:] else f"channel {n}" for n in picked]
            spoken = sorted(_turns(names, abouts, rate), key=lambda turn: turn[1:])
            shown = listener.tracks(names), spoken, rig, self.description.settings
            write_report(render_tracks(job.name.name, audio.length / rate, *shown), work.folder)
        return with_rig(written, rig, job)

    def _plan(self, job: Job) -> tuple[Survey, list[Block]]:
        """Survey a recording. Every rank finds the same, so none waits for another."""
        _, audio = self.opened(job)

        def planned() -> tuple[Survey, list[Block]]:
            *spans, last = _spans(job)  # a lossy file's header gives its length only roughly
            spans.append(Span(last.start, audio.length))
            survey = survey_of(audio, job.header.sample_rate, spans)
            if survey.owners.is_array:
                raise ValueError(f"{Finding('array')}; {MIX}")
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
    has_bleed, done = bleed.has_bleed(survey), 0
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


def _turns(names: list[str], abouts: list[dict[str, Any]], rate: int) -> Iterator[Turn]:
    for track, name in enumerate(names):
        bursts = [Span(*burst) for about in abouts for burst in about["speech"][track]]
        for _, start, end in activity.turns_of(bursts, rate):
            yield Turn(name, max(start, 0.0), max(end, 0.0))


def write_tracks(
    chunks: Iterable[Tensor],
    source: Source,
    layouts: Sequence[FileLayout],
    format_name: str | None,
    folder: Path,
) -> Written:
    """Write (channel, time) as files of the inputs' names, channels, rates and lengths.

    Without a `format_name` they keep their formats too, or else are float WAV.
    """
    rate, done, n_clipped = max(layout.header.sample_rate for layout in layouts), 0, 0
    targets = track_files(layouts, format_name)
    with ExitStack() as stack:
        outputs, sinks = [], []
        for layout, (name, target) in zip(layouts, targets.items(), strict=True):
            outputs.append(
                stack.enter_context(closing(Writer(folder / name, layout.header, target)))
            )
            sinks.append(outputs[-1])
            if layout.header.sample_rate != rate:  # it goes by way of a file at the highest rate
                header = Header(rate, layout.header.n_channels, layout.span.stop)
                temporary = Writer(folder / f".{len(sinks)}", header, FORMATS["wav"])
                sinks[-1] = stack.enter_context(closing(temporary))
        for chunk in chunks:
            for sink, (_, channels, span, *_) in zip(sinks, layouts, strict=True):
                start, stop = max(0, span.start - done), max(0, span.stop - done)
                n_clipped += _write(sink, chunk[channels.start : channels.stop, start:stop])
            done += chunk.shape[-1]
        for sink, output, layout in zip(sinks, outputs, layouts, strict=True):
            if sink is not output:
                sink.close()
                for block in _at_its_own_rate(sink.path, source, layout):
                    n_clipped += _write(output, block)
                sink.path.unlink()
    written = Written(list(targets), {})
    if n_clipped:
        written.warnings.append(
            f"samples clipped at full scale: {n_clipped}; --format wav keeps them"
        )
    return written


def _write(file: Writer, tracks: Tensor) -> int:
    """Append (channel, time), and count the samples that an integer format clips."""
    samples = tracks.numpy(force=True)
    is_clipped = samples.size and largest_sample(samples) > CLIPPING and file.is_integer
    file.write(samples)
    return int((abs(samples) > CLIPPING).sum()) if is_clipped else 0


def track_files(layouts: Sequence[FileLayout], format_name: str | None) -> dict[str, Format]:
    files: dict[str, Format] = {}
    for number, layout in enumerate(layouts, 1):
        target = FORMATS[format_name] if format_name else layout.format or FORMATS["wav"]
        name = Path(layout.path.name).with_suffix(target.suffix or layout.path.suffix)
        while str(name).casefold() in map(str.casefold, files):
            name = name.with_stem(f"{name.stem}_{number}")
        files[str(name)] = target
    return files


def _at_its_own_rate(cleaned: Path, source: Source, layout: FileLayout) -> Iterator[Tensor]:
    """Resample only what was removed from a file, so that the rest stays sample for sample."""
    with (
        Reader(cleaned) as after,
        Reader(replace(source, channels=tuple(layout.channels))) as before,
        Reader(replace(source, paths=(layout.path,), channels=None)) as own,
    ):

        def removed(start: int, stop: int) -> np.ndarray:
            heard = before.read(start + layout.span.start, stop + layout.span.start)
            return (heard - after.read(start, stop)).numpy()

        both, start = (after.header.sample_rate, own.header.sample_rate), 0
        for block in own.blocks(2**18):
            stop = start + block.shape[-1]
            yield torch.from_numpy(block.numpy() - resampling.at_rate(removed, *both, start, stop))
            start = stop
