"""Enhance segments into gss's files. Each segment is a job, and those of a block are a batch."""

import math
from bisect import bisect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, cast

from torchsep.corpus.jobs import Job, cause_of
from torchsep.corpus.replacing import Conflict, Rule
from torchsep.corpus.results import MAIN, Description, Result, digest_of
from torchsep.corpus.store import Store
from torchsep.corpus.task import Work, Write, Written
from torchsep.dsp.times import Span, Turn
from torchsep.io.reader import Source
from torchsep.io.writer import safe_name
from torchsep.meeting import pipeline as meeting
from torchsep.meeting import segments
from torchsep.meeting.segments import Choice
from torchsep.rig.findings import summary
from torchsep.runtime.checks import check_given_speakers
from torchsep.runtime.devices import all_fetched
from torchsep.tasks.messages import EMPTY_TURNS, counted, reading_warnings, with_rig
from torchsep.tasks.recordings import MeetingTask
from torchsep.tasks.writers import inside, turn_stem, write_segment


@dataclass
class Session:
    """One recording: the turns that guide, and the segments to write."""

    name: str
    source: Source
    guide: list[Turn]
    segments: list[Turn]
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)  # for each segment, unless all have all
    inputs: list[Path] = field(default_factory=list)  # all files that it names, read or not


def windows(segment: Turn, longest: float) -> list[Turn]:
    count = max(1, math.ceil((segment.end - segment.start) / longest - 1e-6))
    inner = (round(segment.start + index * longest, 8) for index in range(1, count))
    edges = pairwise([segment.start, *inner, segment.end])
    return [segment._replace(start=start, end=end) for start, end in edges]


class _Segment(NamedTuple):
    span: Span
    choice: Choice


@dataclass(eq=False)
class _Block:
    guide: list[Span]
    description: Description
    segments: dict[str, _Segment]  # by file name
    following: "_Block | None" = None  # of the same recording, if this rank will come to it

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
        block, name = cast(_Block, job.group), job.name.name
        span, choice = block.segments[name]
        read = job.source.channels
        channels = [read[row] for row in choice] if read and choice else read
        description = block.description.including(span=span, channels=channels)
        return job.result(description, expected=[name], is_file=True, follows=True)

    def batches(self, jobs: list[Job]) -> list[list[Job]]:
        """Take a recording's blocks in order of time, so that it is opened and decoded once."""
        blocks: dict[_Block, list[Job]] = {}
        for job in jobs:
            blocks.setdefault(cast(_Block, job.group), []).append(job)
        order = {source: n for n, source in enumerate(dict.fromkeys(job.source for job in jobs))}
        ordered = sorted(blocks, key=lambda block: (order[blocks[block][0].source], block.spans[0]))
        for block, following in pairwise(ordered):
            is_same = blocks[block][0].source == blocks[following][0].source
            block.following = following if is_same else None
        return [blocks[block] for block in ordered]

    def compute(self, batch: list[Work]) -> list[Write]:
        """Enhance the whole block, so that a segment does not depend on which others are done."""
        job = batch[0].job
        block, (audio, config) = cast(_Block, job.group), self.opened(job)
        whole, rate, context = Span(0, audio.length), config.sample_rate, config.settings.context
        coming = (each.spans for each in (block, block.following) if each)
        audio.expect_blocks(
            (segments.around(spans, whole, rate, context) for spans in coming), rate
        )
        choices = [segment.choice for segment in block.segments.values() if segment.choice]
        waveforms, rigs = meeting.enhance(audio, config, block.spans, block.guide, choices)
        named = dict(zip(block.segments, all_fetched(waveforms), strict=True))
        rig = summary(rigs) if rigs else None
        is_new = rig is not None and (job.path, rig.kept, rig.warnings) not in self._said
        self._said |= {(job.path, rig.kept, rig.warnings)} if rig else set()

        def write(work: Work) -> Written:
            written = write_segment(
                named[work.job.name.name], rate, work.folder / work.job.name.name
            )
            return with_rig(written, rig, job) if is_new and work is batch[0] else written

        return [partial(write, work) for work in batch]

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
        blocks = {job.name.parent: job.group for job in jobs if isinstance(job.group, _Block)}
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
        wanted, listed = dict[str, _Segment](), dict[str, Turn]()
        for stem, segment, choice in self._named_segments(session, whole):
            parts = windows(segment, self.longest)
            once = [segment] if self.wants_whole else parts
            for turn in parts + once:
                if (span := Span.of(turn, rate, length)).length > 0:
                    name = f"{whole.name}-{turn_stem(stem, turn)}.flac"
                    wanted[name] = _Segment(span, choice)
                    listed |= {name: turn} if turn in once else {}
        guide = [Span.of(turn, rate, length) for turn in session.guide]
        description = self.description.including(turns=digest_of(sorted(guide)))
        guide += [segment.span for segment in wanted.values()]
        starts = [stretch.start for stretch in segments.stretches(length, rate)]
        blocks = [_Block(guide, description, {}) for _ in starts]
        for name, (span, choice) in wanted.items():
            block = blocks[bisect(starts, (span.start + span.stop) // 2) - 1]
            block.segments[name] = _Segment(span, choice)
            header = replace(whole.header, length=span.length)
            jobs.append(replace(whole, name=whole.name / name, header=header, group=block))
            self.listed |= {jobs[-1]: listed[name]} if name in listed else {}
        return jobs

    def _named_segments(self, session: Session, whole: Job) -> Iterator[tuple[str, Turn, Choice]]:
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
