"""Enhance meetings. Each block is a part, so ranks share even a single long meeting."""

import json
import math
import shutil
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch
from torch import Tensor

from torchsep.corpus.jobs import Job
from torchsep.corpus.parts import Parts
from torchsep.corpus.results import Result, digest_of
from torchsep.corpus.task import Save, Work, Write, Written
from torchsep.diarization import pipeline as diarization
from torchsep.dsp.blocks import crossfaded
from torchsep.dsp.times import Span, Turn
from torchsep.io.matching import Match
from torchsep.io.writer import gain_for
from torchsep.meeting import pipeline as meeting
from torchsep.meeting import segments
from torchsep.rig.findings import Rig, from_plain, is_hopeless, summary
from torchsep.runtime.checks import check_given_speakers
from torchsep.runtime.devices import all_fetched
from torchsep.tasks import writers
from torchsep.tasks.finished import TURN_FILES, FinishedMeetings
from torchsep.tasks.messages import EMPTY_TURNS, NO_TURNS, counted, reading_warnings, with_rig
from torchsep.tasks.recordings import MeetingTask, read_about

Plan = tuple[list[Turn], list[Span], list[segments.Block]]


@dataclass
class Enhancing(MeetingTask):
    finished: FinishedMeetings
    n_speakers: int | None = None
    voiceprints: Tensor | None = None
    _planned: tuple[Job, Plan] | None = field(default=None, init=False)

    def result(self, job: Job) -> Result:
        self.check(job)
        given, seconds = self.finished.given.get(job.name, Match()).turns, job.header.seconds
        check_given_speakers(given)
        if given and all(turn.start >= seconds for turn in given):
            raise ValueError(f"every turn starts past its end at {seconds:.1f} s")
        description = self.description
        if job.name in self.finished.given:
            listed = [[*turn, turn.words or ""] for turn in given]
            description = description.including(turns=digest_of(listed))
        return job.result(description, expected=TURN_FILES)

    def parts(self, job: Job) -> list[float]:
        rate = job.header.sample_rate
        return [span.length / rate for span in segments.stretches(job.header.length, rate)]

    def compute_part(self, job: Job, index: int, following: int | None, folder: Path) -> Save:
        began, (_, spans, blocks) = time.perf_counter(), self._plan(job, folder)
        audio, config = self.opened(job)
        coming = (blocks[n] for n in (index, following) if n is not None)
        audio.expect_blocks((block.span for block in coming if block.pieces), config.sample_rate)
        waveforms, rig = meeting.enhance_block(audio, config, blocks[index], spans)
        return partial(_save, all_fetched(waveforms), rig, time.perf_counter() - began)

    def compute(self, batch: list[Work]) -> list[Write]:
        return [partial(self._assemble, work.job, work.parts, work.folder) for work in batch]

    def _assemble(self, job: Job, parts: Parts, folder: Path) -> Written:
        turns, spans, blocks = self._plan(job, parts.folder)
        header = replace(job.header, length=self.opened(job)[0].length)

        def spoken_by(speakers: Collection[str]) -> Iterator[tuple[Turn, Span, Tensor | None]]:
            for index, waveform in _waveforms(spans, blocks, parts, speakers):
                yield turns[index], spans[index], waveform

        def write(peak: float) -> Written:
            result = writers.Enhanced(job.label or job.name.name, header, turns, spoken_by, peak)
            return writers.write_meeting(result, self.format, folder)

        written = write(max((read_about(part)["peak"] for part in parts.present()), default=0.0))
        abouts = list(map(read_about, parts))
        if (
            gain_for(peak := max(one["peak"] for one in abouts), self.format)
            < written.entry["gain"]
        ):
            shutil.rmtree(folder)  # a part that came later would clip
            folder.mkdir()
            written = write(peak)
        written.entry["time"] = round(sum(about["time"] for about in abouts), 3)
        rigs = [from_plain(about["rig"]) for about in abouts if about["rig"]]
        # Only finding the turns has seen the blocks that have none.
        if (found := parts.folder / "turns" / "rig.json").exists():
            rigs.append(from_plain(json.loads(found.read_text())))
        self._remark(job, turns, rig := summary(rigs) if rigs else None, written)
        return with_rig(written, rig, job)

    def _turns(self, job: Job, folder: Path) -> list[Turn]:
        """Give the job's turns. Found ones wait with the parts: the first rank to save decides."""
        if job.name in self.finished.given:
            return self.finished.given[job.name].turns
        if not (file := folder / "turns" / "found.json").exists():
            if earlier := self.finished.earlier_turns(self.result(job)):
                return earlier
            turns, rig = diarization.find_turns(
                *self.opened(job), self.n_speakers, self.voiceprints, self.track_names(job)
            )
            (staged := folder / uuid.uuid4().hex).mkdir(parents=True)
            (staged / file.name).write_text(json.dumps(turns))
            (staged / "rig.json").write_text(json.dumps(asdict(rig)))
            with suppress(OSError):  # a folder does not replace one that is filled
                staged.rename(file.parent)
        return [Turn(*triple) for triple in json.loads(file.read_text())]

    def _plan(self, job: Job, folder: Path) -> Plan:
        """Plan the blocks. A lossy file's true length may differ a little from its header's."""
        if self._planned is None or self._planned[0] is not job:
            turns, length = self._turns(job, folder), self.opened(job)[0].length
            rate, context = job.header.sample_rate, self.config.settings.context
            spans = [Span.of(turn, rate, length) for turn in turns]
            blocks = segments.plan(spans, length, rate, context, job.header.length)
            self._planned = job, (turns, spans, blocks)
        return self._planned[1]

    def _remark(self, job: Job, turns: list[Turn], rig: Rig | None, written: Written) -> None:
        n_turns, speakers = written.entry["n_turns"], written.entry["speakers"]
        written.warnings += reading_warnings(job)
        if (match := self.finished.given.get(job.name)) is not None:
            written.warnings += match.warnings + [NO_TURNS] * (not turns)
        elif not turns and not (rig and is_hopeless(rig)):
            written.warnings.append(diarization.NO_SPEECH)
        if n_empty := len(turns) - n_turns:
            written.warnings.append(f"{EMPTY_TURNS}: {n_empty}")
        if n_cut := sum(turn.start < job.header.seconds < turn.end - 0.02 for turn in turns):
            written.warnings.append(f"turns that run past the end were cut there: {n_cut}")
        if n_turns and job.name not in self.finished.given:
            written.notes.append(f"found {counted(len(speakers), 'speaker')} in {n_turns} turns")


