"""`torchsep separate`: short recordings in batches, and long ones in blocks."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep import plots
from torchsep.cli import common
from torchsep.cli.common import (
    check_channel_limit,
    counted,
    gain_notes,
    one_channel,
    read_ahead,
    reading_settings,
    reading_warnings,
    with_rig,
)
from torchsep.cli.parser import SETTING_FLAGS
from torchsep.cli.reports import can_report, separation_report
from torchsep.io.formats import FORMATS
from torchsep.io.pages import write_report
from torchsep.io.reader import Reader, references_beside
from torchsep.io.writer import (
    ImageWriter,
    check_format,
    file_names,
    gain_for,
    largest_sample,
    write_audio,
)
from torchsep.jobs.inputs import Job, Loaded, batches_of, read_batches
from torchsep.jobs.records import Description, Result, content_hash
from torchsep.jobs.runner import Runner
from torchsep.jobs.task import Task, Work, Write, Written, behind
from torchsep.library import Library
from torchsep.results import Separation, source_labels
from torchsep.rig.findings import Rig
from torchsep.runtime import limits, memory
from torchsep.runtime.cores import Team
from torchsep.runtime.devices import fetched, sent
from torchsep.separation import pipeline as separation
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.estimate import CPU_PIECE, bytes_per_sample
from torchsep.separation.stream import Stream
from torchsep.separator import Separator


def run(args: Namespace) -> int:
    if args.report and not can_report():
        raise ImportError(f"--report: {plots.MISSING}")
    if args.block is not None and not 4 <= args.block < float("inf"):
        raise ValueError(f"--block is in seconds and must be at least 4, found {args.block}")
    if args.workers < 0:
        raise ValueError(f"--workers must be at least 0, found {args.workers}")
    rank, device = common.begin(args)
    separator = _separator(args).to(device)
    config, guide = separator.configuration, Guide(separator.bases, separator.voiceprints)
    chosen = args.format, args.report, args.block, args.batch_size, args.workers
    description = _description(args, separator)
    task = Separating(description, config, guide, device, *chosen, rank.sharing(device))
    with rank.leaving_together(), common.store_of(args) as store:
        jobs = common.find_jobs(args, store, rank)
        tally = Runner(task, store, rank, device, args.quiet, forks=not args.compile).run(jobs)
    return common.finish(args, rank, tally, "separated")


def _separator(args: Namespace) -> Separator:
    names = None if args.speakers is None else list(map(str.strip, args.speakers.split(",")))
    passed = ("preset", "noise", "dereverberate", "moving", "seed", *SETTING_FLAGS)
    chosen: dict[str, Any] = {name: getattr(args, name) for name in passed}
    chosen |= {"library": args.library and Library.load(args.library), "speakers": names}
    rate = limits.MIN_SAMPLE_RATE  # each file has its own
    separator = Separator(args.n_sources, rate, repair=not args.no_repair, **chosen)
    return separator.compile() if args.compile else separator


def _description(args: Namespace, separator: Separator) -> Description:
    chosen = {"preset": args.preset, "n_sources": separator.n_sources}
    chosen["speakers"] = separator.speakers
    chosen["library"] = args.library and content_hash(args.library)
    chosen |= {key: getattr(args, key) for key in ("seed", "format", "block", "report", "channels")}
    settings = asdict(separator.settings)
    defaulted = [name for name in settings if getattr(args, name, None) is None]
    switches = {key: vars(args)[key] for key in ("no_repair", "noise", "dereverberate", "moving")}
    defaulted += [name for name, is_set in switches.items() if not is_set]
    if args.moving is False:
        defaulted.remove("moving")
    return Description(chosen | switches | settings | reading_settings(args), defaulted)


@dataclass(frozen=True)
class Separated:
    """One recording's images: whole, or collected block by block. Any noise is the last."""

    audio: Tensor | ImageWriter
    sample_rate: int
    has_noise: bool
    speakers: list[Any] | None
    is_moving: bool = False
    advice: str | None = None


