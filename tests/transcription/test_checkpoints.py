"""Whisper models as other people have saved them."""

import json
from pathlib import Path

import pytest
import torch
from huggingface_hub import get_session, hf_hub_download
from transformers import WhisperForConditionalGeneration

from tests.helpers import plain_words
from torchsep import transcribe
from torchsep.transcription.whisper import Whisper

pytestmark = pytest.mark.slow
CPU = torch.device("cpu")


@pytest.fixture
def folder(tiny, tmp_path):
    Whisper(tiny, CPU)
    for file in Path(hf_hub_download(tiny, "config.json", local_files_only=True)).parent.iterdir():
        (tmp_path / file.name).symlink_to(file)
    return tmp_path


def change(path, **values):
    """Change a JSON file's values, and leave out those that are None."""
    merged = json.loads(path.read_text()) | values
    path.unlink()
    path.write_text(json.dumps({key: value for key, value in merged.items() if value is not None}))


@pytest.fixture(scope="module")
def hearing(meeting, tiny):
    who, start, end = meeting.turns[1]
    waveform = meeting.early[who][0, round(16000 * start) : round(16000 * end)]

    def heard(model):
        return transcribe([waveform], [meeting.turns[1]], 16000, model)[0]

    return heard, heard(tiny)


OLD = dict.fromkeys(["is_multilingual", "lang_to_id", "task_to_id", "no_timestamps_token_id"])
CONFIGS = {
    "a teacher's heads": {"alignment_heads": [[10, 12], [25, 6]]},
    "old": OLD | {"alignment_heads": None},
    "set to translate": {"forced_decoder_ids": [[1, 50261], [2, 50358]], "task": "translate"},
    "set to sample": {"do_sample": True, "temperature": 5.0, "num_beams": 3, "max_new_tokens": 2},
    "none": None,
}


@pytest.mark.parametrize("values", CONFIGS.values(), ids=CONFIGS)
def test_any_generation_config_gives_the_same_words(folder, hearing, values):
    path, (heard, expected) = folder / "generation_config.json", hearing
    change(path, **values) if values else path.unlink()
    assert "water" in plain_words(expected.words)
    assert vars(heard(folder)) == vars(expected)


def test_a_folder_that_lacks_something_is_refused(folder, tiny):
    change(folder / "preprocessor_config.json", feature_size=128)
    with pytest.raises(ValueError, match=r"preprocessor_config\.json is another model's"):
        Whisper(folder, CPU)
    whole = WhisperForConditionalGeneration.from_pretrained(tiny)
    whole.save_pretrained(folder / "bare")
    with pytest.raises(ValueError, match="cannot be loaded"):
        Whisper(folder / "bare", CPU)
    change(folder / "config.json", decoder_layers=5)
    with pytest.raises(ValueError, match="its weights lack"):
        Whisper(folder, CPU)


def test_a_cached_model_asks_no_hub_and_takes_the_usual_codes(folder, tiny, monkeypatch):
    requests = []

    def unreachable(_, request, **options):
        requests.append(request.url)
        raise RuntimeError("no network")

    monkeypatch.setattr(type(get_session()), "send", unreachable)
    whisper = Whisper(tiny, CPU)
    assert not requests
    codes = [whisper.code_of(name) for name in ("de-AT", "nb_NO", "jv", "fil", "French")]
    assert codes == ["de", "no", "jw", "tl", "fr"]
    with pytest.raises(ValueError, match="and from the hub"):
        Whisper(f"{tiny}-absent", CPU)
    assert requests
