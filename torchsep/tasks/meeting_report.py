"""Add a page to finished meetings, and beside it each turn's audio before and after."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from torchsep.algorithm.times import Span
from torchsep.corpus.additions import Additions
from torchsep.corpus.jobs import Job
from torchsep.corpus.records import Description
from torchsep.corpus.store import Record
from torchsep.corpus.task import Advance, Written
from torchsep.pages.meeting import SOUNDS, render_meeting, sound_files
from torchsep.pages.players import compressed_pair
from torchsep.pages.report import REPORT
from torchsep.pipelines import personal
from torchsep.tasks import writers
from torchsep.tasks.finished import TURNS, FinishedMeeting, FinishedMeetings
from torchsep.tasks.recordings import MeetingTask
from torchsep.tasks.transcription import TRANSCRIPT


class _Reports(Additions):
    """A report only shows what the folder holds, so it follows the words without being asked."""

    follows_settings = True

    def described(self, name: Path) -> Description:
        digest = hashlib.sha256((self.root / name / TURNS).read_bytes()).hexdigest()
        return Description({"turns": digest})

    def is_done(self, name: Path, sources: Sequence[Path]) -> bool:
        if "additions" not in (result := self.result(name)):
            return REPORT in result["outputs"]  # release 0.2 wrote the page with the result
        return super().is_done(name, sources)

    def log(self, name: Path, sources: Sequence[Path], entry: Record) -> None:
        """Log only a failure, since a report adds nothing to what is known."""
        if entry["status"] != "done":
            super().log(name, sources, entry)


@dataclass
class Reporting(MeetingTask):
    finished: FinishedMeetings

    @cached_property
    def store(self) -> Additions:
        return _Reports(self.finished.store, "report", Description({}))

    def compute(self, job: Job, folder: Path, advance: Advance) -> Written:
        meeting, record = self.finished.of(job), self.store.result(job.name)
        entry = record.get("entry", {})  # release 0.2 kept none
        (folder / SOUNDS).mkdir()
        for index, pair in enumerate(self._sounds(job, meeting, entry)):
            for name, sound in zip(sound_files(index), pair, strict=True):
                (folder / name).write_bytes(sound)
            advance(job.header.seconds / len(meeting.turns))
        transcript = record.get("additions", {}).get(TRANSCRIPT, {})
        shown = _findings(entry), record["settings"] | transcript.get("settings", {})
        page = render_meeting(job.path.name, job.header.seconds, meeting.turns, *shown)
        writers.write_report(page, folder)
        return Written([REPORT], {})

    def _sounds(self, job: Job, meeting: FinishedMeeting, entry: Record) -> Iterator[list[bytes]]:
        """Encode each turn, before and after. Before is its speaker's microphone, or the first."""
        (audio, config), first_used = self.opened(job), entry.get("rig", {}).get("kept", [0])[0]
        spans = [Span.of(turn, config.sample_rate, audio.length) for turn in meeting.turns]
        for index, own in enumerate(personal.own_tracks(audio, config, spans)):
            channel, span = own or (first_used, spans[index])
            before = audio.read(span.start, span.stop)[channel].cpu() * entry.get("gain", 1)
            yield compressed_pair(before, meeting.waveform(index), config.sample_rate)


def _findings(entry: Record) -> list[str]:
    """List the repairs and warnings of a line of the manifest."""
    repairs, warnings = entry.get("rig", {}).get("repairs", []), entry.get("warning") or ""
    others = [line for line in warnings.split("; ") if not any(line in said for said in repairs)]
    return [*repairs, *filter(None, others)]
