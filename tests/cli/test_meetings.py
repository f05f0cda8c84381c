"""`torchsep meeting` and `torchsep enhance`."""

import json
import os
import pstats
import resource
from unittest import mock

import lhotse
import meeteval
import psutil
import pytest
import safetensors
import torch
from pyannote.database.util import load_rttm

from tests.helpers import as_srun_task, closeness, read, write
from torchsep import Enhancer, read_turns
from torchsep.cli import common
from torchsep.cli.main import main
from torchsep.meeting import gss, segments

pytestmark = pytest.mark.slow

LENGTH = 12 * 16000
TURNS = [("low", 0.5, 4.69), ("high", 3.0, 7.09), ("middle", 7.5, 11.5)]


def save_rttm(turns, recording="talk"):
    lines = [
        f"SPEAKER {recording} 1 {a} {b - a:.2f} <NA> <NA> {who} <NA> <NA>\n" for who, a, b in turns
    ]
    with open("talk.rttm", "w") as file:
        file.writelines(lines)


@pytest.fixture(autouse=True)
def audio(tmp_path, monkeypatch, meeting):
    monkeypatch.chdir(tmp_path)
    save_rttm(TURNS)
    return read(write(tmp_path / "talk.wav", meeting.mixture[:, :LENGTH]))


def run(line):
    return main([*line.split(), "--preset", "fast"])


def test_turns_tracks_report_and_resuming(tmp_path, audio, capsys):
    assert run("meeting talk.wav --turns . -o out --report") == 0
    out, expected = tmp_path / "out/talk", Enhancer(16000, "fast")(audio, TURNS)
    turn, track = read(out / "turns/high-000300_000709.wav")[0], read(out / "high.wav")[0]
    assert closeness(expected[1], turn) > 60
    assert len(track) == LENGTH
    assert torch.equal(track[48000:][: len(turn)], turn)
    assert not track[:48000].any()
    assert read_turns(out / "turns.rttm") == read_turns(out / "turns.json") == TURNS
    page = (out / "report.html").read_text()
    assert (page.count("<audio"), page.count("<rect")) == (1, 3)
    assert run("meeting talk.wav --turns talk.rttm -o out --report") == 0
    assert "1 already done" in capsys.readouterr().out
    save_rttm(TURNS[:2])
    assert run("meeting talk.wav --turns talk.rttm -o out --report") == 1
    assert "other settings (turns)" in capsys.readouterr().err


def test_odd_turns_and_names(tmp_path, capsys):
    save_rttm(
        [("../../up", 1, 3), ("A", 3, 3), ("a", 9, 20), ("A", 2, 5), ("A", 2, 5), ("b", 50, 51)]
    )
    assert run("meeting talk.wav --turns talk.rttm -o out --format flac") == 0
    assert len(os.listdir("out/talk/turns")) == 4
    assert sorted(one.name for one in tmp_path.glob("out/talk/*.flac")) == [
        "A_3.flac",
        "_._.._up.flac",
        "a.flac",
    ]
    printed = capsys.readouterr().err
    assert "have no file: 2" in printed
    assert "were cut there: 1" in printed


@pytest.mark.parametrize(
    "command",
    ["meeting talk.wav -o out --turns talk.rttm", "enhance recording talk.wav talk.rttm out"],
)
def test_an_unknown_id_and_a_failed_turn(tmp_path, capsys, monkeypatch, command):
    save_rttm(TURNS, "monday")
    with open("talk.rttm", "a") as file:
        file.write("SPEAKER tuesday 1 0 1 <NA> <NA> low <NA> <NA>")
    assert run(command) == 1
    assert "the ids found are: monday, tuesday" in capsys.readouterr().err
    save_rttm(TURNS)
    real, factors = gss.separated_turns, iter([1, torch.nan, 1, 1, 1, 1])
    monkeypatch.setattr(
        gss, "separated_turns", lambda items: [[turn * next(factors) for turn in real(items)[0]]]
    )
    assert run(command) == 1
    assert "was not written" in capsys.readouterr().err
    assert len(list(tmp_path.glob("out/**/*0_0*"))) == 2
    assert run(command) == 0
    assert len(list(tmp_path.glob("out/**/*0_0*"))) == 3


