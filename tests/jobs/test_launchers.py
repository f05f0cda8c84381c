"""Who does which files, by the variables that launchers set and that others inherit."""

import json
from pathlib import Path

import pytest

from tests.helpers import as_srun_task, write
from torchsep.cli.main import main

BATCH = "SLURM_JOB_ID=7 SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_LOCALID=0"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, scene):
    monkeypatch.chdir(tmp_path)
    for index in range(4):
        write(tmp_path / "in" / f"{index}.wav", scene.mixture[:, : 9000 + index])


def done_after_a_run():
    assert main(["separate", "in", "-n", "2", "--preset", "fast", "-o", "out"]) == 0
    lines = map(json.loads, Path("out/manifest.jsonl").read_text().splitlines())
    return sorted(Path(line["input"]).stem for line in lines)


@pytest.mark.parametrize(
    "inherited",
    [
        "WORLD_SIZE=4",
        "WORLD_SIZE=4 RANK=1",
        "WORLD_SIZE=4 RANK=0 LOCAL_RANK=0 MASTER_ADDR=127.0.0.1 MASTER_PORT=1",
        "WORLD_SIZE=2 RANK=5",
        "WORLD_SIZE= RANK=first",
        BATCH,
        f"{BATCH} SLURM_STEP_ID=4294967290",
        f"{BATCH} SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=1",
    ],
)
def test_a_process_that_was_not_launched_as_a_rank_does_everything(inherited, monkeypatch, capsys):
    for pair in inherited.split():
        monkeypatch.setenv(*pair.split("="))
    assert done_after_a_run() == list("0123")
    assert capsys.readouterr().out.startswith("4 separated")


def test_the_tasks_of_srun_share_the_files_and_say_so(monkeypatch, capsys):
    monkeypatch.setenv("WORLD_SIZE", "4")
    as_srun_task(monkeypatch, 1, 2)
    assert len(done_after_a_run()) == 2
    assert "rank 1 of 2, its share only: 2 separated" in capsys.readouterr().out
    as_srun_task(monkeypatch, 0, 2)
    assert done_after_a_run() == list("0123")
