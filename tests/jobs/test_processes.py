"""Real processes: killed, out of space, and two ranks under torchrun."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest

from tests.helpers import COMMAND, closeness, quick, read, read_images, run_python, write

pytestmark = pytest.mark.slow

N_FILES = 8


@pytest.fixture
def arguments(tmp_path, scene):
    for index in range(N_FILES):
        write(tmp_path / "in" / f"{index}.wav", scene.mixture[:, 3000 * index :])
    return ["separate", tmp_path / "in", "-n", "3", "--preset", "fast", "-o", tmp_path / "out"]


def whole_results(tmp_path):
    """When each result was written, after checking that it adds up to its input."""
    folders = list((tmp_path / "out").glob("[0-9]"))
    for folder in folders:
        mixture = read(tmp_path / "in" / f"{folder.name}.wav")
        assert closeness(mixture, read_images(folder).sum(0)) > 100
    return {folder.name: (folder / "source_1.wav").stat().st_mtime_ns for folder in folders}


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(tmp_path, arguments, how):
    process = subprocess.Popen(
        [*COMMAND, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len([*tmp_path.glob("out/1/source_*")]) < 3 and process.poll() is None:
        time.sleep(0.01)
    os.killpg(process.pid, how)
    assert "Traceback" not in process.communicate()[1]
    before = whole_results(tmp_path)
    assert process.returncode != 0
    assert 2 <= len(before) < N_FILES
    subprocess.run([*COMMAND, *arguments], check=True)
    after = whole_results(tmp_path)
    assert len(after) == N_FILES
    assert after["0"] == before["0"]
    assert not list((tmp_path / "out" / ".torchsep" / "partial").iterdir())


def test_a_full_disk_leaves_no_partial_result(tmp_path, arguments):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (680_000, 680_000))

    done = subprocess.run(
        [*COMMAND, *arguments], preexec_fn=limit_file_size, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "disk full" in done.stderr
    assert "Traceback" not in done.stderr
    before = whole_results(tmp_path)
    assert sorted(before) == ["4", "5", "6", "7"]
    subprocess.run([*COMMAND, *arguments], check=True)
    assert whole_results(tmp_path).items() > before.items()


def test_two_ranks_do_each_file_once_despite_a_bad_one(tmp_path, arguments):
    (tmp_path / "in" / "bad.wav").write_text("not audio")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [*torchrun, *loopback, "-m", "torchsep", *arguments], capture_output=True, timeout=200
    )
    assert done.returncode != 0
    assert len(whole_results(tmp_path)) == N_FILES, done.stderr.decode()
    entries = map(json.loads, (tmp_path / "out" / "manifest.jsonl").read_text().splitlines())
    assert sorted(one["rank"] for one in entries if one["status"] == "done") == [0] * 4 + [1] * 4
    assert closeness(quick()(read(tmp_path / "in/3.wav")), read_images(tmp_path / "out/3")) > 40


def test_two_agents_finish_after_one_worker_is_killed(tmp_path, arguments):
    """Only the agent whose worker died counts a restart."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        endpoint = f"--rdzv-endpoint=127.0.0.1:{free.getsockname()[1]}"
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--max-restarts=2"]
    torchrun += ["--rdzv-backend=c10d", endpoint, "--rdzv-id=a", "--local-addr=127.0.0.1"]
    command = [*torchrun, "-m", "torchsep", *arguments, "--batch-size=1", "--workers=0"]
    agents = [subprocess.Popen(command, start_new_session=True) for _ in range(2)]
    try:
        while not list((tmp_path / "out").glob("[0-9]")) and agents[0].poll() is None:
            time.sleep(0.01)
        psutil.Process(agents[1].pid).children()[0].kill()
        assert [agent.wait(120) for agent in agents] == [0, 0]
    finally:
        for agent in agents:
            agent.terminate()
    assert len(whole_results(tmp_path)) == N_FILES


def test_help_does_not_import_torch():
    code = (
        "import contextlib, sys\nfrom torchsep.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['separate', '--help'])\n"
        "assert 'torch' not in sys.modules"
    )
    assert "--preset" in run_python(code)


def test_the_wheel_runs_the_demo_without_torchaudio_or_matplotlib(tmp_path, pytestconfig):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    files = [
        pytestconfig.rootpath / name
        for name in ("torchsep", "pyproject.toml", "README.md", "LICENSE")
    ]
    subprocess.run(["cp", "-r", *files, source], check=True)
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*pip, "--target", site, source], check=True, capture_output=True)
    code = (
        "import sys\nsys.modules.update(torchaudio=None, matplotlib=None)\n"
        "import torchsep.cli.main\n"
        "print(torchsep.__file__)\nsys.exit(torchsep.cli.main.main(['demo']))"
    )
    printed = run_python(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert str(site) in printed
    assert "pip install matplotlib" in printed
    assert len(read_images(tmp_path / "torchsep-demo")) == 3
    assert (site / "torchsep" / "py.typed").exists()
    assert sum(path.stat().st_size for path in (site / "torchsep" / "assets").glob("*.flac")) < 2e6
