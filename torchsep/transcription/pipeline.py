"""Who says what: enhanced turns in, and their words out."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import torch
from torch import Tensor

from torchsep.dsp.resampling import resampled
from torchsep.dsp.times import Turn, checked_turns
from torchsep.runtime import checks, limits
from torchsep.runtime.limits import DEFAULT_MODEL
from torchsep.transcription import guards, recognisers, utterances
from torchsep.transcription.recognisers import (
    SAMPLE_RATE,
    Hypothesis,
    OwnRecogniser,
    Recogniser,
    Word,
    text_of,
    words_of,
)
from torchsep.transcription.utterances import (
    LONGEST,
    Piece,
    Utterance,
    may_be_speech,
    spread_over_speech,
)
from torchsep.transcription.whisper import Whisper

_last_loaded = lru_cache(1)(Whisper)


def transcribe(
    waveforms: Sequence[Tensor],
    turns: Iterable[tuple[str, float, float]],
    sample_rate: int,
    recogniser: str | os.PathLike[str] | Callable[[list[Tensor]], Sequence[str]] = DEFAULT_MODEL,
    *,
    language: str | None = None,
) -> list[Turn]:
    """Recognise the words of each turn, on the waveforms' device.

    Args:
        waveforms: (time,) for each turn, as `Enhancer` gives them.
        turns: each (speaker, start, end), in seconds.
        sample_rate: of the waveforms, in Hz.
        recogniser: a Whisper model's name on the Hugging Face hub, or its folder; the last one
            stays loaded. Or any function from a list of waveforms (time,), at 16 kHz and of at
            most 30 s, to a list of their texts.
        language: that is spoken, such as "en". Whisper detects it for each speaker if it is None.

    Returns:
        The turns, in their order, with their `words` and `language`.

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
    device = waveforms[0].device if given else torch.device("cpu")
    chosen = _chosen(recogniser, device)
    # A turn that was cut at an end of the recording, or padded, lasts as long as its waveform.
    heard = [
        Turn(turn.speaker, turn.start, turn.start + len(waveform) / sample_rate)
        for turn, waveform in zip(given, waveforms, strict=True)
    ]
    transcription = Transcription(heard, waveforms.__getitem__, int(sample_rate), chosen, device)
    spoken = transcription.languages(None if language is None else chosen.code_of(language))
    batches = (transcription.words(batch, spoken) for batch in transcription.batches())
    said = {index: words for batch in batches for index, words in batch.items()}
    return [
        turn._replace(words=text_of(said[index]), language=spoken[turn.speaker])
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
Languages = dict[str, str | None]  # by speaker
Item = TypeVar("Item")


@dataclass(frozen=True)
class Transcription:
    """One meeting's. Its batches follow from the turns' times alone, so that a run can resume."""

    turns: Sequence[Turn]
    read: Callable[[int], Tensor]  # gives that turn's waveform (time,)
    sample_rate: int
    recogniser: Recogniser
    device: torch.device

    def batches(self) -> list[Batch]:
        """Put groups of like length together, since the longest decides how long a batch takes."""
        groups = [[index] for index in range(len(self.turns))]
        if self.recogniser.times_words:
            groups = utterances.groups_of(self.turns)
        return list(self._batched(sorted(groups, key=lambda group: -self.seconds_in([group]))))

    def seconds_in(self, batch: Batch) -> float:
        return sum(self.turns[n].end - self.turns[n].start for group in batch for n in group)

    def languages(self, given: str | None) -> Languages:
        """Detect each speaker's language once, on their longest turns, unless one is given."""
        speakers = list(dict.fromkeys(turn.speaker for turn in self.turns))
        if given is not None:
            return dict.fromkeys(speakers, given)
        samples = {name: self._sample_of(name) for name in speakers}
        heard = [name for name in speakers if len(samples[name])]
        batches = self._batched([samples[name] for name in heard])
        detected = (
            probabilities
            for batch in batches
            for probabilities in self.recogniser.detect_languages(batch)
        )
        judged = dict(zip(heard, detected, strict=True))
        seconds = [len(samples[name]) / SAMPLE_RATE for name in speakers]
        codes = recognisers.chosen_languages([judged.get(name, {}) for name in speakers], seconds)
        return dict(zip(speakers, codes, strict=True))

    def words(self, batch: Batch, spoken: Languages) -> dict[int, list[Word]]:
        """Recognise the words of each of a batch's turns."""
        heard, waiting = defaultdict[int, list[Word]](list), list[Utterance]()
        for number, group in enumerate(batch):
            waiting += utterances.utterances_of(number, self._pieces(group))
        while waiting:
            now, waiting = waiting[: self._size], waiting[self._size :]
            codes = [spoken[self.turns[batch[utterance.group][0]].speaker] for utterance in now]
            hypotheses = self.recogniser.recognise([utterance.waveform for utterance in now], codes)
            for utterance, hypothesis in zip(now, hypotheses, strict=True):
                words, again = _checked(utterance, hypothesis)
                heard[utterance.group] += words
                waiting += again
        said: dict[int, list[Word]] = {index: [] for group in batch for index in group}
        for number, words in heard.items():
            for word in sorted(words, key=lambda word: word.time):
                said[self._nearest(batch[number], word.time)].append(word)
        return said

    @property
    def _size(self) -> int:
        return CPU_BATCH if self.device.type == "cpu" else DEVICE_BATCH

    def _batched(self, items: list[Item]) -> Iterator[list[Item]]:
        return (items[first : first + self._size] for first in range(0, len(items), self._size))

    def _pieces(self, group: list[int]) -> list[Piece]:
        """Read a group's turns, and leave out what cannot be speech."""
        waveforms = (self.read(index).detach().cpu().float()[None] for index in group)
        at_rate = [resampled(waveform, self.sample_rate, SAMPLE_RATE)[0] for waveform in waveforms]
        pieces = utterances.pieces_of([self.turns[index] for index in group], at_rate)
        return [piece for piece in pieces if may_be_speech(piece.waveform)]

    def _sample_of(self, speaker: str) -> Tensor:
        own = [index for index, turn in enumerate(self.turns) if turn.speaker == speaker]
        pieces: list[Piece] = []
        for index in sorted(own, key=lambda index: -self.seconds_in([[index]])):
            if sum(len(piece.waveform) for piece in pieces) < LONGEST:
                pieces += self._pieces([index])
        return Utterance(0, pieces).waveform[:LONGEST] if pieces else torch.zeros(0)

    def _nearest(self, group: list[int], time: float) -> int:
        return min(group, key=lambda n: max(self.turns[n].start - time, time - self.turns[n].end))


def _checked(utterance: Utterance, hypothesis: Hypothesis) -> tuple[list[Word], list[Utterance]]:
    """Give the words that can be trusted, and what has to be heard again in smaller parts."""
    text, waveform = hypothesis.text, utterance.waveform
    words = words_of(text, hypothesis.times or spread_over_speech(len(text), waveform))
    kept = guards.without_loops(words)
    is_wrong = guards.is_invented(hypothesis, waveform)
    is_wrong |= guards.is_too_fast(kept, utterance.seconds)
    is_partial = hypothesis.is_cut_short or len(kept) < len(words)
    if (is_wrong or is_partial) and (halves := utterance.halves()):
        return [], halves
    if is_wrong or not any(word.letters for word in kept):
        kept = []
    trusted, again = list[Word](), list[Utterance]()
    for piece, some in zip(utterance.pieces, utterance.shared_out(kept), strict=True):
        # Among other turns, Whisper may pass over a "yes", or stop before the last.
        if len(utterance.pieces) > 1 and guards.is_too_slow(some, piece.seconds):
            again.append(Utterance(utterance.group, [piece]))
        else:
            trusted += some
    return trusted, again
