"""The `Whisper` speech recogniser, on `transformers`."""

import copy
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Embedding, Module

from torchsep.transcription import checkpoints
from torchsep.transcription.alignment import FRAME, aligned
from torchsep.transcription.recognisers import Hypothesis, Recogniser
from torchsep.transcription.utterances import LONGEST, SAMPLE_RATE
from torchsep.transcription.words import Word, split

ALIASES = {"nb": "no", "jv": "jw", "fil": "tl", "iw": "he", "in": "id"}  # to Whisper's codes
TOKENS_A_SECOND, SPARE_TOKENS = 20, 12  # a loop ends there; some scripts take two for a letter
PADDING = SAMPLE_RATE  # of silence after a phrase; with none, languages are told far less well
BROKEN = "\ufffd"  # stands for a character whose last bytes are in tokens that are yet to come


class Whisper(Recogniser):
    """A Whisper model. It decodes greedily, and times the words by its attention."""

    times_words = may_quit = True

    def __init__(self, model: str | os.PathLike[str], device: torch.device) -> None:
        loaded = checkpoints.loaded(os.fspath(model), device)
        self._name, self._model, self._tokenizer = model, loaded.model, loaded.tokenizer
        self._extractor, self._special = loaded.extractor, loaded.special
        self._codes, self.languages = loaded.languages, list(loaded.languages) or ["en"]
        # All upper heads time words better than the few that a config names, which may not exist.
        layers, self._last = (decoder := self._model.get_decoder()).layers, decoder.layer_norm
        self._crossings = [layer.encoder_attn for layer in layers[len(layers) // 2 :]]
        self._decoding = threading.Lock()  # hooks would record another thread's work too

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
    def detect_languages(self, waveforms: list[Tensor]) -> Tensor:
        """Encode each phrase alone. Within longer speech, a large model hears one language."""
        states = self._encoded(waveforms, max(map(len, waveforms)) + PADDING)
        starts = torch.full((len(waveforms), 1), self._special["startoftranscript"])
        given = {"encoder_outputs": (states,), "decoder_input_ids": starts.to(states.device)}
        with self._decoding:
            logits: Tensor = self._model(**given, use_cache=False).logits
        return logits[:, 0, list(self._codes.values())].float().log_softmax(-1).cpu()

    @torch.inference_mode()
    def recognise(
        self, waveforms: list[Tensor], languages: list[str | None], prompt: Sequence[int] = ()
    ) -> list[Hypothesis]:
        given = self._encoded(waveforms, LONGEST), waveforms, languages
        plain = self._decoded(*given, ())
        if not prompt:
            return plain
        pairs = zip(plain, self._decoded(*given, prompt), strict=True)
        return [hypothesis._replace(prompted=other.words) for hypothesis, other in pairs]

    def _encoded(self, waveforms: list[Tensor], length: int) -> Tensor:
        """Encode waveforms that are padded to a length. The cost is in proportion to that."""
        arrays, device = [waveform.numpy() for waveform in waveforms], self._model.device
        n_frames, whole = length // FRAME, self._model.get_encoder()
        options = {"sampling_rate": SAMPLE_RATE, "max_length": n_frames * FRAME}
        features = self._extractor(arrays, **options, return_tensors="pt", device=str(device))
        # The encoder takes only as many frames as it has positions, so a copy gets fewer.
        encoder, positions = copy.copy(whole), whole.embed_positions.weight[:n_frames]
        encoder._modules = whole._modules | {
            "embed_positions": Embedding.from_pretrained(positions)
        }
        encoder.config = copy.copy(whole.config)
        encoder.config.max_source_positions = n_frames
        states: Tensor = encoder(features.input_features.to(device, self._model.dtype))[0]
        return states

    def _decoded(
        self,
        states: Any,
        waveforms: list[Tensor],
        languages: list[str | None],
        prompt: Sequence[int],
    ) -> list[Hypothesis]:
        from transformers import GenerationMixin
        from transformers.modeling_outputs import BaseModelOutput

        openings = torch.tensor([[*prompt, *self._opening(code)] for code in languages])
        most = SPARE_TOKENS + TOKENS_A_SECOND * max(map(len, waveforms)) // SAMPLE_RATE
        # Whisper's own `generate` would take an invented timestamp as a place to start again.
        with checkpoints.quiet(), self._recording() as outputs:
            sequences = GenerationMixin.generate(
                self._model,
                encoder_outputs=BaseModelOutput(states),
                decoder_input_ids=openings.to(states.device),
                max_length=min(openings.shape[1] + most, self._model.config.max_target_positions),
            )
        steps, hypotheses = {part: torch.cat(some, 1) for part, some in outputs.items()}, []
        for row, tokens in enumerate(sequences[:, openings.shape[1] :]):
            own = {part: output[row] for part, output in steps.items()}
            hypotheses.append(self._hypothesis(tokens, own, openings.shape[1], waveforms[row]))
        return hypotheses

    def _opening(self, language: str | None) -> list[int]:
        task = [self._codes[language or "en"], self._special["transcribe"]] if self._codes else []
        return [self._special["startoftranscript"], *task, self._special["notimestamps"]]

    @contextmanager
    def _recording(self) -> Iterator[dict[Module, list[Tensor]]]:
        """Collect the decoder's outputs, queries and keys. Fast kernels return no attention."""
        parts = [part for cross in self._crossings for part in (cross.q_proj, cross.k_proj)]
        outputs: dict[Module, list[Tensor]] = {part: [] for part in (*parts, self._last)}
        with self._decoding, ExitStack() as hooks:
            for part in outputs:
                hooks.enter_context(
                    part.register_forward_hook(lambda m, _, x: outputs[m].append(x))
                )
            yield outputs

    def _hypothesis(
        self, tokens: Tensor, outputs: dict[Module, Tensor], n_given: int, waveform: Tensor
    ) -> Hypothesis:
        said = tokens[tokens != self._tokenizer.eos_token_id]
        if not len(said):
            return Hypothesis([])
        predicting = slice(n_given - 1, n_given - 1 + len(said))
        logs = self._model.proj_out(outputs[self._last][: predicting.stop]).float().log_softmax(-1)
        no_speech = float(logs[0, self._special["notimestamps"] - 1].exp())  # that token's
        mean = float(logs[predicting].gather(1, said[:, None]).mean())
        attention = logs.new_zeros(())  # (token, frame); it is paid to the token that is predicted
        for cross in self._crossings:
            pair = outputs[cross.q_proj][predicting].float(), outputs[cross.k_proj].float()
            queries, keys = (x.unflatten(1, (-1, cross.head_dim)).transpose(0, 1) for x in pair)
            attention = attention + (queries @ keys.mT / cross.head_dim**0.5).softmax(-1).sum(0)
        words = self._words(said.tolist(), attention.cpu(), waveform)
        return Hypothesis(words, no_speech, mean, len(said) == len(tokens))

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
