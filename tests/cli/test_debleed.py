"""`torchsep debleed`, and `torchsep meeting` on a file for each talker."""

import json
import os
from pathlib import Path
from unittest import mock

import pytest
import soundfile
import torch
from torchaudio.functional import resample

from tests.helpers import closeness, late, read, write
from tests.io.test_metadata import as_a_recorder_saves
from torchsep import Debleeder, read_turns
from torchsep.bleed import pipeline as bleed
from torchsep.bleed import survey
from torchsep.cli.main import main
from torchsep.io.metadata import Metadata


@pytest.fixture(autouse=True)
def tracks(tmp_path, monkeypatch, panel):
    monkeypatch.chdir(tmp_path)
    return read(write(tmp_path / "talk.wav", panel.tracks, subtype="PCM_24"))


def run(line):
    return main(line.split())


def described(path):
    info = soundfile.info(path)
    return info.format, info.subtype, info.samplerate, info.channels, info.frames


def test_a_multichannel_file_keeps_its_name_and_format(tracks, capsys):
    assert run("debleed talk.wav -o out --report") == 0
    assert described("out/talk/talk.wav") == described("talk.wav")
    assert closeness(Debleeder(16000)(tracks), read("out/talk/talk.wav")) > 80
    page = Path("out/talk/report.html").read_text()
    assert page.count("<audio") == 6
    assert page.count("<polyline") == 6
    assert run("debleed talk.wav -o out --report") == 0
    assert "0 cleaned, 1 already done" in capsys.readouterr().out
    assert run("debleed talk.wav -o out --format flac") == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("inputs", ["show", "show/ada.wav show/bo.flac show/cy.aiff"])
def test_a_file_for_each_track_keeps_its_own_length_and_channels(panel, inputs, capsys):
    names, lengths = ["ada.wav", "bo.flac", "cy.aiff"], [384000, 290001, 383000]
    moved, own = (late(each, [2], 0.6) for each in (panel.tracks, panel.own))
    for track, (name, length) in enumerate(zip(names, lengths, strict=True)):
        write(Path("show", name), moved[[track] * (1 + track % 2), :length])
    assert run(f"debleed {inputs} --join -o out") == 0
    assert "channel 3 is 6" in capsys.readouterr().err  # about 600 ms late
    for name, true, raw in zip(names, own, moved, strict=True):
        (path,) = Path("out").glob(f"*/{name}")
        assert described(path) == described(Path("show", name))
        for row in read(path):
            assert closeness(true[: len(row)], row) > closeness(true, raw) + 5


@pytest.mark.parametrize("has_bleed", [True, False])
def test_each_track_keeps_its_own_rate(panel, has_bleed):
    rates, given = {"ada": 22050, "bo": 24000, "cy": 16000}, panel.call(float(has_bleed))
    for (name, rate), track in zip(rates.items(), given, strict=True):
        write(Path(f"show/{name}.wav"), resample(track[None, 7:], 16000, rate), rate)
    assert run("debleed show --join -o out") == 0
    assert sorted(os.listdir("out/show")) == sorted(os.listdir("show"))
    for (name, rate), own in zip(rates.items(), panel.own, strict=True):
        before, after = f"show/{name}.wav", f"out/show/{name}.wav"
        assert described(after) == described(before)
        own = resample(own[None, 7:], 16000, rate)
        if has_bleed:
            assert closeness(own, read(after)) > closeness(own, read(before)) + 5
        else:
            assert torch.equal(read(after), read(before))


def test_a_call_comes_back_bit_for_bit(panel, capsys):
    call = panel.call()
    call[0, 100] = -1
    write(Path("call.wav"), call, subtype="PCM_16")
    assert run("debleed call.wav -o out") == 0
    assert torch.equal(read("out/call/call.wav"), read("call.wav"))
    assert "channels 0, 1, 2 are free of bleed" in capsys.readouterr().err


def test_lossy_files_namesakes_and_late_joiners(panel):
    write(Path("a/mic.ogg"), panel.tracks[:1])
    write(Path("b/mic.wav"), panel.tracks[1:2, 48000:])
    write(Path("c/mic.wav"), panel.tracks[2:])
    assert run("debleed a/mic.ogg b/mic.wav c/mic.wav --join --pad-start -o out") == 0
    outputs = json.loads(Path("out/manifest.jsonl").read_text())["outputs"]
    assert [Path(path).name for path in outputs] == ["mic.wav", "mic_2.wav", "mic_3.wav"]
    assert described(outputs[0])[1] == "FLOAT"
    assert closeness(panel.own[1, 48000:], read(outputs[1])[0]) > 20


