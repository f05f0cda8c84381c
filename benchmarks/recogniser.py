"""Words from `openai/whisper-base`: greedy, with Whisper's own text normaliser."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import jiwer
import torch
from torch import Tensor

from torchsep import Turn

MODEL, SAMPLE_RATE = "openai/whisper-base", 16000
LONGEST = 30 * SAMPLE_RATE  # what Whisper hears at once
Errors = tuple[int, int]  # and the words that they are among


class Recogniser:
    """Keeps each transcript in `folder`, under a hash of its audio."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder

    @cached_property
    def _processor(self) -> Any:
        from transformers import WhisperProcessor

        return WhisperProcessor.from_pretrained(MODEL)

    @cached_property
    def _model(self) -> Any:
        from transformers import WhisperForConditionalGeneration, logging

        logging.set_verbosity_error()
        return WhisperForConditionalGeneration.from_pretrained(MODEL).eval()

    def normalised(self, text: str) -> str:
        return str(self._processor.tokenizer.normalize(text))

    def __call__(self, waveforms: Sequence[Tensor]) -> list[str]:
        digest = hashlib.sha256(b"".join(one.numpy().tobytes() for one in waveforms)).hexdigest()
        if not (kept := self.folder / f"{digest[:24]}.json").exists():
            pieces = [one.tensor_split(len(one) // LONGEST + 1) for one in waveforms]
            texts = iter(self._transcribe([piece for some in pieces for piece in some]))
            kept.write_text(json.dumps([" ".join(next(texts) for _ in some) for some in pieces]))
        return [self.normalised(text) for text in json.loads(kept.read_text())]

    def speaker_errors(self, true: Sequence[Turn], heard: Sequence[Turn]) -> Errors:
        """Count the errors of cpWER."""
        from meeteval.wer import cp_word_error_rate

        def by_speaker(turns: Sequence[Turn]) -> dict[str, str]:
            texts = defaultdict[str, str](str)
            for turn in sorted(turns, key=lambda turn: turn.start):
                texts[turn.speaker] += f" {self.normalised(turn.words or '')}"
            return dict(texts)

        result = cp_word_error_rate(by_speaker(true), by_speaker(heard), False, False)
        return result.errors, result.length

    @torch.inference_mode()
    def _transcribe(self, waveforms: list[Tensor]) -> list[str]:
        order = sorted(range(len(waveforms)), key=lambda one: len(waveforms[one]))
        texts: dict[int, str] = {}
        for first in range(0, len(order), 8):
            batch = order[first : first + 8]
            audio = [
                (waveforms[one] / (waveforms[one].abs().max() + 1e-9)).numpy() for one in batch
            ]
            heard = self._processor(audio, sampling_rate=SAMPLE_RATE, return_tensors="pt")
            most = 12 + 7 * len(audio[-1]) // SAMPLE_RATE  # Whisper sometimes loops
            tokens = self._model.generate(
                heard.input_features, language="en", task="transcribe", max_new_tokens=most
            )
            said = self._processor.batch_decode(tokens, skip_special_tokens=True)
            texts |= dict(zip(batch, said, strict=True))
        return [texts[index] for index in range(len(waveforms))]


def error_rate(counts: Sequence[Errors]) -> float:
    return 100 * sum(errors for errors, _ in counts) / sum(words for _, words in counts)


def word_errors(references: Sequence[str], hypotheses: Sequence[str]) -> Errors:
    """Errors and words. An utterance's errors count up to its length."""
    errors = words = 0
    for reference, hypothesis in zip(references, hypotheses, strict=True):
        found, length = jiwer.process_words(reference, hypothesis), len(reference.split())
        errors += min(length, found.substitutions + found.deletions + found.insertions)
        words += length
    return errors, words
