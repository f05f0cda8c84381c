"""Rows for the command line, from files to files."""

import os
import shutil
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from statistics import mean

import soundfile
import torch

from benchmarks.data import load_scenes, read
from benchmarks.gpu import profiling
from benchmarks.gpu.cases import PERIOD, RATE, conversation, turns_of
from benchmarks.machine import Row, images_of, timed, write
from torchsep.cli.main import main as command_line
from torchsep.io.turns import write_turns
from torchsep.metrics import image_sdr

LARGEST_LOSS = 0.05  # dB, between the SDR on a device and on the CPU


def separate(device: torch.device, args: Namespace) -> Row:
    """The corpus fills a card several times, so that reading and writing must keep up."""
    with tempfile.TemporaryDirectory() as name:
        first = write(Path(name, "in", "0.wav"), images_of(args.seconds).sum(0))
        for index in range(1, args.clips):
            shutil.copyfile(first, first.with_stem(str(index)))
        words = "separate", first.parent, "-n", 3
        return _fed(words, args.clips * args.seconds, Path(name), device)


def meeting(device: torch.device, args: Namespace) -> Row:
    n_periods = -(-args.long_meeting_seconds // PERIOD)
    with tempfile.TemporaryDirectory() as name:
        with soundfile.SoundFile(talk := Path(name, "talk.wav"), "w", RATE, 8) as file:
            for _ in range(n_periods):
                file.write(conversation(8).T.numpy())
        write_turns(talk, "talk", turns_of(n_periods * PERIOD))
        words = "meeting", talk, "--turns", talk.with_suffix(".rttm")
        return _fed(words, n_periods * PERIOD, Path(name), device)


def sisec(preset: str, device: torch.device, args: Namespace) -> Row:
    """Separate SiSEC's live recordings with the command, on the device and on the CPU."""
    if not (mixtures := sorted(args.sisec.glob("*_mix.wav"))):
        return {"skipped": "pass the recordings' folder as --sisec"}

    def mean_sdr(on: torch.device) -> float:
        with tempfile.TemporaryDirectory() as name:
            _run(("separate", *mixtures, "-n", 3, "--preset", preset), Path(name), on)
            scores = []
            for scene in load_scenes(args.sisec):
                paths = sorted(Path(name, f"{scene.name}_mix").glob("source_*"))
                images = torch.stack([read(path) for path in paths])
                scores.append(float(image_sdr(scene.images, images).mean()))
        return mean(scores)

    found, expected = mean_sdr(device), mean_sdr(torch.device("cpu"))
    is_near = abs(found - expected) <= LARGEST_LOSS
    return {"SDR": found, "SDR on the CPU": expected, "failed": not is_near}


def _fed(words: tuple[object, ...], seconds: float, folder: Path, device: torch.device) -> Row:
    """Run a command with the profiler, which warms it up, and then against the clock."""
    run = partial(_run, (*words, "--preset", "fast"), out := folder / "out", device)
    kernels = profiling.kernels_of(run, device)
    shutil.rmtree(out)
    _, took = timed(run)
    n_bytes = sum(path.stat().st_size for path in out.rglob("*.wav"))
    shutil.rmtree(out)
    row: Row = {"x real time": seconds / took, "busy": profiling.busy_seconds(kernels) / took}
    row["writing alone, as a share"] = timed(_write, folder / "plain", n_bytes)[1] / took
    return row | {"kernels": profiling.costliest(kernels)}


def _write(path: Path, n_bytes: int) -> None:
    chunk = os.urandom(2**20)
    with path.open("wb") as file:
        for _ in range(-(-n_bytes // len(chunk))):
            file.write(chunk)
        file.flush()
        os.fsync(file.fileno())


def _run(words: tuple[object, ...], out: Path, device: torch.device) -> None:
    if command_line([*map(str, words), "-q", "-o", str(out), "--device", str(device)]):
        raise RuntimeError(f"torchsep {words[0]} failed")
