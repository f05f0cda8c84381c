"""`torchsep enhance`, as in gss. Each segment is a job, and a batch holds whole blocks of them."""

import cProfile
import marshal
import math
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, starmap
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchsep.cli import common, sessions
from torchsep.cli.common import (
    EMPTY_TURNS,
    MeetingTask,
    counted,
    gain_notes,
    reading_warnings,
    recorded,
    with_rig,
)
from torchsep.cli.finished import inside, turn_stem
from torchsep.cli.sessions import Session
from torchsep.dsp.blocks import Segment, index_at
from torchsep.dsp.times import Span, Turn, check_given_speakers, extent
from torchsep.enhancer import Enhancer
from torchsep.io import cuts, writer
from torchsep.io.reader import probe
from torchsep.io.terminal import say, warn_of
from torchsep.io.writer import safe_name
from torchsep.jobs.inputs import Job, cause_of
from torchsep.jobs.records import MAIN, Description, Result, digest_of
from torchsep.jobs.replacing import Conflict, Rule
from torchsep.jobs.runner import Runner
from torchsep.jobs.store import Store, save_files
from torchsep.jobs.task import Work, Write, Written
from torchsep.meeting import pipeline as meeting
from torchsep.meeting.segments import Channels, with_context
from torchsep.runtime import limits
from torchsep.runtime.cores import BYTES_PER_SAMPLE, Team
from torchsep.runtime.devices import all_fetched
from torchsep.runtime.memory import filled

BLOCKS_PER_CORE = 4  # in a batch, at whose end the cores wait for each other


def run(args: Namespace) -> int:
    if not args.max_segment_length >= 0.02 or not math.isfinite(args.min_segment_length):
        raise ValueError("--max-segment-length must be at least 0.02 s, and the minimum a number")
    rank, device = common.begin(args)
    chosen = {"n_iterations": args.bss_iterations, "context": args.context_duration}
    chosen |= {"dereverberate": args.wpe, "noise_class": args.garbage_class}
    chosen |= {"repair": not args.no_repair, "own_microphones": not args.as_array}
    config = Enhancer(limits.MIN_SAMPLE_RATE, args.preset, **chosen).configuration
    reading = common.reading_of(args)
    if args.kind == "cuts":
        paths = args.cuts_per_recording, args.cuts_per_segment
        reading = replace(reading, slack=args.duration_tolerance)
        found = sessions.of_cuts(*paths, reading, config.settings.most_channels)
    else:
        found = [sessions.of_rttm(args.recording, args.rttm, args.recording_id, reading)]
    rule = Rule("enhance", args.force_overwrite, "--force-overwrite", as_gss=True)
    rule.protect(path for session in found for path in session.inputs)
    rule.protect(paths if args.kind == "cuts" else [args.rttm])
    for path in filter(None, (args.enhanced_manifest, args.profiler_output)):
        rule.check_is_no_input(path)
    settings = recorded(config.settings) | {"preset": args.preset, "no_repair": args.no_repair}
    defaulted = [name for name in recorded(config.settings) if chosen.get(name) is None]
    description = Description(settings | common.reading_settings(args), defaulted)
    lengths = args.min_segment_length, args.max_segment_length
    task = EnhancingSegments(
        description, device, config, "flac", *lengths, bool(args.enhanced_manifest)
    )
    profile = cProfile.Profile() if args.profiler_output else None
    store = Store(args.output, rule, keeps_manifest=False)
    with rank.leaving_together(), store, task.open_files, profile or nullcontext():
        jobs = [job for session in found for job in task.jobs_of(session)]
        if rank.index == 0:
            warn_of(task.warnings + task.leftovers(jobs, store))
        tally = Runner(task, store, rank, device, args.quiet, forks=not profile).run(jobs)
    done, files = task.finished_segments(store, set(tally.finished)), {}
    # A rank cannot tell another's failure from its being at work, so only a whole set is listed.
    if args.enhanced_manifest and (len(done) == len(task.listed) or not rank.has_a_share):
        files[args.enhanced_manifest] = _manifest(args.enhanced_manifest, done)
    if profile and rank.index == 0:
        profile.create_stats()
        files[args.profiler_output] = marshal.dumps(profile.stats)
    warn_of(save_files(files, rule.without_gss()))
    if not args.quiet and (task.listed or not tally.failed):
        so_far = f"rank {rank.index} of {rank.count}: so far " if rank.has_a_share else ""
        say(f"{so_far}{len(done)} of {len(task.listed)} segments are in {args.output}")
    return int(bool(tally.failed))


