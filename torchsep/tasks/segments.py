"""Enhance segments into gss's files. Each block is a job, and is done once its files exist."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

from torchsep.algorithm.channels.summary import summary
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.choices import Choice
from torchsep.algorithm.times import Span, Turn
from torchsep.arguments.checks import check_given_speakers
from torchsep.corpus.jobs import Job
from torchsep.corpus.loose import LooseStore
from torchsep.corpus.task import Write, Written
from torchsep.files.audio import Source
from torchsep.files.images import safe_name
from torchsep.pipelines import meeting
from torchsep.runtime.transfers import all_fetched
from torchsep.tasks.messages import EMPTY_TURNS, reading_warnings, with_rig
from torchsep.tasks.recordings import MeetingTask
from torchsep.tasks.writers import inside, turn_stem, write_segments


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


def windows(segment: Turn, longest: float) -> list[Turn]:
    count = max(1, math.ceil((segment.end - segment.start) / longest - 1e-6))
    inner = (round(segment.start + index * longest, 8) for index in range(1, count))
    edges = pairwise([segment.start, *inner, segment.end])
    return [segment._replace(start=start, end=end) for start, end in edges]


@dataclass
class EnhancingSegments(MeetingTask):
    store: LooseStore
    shortest: float
    longest: float
    wants_whole: bool  # whether a segment that is cut into windows is written whole too
    files: dict[Path, Turn] = field(default_factory=dict)  # those that hold each segment once
    warnings: list[str] = field(default_factory=list)
    _guides: dict[Path, list[Span]] = field(default_factory=dict)  # by job
    _spans: dict[Path, dict[str, Span]] = field(default_factory=dict)  # by job and file name
    _choices: dict[Path, list[Choice]] = field(default_factory=dict)  # by job, in that order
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
                return self._blocks(session, whole)
        except ValueError as error:
            whole.error = str(error)
        return [whole]

    def computed(self, job: Job, following: Job | None) -> Write:
        spans, guide = self._spans[job.name], self._guides[job.name]
        (audio, config), choices = self.opened(job), self._choices[job.name]
        coming = [job, following] if following and following.source == job.source else [job]
        whole, rate, context = Span(0, audio.length), config.sample_rate, config.settings.context
        each = ([*self._spans[one.name].values()] for one in coming)
        audio.expect_blocks((plan.around(some, whole, rate, context) for some in each), rate)
        waveforms, rigs = meeting.enhance(audio, config, list(spans.values()), guide, choices)
        named = dict(zip(spans, all_fetched(waveforms), strict=True))
        rig = summary(rigs) if rigs else None
        is_new = rig is not None and (job.path, rig.kept, rig.warnings) not in self._said
        self._said |= {(job.path, rig.kept, rig.warnings)} if rig else set()

        def write(folder: Path) -> Written:
            written = write_segments(named, rate, folder)
            return with_rig(written, rig, job) if is_new else written

        return write

    def _blocks(self, session: Session, whole: Job) -> list[Job]:
        rate, length, wanted, jobs = whole.header.sample_rate, whole.header.length, {}, []
        choices = {}
        for stem, segment, choice in self._named_segments(session, whole):
            parts = windows(segment, self.longest)
            listed = [segment] if self.wants_whole else parts
            for turn in parts + listed:
                if (span := Span.of(turn, rate, length)).length > 0:
                    wanted[name := f"{whole.name}-{turn_stem(stem, turn)}.flac"] = span
                    choices[name] = choice
                    self.files |= {whole.name / name: turn} if turn in listed else {}
        guide = [*(Span.of(turn, rate, length) for turn in session.guide), *wanted.values()]
        for start, stop, _ in plan.stretches(length, rate):
            names = [name for name, span in wanted.items() if start <= sum(span[:2]) // 2 < stop]
            key = whole.name / str(len(self._spans))
            if names:
                self._spans[key], self._guides[key] = {name: wanted[name] for name in names}, guide
                self._choices[key] = [choices[name] for name in names if choices[name]]
                self.store.files[key] = [whole.name / name for name in names]
                header = replace(whole.header, length=stop - start)
                jobs.append(Job(whole.source, key, header=header))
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
