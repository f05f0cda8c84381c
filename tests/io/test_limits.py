"""Input past a stated limit is refused before it takes time or memory."""

import gzip
import json
import tracemalloc
from pathlib import Path

import pytest

from tests.helpers import write
from torchsep import Enhancer, Turn
from torchsep.cli.main import main
from torchsep.io.turns import write_turns
from torchsep.meeting import pipeline
from torchsep.runtime import limits

pytestmark = pytest.mark.slow

TURNS = ["meeting a.wav -o out --turns {}", "utils rttm-to-supervisions {} said.jsonl"]
CUTS = ["enhance cuts {0} {0} out", "utils split 1 {} out"]


@pytest.fixture(autouse=True)
def talk(tmp_path, monkeypatch, meeting):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(pipeline, "enhance_blocks")
    write(Path("a.wav"), meeting.mixture)


def refusal(command, capsys):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize("command", [*TURNS, *CUTS])
def test_large_files_are_refused_in_little_memory(command, capsys):
    Path("bomb.gz").write_bytes(gzip.compress(b" " * 2**22) * 1000)
    with Path("sparse").open("wb") as file:
        file.truncate(2**30)
    for name, cause in (("a.wav", "is audio"), ("bomb.gz", "limit of"), ("sparse", "limit of")):
        refusal(command.format("a.wav"), capsys)  # so that all is imported
        tracemalloc.start()
        line = refusal(command.format(name), capsys)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert cause in line
        assert peak < Path("a.wav").stat().st_size


@pytest.mark.parametrize("command", [*TURNS, *CUTS])
@pytest.mark.parametrize("depth", [limits.MAX_NESTING, 200000])
def test_deep_json_is_refused(command, depth, capsys):
    Path("deep").write_text('[{"speaker": ' + "[" * depth + "]" * depth + "}]")
    assert "nested more deeply than the limit of 64" in refusal(command.format("deep"), capsys)


@pytest.mark.parametrize("time", ["NaN", "Infinity", "1e300"])
def test_a_cut_with_no_finite_time_is_refused(time, capsys):
    cut = {"type": "MonoCut", "recording": {}, "channel": 0, "start": json.loads(time)}
    Path("cuts").write_text(json.dumps(cut))
    assert "must give times in seconds" in refusal(CUTS[0].format("cuts"), capsys)


def test_too_many_speakers_are_refused_before_any_work(meeting, capsys):
    turns = [Turn(str(n), 0, 1) for n in range(limits.MAX_GIVEN_SPEAKERS + 1)]
    write_turns(Path("a"), "a", turns)
    for command in (TURNS[0], "enhance recording a.wav {} out"):
        assert "501 speakers, and the limit is 500" in refusal(command.format("a.rttm"), capsys)
    with pytest.raises(ValueError, match="the limit is 500"):
        Enhancer(16000)(meeting.mixture, turns)
