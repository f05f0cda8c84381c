"""Time each job on one core, on two, and so on. It needs Linux, and a machine that is idle.

Each time is taken in a new process that is allowed only those cores, once it has imported all.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import soundfile
import torch

from benchmarks import peers
from benchmarks.data import SAMPLE_RATE as RATE
from benchmarks.data import Meeting, read
from benchmarks.machine import Row, images_of, timed, write
from torchsep import Enhancer, Separator, read_turns
from torchsep.cli.main import main as command_line
from torchsep.io.turns import write_turns

N_CLIPS, CLIP, HOUR, BATCH = 200, 10, 3600, 32  # the middle two are seconds
Job = Callable[[Path], float]  # gives times real time, from the folder of inputs


def _command(words: str, seconds: float, folder: Path) -> float:
    os.chdir(folder)
    import_module(f"torchsep.cli.{words.split()[0]}")
    status, took = timed(command_line, [*words.split(), "-q", "-o", "out", "--device", "cpu"])
    assert not status, words
    shutil.rmtree("out")
    return seconds / took


def _warm(work: Callable[[], object], seconds: float) -> float:
    work()
    return seconds / timed(work)[1]


def _separator(preset: str, folder: Path) -> float:
    clips = read(folder / "clips/0.wav").repeat(BATCH, 1, 1)
    return _warm(partial(Separator(3, RATE, preset=preset), clips), BATCH * CLIP)


def _enhancer(folder: Path) -> float:
    clips = read(folder / "part.wav")[:, : CLIP * RATE].repeat(BATCH, 1, 1)
    turns, times = read_turns(folder / "part.rttm"), torch.arange(100 * CLIP) / 100
    rows = {name: torch.zeros_like(times) for name, start, _ in turns if start < CLIP}
    for name, start, end in (turn for turn in turns if turn.start < CLIP):
        rows[name][(start <= times) & (times < end)] = 1
    activity = torch.stack([*rows.values()]).repeat(BATCH, 1, 1)
    return _warm(partial(Enhancer(RATE), clips, activity=activity), BATCH * CLIP)


def _fastmnmf2(folder: Path) -> float:
    return _warm(partial(peers.fastmnmf2, read(folder / "clips/0.wav"), 3), CLIP)


def _gss(folder: Path) -> float:
    mixture, turns = read(folder / "part.wav"), read_turns(folder / "part.rttm")
    peers.gss(mixture[:, :RATE], [turns[0]._replace(start=0, end=1)])
    return mixture.shape[-1] / RATE / timed(peers.gss, mixture, turns)[1]


def _best_way(job: Job, folder: Path) -> float:
    """Give a peer all the cores as threads, and then a process on each."""
    if len(cores := os.sched_getaffinity(0)) == 1:
        return job(folder)
    with_threads, os.environ["OMP_NUM_THREADS"] = job(folder), "1"
    with ProcessPoolExecutor(len(cores), get_context("spawn")) as processes:
        return max(with_threads, sum(processes.map(job, [folder] * len(cores))))


JOBS: dict[str, Job] = {
    "`separate -n 3 --preset fast`": partial(
        _command, "separate clips -n 3 --preset fast", N_CLIPS * CLIP
    ),
    "`separate -n 3`": partial(_command, "separate clips -n 3", N_CLIPS * CLIP),
    "a batch for a `fast` `Separator`": partial(_separator, "fast"),
    "a batch for a `Separator`": partial(_separator, "balanced"),
    "FastMNMF2": partial(_best_way, _fastmnmf2),
    "`separate -n 4 --preset fast`, on the hour": partial(
        _command, "separate talk.wav -n 4 --preset fast", HOUR
    ),
    "`meeting --turns --preset fast`": partial(
        _command, "meeting talk.wav --turns talk.rttm --preset fast", HOUR
    ),
    "`meeting`": partial(_command, "meeting talk.wav", HOUR),
    "a batch for an `Enhancer`": _enhancer,
    "NeMo's GSS": partial(_best_way, _gss),
}


def write_inputs(meeting: Meeting, folder: Path) -> None:
    """Write the clips, an hour that repeats the meeting, and its first minute."""
    first = write(folder / "clips/0.wav", images_of(CLIP).sum(0))
    for index in range(1, N_CLIPS):
        shutil.copyfile(first, first.with_stem(str(index)))
    mixture, turns = meeting.mixture, list(meeting.turns)
    write(folder / "part.wav", mixture[:, : 60 * RATE])
    write_turns(folder / "part", "part", [turn for turn in turns if turn.end < 60])
    starts = range(0, HOUR * RATE, mixture.shape[-1])
    with soundfile.SoundFile(folder / "talk.wav", "w", RATE, len(mixture)) as file:
        for start in starts:
            file.write(mixture[:, : HOUR * RATE - start].T.numpy())
    later = (
        t._replace(start=t.start + n / RATE, end=t.end + n / RATE) for n in starts for t in turns
    )
    write_turns(folder / "talk", "talk", [turn for turn in later if turn.end < HOUR])


def throughputs(meeting: Meeting) -> Iterator[Row]:
    allowed = sorted(os.sched_getaffinity(0))
    counts = sorted({len(allowed), *(2**n for n in range(len(allowed).bit_length()))})
    environment = {name: text for name, text in os.environ.items() if "NUM_THREADS" not in name}

    def on(count: int, name: str, folder: str) -> float:
        command = sys.executable, "-m", "benchmarks.cores", name, folder
        confine = partial(os.sched_setaffinity, 0, allowed[:count])
        return float(subprocess.check_output(command, env=environment, preexec_fn=confine))

    with tempfile.TemporaryDirectory() as folder:
        write_inputs(meeting, Path(folder))
        for name in JOBS:
            speeds = {count: on(count, name, folder) for count in counts}
            row = {
                f"{count} core{'s' * (count > 1)}": f"{speed:.{speed < 10:d}f}"
                for count, speed in speeds.items()
            }
            yield {"job": name, **row, "gain": speeds[counts[-1]] / speeds[1]}


if __name__ == "__main__":
    print(JOBS[sys.argv[1]](Path(sys.argv[2])))
