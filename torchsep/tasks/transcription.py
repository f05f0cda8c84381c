"""Transcribe finished meetings. Each batch is a part, so a stopped run keeps those it finished."""

import json
from functools import partial
from pathlib import Path

import torch

from torchsep.corpus.jobs import Job
from torchsep.corpus.parts import Parts
from torchsep.corpus.results import Description, Result
from torchsep.corpus.task import Save, Task, Work, Write, Written
from torchsep.io.turns import write_seglst
from torchsep.tasks.finished import TURNS, FinishedMeetings
from torchsep.transcription.pipeline import Batch, Transcription
from torchsep.transcription.recognisers import Recogniser, Word, text_of
from torchsep.transcription.subtitles import SUFFIXES, write_transcripts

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
        self._languages: dict[Path, dict[str, str | None]] = {}  # by job and speaker

    def result(self, job: Job) -> Result:
        expected = [TURNS, *(TRANSCRIPT + suffix for suffix in SUFFIXES)]
        return job.result(self.description, step=self.step, expected=expected)

    def parts(self, job: Job) -> list[float]:
        transcription, batches = self._planned(job)
        return list(map(transcription.seconds_in, batches))

    def compute_part(self, job: Job, index: int, following: int | None, folder: Path) -> Save:
        transcription, batches = self._planned(job)
        if job.name not in self._languages:
            self._languages[job.name] = (
                json.loads((folder / "0").read_text())["languages"]
                if (folder / "0").exists()
                else transcription.languages(self.description.settings["language"])
            )
        words = transcription.words(batches[index], languages := self._languages[job.name])
        text = json.dumps({"languages": languages, "words": list(words.items())})
        return partial(Path.write_text, data=text)

    def compute(self, batch: list[Work]) -> list[Write]:
        return [partial(self._assemble, work.job, work.parts, work.folder) for work in batch]

    def _assemble(self, job: Job, parts: Parts, folder: Path) -> Written:
        meeting, saved = self._finished.of(job), [json.loads(part.read_text()) for part in parts]
        by_turn = {index: words for part in saved for index, words in part["words"]}
        words = [[Word(*pair) for pair in by_turn[index]] for index in range(len(meeting.turns))]
        said = list(zip(meeting.turns, words, strict=True))
        turns = [turn._replace(words=text_of(some)) for turn, some in said]
        write_seglst(folder / TURNS, meeting.recording, turns)
        outputs, languages = write_transcripts(folder / TRANSCRIPT, said), saved[0]["languages"]
        n_words, n_silent = sum(map(len, words)), words.count([])
        about = self.description.settings | {"languages": languages, "n_words": n_words}
        written = Written(outputs, {TRANSCRIPT: about})
        if n_words:
            codes = ", ".join(sorted(set(filter(None, languages.values()))))
            silent = f"; turns with none: {n_silent}" * bool(n_silent)
            written.notes.append(f"words: {n_words}, in {codes}{silent}")
        elif turns:
            written.warnings.append("no words were recognised in any turn")
        return written

    def _planned(self, job: Job) -> tuple[Transcription, list[Batch]]:
        meeting, rate = self._finished.of(job), job.header.sample_rate
        whole = Transcription(meeting.turns, meeting.waveform, rate, self._recogniser, self._device)
        return whole, whole.batches() or [[]]
