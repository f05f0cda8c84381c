"""Enhance segments into gss's files. Each block is a job, and is done once its files exist."""

import math
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from torchsep.algorithm.meeting import plan
from torchsep.algorithm.times import Span, Turn
from torchsep.corpus.jobs import Job
from torchsep.corpus.loose import LooseStore
from torchsep.corpus.task import Advance, Task, Written
from torchsep.enhancer import Enhancer
from torchsep.files.audio import Reader, Source
from torchsep.files.images import MonoWriter, check_format, gain_for, safe_name
from torchsep.tasks.messages import gain_notes, own_warnings, with_rig
from torchsep.tasks.recordings import at_rate_of, check_array, on_device, turn_stem


@dataclass
class Session:
    """One recording: the turns that guide, and the segments to write."""

    name: str
    source: Source
    guide: list[Turn]
    segments: list[Turn]
    error: str | None = None


@dataclass
class _Work:
    guide: list[Span]
    wanted: dict[Path, Span]  # by file, relative to the output folder
    length: int


def windows(segment: Turn, longest: float) -> list[Turn]:
    count = max(1, math.ceil((segment.end - segment.start) / longest - 1e-6))
    edges = [
        segment.start,
        *(round(segment.start + n * longest, 8) for n in range(1, count)),
        segment.end,
    ]
    return [segment._replace(start=edges[n], end=edges[n + 1]) for n in range(count)]


@dataclass
class EnhancingSegments(Task):
    enhancer: Enhancer
    device: torch.device
    store: LooseStore
    shortest: float
    longest: float
    files: dict[Path, Turn] = field(default_factory=dict)  # all that are wanted
    warnings: list[str] = field(default_factory=list)
    _work: dict[Path, _Work] = field(default_factory=dict)
    _said: set[tuple[Path, str]] = field(default_factory=set)

    out_of_memory_advice = "pick fewer channels with --channels, or use --preset fast"

    def jobs_of(self, session: Session) -> list[Job]:
        whole = Job(session.source, Path(safe_name(session.name)), session.error)
        try:
            if whole.error is None:
                whole.read_header()
                check_array(whole.header)
                check_format("flac", replace(whole.header, n_channels=1))
                return self._blocks(session, whole)
        except ValueError as error:
            whole.error = str(error)
        return [whole]

    def _blocks(self, session: Session, whole: Job) -> list[Job]:
        rate, length, folder = whole.header.sample_rate, whole.header.length, whole.name

        def span(one: Turn) -> Span:
            return Span.of(one, rate, length)

        inside = [
            one._replace(start=max(0.0, one.start), end=min(one.end, whole.header.seconds))
            for one in session.segments
            if span(one).stop > span(one).start
        ]
        if n_empty := len(session.segments) - len(inside):
            cause = f"turns of no length, or past the end, have no file: {n_empty}"
            if not inside:
                raise ValueError(cause)
            self.warnings.append(f"{whole.path}: {cause}")
        wanted, speakers = {}, list(dict.fromkeys(one.speaker for one in inside))
        stems = {name: safe_name(name) for name in speakers}
        for number, name in enumerate(speakers, 1):  # names that become one must stay apart
            if stems[name] != name and list(stems.values()).count(stems[name]) > 1:
                stems[name] += f"_{number}"
        for segment in (one for one in inside if round(one.end - one.start, 8) >= self.shortest):
            for one in windows(segment, self.longest):
                file = folder / f"{folder}-{turn_stem(stems[one.speaker], one.start, one.end)}.flac"
                if span(one).stop > span(one).start:
                    wanted[file], self.files[file] = span(one), one
        guide, jobs = [*map(span, session.guide), *wanted.values()], []
        for start, stop, _ in plan.stretches(length, rate):
            own = {
                file: one
                for file, one in wanted.items()
                if start <= (one.start + one.stop) // 2 < stop
            }
            if own:
                key = folder / f"{len(self._work)}"
                self._work[key], self.store.files[key] = _Work(guide, own, length), list(own)
                jobs.append(
                    Job(session.source, key, header=replace(whole.header, length=stop - start))
                )
        return jobs

    def compute(self, job: Job, parts: list[Path], folder: Path, advance: Advance) -> Written:
        work, written = self._work[job.name], Written([], {})
        with Reader(job.source) as reader, own_warnings():
            audio, wanted = on_device(reader, self.device), list(work.wanted.values())
            waveforms, rigs = at_rate_of(self.enhancer, job)._enhance(audio, wanted, work.guide)
        for file, waveform in zip(work.wanted, waveforms, strict=True):
            if not len(waveform) or not waveform.isfinite().all():
                written.errors.append(f"{file.name} has no finite result, and was not written")
                continue
            gain = gain_for(float(waveform.abs().max()), "flac")
            written.notes += [f"{file.name}: {note}" for note in gain_notes(gain)]
            path, rate = folder / file.name, job.header.sample_rate
            with closing(MonoWriter(path, rate, len(waveform), "flac")) as writer:
                writer.write(0, gain * waveform.cpu())
        advance(job.header.seconds)
        if not rigs or (finding := (job.path, f"{rigs[0].kept}{rigs[0].warnings}")) in self._said:
            return written
        self._said.add(finding)
        return with_rig(written, rigs[0], job)
