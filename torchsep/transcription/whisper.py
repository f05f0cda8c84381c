"""The `Whisper` speech recogniser, on `transformers`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsep.dsp.times import Span
from torchsep.transcription import checkpoints
from torchsep.transcription.alignment import FRAME, aligned
from torchsep.transcription.recognisers import Encoded, Hypothesis, Recogniser
from torchsep.transcription.utterances import SAMPLE_RATE
from torchsep.transcription.words import Word, split

ALIASES = {"nb": "no", "jv": "jw", "fil": "tl", "iw": "he", "in": "id"}  # to Whisper's codes
TOKENS_A_SECOND, SPARE_TOKENS = 20, 12  # a loop ends there; some scripts take two for a letter
PADDING = 50  # frames of the silence after a waveform, at least, that go with a part of it
BROKEN = "\ufffd"  # stands for a character whose last bytes are in tokens that are yet to come


class Whisper(Recogniser):
    """A Whisper model. It decodes greedily, and times the words by its attention."""

    times_words = True

    def __init__(self, model: str | os.PathLike[str], device: torch.device) -> None:
        loaded = checkpoints.loaded(os.fspath(model), device)
        self._name, self._model, self._tokenizer = model, loaded.model, loaded.tokenizer
        self._extractor, self._special = loaded.extractor, loaded.special
        self._codes, self.languages = loaded.languages, list(loaded.languages) or ["en"]

    def code_of(self, language: str) -> str:
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        name = language.strip().lower().replace("_", "-").partition("-")[0]
        if (code := (TO_LANGUAGE_CODE | ALIASES).get(name, name)) not in self.languages:
            codes = ", ".join(sorted(self.languages))
            raise ValueError(f"{self._name} knows no language {language!r}; it knows {codes}")
        return str(code)

    def tokens_of(self, prompt: str) -> list[int]:
        text = " " + " ".join(prompt.encode(errors="replace").decode().split())
        with checkpoints.quiet():
            tokens = self._tokenizer.encode(
                text, add_special_tokens=False, split_special_tokens=True
            )
        if len(tokens) > (most := self._model.config.max_target_positions // 2 - 1):
            found = f"the prompt has {len(tokens)} tokens, and Whisper takes {most}"
            raise ValueError(f"{found}; keep the names and terms that it gets wrong")
        return [self._special["startofprev"], *tokens]

    @torch.inference_mode()
    def encode(self, waveforms: list[Tensor]) -> list[Encoded]:
        arrays, device = [waveform.numpy() for waveform in waveforms], self._model.device
        features = self._extractor(
            arrays, sampling_rate=SAMPLE_RATE, return_tensors="pt", device=str(device)
        )
        states = self._model.get_encoder()(features.input_features.to(device, self._model.dtype))
        return list(map(Encoded, waveforms, states.last_hidden_state))

    @torch.inference_mode()
    def detect_languages(self, encoded: Encoded, spans: list[Span]) -> Tensor:
        """Show the decoder a span's states alone, filled up with those of the closing silence."""
        size = max(span.length for span in spans) // FRAME + PADDING
        silence = torch.arange(len(encoded.waveform) // FRAME, len(encoded.states))
        filling = silence[torch.arange(size) % len(silence)]
        own = (torch.arange(span.start // FRAME, span.stop // FRAME) for span in spans)
        states = encoded.states[torch.stack([torch.cat([some, filling])[:size] for some in own])]
        starts = torch.full((len(spans), 1), self._special["startoftranscript"])
        logits = self._logits(states, starts)[:, 0, list(self._codes.values())]
        return logits.log_softmax(-1).cpu()

    @torch.inference_mode()
    def recognise(
        self, encoded: list[Encoded], languages: list[str | None], prompt: Sequence[int] = ()
    ) -> list[Hypothesis]:
        from transformers import GenerationMixin
        from transformers.modeling_outputs import BaseModelOutput

        states: Any = torch.stack([each.states for each in encoded])
        openings = torch.tensor([[*prompt, *self._opening(code)] for code in languages])
        longest = max(len(each.waveform) for each in encoded)
        most = SPARE_TOKENS + TOKENS_A_SECOND * longest // SAMPLE_RATE
        # Whisper's own `generate` would take an invented timestamp as a place to start again.
        with checkpoints.quiet():
            sequences = GenerationMixin.generate(
                self._model,
                encoder_outputs=BaseModelOutput(states),
                decoder_input_ids=openings.to(states.device),
                max_length=min(openings.shape[1] + most, self._model.config.max_target_positions),
            )
        return [
            self._hypothesis(tokens, openings.shape[1], len(prompt), each)
            for tokens, each in zip(sequences, encoded, strict=True)
        ]

    def _opening(self, language: str | None) -> list[int]:
        task = [self._codes[language or "en"], self._special["transcribe"]] if self._codes else []
        return [self._special["startoftranscript"], *task, self._special["notimestamps"]]

    def _logits(self, states: Tensor, tokens: Tensor) -> Tensor:
        given = {"encoder_outputs": (states,), "decoder_input_ids": tokens.to(states.device)}
        logits: Tensor = self._model(**given, use_cache=False).logits
        return logits.float()

    def _hypothesis(
        self, tokens: Tensor, n_given: int, n_prompt: int, encoded: Encoded
    ) -> Hypothesis:
        """Run the decoder over all of a row's tokens at once, for its attention and its doubts."""
        is_text = tokens != self._tokenizer.eos_token_id
        tokens, is_cut_short = tokens[is_text], bool(is_text.all())
        if not (said := tokens[n_given:].tolist()):
            return Hypothesis([])
        with self._attending() as attention:
            logs = self._logits(encoded.states[None], tokens[None])[0].log_softmax(-1)
        no_speech = float(logs[n_prompt, self._special["notimestamps"] - 1].exp())  # its token
        predicting = slice(n_given - 1, -1)  # the decoder attends to the token that it predicts
        mean = float(logs[predicting].gather(1, tokens[n_given:, None]).mean())
        words = self._words(said, torch.stack(attention).sum(0)[predicting].cpu(), encoded.waveform)
        return Hypothesis(words, no_speech, mean, is_cut_short)

    def _words(self, tokens: list[int], attention: Tensor, waveform: Tensor) -> list[Word]:
        """Decode, and time each word by the tokens that hold its letters."""
        decode = partial(self._tokenizer.decode, clean_up_tokenization_spaces=False)
        texts = [decode(tokens[:count]) for count in range(len(tokens) + 1)]
        if not (words := split(texts[-1].replace(BROKEN, ""))):
            return []
        edges = torch.tensor([len(text.replace(BROKEN, "")) for text in texts])
        stops = edges[1:] + torch.tensor([text.endswith(BROKEN) for text in texts[1:]])
        shares = torch.stack([(edges[:-1] < stop) & (stops > start) for _, start, stop in words])
        times = aligned(shares.float() @ attention, waveform)
        return [Word(text, *pair) for (text, *_), pair in zip(words, times, strict=True)]

    @contextmanager
    def _attending(self) -> Iterator[list[Tensor]]:
        """Collect (token, frame) in the upper half of the layers. Fast kernels do not return it.

        All their heads time words as well as the few that some models name, and any model has them.
        """
        projected: dict[Any, Tensor] = {}
        layers, attention = self._model.get_decoder().layers, list[Tensor]()
        crossings = [layer.encoder_attn for layer in layers[len(layers) // 2 :]]
        with ExitStack() as hooks:
            for part in (part for cross in crossings for part in (cross.q_proj, cross.k_proj)):
                hook = part.register_forward_hook(lambda m, _, x: projected.update({m: x[0]}))
                hooks.enter_context(hook)
            yield attention
        for cross in crossings:
            pair = (projected[part].float() for part in (cross.q_proj, cross.k_proj))
            queries, keys = (x.unflatten(1, (-1, cross.head_dim)).transpose(0, 1) for x in pair)
            attention.append((queries @ keys.mT / cross.head_dim**0.5).softmax(-1).sum(0))
