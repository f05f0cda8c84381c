"""Add a transcript or a report to a finished meeting, from its folder and with no enhancing."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsep.bleed import pipeline as bleed
from torchsep.cli.common import MeetingTask
from torchsep.dsp.times import Dropped, Span, Turn, turns_within
from torchsep.io import pages, writer
from torchsep.io.decoders import open_sound
from torchsep.io.formats import FORMATS, Header
from torchsep.io.matching import Match
from torchsep.io.pages import REPORT, SOUNDS, compressed_pair, render_meeting, sound_files
from torchsep.io.turns import read_file, read_seglst, write_seglst
from torchsep.jobs.inputs import Job
from torchsep.jobs.records import MAIN, Description, Result, State, content_hash
from torchsep.jobs.store import Store
from torchsep.jobs.task import Encode, Part, Task, Work, Write, Written
from torchsep.meeting.pipeline import surveyed
from torchsep.runtime.cores import Team
from torchsep.transcription.languages import usual_language
from torchsep.transcription.pipeline import Batch, Languages, Transcription
from torchsep.transcription.recognisers import Recogniser
from torchsep.transcription.transcripts import SUFFIXES, write_transcripts
from torchsep.transcription.words import Said, Word, main_language, text_of


def inside(turns: Iterable[Turn], header: Header) -> list[Turn]:
    """Cut turns at the ends of a recording, and drop those that then have no length."""
    kept = (turn for turn in turns if Span.of(turn, header.sample_rate, header.length).length > 0)
    return turns_within(kept, header.seconds)


def speaker_stems(turns: Iterable[Turn]) -> dict[str, str]:
    """Name each speaker's files. Names that would clash are numbered in the order of the turns."""
    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    return dict(zip(speakers, writer.file_names(speakers, ""), strict=True))


def turn_stem(speaker: str, turn: Turn) -> str:
    return f"{speaker}-{round(100 * max(0.0, turn.start)):06d}_{round(100 * turn.end):06d}"


TURNS = "turns.json"
TURN_FILES = TURNS, "turns.rttm"


@dataclass(frozen=True)
class FinishedMeeting:
    recording: str
    turns: list[Turn]  # by their starts
    tracks: dict[str, Path]  # by speaker

    def waveform(self, index: int) -> Tensor:
        """Read a turn from its speaker's track."""
        turn = self.turns[index]
        with open_sound(self.tracks[turn.speaker]) as track:
            span = Span.of(turn, track.samplerate, track.frames)
            track.seek(span.start)
            return torch.from_numpy(track.read(span.length, "float32"))


@dataclass(frozen=True)
class FinishedMeetings:
    store: Store
    format: str
    given: dict[Path, Match]  # the turns of the jobs that had them

    def earlier_turns(self, result: Result) -> list[Turn]:
        """Give the turns of a result that is being restored, so that it fits what was added."""
        folder, record = self.store.root / result.name, self.store.record(result.name)
        for name in TURN_FILES if self.store.status(result).restores else ():
            if record.state_of(folder, name) in (State.UNCHANGED, State.UNPROVEN):
                if name == TURNS:
                    return [Turn(*turn) for turn in read_seglst(folder / name)[1]]
                return [
                    turn for some in read_file(folder / name).recordings.values() for turn in some
                ]
        return []

    def of(self, job: Job) -> FinishedMeeting:
        folder = self.store.root / job.name
        # The files were named in the order in which the turns were given.
        given = inside(self.given.get(job.name, Match()).turns, job.header)
        if self.store.rule.is_input(folder / TURNS):  # so it is as the user wrote it
            recording, turns = job.name.name, sorted(given, key=lambda turn: turn[1:])
        else:
            recording, turns = read_seglst(folder / TURNS)
        stems, suffix = speaker_stems(given + turns), FORMATS[self.format].suffix
        tracks = {turn.speaker: folder / (stems[turn.speaker] + suffix) for turn in turns}
        for speaker, track in tracks.items():
            if not track.exists():
                raise ValueError(f"{folder / TURNS} names {speaker!r}, who has no {track.name}")
        return FinishedMeeting(recording, turns, tracks)


TRANSCRIPT = "transcript"


