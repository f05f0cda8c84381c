"""What release 0.3 (commit f0c246b) saved goes on working. It made the files in 0_3/."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import closeness, contents, edit, read, turn_sdr
from torchsep import Finding
from torchsep.cli.main import main
from torchsep.transcription import whisper
from torchsep.transcription.recognisers import OwnRecogniser

HERE = Path(__file__).parent / "0_3"
MEETING = "meeting talk.flac --turns talk.json --preset fast --format flac -o meeting"
WHOLE = f"{MEETING} --transcribe --report"
DEBLEED = "debleed talk.flac -o debleed"
OUT = Path("meeting/talk")


@pytest.fixture(params=["copied", "in place"])
def folder(request, tmp_path, monkeypatch):
    """A checkout is a copy, with new times. A folder that was left in place has those recorded."""
    monkeypatch.chdir(shutil.copytree(HERE, tmp_path / "copy"))
    for path in Path().glob("*/.torchsep/*.json") if request.param == "in place" else ():
        record = json.loads(path.read_text())
        for step in (record, *record.get("additions", {}).values()):
            for name, (_, then, _) in step["outputs"].items():
                os.utime(path.parents[1] / "talk" / name, ns=(then, then))

    def recognise(batch):
        return ["other words"] * len(batch)

    monkeypatch.setattr(whisper, "Whisper", lambda _, device: OwnRecogniser(recognise, device))


def run(line):
    return main(line.split())


@pytest.mark.parametrize("line", [DEBLEED, MEETING, WHOLE])
def test_a_finished_folder_is_left_as_it_is(folder, line, capsys):
    before = contents(OUT), contents("debleed/talk")
    assert run(line) == 0
    printed = capsys.readouterr()
    assert all(" 1 already done" in said for said in printed.out.splitlines() or [""])
    assert not printed.err
    assert (contents(OUT), contents("debleed/talk")) == before
    assert run(f"{line} --channels 1,0") == 1
    assert "other settings (channels)" in capsys.readouterr().err


def test_a_transcript_gains_its_json_only_by_overwriting(folder):
    assert run(WHOLE) == 0
    assert not (OUT / "transcript.json").exists()
    assert run(f"{WHOLE} --overwrite") == 0
    assert "other words" in (OUT / "transcript.json").read_text()


def test_edits_outlast_missing_siblings(folder):
    edited = {name: edit(OUT / name) for name in ("low.flac", "transcript.txt")}
    for name in ("high.flac", "transcript.srt", "report.html"):
        (OUT / name).unlink()
    assert run(WHOLE) == 0
    now = contents(OUT)
    assert {name: now[name] for name in edited} == edited
    assert {"high.flac", "transcript.srt", "report.html"} <= now.keys()
    assert run(f"{WHOLE} --overwrite") == 0
    assert all((OUT / name).read_bytes() != data for name, data in edited.items())


def test_overwriting_knows_its_files_from_the_users(folder):
    (OUT / "notes.txt").write_text("mine")
    assert run(f"{WHOLE} --format wav16 --overwrite") == 0
    assert not list(OUT.rglob("*.flac"))
    assert "other words" in (OUT / "transcript.txt").read_text()
    assert (OUT / "notes.txt").read_text() == "mine"
    assert json.loads(next(Path("meeting/.torchsep").glob("*.json")).read_text())["version"] == 2


@pytest.fixture(scope="module")
def saved():
    return torch.load(HERE / "saved.pt", weights_only=False)


@pytest.fixture
def clip(scene):
    return scene.mixture[:, 16000:32000:2] * torch.tensor([[1], [-1]])


def test_saved_separators_keep_their_settings_and_speakers(saved, clip):
    """Later releases refine the algorithm, so the images are alike and not equal."""
    informed, compiled = saved["informed"], saved["compiled"]
    assert (informed.speakers, informed.settings.n_iterations) == (["low", "high"], 2)
    assert closeness(saved["images"], informed(clip)) > 10
    assert (compiled.n_sources, compiled.seed) == (None, 4)
    assert compiled.configuration.compiler.options["mode"] == "default"


def test_saved_enhancers_keep_what_their_other_choices_implied(saved, meeting):
    light, unrepaired = saved["light"].settings, saved["unrepaired"].settings
    assert (light.lightweight, light.own_microphones) == (True, True)
    assert (unrepaired.lightweight, unrepaired.own_microphones) == (False, False)
    assert turn_sdr(meeting, saved["light"](meeting.mixture, meeting.turns)) > 5


def test_a_saved_debleeder_cleans(saved):
    tracks = read(HERE / "talk.flac")
    assert closeness(read(HERE / "debleed/talk/talk.flac"), saved["debleeder"](tracks)) > 20


def test_a_saved_separation_and_turn_are_whole(saved, clip):
    result, turn = saved["result"], saved["turn"]
    assert closeness(clip, result.images.sum(0)) > 100
    assert result.rig.findings == (Finding("polarity", (1,)),)
    assert (result.model.grid.size, turn, turn.words) == (256, ("low", 0.2, 1.2), "rain fell")
