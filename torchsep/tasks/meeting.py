"""Enhance meetings. Each block is a part, so ranks share even a single long meeting."""

import json
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchsep.algorithm.channels.rig import from_plain
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.plan import Block
from torchsep.algorithm.times import Span, Turn
from torchsep.corpus.jobs import Job
from torchsep.corpus.task import Advance, Task, Written
from torchsep.enhancer import NO_SPEECH, Enhancer
from torchsep.files.audio import Reader
from torchsep.files.formats import FORMATS
from torchsep.files.header import Header
from torchsep.files.images import MonoWriter, check_format, file_names, gain_for
from torchsep.files.turns import write_turns
from torchsep.pages.meeting import Heard, render_meeting
from torchsep.pages.report import REPORT
from torchsep.tasks.messages import gain_notes, own_warnings, with_rig
from torchsep.tasks.recordings import at_rate_of, check_array, on_device, turn_stem


@dataclass
class Enhancing(Task):
    enhancer: Enhancer
    device: torch.device
    settings: dict[str, Any]  # shown in the report
    format: str = "wav"
    report: bool = False
    n_speakers: int | None = None
    given: dict[Path, list[Turn]] = field(default_factory=dict)  # by job; others are found

    out_of_memory_advice = "pick fewer channels with --channels, or use --preset fast"

    def check(self, job: Job) -> None:
        check_array(job.header)
        check_format(self.format, Header(job.header.sample_rate, 1, 0))
        if (given := self.given.get(job.name)) and min(
            one.start for one in given
        ) >= job.header.seconds:
            raise ValueError(f"every turn starts past its end at {job.header.seconds:.1f} s")

    def parts(self, job: Job) -> list[float]:
        rate = job.header.sample_rate
        return [span.length / rate for span in plan.stretches(job.header.length, rate)]

    def _segments(self, job: Job, beside: Path) -> list[Turn]:
        """Found turns wait with the parts. The first rank to save them decides for all."""
        if job.name in self.given:
            return self.given[job.name]
        if not (file := beside.with_name("turns") / "found.json").exists():
            with Reader(job.source) as reader, own_warnings():
                audio = on_device(reader, self.device)
                turns = at_rate_of(self.enhancer, job)._find_turns(audio, self.n_speakers)
            (partial := beside.with_name(uuid.uuid4().hex)).mkdir()
            (partial / file.name).write_text(json.dumps(turns))
            with suppress(OSError):  # a folder does not replace one that is filled
                partial.rename(file.parent)
        return [Turn(*one) for one in json.loads(file.read_text())]

    def _plan(self, job: Job, segments: list[Turn], length: int) -> tuple[list[Span], list[Block]]:
        """A lossy file's true `length` may differ a little from the one that was dealt."""
        rate, context = job.header.sample_rate, self.enhancer.settings.context
        spans = [Span.of(one, rate, length) for one in segments]
        return spans, plan.plan(spans, length, rate, context, job.header.length)

    def compute_part(self, job: Job, index: int, file: Path) -> None:
        began, segments = time.perf_counter(), self._segments(job, file)
        with Reader(job.source) as reader, own_warnings():
            spans, blocks = self._plan(job, segments, reader.header.length)
            audio, enhancer = on_device(reader, self.device), at_rate_of(self.enhancer, job)
            waveforms, rig = enhancer._enhance_block(audio, blocks[index], spans)
        sound = {
            str(n): one.cpu().clone() for n, one in enumerate(waveforms) if one.isfinite().all()
        }
        about = {
            "rig": rig and asdict(rig),
            "peak": max((float(one.abs().max()) for one in sound.values()), default=0.0),
            "time": time.perf_counter() - began,
        }
        file.write_bytes(safetensors.torch.save(sound, {"about": json.dumps(about)}))

    def compute(self, job: Job, parts: list[Path], folder: Path, advance: Advance) -> Written:
        segments, abouts = self._segments(job, parts[0]), list(map(_about, parts))
        gain, rate = (
            gain_for(max(one["peak"] for one in abouts), self.format),
            job.header.sample_rate,
        )
        written, suffix = Written([], {}), FORMATS[self.format].suffix
        with Reader(job.source) as reader, ExitStack() as stack:
            length = reader.header.length
            spans, blocks = self._plan(job, segments, length)
            speakers = list(dict.fromkeys(one.speaker for one in spans if one.stop > one.start))
            stems = dict(zip(speakers, file_names(speakers, ""), strict=True))
            tracks = {
                name: stack.enter_context(
                    closing(MonoWriter(folder / f"{stem}{suffix}", rate, length, self.format))
                )
                for name, stem in stems.items()
            }
            written.outputs += [f"{stem}{suffix}" for stem in stems.values()]
            rigs = [from_plain(one["rig"]) for one in abouts if one["rig"]]
            heard = []
            for index, waveform in _waveforms(spans, blocks, parts):
                segment, span = segments[index], spans[index]
                if waveform is None:
                    written.errors.append(f"{_described(segment)} overflowed, and was not written")
                    continue
                name = _free_name(
                    folder, f"turns/{turn_stem(stems[span.speaker], *segment[1:3])}", suffix
                )
                with closing(MonoWriter(folder / name, rate, len(waveform), self.format)) as file:
                    file.write(0, gain * waveform)
                tracks[span.speaker].write(span.start, gain * waveform)
                written.outputs.append(name)
                if self.report:
                    before = reader.read(span.start, span.stop)[rigs[0].kept[0]]
                    heard.append(Heard.of(segment, before, waveform, rate))
        kept = [
            one._replace(start=max(0.0, one.start), end=min(one.end, length / rate))
            for one, span in zip(segments, spans, strict=True)
            if span.stop > span.start
        ]
        written.outputs += write_turns(folder / "turns", job.label or job.name.name, kept)
        written.entry = {"speakers": speakers, "n_turns": len(kept), "gain": gain}
        written.entry["time"] = round(sum(one["time"] for one in abouts), 3)
        written.notes += gain_notes(gain)
        written.warnings += self._oddities(job, segments, kept)
        if kept and job.name not in self.given:
            written.notes.append(
                f"found {len(speakers)} speaker{'s' * (len(speakers) > 1)} in {len(kept)} turns"
            )
        rig = max(rigs, key=lambda one: len(one.repairs) + len(one.warnings), default=None)
        if self.report:
            page = render_meeting(job.path.name, length / rate, heard, rig, self.settings)
            (folder / REPORT).write_text(page, "utf-8", "replace")
        return with_rig(written, rig, job)

    def _oddities(self, job: Job, segments: list[Turn], kept: list[Turn]) -> list[str]:
        found = [NO_SPEECH] * (not segments)
        if n_empty := len(segments) - len(kept):
            found.append(f"turns of no length, or past the end, have no file: {n_empty}")
        if n_cut := sum(one.start < job.header.seconds < one.end - 0.02 for one in segments):
            found.append(f"turns that run past the end were cut there: {n_cut}")
        return found


def _about(part: Path) -> dict[str, Any]:
    with safetensors.safe_open(part, "pt") as file:
        return dict(json.loads(file.metadata()["about"]))


def _waveforms(
    spans: list[Span], blocks: list[Block], parts: list[Path]
) -> Iterator[tuple[int, Tensor | None]]:
    """Each turn that has a length, by its start. None stands for one that failed."""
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


def _free_name(folder: Path, stem: str, suffix: str) -> str:
    (folder / stem).parent.mkdir(exist_ok=True)
    while (folder / f"{stem}{suffix}").exists():
        stem += "+"
    return f"{stem}{suffix}"


def _described(segment: Turn) -> str:
    return f"the turn of {segment.speaker} from {segment.start:.2f} to {segment.end:.2f} s"
