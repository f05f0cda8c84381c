import os
from contextlib import suppress

import pytest
import torch

import torchsep
from benchmarks.data import DATA
from tests.examples import commands, run_examples
from tests.helpers import TINY, write
from tests.panel import Panel
from torchsep.io.turns import write_turns

with suppress(ImportError):  # `pytest -m cuda` runs without it
    from hypothesis import settings

    seeded = {"derandomize": True, "deadline": None, "max_examples": 15, "database": None}
    settings.register_profile("seeded", **seeded)
    settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_ignore_collect(collection_path, config):
    """A GPU's machine may lack the peers that the other tests import."""
    if config.option.markexpr == "cuda" and collection_path.suffix == ".py":
        return collection_path.name != "test_cuda.py"
    return None


@pytest.fixture(scope="session")
def scene():
    return torchsep.demo_scene()


@pytest.fixture(scope="session")
def dry():
    """Four voices (source, time). They say the same words, so each is shifted in time."""
    speech = [
        one[0][0].roll(40000 * n)[:128000] for n, one in enumerate(torchsep.demo_speech().values())
    ]
    return torch.stack(speech)


@pytest.fixture(scope="session")
def meeting():
    return torchsep.demo_meeting()


@pytest.fixture(scope="session")
def panel():
    return Panel()


@pytest.fixture(scope="session")
def library():
    return torchsep.Library.train(torchsep.demo_speech(), 16000, n_iterations=40)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real recordings are absent; set TORCHSEP_DATA")
    return DATA


@pytest.fixture(scope="session")
def tiny():
    hub = pytest.importorskip("huggingface_hub")
    try:
        hub.hf_hub_download(TINY, "config.json")
    except OSError:
        pytest.skip("the speech recogniser cannot be downloaded")
    return TINY


@pytest.fixture
def run_page(request, tmp_path, monkeypatch, scene, meeting, panel):
    """Run a page's examples, beside the files that they name."""
    monkeypatch.chdir(tmp_path)
    for name in ("talk.flac", "recordings/monday/a.wav"):
        write(tmp_path / name, scene.mixture)
    (tmp_path / "wav.scp").write_text("first talk.flac\n")
    for number, image in enumerate(scene.images, 1):
        write(tmp_path / f"true_{number}.wav", image)
    for name, (speech,) in zip(("ada", "bo", "cy"), torchsep.demo_speech().values(), strict=False):
        write(tmp_path / "speakers" / name / "a.wav", speech)
    write(tmp_path / "standup.wav", meeting.mixture[:, :192000])
    write_turns(tmp_path / "standup", "standup", meeting.turns[:3])
    for number, channel in enumerate(scene.mixture, 1):
        write(tmp_path / "array" / f"S02_U01.CH{number}.wav", channel[None])
    write(tmp_path / "panel.wav", panel.tracks)
    for name, track in zip(("ada", "bo", "cy"), panel.tracks, strict=True):
        write(tmp_path / "episode" / f"{name}.wav", track[None])

    def run(text):
        if any("--transcribe" in command for command in commands(text)):
            monkeypatch.setattr(
                "torchsep.cli.meeting.DEFAULT_MODEL", request.getfixturevalue("tiny")
            )
        run_examples(text)

    return run
