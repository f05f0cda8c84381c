"""The `Whisper` speech recogniser, on `transformers`."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.transcription import checkpoints
from torchsep.transcription.recognisers import SAMPLE_RATE, Hypothesis, Recogniser

ALIASES = {"nb": "no", "jv": "jw", "fil": "tl", "iw": "he", "in": "id"}  # to Whisper's codes
FRAME = 320  # samples, in each of the encoder's frames
LONGEST_TOKEN = 15  # frames; any more up to the next token are a pause
TOKENS_A_SECOND, SPARE_TOKENS = 20, 12  # a loop ends there; some scripts take two for a letter


class Whisper(Recogniser):
    """A Whisper model. It decodes greedily, and times the words by its attention."""

    times_words = True

    def __init__(self, model: str | os.PathLike[str], device: torch.device) -> None:
        loaded = checkpoints.loaded(os.fspath(model), device)
        self._name, self._model, self._tokenizer = model, loaded.model, loaded.tokenizer
        self._extractor, self._heads = loaded.extractor, loaded.heads
        self._special, self._languages = loaded.special, loaded.languages

    def code_of(self, language: str) -> str:
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        name = language.strip().lower().replace("_", "-").partition("-")[0]
        known = self._languages or ["en"]
        if (code := (TO_LANGUAGE_CODE | ALIASES).get(name, name)) not in known:
            codes = ", ".join(sorted(known))
            raise ValueError(f"{self._name} knows no language {language!r}; it knows {codes}")
        return str(code)

    @torch.inference_mode()
    def detect_languages(self, waveforms: list[Tensor]) -> list[dict[str, float]]:
        if not self._languages:
            return [{"en": 1.0} for _ in waveforms]
        starts = torch.full(
            (len(waveforms), 1), self._special["startoftranscript"], device=self._model.device
        )
        logits = self._model(self._features(waveforms), decoder_input_ids=starts).logits
        probabilities = logits[:, 0, list(self._languages.values())].float().softmax(-1)
        return [dict(zip(self._languages, row, strict=True)) for row in probabilities.tolist()]

    @torch.inference_mode()
    def recognise(self, waveforms: list[Tensor], languages: list[str | None]) -> list[Hypothesis]:
        from transformers import GenerationMixin

        encoded = self._model.get_encoder()(self._features(waveforms))
        states = encoded.last_hidden_state
        prompts = torch.tensor(list(map(self._prompt, languages)), device=states.device)
        most = SPARE_TOKENS + TOKENS_A_SECOND * max(map(len, waveforms)) // SAMPLE_RATE
        most = min(most, self._model.config.max_target_positions - prompts.shape[1])
        # Whisper's own `generate` would take an invented timestamp as a place to start again.
        with checkpoints.quiet():
            sequences = GenerationMixin.generate(
                self._model,
                encoder_outputs=encoded,
                decoder_input_ids=prompts,
                max_new_tokens=most,
            )
        return [
            self._hypothesis(tokens, len(prompts[0]), state, len(waveform))
            for tokens, state, waveform in zip(sequences, states, waveforms, strict=True)
        ]

    def _features(self, waveforms: list[Tensor]) -> Tensor:
        arrays = [waveform.numpy() for waveform in waveforms]
        device = self._model.device
        features = self._extractor(
            arrays, sampling_rate=SAMPLE_RATE, return_tensors="pt", device=str(device)
        )
        result: Tensor = features.input_features.to(device, self._model.dtype)
        return result

    def _prompt(self, language: str | None) -> list[int]:
        start, untimed = self._special["startoftranscript"], self._special["notimestamps"]
        if not self._languages:
            return [start, untimed]
        return [start, self._languages[language or "en"], self._special["transcribe"], untimed]

    def _hypothesis(self, tokens: Tensor, n_prompt: int, state: Tensor, length: int) -> Hypothesis:
        """Run the decoder over all of a row's tokens at once, for its attention and its doubts."""
        is_text = tokens != self._tokenizer.eos_token_id
        tokens, is_cut_short = tokens[is_text], bool(is_text.all())
        if not (said := tokens[n_prompt:].tolist()):
            return Hypothesis("", [])
        with self._attending(-(-length // FRAME)) as attention:
            output = self._model(encoder_outputs=(state[None],), decoder_input_ids=tokens[None])
        logs = output.logits[0].float().log_softmax(-1)
        no_speech = float(
            logs[0, self._special["notimestamps"] - 1].exp()
        )  # its token comes just before
        mean = float(logs[n_prompt - 1 : -1].gather(1, tokens[n_prompt:, None]).mean())
        # The decoder attends to where the token that it predicts begins.
        onsets = _aligned(torch.stack(attention)[:, n_prompt - 1 :])
        return Hypothesis(*self._timed_text(said, onsets), no_speech, mean, is_cut_short)

    def _timed_text(self, tokens: list[int], onsets: list[int]) -> tuple[str, list[float]]:
        """Decode, and give each character the middle of its first token. It may take several."""
        decode = partial(self._tokenizer.decode, clean_up_tokenization_spaces=False)
        times: list[float] = []
        for count, (onset, following) in enumerate(pairwise(onsets), 1):
            middle = onset + min(following - onset, LONGEST_TOKEN) / 2
            times += [middle * FRAME / SAMPLE_RATE] * (len(decode(tokens[:count])) - len(times))
        whole = [pair for pair in zip(decode(tokens), times, strict=False) if pair[0] != "\ufffd"]
        return "".join(character for character, _ in whole), [time for _, time in whole]

    @contextmanager
    def _attending(self, n_frames: int) -> Iterator[list[Tensor]]:
        """Collect (token, frame) for each alignment head. The fast kernels do not return it."""
        projected: dict[Any, Tensor] = {}
        layers, attention = self._model.get_decoder().layers, list[Tensor]()
        with ExitStack() as hooks:
            for layer in {layer for layer, _ in self._heads}:
                for part in (layers[layer].encoder_attn.q_proj, layers[layer].encoder_attn.k_proj):
                    hook = part.register_forward_hook(lambda m, _, x: projected.update({m: x[0]}))
                    hooks.enter_context(hook)
            yield attention
        for layer, head in self._heads:
            cross = layers[layer].encoder_attn
            columns = slice(head * cross.head_dim, (head + 1) * cross.head_dim)
            queries, keys = (projected[p][:, columns].float() for p in (cross.q_proj, cross.k_proj))
            attention.append((queries @ keys[:n_frames].T / cross.head_dim**0.5).softmax(-1))


SMOOTHING = 9  # frames of 20 ms


def _aligned(attention: Tensor) -> list[int]:
    """Give each token of (head, token, frame) a frame, in order, where most attention is paid."""
    # A frame that every token attends to says nothing about any, and a lone peak says little.
    centred = attention - attention.mean(1, keepdim=True)
    standard = centred / (centred.square().mean(1, keepdim=True).sqrt() + 1e-9)
    scores = avg_pool1d(standard.mean(0), SMOOTHING, 1, SMOOTHING // 2)
    best, sources = torch.zeros(scores.shape[1]), []
    for row in scores.cpu().float():
        best, source = (best + row).cummax(0)
        sources.append(source)
    frames = [scores.shape[1] - 1]
    for source in reversed(sources):
        frames.append(int(source[frames[-1]]))
    return frames[:0:-1]
