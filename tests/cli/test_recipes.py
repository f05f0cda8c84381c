"""The stages of a gss recipe, on manifests that lhotse writes and reads."""

import os
from pathlib import Path

import lhotse
import pytest
import torch
from click.testing import CliRunner
from lhotse.bin.modes import cli as lhotse_cli

from tests.helpers import closeness, read, turn_sdr, write
from torchsep import Enhancer, Turn
from torchsep.cli.main import main
from torchsep.io.turns import write_turns


@pytest.fixture(autouse=True)
def corpus(tmp_path, monkeypatch, meeting):
    monkeypatch.chdir(tmp_path)
    recording = lhotse.Recording.from_file(write(tmp_path / "S02.wav", meeting.mixture))
    lhotse.RecordingSet([recording]).to_file("recordings.jsonl.gz")
    os.makedirs("rttm/dev")
    write_turns(Path("rttm/dev/S02"), "S02", meeting.turns)


def stage(line):
    program, *words = line.split()
    if program == "lhotse":
        assert CliRunner().invoke(lhotse_cli, words, catch_exceptions=False).exit_code == 0
    else:
        assert main(words + ["--preset", "fast"] * (words[0] == "enhance")) == 0


def make_cuts():
    stage("lhotse cut simple --force-eager -r recordings.jsonl.gz -s said.jsonl.gz cuts.jsonl.gz")
    stage("lhotse cut trim-to-supervisions --discard-overlapping cuts.jsonl.gz segments.jsonl.gz")


def test_a_recipe_from_rttm_to_enhanced_cuts(meeting):
    n_jobs = 2
    stage("torchsep utils gpu_check 1 run.pl")
    stage("torchsep utils rttm-to-supervisions --channels 4 rttm said.jsonl.gz")
    said = lhotse.load_manifest("said.jsonl.gz")
    lhotse.validate_recordings_and_supervisions(lhotse.load_manifest("recordings.jsonl.gz"), said)
    assert all(one.channel == [0, 1, 2, 3] for one in said)
    make_cuts()
    stage(f"torchsep utils split {n_jobs} segments.jsonl.gz parts")
    for job in range(1, n_jobs + 1):
        parts = f"cuts.jsonl.gz parts/segments.{job}.jsonl.gz"
        stage(f"torchsep enhance cuts {parts} out --enhanced-manifest parts/done.{job}.jsonl.gz")
    done = " ".join(f"parts/done.{job + 1}.jsonl.gz" for job in range(n_jobs))
    stage(f"lhotse combine {done} done.jsonl.gz")
    cuts = sorted(lhotse.load_manifest("done.jsonl.gz"), key=lambda cut: cut.id.split("-")[-1])
    assert [cut.supervisions[0].speaker for cut in cuts] == [who for who, *_ in meeting.turns]
    waveforms = [torch.from_numpy(cut.load_audio()[0]) for cut in cuts]
    at_once = Enhancer(16000, "fast")(meeting.mixture, meeting.turns)
    assert turn_sdr(meeting, waveforms) > turn_sdr(meeting, at_once) - 0.5


def test_parts_are_stretches_of_time(capsys):
    stage("torchsep utils rttm-to-supervisions -c 4 rttm/dev/S02.rttm said.jsonl.gz")
    make_cuts()
    cuts = lhotse.load_manifest("segments.jsonl.gz").sort_by_duration()
    cuts.to_file("a.b.jsonl")
    stage("torchsep utils split 2 a.b.jsonl parts")
    early, late = (list(lhotse.load_manifest(f"parts/a.b.{n}.jsonl")) for n in (1, 2))
    assert len(early) - len(late) in (0, 1)
    assert early + late == sorted(cuts, key=lambda cut: cut.start)
    assert main(["utils", "split", "9", "a.b.jsonl", "more"]) == 1
    assert "6 cuts, too few for 9 parts" in capsys.readouterr().err


def test_a_long_segment_is_one_cut_with_its_text_once(meeting):
    said = lhotse.SupervisionSegment(
        "a", "S02", 0.5, 4.19, [0, 1, 2, 3], "all of it", speaker="low"
    )
    lhotse.SupervisionSet([said]).to_file("said.jsonl.gz")
    make_cuts()
    command = "torchsep enhance cuts cuts.jsonl.gz segments.jsonl.gz out --max-segment-length 2"
    stage(command)
    windows = sorted(Path("out/S02").iterdir())
    stage(command + " -o done.jsonl")
    (cut,) = lhotse.load_manifest("done.jsonl")
    assert (len(windows), cut.duration, cut.supervisions[0].text) == (3, 4.19, "all of it")
    assert closeness(torch.cat(list(map(read, windows)), -1), torch.tensor(cut.load_audio())) > 8


def test_enhance_takes_no_repair(tmp_path, meeting, capsys):
    write(tmp_path / "S02.wav", meeting.mixture[:, :96000] * torch.tensor([[1], [1], [0], [1]]))
    for flag in ("", "--no-repair"):
        stage(f"torchsep enhance recording S02.wav rttm/dev/S02.rttm out --force-overwrite {flag}")
        assert ("channel 2 is dead" in capsys.readouterr().err) == (not flag)


def test_supervisions_of_several_files_have_their_own_ids(capsys):
    write_turns(Path("rttm/more"), "S02", [Turn("guest", 1, 2), Turn("guest", 3, 3)])
    stage("torchsep utils rttm-to-supervisions rttm said.json")
    ids = [one.id for one in lhotse.load_manifest("said.json")]
    assert ids == [f"S02-{number:06d}" for number in range(len(ids))]
    assert "turns of no length were left out: 1" in capsys.readouterr().err
    Path("rttm/bad.rttm").write_text("SPEAKER S02 1 soon")
    assert main(["utils", "rttm-to-supervisions", "rttm", "said.json"]) == 1
    assert "bad.rttm" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("n_gpus", "words", "status"),
    [
        (0, ["1", "run.pl"], 0),
        (0, ["8", "queue.pl", "--gpu", "1"], 0),
        (1, ["2", "run.pl"], 1),
        (1, ["2", "utils/run.pl --mem 4G"], 1),
        (2, ["2", "run.pl", "--mem", "4G"], 0),
    ],
)
def test_gpu_check(monkeypatch, n_gpus, words, status):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
    assert main(["utils", "gpu_check", *words]) == status
