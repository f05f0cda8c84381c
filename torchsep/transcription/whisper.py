"""The `Whisper` speech recogniser, on `transformers`."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.transcription.recognisers import SAMPLE_RATE, Hypothesis, Recogniser

MISSING = 'transcribing needs transformers 5 or later: pip install "torchsep[transcribe]"'
FRAME = 320  # samples, in each of the encoder's frames
LONGEST_TOKEN = 15  # frames; any more up to the next token are a pause
TOKENS_A_SECOND, SPARE_TOKENS = 20, 12  # a loop ends there; some scripts take two for a letter


class Whisper(Recogniser):
    """A Whisper model. It decodes greedily, and times the words by its attention."""

    times_words = True

    def __init__(self, model: str | os.PathLike[str], device: torch.device) -> None:
        self._model, processor = _loaded(os.fspath(model), device)
        self._tokenizer, self._extractor = processor.tokenizer, processor.feature_extractor
        generation, config = self._model.generation_config, self._model.config
        self._name, self._start = model, generation.decoder_start_token_id
        self._untimed = generation.no_timestamps_token_id
        self._tasks = getattr(generation, "task_to_id", None)
        known = generation.lang_to_id if getattr(generation, "is_multilingual", False) else {}
        self._languages = {token.strip("<|>"): number for token, number in known.items()}
        upper = range(config.decoder_layers // 2, config.decoder_layers)
        every = [(n, head) for n in upper for head in range(config.decoder_attention_heads)]
        self._heads = getattr(generation, "alignment_heads", None) or every

    def code_of(self, language: str) -> str:
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        name = language.strip().lower().replace("_", "-").partition("-")[0]
        if (code := TO_LANGUAGE_CODE.get(name, name)) not in (known := self._languages or ["en"]):
            codes = ", ".join(sorted(known))
            raise ValueError(f"{self._name} knows no language {language!r}; it knows {codes}")
        return str(code)

    @torch.inference_mode()
    def detect_languages(self, waveforms: list[Tensor]) -> list[dict[str, float]]:
        if not self._languages:
            return [{"en": 1.0} for _ in waveforms]
        starts = torch.full((len(waveforms), 1), self._start, device=self._model.device)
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
        end, generation = self._tokenizer.eos_token_id, self._model.generation_config
        special = range(end + 1, self._model.config.vocab_size)
        # Whisper's own `generate` would take an invented timestamp as a place to start again.
        with _quiet():
            sequences = GenerationMixin.generate(
                self._model,
                encoder_outputs=encoded,
                decoder_input_ids=prompts,
                max_new_tokens=most,
                num_beams=1,
                do_sample=False,
                suppress_tokens=[*(generation.suppress_tokens or ()), *special],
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
        if not self._languages or not self._tasks:
            return [self._start, self._untimed]
        wanted = self._languages[language or "en"], self._tasks["transcribe"]
        return [self._start, *wanted, self._untimed]

    def _hypothesis(self, tokens: Tensor, n_prompt: int, state: Tensor, length: int) -> Hypothesis:
        """Run the decoder over all of a row's tokens at once, for its attention and its doubts."""
        is_text = tokens != self._tokenizer.eos_token_id
        tokens, is_cut_short = tokens[is_text], bool(is_text.all())
        if not (said := tokens[n_prompt:].tolist()):
            return Hypothesis("", [])
        with self._attending(-(-length // FRAME)) as attention:
            output = self._model(encoder_outputs=(state[None],), decoder_input_ids=tokens[None])
        logs = output.logits[0].float().log_softmax(-1)
        no_speech = float(logs[0, self._untimed - 1].exp())  # its token comes just before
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


def _loaded(name: str, device: torch.device) -> tuple[Any, Any]:
    try:
        import transformers
    except ImportError as error:
        raise ImportError(MISSING) from error
    if int(transformers.__version__.partition(".")[0]) < 5:
        raise ImportError(MISSING)
    dtype = torch.float16 if device.type == "cuda" else torch.float32
    try:
        with _quiet():
            if (kind := transformers.AutoConfig.from_pretrained(name).model_type) != "whisper":
                raise ValueError(f"it is a {kind} model, and not Whisper")
            processor = transformers.WhisperProcessor.from_pretrained(name)
            architecture: Any = transformers.WhisperForConditionalGeneration
            model, loading = architecture.from_pretrained(
                name, dtype=dtype, output_loading_info=True
            )
        if missing := loading["missing_keys"]:  # they would be left random
            raise ValueError(f"its weights lack {min(missing)}")
        if processor.tokenizer.eos_token_id != model.config.eos_token_id:
            raise ValueError("its tokenizer is missing, or is another model's")
        if getattr(model.generation_config, "no_timestamps_token_id", None) is None:
            raise ValueError("it has no generation_config.json that names Whisper's tokens")
    except Exception as error:  # the hub, JSON and safetensors each have errors of their own
        where = "" if Path(name).is_dir() else "there is no such folder, and from the hub: "
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"the model {name} cannot be loaded: {where}{cause}") from error
    return model.to(device).eval(), processor


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep the advice and progress bars of transformers off the terminal, but not a download's."""
    from huggingface_hub import utils as hub
    from transformers import logging

    with ExitStack() as restoring:
        restoring.callback(logging.set_verbosity, logging.get_verbosity())
        logging.set_verbosity_error()
        if logging.is_progress_bar_enabled() and not hub.are_progress_bars_disabled():
            restoring.callback(logging.enable_progress_bar)
            logging.disable_progress_bar()
            hub.enable_progress_bars()
        yield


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
