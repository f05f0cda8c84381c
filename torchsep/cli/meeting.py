"""`torchsep meeting`. Each block is a part, so ranks share even a single long meeting."""

import json
import math
import shutil
import time
import uuid
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
import torch
from torch import Tensor

from torchsep.cli.common import (
    EMPTY_TURNS,
    JOINING,
    NO_TURNS,
    MeetingTask,
    begin,
    channel_names,
    counted,
    encoded_part,
    find_jobs,
    finish,
    gain_notes,
    read_about,
    reading_settings,
    reading_warnings,
    recorded,
    store_of,
    with_rig,
)
from torchsep.cli.finished import (
    TURN_FILES,
    FinishedMeetings,
    Reporting,
    Transcribing,
    inside,
    speaker_stems,
    turn_stem,
)
from torchsep.diarization import pipeline as diarization
from torchsep.dsp.blocks import Block, crossfaded
from torchsep.dsp.times import Span, Turn, check_given_speakers
from torchsep.enhancer import Enhancer
from torchsep.io import writer
from torchsep.io.formats import FORMATS, Header
from torchsep.io.matching import Match, Recording, TurnFiles
from torchsep.io.turns import write_turns
from torchsep.io.writer import Writer, gain_for
from torchsep.jobs.inputs import Job
from torchsep.jobs.records import Description, Result, content_hash, digest_of
from torchsep.jobs.runner import Runner
from torchsep.jobs.task import Encode, Part, Parts, Work, Written
from torchsep.library import Library
from torchsep.meeting import pipeline as meeting
from torchsep.meeting import segments
from torchsep.rig.findings import Rig, from_plain, is_one_signal, summary
from torchsep.runtime import limits
from torchsep.runtime.cores import Later, Team
from torchsep.runtime.devices import all_fetched
from torchsep.runtime.limits import DEFAULT_MODEL, check_speaker_count
from torchsep.transcription import whisper

OPEN_TRACKS = 32  # at a time, since a process may open only so many files


@dataclass(frozen=True)
class Enhanced:
    """One meeting's turns, as they were given. A turn that failed has None for a waveform."""

    name: str
    header: Header
    turns: list[Turn]
    # Gives some speakers' turns that have a length, by their starts.
    spoken_by: Callable[[Collection[str]], Iterable[tuple[Turn, Span, Tensor | None]]]
    peak: float


def write_meeting(result: Enhanced, format_name: str, folder: Path) -> Written:
    """Write a file for each turn, a track for each speaker, and the turns as RTTM and SegLST."""
    kept, gain = inside(result.turns, result.header), gain_for(result.peak, format_name)
    stems = speaker_stems(kept)
    entry = {"speakers": (speakers := list(stems)), "n_turns": len(kept), "gain": gain}
    tracks = [stem + FORMATS[format_name].suffix for stem in stems.values()]
    written = Written(tracks, entry, gain_notes(gain))
    for first in range(0, len(speakers), OPEN_TRACKS):
        some = {speaker: stems[speaker] for speaker in speakers[first : first + OPEN_TRACKS]}
        _write_speakers(result, some, format_name, folder, written)
    written.outputs += write_turns(folder / "turns", result.name, kept)
    return written


def _write_speakers(
    result: Enhanced, stems: dict[str, str], format_name: str, folder: Path, written: Written
) -> None:
    (rate, length), gain = (result.header.sample_rate, result.header.length), written.entry["gain"]
    suffix, tracks, counts = FORMATS[format_name].suffix, {}, Counter[str]()
    with ExitStack() as stack:
        for speaker, stem in stems.items():
            track = Writer(folder / (stem + suffix), Header(rate, 1, length), FORMATS[format_name])
            tracks[speaker] = stack.enter_context(closing(track))
        for turn, span, waveform in result.spoken_by(stems):
            if waveform is None:
                which = f"the turn of {turn.speaker} from {turn.start:.2f} to {turn.end:.2f} s"
                written.errors.append(f"{which} overflowed, and was not written")
                continue
            stem = f"turns/{turn_stem(stems[turn.speaker], turn)}"
            n_alike, counts[stem] = counts[stem], counts[stem] + 1
            name = stem + ("+" * n_alike if n_alike < 4 else f"+{n_alike}") + suffix
            samples = waveform.numpy()[None] if gain == 1 else gain * waveform.numpy()[None]
            (folder / "turns").mkdir(exist_ok=True)
            writer.write_audio(folder / name, samples, rate, format_name)
            tracks[turn.speaker].write_at(span.start, samples)
            written.outputs.append(name)
        for track in tracks.values():
            track.fill(length)