@pytest.mark.parametrize(
    "command",
    [
        "meeting talk.wav -o out --turns talk.rttm",
        "meeting a.wav b.wav --join -o out --turns talk.rttm",
        "enhance recording talk.wav talk.rttm out",
    ],
)
def test_a_file_with_another_id_or_with_no_turns(tmp_path, audio, capsys, command):
    write(tmp_path / "a.wav", audio[:2])
    write(tmp_path / "b.wav", audio[2:])
    save_rttm([])
    assert run(command.replace("out", "none")) == 0
    assert "its file of turns holds none" in capsys.readouterr().err
    save_rttm([TURNS[0], ("high", 5, 4)], "waveform")
    assert run(command) == 0
    printed = capsys.readouterr().err
    assert "their id is 'waveform'" in printed
    assert "line 2 ends before it starts" in printed
    assert len(list(tmp_path.glob("out/**/*low-000050_000469*"))) == 1


def test_two_ranks_share_one_meeting(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 6)
    command = "meeting talk.wav --turns talk.rttm -o "
    assert run(command + "alone") == 0
    for rank in (1, 0):
        assert not (tmp_path / "out/talk").exists()
        as_srun_task(monkeypatch, rank, 2)
        assert run(command + "out") == 0
    for name in ("low.wav", "middle.wav"):
        assert torch.equal(*(read(tmp_path / out / "talk" / name) for out in ("alone", "out")))
    assert not os.listdir("out/.torchsep/parts")


def test_found_turns_are_read_by_pyannote_and_meeteval(tmp_path, capsys, audio):
    found = Enhancer(16000, "fast").find_turns(audio)
    names = {turn.speaker for turn in found}
    assert len(names) > 1
    write(tmp_path / "quiet.wav", torch.zeros(2, 40000))
    assert run("meeting talk.wav quiet.wav -o out --report") == 0
    printed = capsys.readouterr().err
    assert f"found {len(names)} speakers" in printed
    assert "quiet.wav: warning: no speech" in printed
    assert set(load_rttm("out/talk/turns.rttm")["talk"].labels()) == names
    for name in ("turns.rttm", "turns.json"):
        assert meeteval.io.load(f"out/talk/{name}").to_seglst().unique("speaker") == names
    assert read_turns("out/talk/turns.json") == found
    assert read_turns("out/quiet/turns.rttm") == []
    assert "spoke for" in (tmp_path / "out/talk/report.html").read_text()


def test_enhance_recording_takes_the_flags_of_gss(tmp_path):
    save_rttm([*TURNS, ("low", 11.6, 11.8)], "R")
    command = (
        "enhance recording talk.wav talk.rttm out --recording-id R -c 0,1,2 -i 3 --no-wpe "
        "--no-garbage-class --context-duration 5 --min-segment-length 0.5 --max-segment-length 4 "
        "--max-batch-duration 20.0 --max-batch-cuts 1 --num-buckets 2 --num-workers 1 "
        "--profiler-output profile"
    )
    assert run(command) == 0
    names = ["high-000300_000700", "high-000700_000709", "low-000050_000450", "low-000450_000469"]
    assert sorted(os.listdir("out")) == [".torchsep", "R"]
    assert sorted(os.listdir("out/R")) == [
        f"R-{one}.flac" for one in [*names, "middle-000750_001150"]
    ]
    assert pstats.Stats("profile").total_calls > 100
    (kept := tmp_path / f"out/R/R-{names[0]}.flac").write_text("mine")
    (tmp_path / f"out/R/R-{names[1]}.flac").unlink()
    assert run(command) == 0
    assert (kept.read_text(), len(os.listdir("out/R"))) == ("mine", 5)
    assert run(command + " --force-overwrite") == 0
    assert read(kept).shape == (1, 64000)


@pytest.fixture
def cuts(tmp_path, audio):
    sources = [
        lhotse.AudioSource(
            "file", [n], str(write(tmp_path / f"{n}.wav", audio[n : n + 1, : LENGTH - 90 * n]))
        )
        for n in (2, 0, 1, 3)
    ]
    said = [
        lhotse.SupervisionSegment(
            who, "S02", a, round(b - a, 2), [0, 1, 2, 3], f"{who} speaks", "en", who
        )
        for who, a, b in TURNS
    ]
    recordings = lhotse.RecordingSet([lhotse.Recording("S02", sources, 16000, LENGTH, 12.0)])
    whole = lhotse.CutSet.from_manifests(recordings, lhotse.SupervisionSet(said))
    whole.to_file("cuts.jsonl")
    whole.trim_to_supervisions(keep_overlapping=True, keep_all_channels=True).to_file(
        "parts.jsonl.gz"
    )


