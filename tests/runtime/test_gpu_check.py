"""`python -m benchmarks.gpu` and `pytest -m cuda`, as far as they run without a GPU."""

import json
import os
import re
import subprocess
import sys
import time

import pytest
import torch

from benchmarks.gpu import cases, profiling, rows
from benchmarks.gpu.__main__ import main
from tests.helpers import ROOT, noise

pytestmark = pytest.mark.slow

ABSENT = "av praatio webvtt fast_bss_eval torchaudio transformers huggingface_hub hypothesis"
ABSENT += " matplotlib lhotse jiwer scipy torchiva einops"
SMALL = "--device cpu --seconds 1 --repeats 1 --clips 2 --long-meeting-seconds 1"


@pytest.fixture
def bare(tmp_path):
    """Run a module where only the core packages can be imported."""
    for name in ABSENT.split():
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError({name!r})")

    def run(line):
        command, env = [sys.executable, "-m", *line.split()], {"PYTHONPATH": str(tmp_path)}
        env["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        return subprocess.run(
            command, env=os.environ | env, cwd=ROOT, capture_output=True, text=True
        )

    return run


def test_the_check_runs_on_a_bare_machine(bare, tmp_path):
    parts = "machine eager/fast eager/debleed replayed/fast commands whisper peers"
    done = bare(f"benchmarks.gpu {SMALL} --parts {parts} --out {tmp_path}/gpu.json")
    assert done.returncode == 0, done.stdout + done.stderr
    measured = json.loads((tmp_path / "gpu.json").read_text())["rows"]
    assert all(re.search(f"^{name} ", done.stdout, re.M) for name in measured)
    assert {name for name, row in measured.items() if "skipped" in row} == {
        "whisper",
        "peers/auxiva",
        "peers/gss",
    }
    for name in ("eager/fast", "eager/debleed", "replayed/fast"):
        assert measured[name]["dB against the CPU"] > measured[name]["least"] >= 60
        assert len(measured[name]["kernels"]) == 10
        assert measured[name]["share of bandwidth"] > 0
    assert measured["commands/separate"]["busy"] > 0 < measured["commands/meeting"]["x real time"]


def test_the_cuda_tests_are_collected_on_a_bare_machine(bare):
    done = bare("pytest -m cuda --collect-only -q -p no:cacheprovider")
    assert done.returncode == 0, done.stdout
    assert done.stdout.count("test_cuda.py::") > len(cases.CASES)


def serve_with_broken_peers(*arguments):
    """Runs in the process that measures."""
    rows.ROWS["peers/gss"] = lambda *_: os._exit(3)
    rows.ROWS["peers/auxiva"] = lambda *_: time.sleep(600)
    rows._serve(*arguments)


def test_a_crash_and_a_time_limit_lose_no_other_row(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(rows, "_serve", serve_with_broken_peers)
    out = tmp_path / "gpu.json"
    with pytest.raises(SystemExit, match="failed: peers/gss"):
        main(f"{SMALL} --out {out} --parts machine peers/gss".split())
    measured = json.loads(out.read_text())["rows"]
    assert measured["machine"]["copy, GB/s"] > 0
    assert measured["peers/gss"]["error"] == "its process ended with 3"
    main(f"{SMALL} --out {out} --parts peers/auxiva --minutes 0.02".split())
    assert "--parts peers/auxiva" in capsys.readouterr().out


def test_an_error_of_45_db_or_a_nan_fails():
    case = cases.CASES["fast"]
    expected, least = cases.on_the_cpu(case, case.audio(2))
    wrong = expected + 10 ** (-45 / 20) * expected.std() * noise(*expected.shape)
    for found in (wrong, expected * torch.nan, expected[:, :2]):
        assert cases.agreement(expected, found) < least


def test_kernels_that_overlap_count_once():
    spans = (5, 7), (0, 2), (1, 3), (1, 2)
    assert profiling.busy_seconds([profiling.Kernel("", *span) for span in spans]) == 5