Plan = tuple[list[Turn], list[Span], list[Block]]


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
        return [span.length / rate for span in meeting.block_spans_of(job.header.length, rate)]

    def compute_parts(self, parts: list[Part], team: Team) -> list[Encode]:
        def read() -> Iterator[tuple[meeting.Meeting, Block]]:
            for job, index, following, folder in parts:
                (_, spans, blocks), (audio, config) = self._plan(job, folder), self.meeting(job)
                coming = (blocks[n] for n in (index, following) if n is not None)
                audio.expect_blocks(
                    (one.span for one in coming if one.segments), config.sample_rate
                )
                yield meeting.Meeting(audio, config, spans), blocks[index]

        def on_the_host(work: Later[list[meeting.Enhanced]]) -> list[Encode]:
            results = [(all_fetched(rows), rig) for rows, rig in work()]
            seconds = (time.perf_counter() - began) / len(parts)
            return [partial(_encoded, *result, seconds) for result in results]

        def encoded(place: int) -> bytes:
            return [encode for batch in batches for encode in batch()][place]()

        began = time.perf_counter()
        batches = [
            team.start(partial(on_the_host, work)) for work in meeting.enhance_blocks(read())
        ]
        return [partial(encoded, place) for place in range(len(parts))]

    def assemble(self, work: Work) -> Written:
        job, parts, folder = work.job, work.parts, work.folder
        turns, spans, blocks = self._plan(job, parts.folder)
        header = replace(job.header, length=self.meeting(job)[0].length)

        def spoken_by(speakers: Collection[str]) -> Iterator[tuple[Turn, Span, Tensor | None]]:
            for index, waveform in _waveforms(spans, blocks, parts, speakers):
                yield turns[index], spans[index], waveform

        def write(peak: float) -> Written:
            result = Enhanced(job.label or job.name.name, header, turns, spoken_by, peak)
            return write_meeting(result, self.format, folder)

        written = write(max((read_about(part)["peak"] for part in parts.present()), default=0.0))
        abouts = list(map(read_about, parts))
        peak = max(about["peak"] for about in abouts)
        if gain_for(peak, self.format) < written.entry["gain"]:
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
                *self.meeting(job), self.n_speakers, self.voiceprints, self._track_names(job)
            )
            (staged := folder / uuid.uuid4().hex).mkdir(parents=True)
            (staged / file.name).write_text(json.dumps(turns))
            (staged / "rig.json").write_text(json.dumps(asdict(rig)))
            with suppress(OSError):  # a folder does not replace one that is filled
                staged.rename(file.parent)
        return [Turn(*triple) for triple in json.loads(file.read_text())]

    def _track_names(self, job: Job) -> list[str]:
        """Name each channel after its file, if each microphone is one."""
        if len(job.source.paths) == 1:
            return []
        names = channel_names(self.opened(job)[0].layouts)
        return [names[channel] for channel in job.source.channels or range(len(names))]

    def _plan(self, job: Job, folder: Path) -> Plan:
        """Plan the blocks. A lossy file's true length may differ a little from its header's."""
        if self._planned is None or self._planned[0] is not job:
            turns, length = self._turns(job, folder), self.meeting(job)[0].length
            rate, context = job.header.sample_rate, self.config.settings.context
            spans = [Span.of(turn, rate, length) for turn in turns]
            blocks = segments.plan(spans, length, rate, context, job.header.length)
            self._planned = job, (turns, spans, blocks)
        return self._planned[1]

    def _remark(self, job: Job, turns: list[Turn], rig: Rig | None, written: Written) -> None:
        n_turns, speakers = written.entry["n_turns"], written.entry["speakers"]
        written.warnings += reading_warnings(job)
        if (match := self.finished.given.get(job.name)) is not None:
            written.warnings += match.warnings if turns else [*match.warnings, NO_TURNS]
        elif not turns:
            written.warnings.append(diarization.NO_SPEECH)
        if n_empty := len(turns) - n_turns:
            written.warnings.append(f"{EMPTY_TURNS}: {n_empty}")
        if n_cut := sum(turn.start < job.header.seconds < turn.end - 0.02 for turn in turns):
            written.warnings.append(f"turns that run past the end were cut there: {n_cut}")
        if n_turns and job.name not in self.finished.given:
            written.notes.append(f"found {counted(len(speakers), 'speaker')} in {n_turns} turns")
            if rig and is_one_signal(rig):
                written.notes.append(diarization.ONE_SPEAKER)
        if job.header.n_channels == 1:
            written.notes.append(f"it has one channel, so its turns are not enhanced; {JOINING}")


def _encoded(waveforms: list[Tensor], rig: Rig | None, seconds: float) -> bytes:
    """Encode the waveforms that are finite."""
    peaks = [float(np.abs(waveform.numpy()).max(initial=0)) for waveform in waveforms]
    finite = {n: waveform for n, waveform in enumerate(waveforms) if math.isfinite(peaks[n])}
    peak = max(filter(math.isfinite, peaks), default=0.0)
    return encoded_part(finite, {"rig": rig and asdict(rig), "peak": peak, "time": seconds})