def test_lhotse_reads_what_enhance_cuts_writes(cuts, audio):
    assert (
        run("enhance cuts cuts.jsonl parts.jsonl.gz out -o done.jsonl.gz --duration-tolerance 3")
        == 0
    )
    done = lhotse.load_manifest("done.jsonl.gz")
    lhotse.validate(done, read_data=True)
    expected = Enhancer(16000, "fast")(audio, TURNS)
    for cut, (who, *_), waveform in zip(done, TURNS, expected, strict=True):
        (said,) = cut.supervisions
        assert (said.speaker, said.text, said.language) == (who, f"{who} speaks", "en")
        assert closeness(waveform, torch.from_numpy(cut.load_audio()[0])) > 15


@pytest.mark.parametrize(
    ("kind", "source"), [("command", "touch ran"), ("url", "file:///absent.wav")]
)
def test_a_command_or_url_is_refused(cuts, tmp_path, capsys, kind, source):
    cut = json.loads((tmp_path / "cuts.jsonl").read_text())
    cut["recording"]["sources"][0] |= {"type": kind, "source": source}
    (tmp_path / "cuts.jsonl").write_text(json.dumps(cut))
    assert run("enhance cuts cuts.jsonl cuts.jsonl out") == 1
    assert f"a source of type '{kind}' is never" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()
    assert os.listdir("out") == [".torchsep"]


@pytest.mark.parametrize(
    "command",
    ["meeting talk.wav -o out --turns talk.rttm", "enhance recording talk.wav talk.rttm out"],
)
def test_a_recording_is_opened_once_for_all_its_blocks(monkeypatch, command):
    monkeypatch.setattr(segments, "BLOCK", 4)
    with mock.patch.object(common, "Reader", wraps=common.Reader) as opened:
        assert run(command) == 0
    assert opened.call_count == 1


@pytest.mark.parametrize(
    "line", ["meeting dies.wav --turns talk.rttm", "separate dies.wav -n 3 --block 4"]
)
def test_a_change_is_said_with_its_channel_and_time(tmp_path, audio, capsys, line):
    audio[1, 8 * 16000 :] = 0
    write(tmp_path / "dies.wav", audio)
    assert run(f"{line} -o out") == 0
    said = "channel 1 is out from 8.0 s on: the others are used there"
    printed = capsys.readouterr()
    assert (printed.out + printed.err).count(said) == 1
    assert said in (tmp_path / "out/manifest.jsonl").read_text()


def test_hundreds_of_speakers_need_few_open_files(tmp_path, audio):
    write(tmp_path / "talk.wav", audio[:2, :48000])
    save_rttm([(f"s{n}", n / 100, n / 100 + 0.01) for n in range(300)])
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 100, before[1]))
    try:
        assert run("meeting talk.wav --turns talk.rttm -o out") == 0
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
    assert len(list(tmp_path.glob("out/talk/*.wav"))) == len(os.listdir("out/talk/turns")) == 300
    turn = read(tmp_path / "out/talk/turns/s299-000299_000300.wav")
    assert turn.any()
    assert torch.equal(read(tmp_path / "out/talk/s299.wav")[:, -160:], turn)


def test_a_part_is_opened_once_for_all_its_turns_however_alike(tmp_path):
    save_rttm([("low", 1, 1.1)] * 300)
    with mock.patch("safetensors.safe_open", wraps=safetensors.safe_open) as opened:
        assert run("meeting talk.wav --turns talk.rttm -o out") == 0
    assert opened.call_count < 5
    assert len(os.listdir("out/talk/turns")) == 300


def test_the_default_preset_is_the_enhancers(tmp_path, audio):
    assert main(["meeting", "talk.wav", "--turns", "talk.rttm", "-o", "out"]) == 0
    turn = read(tmp_path / "out/talk/turns/high-000300_000709.wav")[0]
    assert closeness(Enhancer(16000)(audio, TURNS)[1], turn) > 60
    assert closeness(Enhancer(16000, "fast")(audio, TURNS)[1], turn) < 30