class Transcribing(Task):
    step = TRANSCRIPT
    out_of_memory_advice = "choose a smaller --model, such as openai/whisper-small"

    def __init__(
        self,
        finished: FinishedMeetings,
        recogniser: Recogniser,
        device: torch.device,
        description: Description,
    ) -> None:
        self.description = description
        self._finished, self._recogniser, self._device = finished, recogniser, device
        self._languages: dict[Path, Languages] = {}  # by job
        prompt = description.settings["prompt"]
        self._prompt = recogniser.tokens_of(prompt) if prompt else ()

    def result(self, job: Job) -> Result:
        expected = [TURNS, *(TRANSCRIPT + suffix for suffix in SUFFIXES)]
        return job.result(self.description, step=self.step, expected=expected)

    def parts(self, job: Job) -> list[float]:
        transcription, batches = self._planned(job)
        return list(map(transcription.seconds_in, batches))

    def compute_part(self, part: Part, team: Team) -> Encode:
        job, index, _, folder = part
        transcription, batches = self._planned(job)
        if job.name not in self._languages:
            self._languages[job.name] = (
                json.loads((folder / "0").read_text())["languages"]
                if (folder / "0").exists()
                else transcription.languages(self.description.settings["language"])
            )
        said = transcription.said(batches[index], languages := self._languages[job.name])
        return json.dumps({"languages": languages, "said": list(said.items())}).encode

    def assemble(self, work: Work) -> Written:
        job, parts, folder = work.job, work.parts, work.folder
        meeting, saved = self._finished.of(job), [json.loads(part.read_text()) for part in parts]
        by_turn = {
            index: Said([Word(*row) for row in words], [Dropped(*row) for row in dropped])
            for part in saved
            for index, (words, dropped) in part["said"]
        }
        heard = [(turn, by_turn[index]) for index, turn in enumerate(meeting.turns)]
        turns = [turn._replace(words=text_of(said.words)) for turn, said in heard]
        write_seglst(folder / TURNS, meeting.recording, turns)
        words = [word for _, said in heard for word in said.words]
        reasons = Counter(each.reason for _, said in heard for each in said.dropped)
        usual = {
            name: main_language(
                w for turn, said in heard if turn.speaker == name for w in said.words
            )
            or usual_language(shares)
            for name, shares in saved[0]["languages"].items()
        }
        about = {"languages": usual, "n_words": len(words), "n_dropped": reasons.total()}
        outputs = write_transcripts(folder / TRANSCRIPT, heard)
        written = Written(outputs, {TRANSCRIPT: self.description.settings | about})
        if words:
            codes = ", ".join(sorted({word.language for word in words if word.language}))
            n_silent = sum(not turn.words for turn in turns)
            silent = f"; turns with none: {n_silent}" if n_silent else ""
            written.notes.append(f"words: {len(words)}, in {codes}{silent}")
        elif turns:
            written.warnings.append("no words were recognised in any turn")
        if reasons:
            why = ", ".join(f"{reason}: {count}" for reason, count in reasons.most_common())
            left_out = f"places where text was dropped: {reasons.total()} ({why})"
            written.notes.append(f"{left_out}; see `dropped` in {TRANSCRIPT}.json")
        return written

    def _planned(self, job: Job) -> tuple[Transcription, list[Batch]]:
        meeting, rate = self._finished.of(job), job.header.sample_rate
        whole = Transcription(
            meeting.turns, meeting.waveform, rate, self._recogniser, self._device, self._prompt
        )
        return whole, whole.batches() or [[]]


@dataclass
class Reporting(MeetingTask):
    finished: FinishedMeetings

    step = "report"

    def result(self, job: Job) -> Result:
        """A report only shows what the folder holds, so it follows the words unasked."""
        turns = content_hash(self.finished.store.root / job.name / TURNS)
        description = self.description.including(turns=turns)
        return job.result(description, step=self.step, expected=[REPORT], follows=True)

    def compute(self, batch: list[Work]) -> list[Write]:
        for work in batch:
            self._write(work)
        return [lambda: Written([REPORT], {}) for _ in batch]

    def _write(self, work: Work) -> None:
        job, folder = work.job, work.folder
        meeting, steps = self.finished.of(job), self.finished.store.record(job.name).steps
        entry = steps[MAIN].entry
        (folder / SOUNDS).mkdir()
        for index, pair in enumerate(self._sounds(job, meeting, entry)):
            for name, sound in zip(sound_files(index), pair, strict=True):
                (folder / name).write_bytes(sound)
            work.advance(job.header.seconds / len(meeting.turns))
        transcript = steps[TRANSCRIPT].settings if TRANSCRIPT in steps else {}
        if (model := Path(transcript.get("model", ""))).is_absolute():
            transcript = transcript | {"model": model.name}
        shown = _findings(entry), steps[MAIN].settings | transcript
        page = render_meeting(job.path.name, job.header.seconds, meeting.turns, *shown)
        pages.write_report(page, folder)

    def _sounds(
        self, job: Job, meeting: FinishedMeeting, entry: dict[str, Any]
    ) -> Iterator[list[bytes]]:
        """Encode each turn, before and after. Before is its speaker's microphone, or the first."""
        (audio, config), first_used = self.meeting(job), entry.get("rig", {}).get("kept", [0])[0]
        spans = [Span.of(turn, config.sample_rate, audio.length) for turn in meeting.turns]
        owners = surveyed(audio, config)
        places = bleed.own_tracks(audio, owners, spans) if owners else [None] * len(spans)
        for index, own in enumerate(places):
            channel, span = own or (first_used, spans[index])
            before = audio.read(span.start, span.stop)[channel].cpu() * entry.get("gain", 1)
            yield compressed_pair(before, meeting.waveform(index), config.sample_rate)


# A path up to its file's name. Folders may hold blanks, but do not run on from a file of turns.
_FOLDERS = re.compile(r"(?<!\S)\S*[/\\](?:(?:(?!\.\w+[:,]? )[^/\\])*[/\\])*")


def _findings(entry: dict[str, Any]) -> list[str]:
    """List a manifest line's repairs and warnings. They name no folder, since pages are shared."""
    repairs, warnings = entry.get("rig", {}).get("repairs", []), entry.get("warning") or ""
    others = [line for line in warnings.split("; ") if not any(line in said for said in repairs)]
    return [*repairs, *(_FOLDERS.sub("", line) for line in others if line)]