def _waveforms(
    spans: list[Span], blocks: list[Block], parts: Parts, speakers: Collection[str]
) -> Iterator[tuple[int, Tensor | None]]:
    """Yield those speakers' turns that have a length, by their starts. None is one that failed."""
    places: dict[int, list[tuple[Span, int, str]]] = {}
    for part, block in enumerate(blocks):
        for number, (span, (turn,), _) in enumerate(block.segments):
            if span.speaker in speakers:
                places.setdefault(turn, []).append((span, part, str(number)))

    @lru_cache(maxsize=3)  # opening a part reads the names of all its segments
    def opened(part: int) -> tuple[Any, set[str]]:
        file = safetensors.safe_open(parts[part], "np")
        return file, set(file.keys())

    for index in sorted(places, key=lambda index: spans[index].start):
        results = []
        for span, part, key in places[index]:
            file, keys = opened(part)
            if key in keys:
                results.append((span, torch.from_numpy(file.get_tensor(key))))
        yield index, crossfaded(results) if len(results) == len(places[index]) else None


def run(args: Namespace) -> int:
    if args.turns is not None and (args.n_speakers is not None or args.library is not None):
        raise ValueError("--turns names the speakers, so -n and --library cannot go with it")
    if not args.transcribe and {args.model, args.language, args.prompt} != {None}:
        raise ValueError(
            "--model, --language and --prompt are for a transcript; pass --transcribe too"
        )
    check_speaker_count(args.n_speakers)
    rank, device = begin(args)
    library = None if args.library is None else Library.load(args.library)
    rate, repair = limits.MIN_SAMPLE_RATE, not args.no_repair  # each file has its own rate
    enhancer = Enhancer(
        rate, args.preset, library=library, repair=repair, own_microphones=not args.as_array
    )
    chosen = ("command", "preset", "n_speakers", "format", "report", "channels", "no_repair")
    defaults = recorded(enhancer.settings)
    settings = {name: getattr(args, name) for name in chosen} | defaults
    settings |= {"library": args.library and content_hash(args.library), "turns": None}
    settings |= reading_settings(args)
    description, config = Description(settings, list(defaults), ["report"]), enhancer.configuration
    finished = FinishedMeetings(store := store_of(args), args.format, {})
    common = device, config, args.format, finished
    task = Enhancing(description, *common, args.n_speakers, enhancer.voiceprints)
    transcribing = _transcribing(args, finished, device) if args.transcribe else None
    runner = partial(Runner, store=store, rank=rank, device=device, quiet=args.quiet)
    with rank.leaving_together(), store:
        with task.open_files:
            jobs = find_jobs(args, store, rank)
            if args.turns is not None:
                finished.given.update(_given_turns(args.turns, jobs))
                paths = (path for match in finished.given.values() for path in match.paths)
                store.rule.protect(paths, stand_in=True)
            tallies = {"enhanced": runner(task).run(jobs)}
        # Whichever rank has finished a meeting adds to it, so that none waits for another.
        jobs, n_failed = tallies["enhanced"].finished, 0
        if transcribing:
            adding = runner(transcribing, shares=False, forks=False, title="transcribing")
            tallies["transcribed"] = adding.run(jobs)
        if args.report:
            with (reporting := Reporting(Description({}), *common)).open_files:
                showing = runner(reporting, shares=False, forks=False, title="report")
                n_failed = len(showing.run(jobs).failed)
    statuses = [finish(args, rank, tally, verb) for verb, tally in tallies.items()]
    return int(any(statuses) or n_failed > 0)


def _transcribing(
    args: Namespace, finished: FinishedMeetings, device: torch.device
) -> Transcribing:
    """Load the model before any work is done, so that a mistake shows at once."""

    model = DEFAULT_MODEL if args.model is None else args.model
    model = str(Path(model).resolve()) if model and Path(model).is_dir() else model
    recogniser = whisper.Whisper(model, device)
    language = None if args.language is None else recogniser.code_of(args.language)
    settings = {"model": model, "language": language, "prompt": (args.prompt or "").strip() or None}
    description = Description(settings, [] if args.model else ["model"])
    return Transcribing(finished, recogniser, device, description)


def _given_turns(path: Path, jobs: list[Job]) -> dict[Path, Match]:
    """Read each job's turns. A job that has none gets the cause as its error."""

    recordings, given = [], {}
    for job in jobs:
        names = [job.label, job.name.as_posix(), job.name.name, job.path.stem, job.path.name]
        recordings.append(Recording(list(filter(None, names)), job.path))
    for job, match in zip(jobs, TurnFiles(path).match(recordings), strict=True):
        job.error = job.error or match.error
        if job.error is None:
            given[job.name] = match
    return given