def _manifest(path: Path, segments: dict[Path, Turn]) -> bytes:
    listed = [cuts.cut_of(file, probe(file), turn) for file, turn in segments.items()]
    return cuts.encoded(path, listed)


def windows(segment: Turn, longest: float) -> list[Turn]:
    count = max(1, math.ceil((segment.end - segment.start) / longest - 1e-6))
    inner = (round(segment.start + index * longest, 8) for index in range(1, count))
    edges = pairwise([segment.start, *inner, segment.end])
    return [segment._replace(start=start, end=end) for start, end in edges]


@dataclass(eq=False)
class _Group:
    """The jobs that are enhanced together."""

    guide: list[Span]
    description: Description
    segments: dict[str, Segment]  # by file name
    following: "_Group | None" = None  # of the same recording, if this rank will come to it

    @property
    def spans(self) -> list[Span]:
        return [segment.span for segment in self.segments.values()]


@dataclass
class EnhancingSegments(MeetingTask):
    shortest: float
    longest: float
    wants_whole: bool  # whether a segment that is cut into windows is written whole too
    listed: dict[Job, Turn] = field(default_factory=dict)  # those that hold each segment once
    warnings: list[str] = field(default_factory=list)
    _said: set[object] = field(default_factory=set)

    def jobs_of(self, session: Session) -> list[Job]:
        whole = Job(session.source, Path(safe_name(session.name)), session.error)
        self.warnings += [f"{whole.path}: {warning}" for warning in session.warnings]
        try:
            if whole.error is None:
                check_given_speakers([*session.guide, *session.segments])
                whole.read_header()
                self.check(whole)
                self.warnings += [f"{whole.path}: {said}" for said in reading_warnings(whole)]
                return self._jobs(session, whole)
        except Exception as error:
            whole.error = cause_of(error)
        return [whole]

    def result(self, job: Job) -> Result:
        block, name = cast(_Group, job.group), job.name.name
        span, _, choice = block.segments[name]
        read = job.source.channels
        channels = [read[row] for row in choice] if read and choice else read
        description = block.description.including(span=span, channels=channels)
        return job.result(description, expected=[name], is_file=True, follows=True)

    def bytes_needed(self, job: Job) -> float:
        length = extent(cast(_Group, job.group).spans).length
        return BYTES_PER_SAMPLE * length * job.header.n_channels

    def batches(self, jobs: list[Job]) -> list[list[Job]]:
        """Take a recording's blocks in order of time, so that it is opened and decoded once."""
        blocks: dict[_Group, list[Job]] = {}
        for job in jobs:
            blocks.setdefault(cast(_Group, job.group), []).append(job)
        order = {source: n for n, source in enumerate(dict.fromkeys(job.source for job in jobs))}
        ordered = sorted(blocks, key=lambda block: (order[blocks[block][0].source], block.spans[0]))
        for block, following in pairwise(ordered):
            is_same = blocks[block][0].source == blocks[following][0].source
            block.following = following if is_same else None

        def samples(block: _Group) -> int:
            return extent(block.spans).length * blocks[block][0].header.n_channels

        if self.device.type == "cpu" and (n_cores := torch.get_num_threads()) > 1:
            batches = filled(ordered, lambda block: 1, BLOCKS_PER_CORE * n_cores)
        else:
            batches = filled(ordered, samples, self.samples_at_once())
        return [[job for block in batch for job in blocks[block]] for batch in batches]

    def compute(self, batch: list[Work]) -> list[Write]:
        """Enhance whole blocks, so that a segment does not depend on which others are done."""
        firsts: dict[_Group, Job] = {}
        for work in batch:
            firsts.setdefault(cast(_Group, work.job.group), work.job)
        with Team(self.device, len(firsts), max(map(self.bytes_needed, firsts.values()))) as team:
            results = meeting.enhance_all(starmap(self._request, firsts.items()), team)
        named, rigs = {}, {}
        for (block, job), (waveforms, rig) in zip(firsts.items(), results, strict=True):
            named[block] = dict(zip(block.segments, all_fetched(waveforms), strict=True))
            if rig and (said := (job.path, rig.kept, rig.warnings)) not in self._said:
                self._said.add(said)
                rigs[job] = rig

        def write(job: Job, folder: Path) -> Written:
            waveform = named[cast(_Group, job.group)][name := job.name.name]
            written = write_segment(waveform, job.header.sample_rate, folder / name)
            return with_rig(written, rigs[job], job) if job in rigs else written

        return [partial(write, work.job, work.folder) for work in batch]

    def _request(self, block: _Group, job: Job) -> meeting.Request:
        audio, config = self.meeting(job)
        whole, rate, context = Span(0, audio.length), config.sample_rate, config.settings.context
        coming = (group.spans for group in (block, block.following) if group)
        audio.expect_blocks((with_context(spans, whole, rate, context) for spans in coming), rate)
        choices = [segment.channels for segment in block.segments.values() if segment.channels]
        return meeting.Meeting(audio, config, block.guide), block.spans, choices

    def finished_segments(self, store: Store, known: set[Job]) -> dict[Path, Turn]:
        """List the segments that are up to date. Those not `known` to be may be another rank's."""
        unforced, finished = Store(store.root, Rule("enhance", False, as_gss=True), False), {}
        for job, turn in self.listed.items():
            with suppress(Conflict):
                if job in known or unforced.status(self.result(job)).is_done:
                    finished[store.root / job.name] = turn
        return finished

    def leftovers(self, jobs: list[Job], store: Store) -> list[str]:
        """Warn of segments that other turns of a recording gave. Those may still be wanted."""
        blocks = {job.name.parent: job.group for job in jobs if isinstance(job.group, _Group)}
        wanted, warnings = {job.name for job in jobs}, []
        for folder, block in blocks.items():
            names = {folder / path.name for path in (store.root / folder).glob("*.flac")} - wanted
            steps = (store.record(name, folder).steps.get(MAIN) for name in names)
            turns = block.description.settings["turns"]
            if count := sum(step.settings.get("turns") != turns for step in steps if step):
                kept = f"{counted(count, 'segment')} of other turns, which these do not replace"
                warnings.append(f"{store.root / folder} also holds {kept}")
        return warnings

    def _jobs(self, session: Session, whole: Job) -> list[Job]:
        rate, length, jobs = whole.header.sample_rate, whole.header.length, []
        wanted, listed = dict[str, Segment](), dict[str, Turn]()
        for stem, segment, choice in self._named_segments(session, whole):
            parts = windows(segment, self.longest)
            once = [segment] if self.wants_whole else parts
            for turn in parts + once:
                if (span := Span.of(turn, rate, length)).length > 0:
                    name = f"{whole.name}-{turn_stem(stem, turn)}.flac"
                    wanted[name] = Segment(span, (), choice)
                    listed |= {name: turn} if turn in once else {}
        guide = [Span.of(turn, rate, length) for turn in session.guide]
        description = self.description.including(turns=digest_of(sorted(guide)))
        guide += [segment.span for segment in wanted.values()]
        spans = meeting.block_spans_of(length, rate)
        groups = [_Group(guide, description, {}) for _ in spans]
        for name, own in wanted.items():
            block = groups[index_at(spans, own.span.middle)]
            block.segments[name] = own
            header = replace(whole.header, length=own.span.length)
            jobs.append(replace(whole, name=whole.name / name, header=header, group=block))
            self.listed |= {jobs[-1]: listed[name]} if name in listed else {}
        return jobs

    def _named_segments(self, session: Session, whole: Job) -> Iterator[tuple[str, Turn, Channels]]:
        segments = inside(session.segments, whole.header)
        if n_empty := len(session.segments) - len(segments):
            if not segments:
                raise ValueError(f"{EMPTY_TURNS}: {n_empty}")
            self.warnings.append(f"{whole.path}: {EMPTY_TURNS}: {n_empty}")
        stems = {segment.speaker: safe_name(segment.speaker) for segment in segments}
        for number, name in enumerate(stems, 1):  # names that become one must stay apart
            if stems[name] != name and list(stems.values()).count(stems[name]) > 1:
                stems[name] += f"_{number}"
        choices = session.choices or [()] * len(session.segments)
        for given, choice in zip(session.segments, choices, strict=True):
            for segment in inside([given], whole.header):
                if round(segment.end - segment.start, 8) >= self.shortest:
                    yield stems[segment.speaker], segment, choice


def write_segment(waveform: Tensor, sample_rate: int, path: Path) -> Written:
    """Write one of gss's files, with a gain of its own."""
    if not len(waveform) or not np.isfinite(samples := waveform.numpy()).all():
        raise ValueError(f"{path.name} has no finite result, and was not written")
    gain = writer.gain_for(float(abs(samples).max()), "flac")
    writer.write_audio(path, gain * samples[None], sample_rate, "flac")
    return Written([path.name], {}, [f"{path.name}: {note}" for note in gain_notes(gain)])
