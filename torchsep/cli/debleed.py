"""`torchsep debleed`. Each block is a part, so a stopped run keeps those that it did."""

import json
import time
from argparse import Namespace
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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
    channel_names,
    check_channel_limit,
    one_channel,
    read_about,
    read_ahead,
    reading_warnings,
    with_rig,
)
from torchsep.cli.reports import Listener, render_tracks
from torchsep.dsp import resampling
from torchsep.dsp.blocks import Block
from torchsep.dsp.times import Span, Turn
from torchsep.io import pages, writer
from torchsep.io.audio import Audio
from torchsep.io.finding import by_folder
from torchsep.io.formats import FORMATS, Format, Header
from torchsep.io.reader import FileLayout, Reader, Source
from torchsep.io.writer import check_format
from torchsep.jobs.inputs import Finder, Job
from torchsep.jobs.records import Description, Result
from torchsep.jobs.runner import Runner
from torchsep.jobs.task import Parts, Save, Task, Work, Write, Written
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
        return job.result(self.description, expected=[*track_files(layouts, self.format)])

    def parts(self, job: Job) -> list[float]:
        return [span.length / job.header.sample_rate for span in _spans(job)]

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
            written = write_tracks(chunks, job.source, opened.layouts, self.format, folder)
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
            pages.write_report(page, folder)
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
            *spans, last = _spans(job)  # a lossy file's header gives its length roughly
            found = survey_of(audio, job.header.sample_rate, [*spans, Span(last.start, length)])
            if found.owners.is_array:
                raise ValueError(f"{Finding('array')}; {MIX}")
            self._opened = _Opened(
                job, reader.layouts, picked, audio, found, blocks_of(found, length)
            )
        return self._opened


def _spans(job: Job) -> list[Span]:
    return block_spans_of(job.header.length, job.header.n_channels, job.header.sample_rate)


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
        for span in opened.survey.spans:
            chunk = next(cleaned) if has_bleed else None
            start, done = done, span.stop if chunk is None else done + chunk.shape[-1]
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
    rate, done = max(layout.header.sample_rate for layout in layouts), 0
    with ExitStack() as stack:

        def opened(path: Path, header: Header, target: Format) -> writer.TrackWriter:
            return stack.enter_context(closing(writer.TrackWriter(path, header, target)))

        targets = track_files(layouts, format_name)
        outputs = [
            opened(folder / name, layout.header, target)
            for layout, (name, target) in zip(layouts, targets.items(), strict=True)
        ]
        # A file of a lower rate goes by way of one at the recording's.
        sinks = [
            output
            if own.sample_rate == rate
            else opened(folder / f".{n}", Header(rate, own.n_channels, span.stop), FORMATS["wav"])
            for n, (output, (_, _, span, _, own)) in enumerate(zip(outputs, layouts, strict=True))
        ]
        for chunk in chunks:
            for sink, (_, channels, span, *_) in zip(sinks, layouts, strict=True):
                start, stop = max(0, span.start - done), max(0, span.stop - done)
                sink.write(chunk[channels.start : channels.stop, start:stop])
            done += chunk.shape[-1]
        for sink, output, layout in zip(sinks, outputs, layouts, strict=True):
            if sink is not output:
                sink.close()
                for block in _at_its_own_rate(sink.path, source, layout):
                    output.write(block)
                sink.path.unlink()
    written = Written(list(targets), {})
    if count := sum(output.n_clipped for output in outputs):
        written.warnings.append(f"samples clipped at full scale: {count}; --format wav keeps them")
    return written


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
