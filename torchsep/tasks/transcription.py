"""Transcribe finished meetings. Each batch is a part, so a stopped run keeps those it finished."""

import json
from functools import partial
from pathlib import Path

import torch

from torchsep.algorithm.transcription.recognisers import Recogniser
from torchsep.algorithm.transcription.words import Word, text_of
from torchsep.corpus.additions import Additions
from torchsep.corpus.jobs import Job
from torchsep.corpus.parts import Parts
from torchsep.corpus.records import Description
from torchsep.corpus.task import Save, Written
from torchsep.files.transcripts import write_transcripts
from torchsep.files.turns import write_seglst
from torchsep.pipelines.transcription import Batch, Transcription
from torchsep.tasks.finished import TURNS, FinishedMeetings

TRANSCRIPT = "transcript"


class Transcribing:
    out_of_memory_advice = "choose a smaller --model, such as openai/whisper-small"

    def __init__(
        self,
        finished: FinishedMeetings,
        recogniser: Recogniser,
        device: torch.device,
        description: Description,
    ) -> None:
        self.store = Additions(finished.store, TRANSCRIPT, description)
        self._finished, self._recogniser, self._device = finished, recogniser, device
        self._settings = description.settings
        self._languages: dict[Path, dict[str, str | None]] = {}  # by job and speaker

    def check(self, job: Job) -> None:
        self._finished.of(job)

    def parts(self, job: Job) -> list[float]:
        transcription, batches = self._planned(job)
        return list(map(transcription.seconds_in, batches))

    def compute_part(self, job: Job, index: int, following: int | None, folder: Path) -> Save:
        transcription, batches = self._planned(job)
        if job.name not in self._languages:
            self._languages[job.name] = (
                json.loads((folder / "0").read_text())["languages"]
                if index
                else transcription.languages(self._settings["language"])
            )
        words = transcription.words(batches[index], languages := self._languages[job.name])
        text = json.dumps({"languages": languages, "words": list(words.items())})
        return partial(Path.write_text, data=text)

    def assemble(self, job: Job, parts: Parts, folder: Path) -> Written:
        meeting, saved = self._finished.of(job), [json.loads(part.read_text()) for part in parts]
        by_turn = {index: words for part in saved for index, words in part["words"]}
        words = [[Word(*pair) for pair in by_turn[index]] for index in range(len(meeting.turns))]
        said = list(zip(meeting.turns, words, strict=True))
        turns = [turn._replace(words=text_of(some)) for turn, some in said]
        write_seglst(folder / TURNS, meeting.recording, turns)
        outputs, languages = write_transcripts(folder / TRANSCRIPT, said), saved[0]["languages"]
        n_words, n_silent = sum(map(len, words)), words.count([])
        about = self._settings | {"languages": languages, "n_words": n_words}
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
