"""The one rule for outputs, under every command that writes any."""

import json
import os
import shutil
from pathlib import Path
from unittest import mock

import pytest

from tests.helpers import closeness, contents, edit, read, read_images, write
from tests.jobs.conftest import COMMANDS, OUT
from torchsep import read_turns
from torchsep.cli.main import main
from torchsep.io.turns import write_turns
from torchsep.jobs.store import Store

pytestmark = pytest.mark.slow

SEPARATE, MEETING, DEBLEED, ENHANCE = COMMANDS.values()


def run(line):
    return main(line.split())


@pytest.mark.parametrize("keeps_its_time", [False, True])
def test_an_edit_of_the_same_size_outlasts_a_missing_sibling(each, keeps_its_time, capsys):
    assert each.run() == 0
    made, then = contents("out/talk"), each.first.stat()
    edited = edit(each.first)
    if keeps_its_time:
        os.utime(each.first, ns=(then.st_atime_ns, then.st_mtime_ns))
    each.second.unlink()
    assert each.run() == 0
    assert each.first.read_bytes() == edited
    assert each.second.exists()
    capsys.readouterr()
    assert each.run(each.overwrite) == 0
    assert f"replaced {each.first}, which was changed" in capsys.readouterr().err
    assert contents("out/talk").keys() == made.keys()
    assert each.first.read_bytes() != edited


def test_a_copied_folder_is_done_and_not_edited(each, capsys):
    assert each.run() == 0
    shutil.copytree(Path("out").rename("old"), "out", copy_function=shutil.copy)
    Path("talk.wav").touch()
    capsys.readouterr()
    with mock.patch.object(Store, "commit", side_effect=AssertionError):
        assert each.run() == 0
    assert "changed" not in capsys.readouterr().err


@pytest.mark.parametrize("command", [SEPARATE, MEETING, DEBLEED])
def test_a_users_file_is_never_replaced(talk, command, capsys):
    write(command.first, talk)
    before = contents("out/talk")
    assert command.run("--overwrite") == 1
    assert f"{command.first} exists, and torchsep has no record" in capsys.readouterr().err
    assert contents("out/talk") == before


def test_overwriting_deletes_only_its_own_leftovers(talk, capsys):
    assert SEPARATE.run("-n 4") == 0
    mine = write(OUT / "source_7.wav", talk).read_bytes()
    edit(OUT / "source_4.wav")
    assert SEPARATE.run("--overwrite") == 0
    assert sorted(os.listdir(OUT)) == ["source_1.wav", "source_2.wav", "source_7.wav"]
    assert (OUT / "source_7.wav").read_bytes() == mine
    printed = capsys.readouterr().err
    assert "deleted out/talk/source_4.wav, which was changed" in printed
    assert "source_3" not in printed


def test_an_output_that_is_now_an_input_stays(talk, capsys):
    assert SEPARATE.run("-n 3") == 0
    before = contents("out/talk")
    again = "--preset fast -n 2 -o out --overwrite"
    assert run(f"separate talk.wav out/talk/source_1.wav {again}") == 1
    assert "would replace the input out/talk/source_1.wav" in capsys.readouterr().err
    assert contents("out/talk") == before
    assert run(f"separate talk.wav out/talk/source_3.wav {again}") == 0
    assert (OUT / "source_3.wav").read_bytes() == before["source_3.wav"]


def test_another_commands_edited_output_is_not_overwritten(talk):
    assert DEBLEED.run() == 0
    edited = edit(OUT / "report.html")
    assert MEETING.run("--overwrite --report") == 1
    assert (OUT / "report.html").read_bytes() == edited


@pytest.mark.parametrize("link", [os.link, os.symlink, shutil.move])
def test_an_input_is_known_under_any_name(talk, link):
    OUT.mkdir(parents=True)
    before = Path("talk.wav").read_bytes()
    link(Path("talk.wav").absolute(), OUT / "talk.wav")
    given = "out/talk/talk.wav" if link is shutil.move else "talk.wav"
    assert run(f"debleed {given} -o out --overwrite") == 1
    assert (OUT / "talk.wav").read_bytes() == before


@pytest.mark.parametrize("name", ["turns.rttm", "turns.json"])
def test_corrected_turns_are_given_from_where_they_lie(talk, name):
    assert MEETING.run() == 0
    corrected = (OUT / name).read_text().replace("high", "Ada") + "\n"
    (OUT / name).write_text(corrected)
    for more in ("--overwrite --report", ""):
        assert MEETING.run(f"--turns {OUT / name} {more}") == 0
        assert (OUT / name).read_text() == corrected
    assert sorted(path.name for path in OUT.glob("*.wav")) == ["Ada.wav", "low.wav"]
    assert read_turns(OUT / "turns.rttm") == read_turns(OUT / "turns.json")


