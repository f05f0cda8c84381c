"""Enhance meetings. Each block is a part, so ranks share even a single long meeting."""

import json
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

from torchsep.algorithm.channels.rig import Rig, from_plain, is_hopeless
from torchsep.algorithm.channels.summary import summary
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.times import Span, Turn
from torchsep.corpus.jobs import Job
from torchsep.corpus.task import Written
from torchsep.files.turn_matching import Match
from torchsep.pipelines import diarization, meeting
from torchsep.tasks import writers
from torchsep.tasks.messages import EMPTY_TURNS, NO_TURNS, counted, reading_warnings, with_rig
from torchsep.tasks.recordings import MeetingTask, read_about


@dataclass
class Enhancing(MeetingTask):
    n_speakers: int | None = None
    voiceprints: Tensor | None = None
    given: dict[Path, Match] = field(default_factory=dict)  # by job; others are found

    def check(self, job: Job) -> None:
        super().check(job)
        given, seconds = self.given.get(job.name, Match()).turns, job.header.seconds
        if given and all(turn.start >= seconds for turn in given):
            raise ValueError(f"every turn starts past its end at {seconds:.1f} s")

    def parts(self, job: Job) -> list[float]:
        rate = job.header.sample_rate
        return [span.length / rate for span in plan.stretches(job.header.length, rate)]

    def compute_part(self, job: Job, index: int, file: Path) -> None:
        began, (_, spans, blocks) = time.perf_counter(), self._plan(job, file)
        waveforms, rig = meeting.enhance_block(*self.opened(job), blocks[index], spans)
        sound = {str(n): x.cpu().clone() for n, x in enumerate(waveforms) if x.isfinite().all()}
        peak = max((float(waveform.abs().max()) for waveform in sound.values()), default=0.0)
        about = {"rig": rig and asdict(rig), "peak": peak, "time": time.perf_counter() - began}
        file.write_bytes(safetensors.torch.save(sound, {"about": json.dumps(about)}))

    def assemble(self, job: Job, parts: list[Path], folder: Path) -> Written:
        (turns, spans, blocks), abouts = self._plan(job, parts[0]), list(map(read_about, parts))
        header = replace(job.header, length=self.opened(job)[0].length)
        rigs = [from_plain(about["rig"]) for about in abouts if about["rig"]]
        waveforms = ((turns[n], spans[n], after) for n, after in _waveforms(spans, blocks, parts))
        name, peak = job.label or job.name.name, max(about["peak"] for about in abouts)
        result = writers.Enhanced(name, header, turns, waveforms, peak)
        written = writers.write_meeting(result, self.format, folder)
        written.entry["time"] = round(sum(about["time"] for about in abouts), 3)
        # Only finding the turns has seen the blocks that have none.
        if (found := parts[0].with_name("turns") / "rig.json").exists():
            rigs.append(from_plain(json.loads(found.read_text())))
        self._remark(job, turns, rig := summary(rigs) if rigs else None, written)
        return with_rig(written, rig, job)

    def _turns(self, job: Job, beside: Path) -> list[Turn]:
        """Give the job's turns. Found ones wait with the parts: the first rank to save decides."""
        if job.name in self.given:
            return self.given[job.name].turns
        if not (file := beside.with_name("turns") / "found.json").exists():
            turns, rig = diarization.find_turns(
                *self.opened(job), self.n_speakers, self.voiceprints, self.track_names(job)
            )
            (partial := beside.with_name(uuid.uuid4().hex)).mkdir()
            (partial / file.name).write_text(json.dumps(turns))
            (partial / "rig.json").write_text(json.dumps(asdict(rig)))
            with suppress(OSError):  # a folder does not replace one that is filled
                partial.rename(file.parent)
        return [Turn(*triple) for triple in json.loads(file.read_text())]

    def _plan(self, job: Job, beside: Path) -> tuple[list[Turn], list[Span], list[plan.Block]]:
        """Plan the blocks. A lossy file's true length may differ a little from its header's."""
        turns, length = self._turns(job, beside), self.opened(job)[0].length
        rate, context = job.header.sample_rate, self.config.settings.context
        spans = [Span.of(turn, rate, length) for turn in turns]
        return turns, spans, plan.plan(spans, length, rate, context, job.header.length)

    def _remark(self, job: Job, turns: list[Turn], rig: Rig | None, written: Written) -> None:
        n_turns, speakers = written.entry["n_turns"], written.entry["speakers"]
        written.warnings += reading_warnings(job)
        if (match := self.given.get(job.name)) is not None:
            written.warnings += match.warnings + [NO_TURNS] * (not turns)
        elif not turns and not (rig and is_hopeless(rig)):
            written.warnings.append(diarization.NO_SPEECH)
        if n_empty := len(turns) - n_turns:
            written.warnings.append(f"{EMPTY_TURNS}: {n_empty}")
        if n_cut := sum(turn.start < job.header.seconds < turn.end - 0.02 for turn in turns):
            written.warnings.append(f"turns that run past the end were cut there: {n_cut}")
        if n_turns and job.name not in self.given:
            written.notes.append(f"found {counted(len(speakers), 'speaker')} in {n_turns} turns")


def _waveforms(
    spans: list[Span], blocks: list[plan.Block], parts: list[Path]
) -> Iterator[tuple[int, Tensor | None]]:
    """Yield each turn that has a length, by its start. None stands for one that failed."""
    places: dict[int, list[tuple[Span, Path, str]]] = {}
    for block, part in zip(blocks, parts, strict=True):
        for number, piece in enumerate(block.pieces):
            places.setdefault(piece.turn, []).append((piece.span, part, str(number)))
    for index in sorted(places, key=lambda index: spans[index].start):
        pieces = []
        for span, part, key in places[index]:
            with safetensors.safe_open(part, "pt") as file:
                if key in file.keys():  # noqa: SIM118 (it is no dict)
                    pieces.append((span, file.get_tensor(key).clone()))
        yield index, plan.joined(pieces) if len(pieces) == len(places[index]) else None
