"""What release 0.2 (commit 2a0d098) saved goes on working. It made the files in 0_2/."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import closeness, read, sdr, turn_sdr
from torchsep import Turn, read_turns
from torchsep.cli.main import main
from torchsep.jobs import inputs, store

HERE = Path(__file__).parent / "0_2"
MEETING = "meeting talk.flac --preset fast --format flac -o "


def saved(name):
    return torch.load(HERE / name, weights_only=False)


@pytest.fixture
def clip(scene):
    return scene.mixture[:, 16000:32000:2] * torch.tensor([[1], [-1]])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE, tmp_path / "copy"))
    return Path.cwd()


def test_a_saved_separator_keeps_its_settings(clip):
    """Later releases refine the algorithm, so the images are alike and not equal."""
    separator = saved("separator.pt")
    shown = "window=0.1, hop=0.05, n_bases=16, beta_extraction=0.75, n_iterations=1"
    assert shown in repr(separator)
    assert "array_scale=1.0, low_band=3000.0, noise=True, moving=True, seed=3" in repr(separator)
    assert sdr(saved("images.pt")["separator"], separator(clip)) > 10


def test_an_exported_program_keeps_its_order_of_sources(scene, clip):
    program = torch.export.load(HERE / "informed.pt2").module()
    assert sdr(saved("images.pt")["informed"], program(clip)) > 10
    named = scene.images[[scene.speakers.index(name) for name in ("low", "high")], :, ::2]
    assert closeness(named, program(named.sum(0))) > 10


def test_a_saved_enhancer_names_and_enhances(meeting):
    enhancer = saved("enhancer.pt")
    assert repr(enhancer) == "Enhancer(sample_rate=16000, preset='fast', mask_floor=0.4)"
    assert (enhancer.candidates, enhancer.voiceprints.shape[0]) == (["high", "low"], 2)
    assert len({turn.speaker for turn in enhancer.find_turns(meeting.mixture)}) == 3
    assert turn_sdr(meeting, enhancer(meeting.mixture, meeting.turns)) > 5


def test_a_saved_separation_and_turns_are_whole(clip, meeting):
    result, *turns = saved("results.pt")
    assert turns == meeting.turns
    assert isinstance(turns[0], Turn)
    assert closeness(clip, result.images.sum(0)) > 100
    assert str(result.rig) == "channel 1 is of opposite polarity: inverted"
    assert (result.rig.kept, result.model.grid.size) == ((0, 1), 256)
    assert "<audio" in result._repr_html_()
    assert saved("separator.pt")(clip[:, :4000], masks=result.model.variances).isfinite().all()


def test_a_finished_meeting_is_not_done_again(folder, capsys):
    assert main((MEETING + "finished --turns talk.json").split()) == 0
    assert "0 enhanced, 1 already done" in capsys.readouterr().out
    assert main((MEETING + "finished").split()) == 1
    assert "other settings (turns)" in capsys.readouterr().err


def test_a_half_done_meeting_keeps_its_turns_and_its_block(folder, monkeypatch, capsys):
    # Parts are tied to the input's file times, which no checkout keeps.
    then = json.loads((HERE / "stamp.json").read_text())
    for module in (inputs, store):
        monkeypatch.setattr(module, "stamp", lambda *_: then)
    (part,) = folder.glob("half/.torchsep/parts/*/0")
    part.write_bytes(part.read_bytes()[:-80000] + bytes(80000))  # to know the stored block again
    assert main((MEETING + "half").split()) == 0
    assert "channel 2 is 13 dB quiet: levelled" in capsys.readouterr().err
    turns = [("speaker_1", 0.14, 4.532), ("speaker_2", 136.044, 140.0)]
    assert read_turns(folder / "half/talk/turns.json") == turns
    first, second = (read(path)[0] for path in sorted(folder.glob("half/talk/turns/*")))
    assert first[:-20000].any()
    assert not first[-20000:].any()
    assert second.any()