def test_an_input_that_is_replaced_during_the_run_is_not_done(each, talk, capsys):
    commit = Store.commit

    def replacing(*arguments):
        write(Path("new.wav"), talk.flip(0)).replace("talk.wav")
        return commit(*arguments)

    with mock.patch.object(Store, "commit", replacing):
        assert each.run() == 1
    assert "it changed during the run" in capsys.readouterr().err
    assert not each.first.exists()
    assert each.run() == 0
    assert run(each.line.replace(" out", " fresh")) == 0
    assert closeness(read("fresh" / each.first.relative_to("out")), read(each.first)) > 100


@pytest.mark.parametrize("change", ["audio", "turns", "settings", "channels"])
def test_enhance_makes_an_outdated_segment_again(talk, panel, meeting, change):
    array = read(write(Path("talk.wav"), meeting.mixture[:, :136000]))
    assert ENHANCE.run() == 0
    before = read(ENHANCE.first)
    if change == "audio":
        write(Path("talk.wav"), array / 2)
    if change == "turns":
        write_turns(Path("talk"), "talk", panel.turns[:1])
    more = {"settings": "--no-wpe", "channels": "-c 0,1"}.get(change, "")
    assert ENHANCE.run(more) == 0
    assert run(f"enhance recording talk.wav talk.rttm fresh --preset fast {more}") == 0
    assert closeness(read(f"fresh/talk/{ENHANCE.first.name}"), read(ENHANCE.first)) > 100
    assert closeness(before, read(ENHANCE.first)) < 60


def test_enhance_keeps_an_outdated_segment_that_was_edited(talk, capsys):
    assert ENHANCE.run() == 0
    edited = edit(ENHANCE.first)
    assert ENHANCE.run("--no-wpe") == 1
    assert "pass --force-overwrite" in capsys.readouterr().err
    assert ENHANCE.first.read_bytes() == edited


def test_enhance_skips_a_file_with_no_record_as_gss_does(talk, capsys):
    theirs = write(ENHANCE.first, talk[:1]).read_bytes()
    assert ENHANCE.run() == 0
    assert (ENHANCE.first.read_bytes(), ENHANCE.second.exists()) == (theirs, True)
    assert ENHANCE.run("--force-overwrite") == 0
    assert f"replaced {ENHANCE.first}" in capsys.readouterr().err
    assert read(ENHANCE.first).shape == (1, 64000)


@pytest.mark.parametrize(
    "line",
    [
        "utils rttm-to-supervisions talk.rttm {} --overwrite",
        "train speakers -o {} --overwrite",
        ENHANCE.line + " --force-overwrite -o {}",
        ENHANCE.line + " --force-overwrite --profiler-output {}",
    ],
)
@pytest.mark.parametrize("target", ["talk.rttm", "talk.wav", "talk.json"])
def test_a_named_output_replaces_no_input_and_no_other_file(talk, line, target, capsys):
    write(Path("speakers/ada/a.wav"), talk[:1])
    before = Path(target).read_bytes()
    assert run(line.format(target)) == 1
    assert target in capsys.readouterr().err
    assert Path(target).read_bytes() == before


def test_a_named_output_follows_its_input_until_it_is_edited(talk, panel):
    line, output = "utils rttm-to-supervisions talk.rttm said.jsonl", Path("said.jsonl")
    for count in (2, 1):
        write_turns(Path("talk"), "talk", panel.turns[:count])
        assert run(line) == 0
        assert len(output.read_text().splitlines()) == count
    output.write_text("mine")
    write_turns(Path("talk"), "talk", panel.turns)
    assert (run(line), output.read_text()) == (1, "mine")
    assert run(f"{line} --overwrite") == 0
    assert len(output.read_text().splitlines()) == len(panel.turns)


def test_the_demo_replaces_only_its_own_files(talk, capsys, monkeypatch):
    monkeypatch.setattr(
        "torchsep.cli.reports.separation_report", lambda *_: "a page"
    )  # plots are slow
    line = "demo -o . --preset fast"
    before = write(Path("meeting.wav"), talk).read_bytes()
    assert run(f"{line} --overwrite") == 1
    assert "meeting.wav exists" in capsys.readouterr().err
    assert (Path("meeting.wav").read_bytes(), Path("mixture.wav").exists()) == (before, False)
    Path("meeting.wav").unlink()
    assert (run(line), run(line)) == (0, 0)
    assert closeness(read("mixture.wav"), read_images(Path()).sum(0)) > 100


def test_a_manifest_of_another_tool_is_not_added_to(talk):
    theirs = json.dumps({"audio_filepath": "talk.wav", "duration": 11.5}) + "\n"
    Path("manifest.jsonl").write_text(theirs)
    assert SEPARATE.run("-o .") == 1
    assert Path("manifest.jsonl").read_text() == theirs


@pytest.mark.parametrize(
    ("record", "said"),
    [('{"version": 3}', "a later torchsep"), ('{"version": 2, "fi', "no record of writing it")],
)
def test_a_record_that_cannot_be_read_costs_no_file(talk, record, said, capsys):
    assert SEPARATE.run() == 0
    before = contents("out/talk")
    next(Path("out/.torchsep").glob("*.json")).write_text(record)
    assert SEPARATE.run("-n 3 --overwrite") == 1
    assert said in capsys.readouterr().err
    assert contents("out/talk") == before
