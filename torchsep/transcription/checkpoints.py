"""Load a Whisper model as people have saved it: distilled, fine-tuned, or by an old release."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

MISSING = 'transcribing needs transformers 5 or later: pip install "torchsep[transcribe]"'
MULTILINGUAL = 51865  # tokens; the models for English alone have one fewer
SPECIAL = "startoftranscript", "translate", "transcribe", "startofprev", "notimestamps"


@dataclass(frozen=True)
class Checkpoint:
    model: Any
    tokenizer: Any
    extractor: Any
    special: dict[str, int]  # tokens, by their names in `SPECIAL`
    languages: dict[str, int]  # tokens, by code; a model for English alone has none


def loaded(name: str, device: torch.device) -> Checkpoint:
    """Load a folder, or a model of the hub. The hub is asked only if it is not whole on disk."""
    try:
        import transformers
    except ImportError as error:
        raise ImportError(MISSING) from error
    if int(transformers.__version__.partition(".")[0]) < 5:
        raise ImportError(MISSING)
    dtype, checkpoint = torch.float16 if device.type == "cuda" else torch.float32, None
    try:
        with quiet():
            with suppress(Exception):
                checkpoint = _read(name, dtype, local_files_only=True)
            checkpoint = checkpoint or _read(name, dtype, local_files_only=False)
    except Exception as error:  # the hub, JSON and safetensors each have errors of their own
        where = "" if Path(name).is_dir() else "there is no such folder, and from the hub: "
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"the model {name} cannot be loaded: {where}{cause}") from error
    checkpoint.model.to(device).eval()
    return checkpoint


def _read(name: str, dtype: torch.dtype, **source: Any) -> Checkpoint:
    import transformers

    if (kind := transformers.AutoConfig.from_pretrained(name, **source).model_type) != "whisper":
        raise ValueError(f"it is a {kind} model, and not Whisper")
    processor = transformers.WhisperProcessor.from_pretrained(name, **source)
    architecture: Any = transformers.WhisperForConditionalGeneration
    model, loading = architecture.from_pretrained(
        name, dtype=dtype, output_loading_info=True, **source
    )
    if missing := loading["missing_keys"]:  # they would be left random
        raise ValueError(f"its weights lack {min(missing)}")
    tokenizer, extractor, config = processor.tokenizer, processor.feature_extractor, model.config
    made, wanted = (extractor.feature_size, extractor.nb_max_frames), config.num_mel_bins
    if made != (wanted, 2 * config.max_source_positions):
        raise ValueError("its preprocessor_config.json is another model's")
    special, languages = _tokens_of(tokenizer, config)
    # All else that was saved for generating, such as beams or a forced task, is left behind.
    saved, end = model.generation_config, tokenizer.eos_token_id
    model.generation_config = transformers.GenerationConfig(
        decoder_start_token_id=special["startoftranscript"],
        eos_token_id=end,
        pad_token_id=end,
        use_cache=True,
        begin_suppress_tokens=saved.begin_suppress_tokens,
        suppress_tokens=[*(saved.suppress_tokens or ()), *range(end + 1, config.vocab_size)],
    )
    return Checkpoint(model, tokenizer, extractor, special, languages)


def _tokens_of(tokenizer: Any, config: Any) -> tuple[dict[str, int], dict[str, int]]:
    """Read the special tokens and the languages from the tokenizer. Old configs lack them."""
    vocabulary = tokenizer.get_vocab()
    special = {name: vocabulary.get(f"<|{name}|>", -1) for name in SPECIAL}
    is_whole = all(0 <= token < config.vocab_size for token in special.values())
    if not is_whole or tokenizer.eos_token_id != config.eos_token_id:
        raise ValueError("its tokenizer is missing, or is another model's")
    between = range(special["startoftranscript"] + 1, special["translate"])
    tokens = between if config.vocab_size >= MULTILINGUAL else ()
    return special, {tokenizer.convert_ids_to_tokens(n).strip("<|>"): n for n in tokens}


@contextmanager
def quiet() -> Iterator[None]:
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
