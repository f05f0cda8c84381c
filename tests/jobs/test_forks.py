"""The commands on several cores: each has its own recordings, or its own blocks of one."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import psutil
import pytest
import torch

from tests.helpers import COMMAND, closeness, quick, read, read_images, write
from torchsep.cli.main import main
from torchsep.io.turns import write_turns
from torchsep.jobs.ranks import Rank
from torchsep.meeting import segments
from torchsep.runtime import cgroups

needs_two_cores = pytest.mark.skipif(
    sys.platform != "linux" or min(len(os.sched_getaffinity(0)), cgroups.cores_allowed()) < 2,
    reason="it needs two cores on Linux",
)
N_FILES, SEPARATE = 12, "separate in -n 3 --preset fast -o out"


def started(words, threads=2, command=COMMAND):
    return subprocess.Popen(
        [*command, *words.split()],
        env=os.environ | {"OMP_NUM_THREADS": str(threads)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def children_at_work(process):
    while not list(Path("out").glob("[0-9]*")) and process.poll() is None:
        time.sleep(0.01)
    return psutil.Process(process.pid).children()


@pytest.fixture
def clips(tmp_path, monkeypatch, scene):
    monkeypatch.chdir(tmp_path)
    for index in range(N_FILES):
        write(Path(f"in/{index}.wav"), scene.mixture[:, 2000 * index :])


@pytest.mark.slow
@needs_two_cores
def test_each_core_has_its_own_clips_and_one_process_reports(clips):
    Path("in/bad.wav").write_text("not audio")
    write(Path("in/nan.wav"), torch.full((2, 9000), torch.nan), subtype="FLOAT")
    process = started(SEPARATE)
    assert len(children_at_work(process)) == 2
    out, err = process.communicate()
    assert (process.returncode, out) == (
        1,
        "12 separated, 0 already done, 2 failed; results in out\n",
    )
    assert [err.count(f"error: in/{name}.wav") for name in ("bad", "nan")] == [1, 1]
    assert "100%" in err
    entries = map(json.loads, Path("out/manifest.jsonl").read_text().splitlines())
    assert sum(entry["status"] == "done" for entry in entries) == N_FILES
    for name in "03":
        assert closeness(quick()(read(f"in/{name}.wav")), read_images(Path("out", name))) > 40


@pytest.mark.slow
@needs_two_cores
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_no_process_outlives_a_stopped_run_and_it_resumes(clips, how, capsys):
    children = children_at_work(process := started(SEPARATE))
    process.send_signal(how)
    assert "Traceback" not in process.communicate(timeout=30)[1]  # which waits for the children too
    assert len(children) == 2
    assert 0 < len([*Path("out").glob("[0-9]*")]) < N_FILES
    assert main(SEPARATE.split()) == 0
    for index in range(N_FILES):
        assert closeness(read(f"in/{index}.wav"), read_images(Path(f"out/{index}")).sum(0)) > 100


@pytest.mark.slow
@needs_two_cores
def test_the_share_of_a_process_that_was_killed_is_still_done(clips):
    children_at_work(process := started(SEPARATE))[0].kill()
    assert " 0 failed" in process.communicate(timeout=100)[0]
    assert len([*Path("out").glob("[0-9]*/source_3.wav")]) == N_FILES


@pytest.mark.slow
@needs_two_cores
@pytest.mark.parametrize(
    "words", ["meeting talk.wav --preset fast", "enhance recording talk.wav talk.rttm"]
)
def test_a_meetings_blocks_give_the_same_on_two_cores(words, meeting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(segments, "BLOCK", 12.0)
    write(Path("talk.wav"), meeting.mixture)
    write_turns(Path("talk"), "talk", meeting.turns)
    output = "-o " * words.startswith("meeting")
    code = "from torchsep.meeting import segments; segments.BLOCK = 12.0; import runpy;"
    command = sys.executable, "-c", f"{code} runpy.run_module('torchsep', run_name='__main__')"
    process = started(f"{words} {output}two", command=command)
    assert main(f"{words} {output}one".split()) == 0
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    one, two = (sorted(Path(name).rglob("*.[wf][al][va]*")) for name in ("one", "two"))
    assert [path.name for path in one] == [path.name for path in two]
    assert closeness(*(torch.cat([*map(read, paths)], -1) for paths in (one, two))) > 50


@pytest.mark.parametrize(
    ("threads", "quota", "rank", "launcher", "expected"),
    [
        (8, 99, Rank(), "", 8),  # one for each physical core, or OMP_NUM_THREADS
        (8, 3, Rank(), "", 3),
        (1, 99, Rank(local_count=4), "TORCHELASTIC_RUN_ID", 4),
        (2, 99, Rank(local_count=4), "TORCHELASTIC_RUN_ID", 2),
        (1, 99, Rank(local_count=4, n_cores=4), "", 1),
        (8, 99, Rank(local_count=2, n_cores=6), "", 6),
    ],
)
def test_a_rank_keeps_to_its_share_of_sixteen_cores(
    threads, quota, rank, launcher, expected, monkeypatch
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cgroups, "cores_allowed", lambda: quota)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setenv(launcher or "UNUSED", "1")
    with mock.patch.object(torch, "set_num_threads") as setter:
        rank.take_cores()
    assert (setter.call_args.args[0] if setter.called else threads) == expected
