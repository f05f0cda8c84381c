"""Who says what: enhanced turns in, and their words out."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor

from torchsep.dsp.resampling import resampled
from torchsep.dsp.times import Dropped, Turn, checked_turns
from torchsep.runtime import checks, limits, memory
from torchsep.runtime.limits import DEFAULT_MODEL
from torchsep.transcription import guards, languages, utterances
from torchsep.transcription.languages import LANGUAGES, Shares, usual_language
from torchsep.transcription.recognisers import Hypothesis, OwnRecogniser, Recogniser
from torchsep.transcription.utterances import SAMPLE_RATE, Piece, Utterance, may_be_speech
from torchsep.transcription.whisper import Whisper
from torchsep.transcription.words import Said, Word

_last_loaded = lru_cache(1)(Whisper)


def transcribe(
    waveforms: Sequence[Tensor],
    turns: Iterable[tuple[str, float, float]],
    sample_rate: int,
    recogniser: str | os.PathLike[str] | Callable[[list[Tensor]], Sequence[str]] = DEFAULT_MODEL,
    *,
    language: str | None = None,
    prompt: str | None = None,
) -> list[Turn]:
    """Recognise the words of each turn, on the waveforms' device.

    Args:
        waveforms: (time,) for each turn, as `Enhancer` gives them.
        turns: each (speaker, start, end), in seconds.
        sample_rate: of the waveforms, in Hz.
        recogniser: a Whisper model's name on the Hugging Face hub, or its folder; the last one
            stays loaded. Or any function from a list of waveforms (time,), at 16 kHz and of at
            most 30 s, to a list of their texts.
        language: that is spoken, such as "en". Whisper detects it for each phrase if it is None.
        prompt: names and terms, as Whisper should spell them.

    Returns:
        The turns, in their order, with their `words`, `language`, `timed_words` and `dropped`.

    Example:
        >>> meeting = torchsep.demo_meeting()
        >>> waveforms = torchsep.Enhancer(16000, "fast")(meeting.mixture, meeting.turns)
        >>> def lengths(batch):
        ...     return [f"{len(waveform)} samples" for waveform in batch]
        >>> torchsep.transcribe(waveforms, meeting.turns, 16000, lengths)[0].words
        '67040 samples'
    """
    limits.check_sample_rate(sample_rate)
    given = checked_turns(turns)
    checks.check_waveforms(waveforms, len(given))
    if language is not None and not isinstance(language, str):
        raise TypeError(f'language must be a code such as "en", or None, found {language!r}')
    if prompt is not None and not isinstance(prompt, str):
        raise TypeError(f"prompt must be a text, or None, found {prompt!r}")
    device = waveforms[0].device if given else torch.device("cpu")
    chosen = _chosen(recogniser, device)
    # A turn that was cut at an end of the recording, or padded, lasts as long as its waveform.
    heard = [
        Turn(turn.speaker, turn.start, turn.start + len(waveform) / sample_rate)
        for turn, waveform in zip(given, waveforms, strict=True)
    ]
    tokens = chosen.tokens_of(prompt) if prompt and prompt.strip() else ()
    whole = Transcription(heard, waveforms.__getitem__, int(sample_rate), chosen, device, tokens)
    spoken = whole.languages(None if language is None else chosen.code_of(language))
    said = dict(pair for batch in whole.batches() for pair in whole.said(batch, spoken).items())
    return [
        said[index].added_to(turn, usual_language(spoken[turn.speaker]))
        for index, turn in enumerate(given)
    ]


def _chosen(recogniser: object, device: torch.device) -> Recogniser:
    if isinstance(recogniser, str | os.PathLike):
        return _last_loaded(os.fspath(recogniser), device)
    if not callable(recogniser):
        wanted = "a model's name or folder, or a function"
        raise TypeError(f"recogniser must be {wanted}, found {recogniser!r}")
    return OwnRecogniser(recogniser, device)


CPU_BATCH, DEVICE_BATCH = 8, 24  # utterances
Batch = list[list[int]]  # groups of turns
Languages = dict[str, Shares]  # by speaker
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Transcription:
    """One meeting's. Its batches follow from the turns' times alone, so that a run can resume."""

    turns: Sequence[Turn]
    read: Callable[[int], Tensor]  # gives that turn's waveform (time,)
    sample_rate: int
    recogniser: Recogniser
    device: torch.device
    prompt: Sequence[int] = ()  # in the recogniser's tokens

    def batches(self) -> list[Batch]:
        """Put groups of like length together, since the longest decides how long a batch takes."""
        groups = [[index] for index in range(len(self.turns))]
        if self.recogniser.times_words:
            groups = utterances.groups_of(self.turns)
        return list(self._batched(sorted(groups, key=lambda group: -self.seconds_in([group]))))

    def seconds_in(self, batch: Batch) -> float:
        return sum(self.turns[n].end - self.turns[n].start for group in batch for n in group)

    def languages(self, given: str | None) -> Languages:
        """Find each speaker's shares of languages in their longest turns, unless one is given."""
        speakers = list(dict.fromkeys(turn.speaker for turn in self.turns))
        codes = self.recogniser.languages if given is None else [given]
        if len(codes) < 2 or not speakers:
            return {name: dict.fromkeys(codes, 1.0) for name in speakers}
        shares = languages.usual_shares(list(map(self._sample_of, speakers)), self._detect, codes)
        return dict(zip(speakers, shares, strict=True))

    def said(self, batch: Batch, spoken: Languages) -> dict[int, Said]:
        """Recognise the words of each of a batch's turns."""
        said = {index: Said([], []) for group in batch for index in group}

        def note(group: int, words: Iterable[Word], dropped: Iterable[Dropped]) -> None:
            for word in words:
                said[self._nearest(batch[group], word.middle)].words.append(word)
            for each in dropped:
                said[self._nearest(batch[group], (each.start + each.end) / 2)].dropped.append(each)

        def speech_of(group: int, pieces: list[Piece]) -> list[Piece]:
            judged = [(piece, may_be_speech(piece.waveform)) for piece in pieces]
            note(group, (), (Dropped(p.start, p.end, "no speech") for p, may in judged if not may))
            return [piece for piece, may in judged if may]

        speech = [speech_of(number, self._pieces(group)) for number, group in enumerate(batch)]
        shares = [spoken[self.turns[group[0]].speaker] for group in batch]
        waiting = [
            utterance
            for number, found in enumerate(languages.by_language(speech, shares, self._detect))
            for language, pieces in found.items()
            for utterance in utterances.utterances_of(number, pieces, language)
        ]
        while waiting:
            now, waiting = waiting[: self._size], waiting[self._size :]
            for utterance, hypothesis in zip(now, self._fitting(self._recognise, now), strict=True):
                words, dropped, again = guards.checked(
                    utterance, hypothesis, self.recogniser.may_quit
                )
                note(utterance.group, words, dropped)
                waiting += [part for part in again if speech_of(part.group, part.pieces)]
        return {index: some.within(self.turns[index]) for index, some in said.items()}

    def _recognise(self, now: list[Utterance]) -> list[Hypothesis]:
        codes = [utterance.language for utterance in now]
        return self.recogniser.recognise([each.waveform for each in now], codes, self.prompt)

    def _detect(self, waveforms: list[Tensor]) -> Tensor:
        detect, batches = self.recogniser.detect_languages, self._batched(waveforms)
        return torch.stack([logs for batch in batches for logs in self._fitting(detect, batch)])

    def _fitting(
        self, work: Callable[[list[Item]], Iterable[Outcome]], items: list[Item]
    ) -> list[Outcome]:
        """Halve a batch that runs out of memory."""
        try:
            return list(work(items))
        except (RuntimeError, MemoryError) as error:
            if len(items) == 1 or not memory.is_out_of_memory(error):
                raise
        memory.release(self.device)  # only now, once the error has let go of its tensors
        half = len(items) // 2
        return self._fitting(work, items[:half]) + self._fitting(work, items[half:])

    @property
    def _size(self) -> int:
        return CPU_BATCH if self.device.type == "cpu" else DEVICE_BATCH

    def _batched(self, items: list[Item]) -> Iterator[list[Item]]:
        return (items[first : first + self._size] for first in range(0, len(items), self._size))

    def _pieces(self, group: list[int]) -> list[Piece]:
        waveforms = (self.read(index).detach().cpu().float()[None] for index in group)
        at_rate = [resampled(waveform, self.sample_rate, SAMPLE_RATE)[0] for waveform in waveforms]
        return utterances.pieces_of([self.turns[index] for index in group], at_rate)

    def _sample_of(self, speaker: str) -> list[Piece]:
        own = [index for index, turn in enumerate(self.turns) if turn.speaker == speaker]
        longest = sorted(own, key=lambda index: -self.seconds_in([[index]]))
        pieces = (piece for index in longest for piece in self._pieces([index]))
        return list(islice((p for p in pieces if may_be_speech(p.waveform)), LANGUAGES.sample))

    def _nearest(self, group: list[int], time: float) -> int:
        return min(group, key=lambda n: max(self.turns[n].start - time, time - self.turns[n].end))