@pytest.mark.parametrize("options", ["", "--channels 1,2,3"])
def test_a_mix_among_the_tracks_is_passed_on(tracks, options, capsys):
    mix = tracks.mean(0, keepdim=True)
    whole = read(write(Path("desk.wav"), torch.cat([mix, tracks]), subtype="PCM_24"))
    assert run(f"debleed desk.wav -o out {options}") == 0
    result = read("out/desk/desk.wav")
    assert torch.equal(result[0], whole[0])
    assert closeness(Debleeder(16000)(whole[1:]), result[1:]) > 50
    assert ("channel 0 is a mix of the others" in capsys.readouterr().err) == (not options)


def test_the_reduction_is_a_setting_of_the_result(tracks, capsys):
    assert run("debleed talk.wav -o out --reduction 6") == 0
    assert closeness(Debleeder(16000, 6)(tracks), read("out/talk/talk.wav")) > 80
    assert run("debleed talk.wav -o out") == 1
    assert "other settings (reduction)" in capsys.readouterr().err
    assert run("debleed talk.wav -o other --reduction -6") != 0
    assert "reduction is in dB and must be at least 0" in capsys.readouterr().err


@pytest.mark.parametrize("options", ["", "--format wav16"])
def test_a_wav_keeps_its_metadata_and_its_tracks_their_names(tracks, options, capsys):
    given = as_a_recorder_saves(Path("take.wav"), tracks)
    assert run(f"debleed take.wav -o out --report {options}") == 0
    assert Metadata.of(Path("out/take/take.wav")) == Metadata.of(given)
    before, after = (
        f"{10 * read(path)[1].square().mean().log10():.1f} dB"
        for path in (given, "out/take/take.wav")
    )
    assert f"Zoë <b> (channel 1): {before} before, {after} after" in capsys.readouterr().err
    page = Path("out/take/report.html").read_text()
    assert f"<td>Zoë &lt;b&gt; (channel 1)</td><td>{before}</td><td>{after}</td>" in page
    assert "<b>" not in page


@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_a_track_that_would_clip_is_written_as_floats(panel, suffix, capsys):
    tracks = panel.tracks.clone()
    tracks[0] = (6 * tracks[0]).clamp(-1, 1)
    for name, track in zip(("ada", "bo", "cy"), tracks, strict=True):
        write(Path(f"show/{name}.{suffix}"), track[None], subtype="PCM_16")
    assert run("debleed show --join -o out") == 0
    assert "ada.wav is a float WAV, since integers would clip" in capsys.readouterr().err
    assert sorted(os.listdir("out/show")) == ["ada.wav", f"bo.{suffix}", f"cy.{suffix}"]
    assert read("out/show/ada.wav").abs().max() > 1
    assert described(f"out/show/bo.{suffix}") == described(f"show/bo.{suffix}")
    assert run("debleed show --join -o out") == 0
    assert "1 already done" in capsys.readouterr().out


def test_an_array_and_one_channel_are_refused_with_a_remedy(meeting, tracks, capsys):
    write(Path("ring.wav"), meeting.mixture)
    write(Path("mono.wav"), tracks[:1])
    assert run("debleed ring.wav mono.wav talk.wav -o out") == 1
    said = capsys.readouterr().err
    assert "ring.wav: no track has a talker of its own" in said
    assert "torchsep meeting" in said
    assert "pass --join" in said
    assert [path.name for path in Path("out").rglob("*.wav")] == ["talk.wav"]


def test_a_stopped_run_keeps_its_blocks(panel, monkeypatch):
    monkeypatch.setattr(survey, "BLOCK_LIMITS", (20, 20))
    long = read(write(Path("long.wav"), late(panel.tracks.tile(2), [1], 1.3), subtype="FLOAT"))
    work = bleed.debleed_block

    def stopping(*arguments):
        if spy.call_count == 3:
            raise KeyboardInterrupt
        return work(*arguments)

    with mock.patch.object(bleed, "debleed_block", side_effect=stopping) as spy:
        assert run("debleed long.wav -o out") == 130
        assert not Path("out/long").exists()
        assert run("debleed long.wav -o out") == 0
    assert spy.call_count == 4
    assert closeness(Debleeder(16000)(long), read("out/long/long.wav")) > 100


def test_meeting_names_the_speakers_after_their_files(panel, capsys):
    for name, track in zip(("ada", "bo", "cy"), panel.tracks, strict=True):
        write(Path(f"{name}.wav"), track[None])
    assert run("meeting cy.wav ada.wav bo.wav --join -o out --report") == 0
    assert "there is a microphone for each talker" in capsys.readouterr().err
    (folder,) = (path.parent for path in Path("out").glob("*/turns.rttm"))
    assert [turn.speaker for turn in read_turns(folder / "turns.rttm")][:3] == ["ada", "bo", "cy"]
    for name, own in zip(("ada", "bo", "cy"), panel.own, strict=True):
        assert closeness(own, read(folder / f"{name}.wav")[0]) > 15
