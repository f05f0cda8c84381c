"""Add a page to finished meetings, and beside it each turn's audio before and after."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchsep.bleed import pipeline as bleed
from torchsep.corpus.jobs import Job
from torchsep.corpus.results import MAIN, Result, content_hash
from torchsep.corpus.task import Work, Write, Written
from torchsep.dsp.times import Span
from torchsep.pages.meeting import SOUNDS, render_meeting, sound_files
from torchsep.pages.players import compressed_pair
from torchsep.pages.report import REPORT
from torchsep.tasks import writers
from torchsep.tasks.finished import TURNS, FinishedMeeting, FinishedMeetings
from torchsep.tasks.recordings import MeetingTask
from torchsep.tasks.transcription import TRANSCRIPT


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
        entry = steps[MAIN].entry  # release 0.2 kept none
        (folder / SOUNDS).mkdir()
        for index, pair in enumerate(self._sounds(job, meeting, entry)):
            for name, sound in zip(sound_files(index), pair, strict=True):
                (folder / name).write_bytes(sound)
            work.advance(job.header.seconds / len(meeting.turns))
        transcript = steps[TRANSCRIPT].settings if TRANSCRIPT in steps else {}
        shown = _findings(entry), steps[MAIN].settings | transcript
        page = render_meeting(job.path.name, job.header.seconds, meeting.turns, *shown)
        writers.write_report(page, folder)

    def _sounds(
        self, job: Job, meeting: FinishedMeeting, entry: dict[str, Any]
    ) -> Iterator[list[bytes]]:
        """Encode each turn, before and after. Before is its speaker's microphone, or the first."""
        (audio, config), first_used = self.opened(job), entry.get("rig", {}).get("kept", [0])[0]
        spans = [Span.of(turn, config.sample_rate, audio.length) for turn in meeting.turns]
        for index, own in enumerate(bleed.own_tracks(audio, config, spans)):
            channel, span = own or (first_used, spans[index])
            before = audio.read(span.start, span.stop)[channel].cpu() * entry.get("gain", 1)
            yield compressed_pair(before, meeting.waveform(index), config.sample_rate)


def _findings(entry: dict[str, Any]) -> list[str]:
    """List the repairs and warnings of a line of the manifest."""
    repairs, warnings = entry.get("rig", {}).get("repairs", []), entry.get("warning") or ""
    others = [line for line in warnings.split("; ") if not any(line in said for said in repairs)]
    return [*repairs, *filter(None, others)]
