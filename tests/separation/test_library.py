import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from tests.helpers import ROOT, noise
from torchsep import Library


@pytest.fixture
def saved(library, tmp_path):
    library.save(tmp_path / "voices.safetensors")
    return tmp_path / "voices.safetensors"


def test_round_trip(library, saved):
    loaded = Library.load(saved)
    assert (loaded.names, loaded.sample_rate, loaded.window) == (library.names, 16000, 0.128)
    assert torch.equal(loaded.bases, library.bases)
    assert torch.equal(loaded.voiceprints, library.voiceprints)
    assert list(saved.parent.iterdir()) == [saved]


def test_a_version_1_file_opens():
    loaded = Library.load(ROOT / "tests" / "released" / "0_1" / "library_version_1.safetensors")
    assert (loaded.names, loaded.sample_rate, loaded.window) == (["low"], 8000, 0.032)
    torch.testing.assert_close(loaded.bases.sum(1), torch.ones(1, 4))


@pytest.mark.parametrize("kept", [0, 5, 100, -1])
def test_truncated(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(ValueError, match="truncated"):
        Library.load(saved)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": "pt"}, "not a torchsep library"),
        ({"format_version": "2"}, "newer torchsep"),
        ({"names": '["a"]'}, "shape"),
        ({"names": "7"}, "names"),
        ({"window": "1e9"}, "window"),
    ],
)
def test_foreign_or_damaged_metadata(saved, change, words):
    with safe_open(saved, "pt") as file:
        metadata = file.metadata()
    other = saved.with_name("other")
    save_file(load_file(saved), other, metadata | change)
    with pytest.raises(ValueError, match=words):
        Library.load(other)


def test_a_pickle_is_refused(tmp_path):
    torch.save({"bases": torch.ones(3)}, tmp_path / "voices.pt")
    with pytest.raises(ValueError, match="not a torchsep library"):
        Library.load(tmp_path / "voices.pt")


@pytest.mark.parametrize(
    ("speech", "words"),
    [
        ({}, "number of speakers"),
        ({"ada": []}, "'ada' has no speech"),
        ({"ada": [torch.zeros(9000)]}, "silent"),
        ({"ada": [noise(9000, 2)]}, r"\(channel, time\)"),
        ({"ada": [noise(9000).log()]}, "NaN"),
    ],
)
def test_bad_training_speech(speech, words):
    with pytest.raises(ValueError, match=words):
        Library.train(speech, 16000)