def write_separation(result: Separated, format_name: str, folder: Path) -> Written:
    images = result.audio
    labels = source_labels(result.speakers, len(images) - result.has_noise)
    names = file_names([*labels, "noise"][: len(images)], FORMATS[format_name].suffix)
    if isinstance(images, ImageWriter):
        gain = gain_for(images.peak, format_name)
        images.convert(names, format_name, gain)
    else:
        samples = images.numpy(force=True)
        gain = gain_for(largest_sample(samples), format_name)
        for name, image in zip(names, samples if gain == 1 else gain * samples, strict=True):
            write_audio(folder / name, image, result.sample_rate, format_name)
    notes = [", ".join(labels)] if result.speakers else []
    notes += ["followed a source that moves"] if result.is_moving else []
    notes += [result.advice] if result.advice else []
    entry = {"n_sources": len(labels), "speakers": result.speakers, "gain": gain}
    return Written(names, entry, notes + gain_notes(gain))


BLOCK_BYTES = 2.5e9
LIBRARY_FACTOR = 3


@dataclass
class Separating(Task):
    description: Description
    config: SeparatorConfig  # each recording's own sample rate replaces the one here
    guide: Guide
    device: torch.device
    format: str = "wav"
    report: bool = False
    block: float | None = None
    batch_size: int | None = None
    n_workers: int = 1  # the processes that read clips
    n_sharing: int = 1  # the ranks that use the device
    _loaded: dict[Job, Loaded] = field(default_factory=dict, init=False)

    out_of_memory_advice = "pass a shorter --block"

    def result(self, job: Job) -> Result:
        check_channel_limit(job.header, limits.MAX_CHANNELS)
        if job.header.n_channels == 1 and self.config.speakers is None:
            raise ValueError(f"{one_channel(job.header)}; or else pass --library and --speakers")
        check_format(self.format, job.header)
        is_named = self.config.candidates is not None
        labels = [] if is_named else source_labels(None, self.config.n_sources or 1)
        return job.result(
            self.description, expected=file_names(labels, FORMATS[self.format].suffix)
        )

    def batches(self, jobs: list[Job]) -> Iterator[list[Job]]:
        budget = 0.6 * memory.free_memory(self.device) / self.n_sharing
        short = [job for job in jobs if self._is_clip(job)]
        grouped = batches_of(short, partial(self.largest_batch, budget=budget))
        read = read_batches(grouped, self.n_workers)
        return chain(self._as_read(grouped, read), ([j] for j in jobs if not self._is_clip(j)))

    def _as_read(
        self, grouped: list[list[Job]], read: Iterator[list[Loaded]]
    ) -> Iterator[list[Job]]:
        """Yield each batch while its samples are held. A clip that has none comes alone."""
        for batch, loaded in zip(grouped, read, strict=True):
            self._loaded = dict(zip(batch, loaded, strict=True))
            yield from ([job] for job in batch if isinstance(self._loaded[job], str))
            if sound := [job for job in batch if not isinstance(self._loaded[job], str)]:
                yield sound
        self._loaded = {}

    def compute(self, batch: list[Work]) -> list[Write]:
        if not self._is_clip(batch[0].job):
            return list(map(self._streamed, batch))
        samples = []
        for work in batch:
            if isinstance(loaded := self._loaded[work.job], str):
                raise ValueError(loaded)
            samples.append(loaded)
        return self._together(batch, samples)

    def _is_clip(self, job: Job) -> bool:
        return job.header.seconds <= 1.25 * self._block(job)

    def bytes_needed(self, job: Job) -> float:
        """Estimate the peak memory of a clip in a batch, or of a long recording's block."""
        factor = 1 if self.config.candidates is None else LIBRARY_FACTOR
        length = min(job.header.length, round(1.25 * self._block(job) * job.header.sample_rate))
        return factor * bytes_per_sample(self.config, job.header.n_channels) * self._padded(length)

    def largest_batch(self, job: Job, budget: float) -> float:
        if self.report or self.config.n_sources is None:
            return 1
        fitting = budget // self.bytes_needed(job)
        if self.batch_size is None and self.device.type == "cpu":
            piece = max(1, CPU_PIECE // (job.header.n_channels * job.header.length))
            return min(fitting, piece * torch.get_num_threads())
        return min(fitting, self.batch_size or fitting)

    def _block(self, job: Job) -> float:
        per_second = bytes_per_sample(self.config, job.header.n_channels) * job.header.sample_rate
        return self.block or min(30.0, max(8.0, BLOCK_BYTES / per_second))

    def _padded(self, length: int) -> int:
        return memory.rounded_up(length) if self.device.type == "cuda" else length

    def _together(self, works: list[Work], samples: list[np.ndarray]) -> list[Write]:
        jobs = [work.job for work in works]
        began, lengths = time.perf_counter(), [clip.shape[-1] for clip in samples]
        config, page = replace(self.config, sample_rate=jobs[0].header.sample_rate), None
        batch = np.zeros((len(jobs), len(samples[0]), self._padded(max(lengths))), np.float32)
        for row, clip in zip(batch, samples, strict=True):
            row[:, : clip.shape[-1]] = clip
        mixture = sent(torch.from_numpy(batch), self.device)
        if len(jobs) == 1 and (self.report or lengths[0] == batch.shape[-1]):
            mixture = mixture[0, :, : lengths[0]]
            found = separation.separate(mixture, config, self.guide, costs=self.report)
            images, speakers, rigs = found.images[None], [found.speakers], [found.rig]
            remarks = [(found.moving, found.advice)]
            page = self._page(jobs[0], jobs[0].path.name, mixture, found)
        else:
            found = separation.separate(mixture, config, self.guide, lengths)
            images, speakers, rigs = found.images, found.speakers or [None] * len(jobs), found.rig
            remarks = list(zip(found.moving, found.advice, strict=True))
        if found.noise is not None:
            images = torch.cat([images, found.noise.reshape(len(jobs), 1, *images.shape[2:])], 1)
        images, writes = fetched(images), list[Write]()
        pace = (time.perf_counter() - began) / sum(lengths)
        parts = zip(works, lengths, images, speakers, rigs, remarks, strict=True)
        for work, length, audio, names, rig, said in parts:
            result = Separated(audio[..., :length], config.sample_rate, config.noise, names, *said)
            writes.append(partial(self._write, work, result, rig, pace * length, page))
        return writes

    def _streamed(self, work: Work) -> Write:
        job = work.job
        began, rate, block = time.perf_counter(), job.header.sample_rate, self._block(job)
        config = replace(self.config, sample_rate=rate)
        with Reader(job.source) as reader, ExitStack() as stack:
            preview = reader.excerpts(round(block), rate).to(self.device)
            pieces = read_ahead(reader, self.device, stack).in_order()
            count = 1 if config.compiler else round(job.header.seconds / block)
            team = Team(self.device, count, self.n_sharing * self.bytes_needed(job))
            stream = Stream(pieces, config, self.guide, preview, block, stack.enter_context(team))
            writer = stack.enter_context(closing(ImageWriter(work.folder, job.header)))
            with behind(writer.write) as write:
                for piece in stream:
                    write(piece if stream.noise is None else torch.cat([piece, stream.noise[None]]))
                    work.advance(piece.shape[-1] / rate)
        first, seconds = stream.first, time.perf_counter() - began
        page = advice = None
        if first:
            mixture, shown = first.labelled()[1].sum(0), replace(first, rig=stream.rig)
            page = self._page(job, f"{job.path.name} (excerpts)", mixture, shown)
            advice = first.advice
        result = Separated(writer, rate, config.noise, stream.speakers, stream.has_followed, advice)
        return partial(self._write, work, result, stream.rig, seconds, page)

    def _page(self, job: Job, title: str, mixture: Tensor, result: Separation) -> str | None:
        if not self.report:
            return None
        reference = references_beside(job.path, result.images.shape)
        return separation_report(title, mixture, result, self.description.settings, reference)

    def _write(
        self, work: Work, result: Separated, rig: Rig | None, took: float, page: str | None
    ) -> Written:
        job, folder = work.job, work.folder
        written = write_separation(result, self.format, folder)
        if page is not None:
            write_report(page, folder)
        written.entry["time"] = round(took, 3)
        written.warnings += reading_warnings(job)
        if self.config.n_sources is None:
            written.notes.insert(0, f"found {counted(written.entry['n_sources'], 'source')}")
        return with_rig(written, rig, job)