def _save(waveforms: list[Tensor], rig: Rig | None, seconds: float, file: Path) -> None:
    """Save the waveforms that are finite. NumPy does it, as torch would wake more threads."""
    rows = [waveform.numpy() for waveform in waveforms]
    peaks = [float(np.abs(row).max(initial=0)) for row in rows]
    sound = {str(n): row for n, row in enumerate(rows) if math.isfinite(peaks[n])}
    peak = max(filter(math.isfinite, peaks), default=0.0)
    about = {"rig": rig and asdict(rig), "peak": peak, "time": seconds}
    file.write_bytes(safetensors.numpy.save(sound, {"about": json.dumps(about)}))


def _waveforms(
    spans: list[Span], blocks: list[segments.Block], parts: Parts, speakers: Collection[str]
) -> Iterator[tuple[int, Tensor | None]]:
    """Yield those speakers' turns that have a length, by their starts. None is one that failed."""
    places: dict[int, list[tuple[Span, int, str]]] = {}
    for part, block in enumerate(blocks):
        for number, piece in enumerate(block.pieces):
            if piece.span.speaker in speakers:
                places.setdefault(piece.turn, []).append((piece.span, part, str(number)))

    @lru_cache(maxsize=3)  # opening a part reads the names of all its pieces
    def opened(part: int) -> tuple[Any, set[str]]:
        file = safetensors.safe_open(parts[part], "np")
        return file, set(file.keys())

    for index in sorted(places, key=lambda index: spans[index].start):
        pieces = []
        for span, part, key in places[index]:
            file, keys = opened(part)
            if key in keys:
                pieces.append((span, torch.from_numpy(file.get_tensor(key))))
        yield index, crossfaded(pieces) if len(pieces) == len(places[index]) else None
