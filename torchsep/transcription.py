"""Who says what: enhanced turns in, and their words out."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from torchsep.algorithm.transcription.recognisers import OwnRecogniser, Recogniser
from torchsep.algorithm.transcription.words import text_of
from torchsep.dsp.times import Turn
from torchsep.pipelines.transcription import Transcription
from torchsep.runtime import checks, limits
from torchsep.separation.settings import DEFAULT_MODEL
from torchsep.whisper import Whisper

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
    given = checks.checked_turns(turns)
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
