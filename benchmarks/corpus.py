"""The command line on a corpus and on long recordings: `python -m benchmarks.corpus`."""

import argparse
import itertools
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from statistics import mean
from unittest import mock

import psutil
import soundfile
import torch
from torch import Tensor
from torch.nn.functional import pad
from torchaudio.functional import resample

from benchmarks.scenes import DATA, load_scenes, read
from benchmarks.tables import Row, markdown
from benchmarks.workload import images_of, write
from torchsep import Separation, Separator, Turn, demo_meeting
from torchsep.cli.main import main as command
from torchsep.demo import convolved, room_responses
from torchsep.dsp.linalg import best_assignment
from torchsep.io.turns import write_turns
from torchsep.metrics import image_sdr
from torchsep.separation import pipeline as separation


def run_command(source: Path, out: Path, preset: str) -> tuple[float, float]:
    return run_torchsep("separate", source, "-n", 3, "--preset", preset, "-o", out)


def run_torchsep(*arguments: object) -> tuple[float, float]:
    """Seconds from start to exit, and the peak resident MiB of the main process."""
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(
        [sys.executable, "-m", "torchsep", *map(str, arguments), "-q"]
    ) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, psutil.Process(process.pid).memory_info().rss)
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"torchsep failed on {arguments[1]}")
    return time.perf_counter() - began, peak / 2**20


def bare_seconds(path: Path, preset: str) -> float:
    """`Separator` alone on audio in memory: one call, or `stream` for a long file."""
    audio, header = read(path), soundfile.info(path)
    separator, began = Separator(3, header.samplerate, preset=preset), time.perf_counter()
    if header.duration < 40:
        separator(audio)
    else:
        for _ in separator.stream(audio.split(64000, -1)):
            pass
    return time.perf_counter() - began


def throughput(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    draw, mixture = random.Random(0), images_of(1800).sum(0)
    for index in range(200):
        rate, first = draw.choice([8000, 16000, 16000, 22050, 44100, 48000]), draw.randrange(96000)
        clip = mixture[:, first : first + draw.randrange(16000, 160000)]
        write(folder / "mixed" / f"{index}.flac", resample(clip, 16000, rate), rate)
    write(folder / "3" / "long.wav", mixture[:, : 180 * 16000])
    write(folder / "30" / "long.wav", mixture)
    for name, label in (
        ("mixed", "200 files, 1 to 10 s, 8 to 48 kHz"),
        ("3", "3 minutes"),
        ("30", "30 minutes"),
    ):
        paths = list((folder / name).iterdir())
        duration = sum(soundfile.info(path).duration for path in paths)
        seconds, peak = run_command(folder / name, folder / f"out_{name}", args.preset)
        bare = sum(bare_seconds(path, args.preset) for path in paths)
        row: Row = {"input": label, "seconds": seconds, "x real time": duration / seconds}
        yield row | {"of the bare Separator": f"{bare / seconds:.0%}", "peak MiB": round(peak)}


def files(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    """Reading and writing alone: the command, with a separator that takes no time."""

    def instant(mixture: Tensor, *_: object, **options: object) -> Separation:
        images = mixture.unsqueeze(-3).expand(*mixture.shape[:-2], 3, -1, -1)
        rig = [None] * len(mixture) if mixture.ndim > 2 else None
        return Separation(images, 16000, images, mock.Mock(), rig=rig)

    for index, clip in enumerate(images_of(2000).sum(0).split(160000, -1)):
        write(folder / "clips" / f"{index}.flac", clip)
    most = torch.get_num_threads()
    for threads, kind in itertools.product(sorted({1, most}), ("wav", "flac")):
        torch.set_num_threads(threads)
        options = ["-n", "3", "-q", "--format", kind, "--workers", str(threads - 1)]
        with mock.patch.object(separation, "separate", instant):
            began = time.perf_counter()
            if command(
                [
                    "separate",
                    str(folder / "clips"),
                    *options,
                    "-o",
                    str(folder / f"{kind}{threads}"),
                ]
            ):
                raise SystemExit("torchsep failed")
        yield {
            "format": kind,
            "threads": threads,
            "x real time": 2000 / (time.perf_counter() - began),
        }


def channels(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    for count in (2, 16):
        path = write(folder / f"{count}.wav", images_of(60, count).sum(0))
        seconds, peak = run_command(path, folder / "out_wide", args.preset)
        yield {"input": f"60 s of {count} channels", "seconds": seconds, "peak MiB": round(peak)}


def meeting(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    """Two hours of five arrays of eight, with the turns given. It needs 13 GB of disk."""
    demo, corners = demo_meeting(), torch.tensor([[1.0, 1], [4, 1], [4, 3], [1, 3], [2.5, 2]])
    angles = torch.arange(8) * torch.pi / 4
    ring = 0.1 * torch.stack([angles.cos(), angles.sin()], 1)
    microphones = pad((corners[:, None] + ring).flatten(0, 1), (0, 1), value=0.9)
    seats = torch.tensor([[1.6, 2.0, 1.2], [3.3, 1.6, 1.2], [2.6, 2.9, 1.2]])
    dry = torch.stack([early[0] for early in demo.early.values()])
    responses = room_responses(torch.tensor([5.0, 4.0, 2.8]), seats, microphones, 0.3, 16000)
    mixture = convolved(dry, responses).sum(0)
    mixture = 0.5 * mixture / mixture.abs().max() + 1e-3 * torch.randn(mixture.shape)
    shifts = [start / 16000 for start in range(0, 7200 * 16000, mixture.shape[-1])]
    paths = [folder / f"talk_{index}.wav" for index in range(5)]
    for path, array in zip(paths, mixture.split(8), strict=True):
        samples = (2**15 * array.T).short().contiguous().numpy()
        with soundfile.SoundFile(path, "w", 16000, 8) as file:
            for _ in shifts:
                file.write(samples)
    turns = [Turn(who, a + shift, b + shift) for shift in shifts for who, a, b in demo.turns]
    write_turns(folder / "talk", "talk", turns)
    options = "--join", "--turns", folder / "talk.rttm", "--preset", args.preset
    seconds, peak = run_torchsep("meeting", *paths, *options, "-o", folder / "out")
    row: Row = {"input": "two hours of 40 channels", "seconds": seconds}
    yield row | {"x real time": 7200 / seconds, "peak MiB": round(peak)}


def pauses(folder: Path, args: argparse.Namespace) -> Iterator[Row]:
    """Five minutes of a live recording's talkers, shifted anew every 10 s, each silent for 70 s."""
    (scene,) = load_scenes(args.data / "sisec", "dev1_male3_liverec_250ms_1m")
    draw = random.Random(0)
    turns = [[one.roll(draw.randrange(160000), -1) for one in scene.images] for _ in range(30)]
    images = torch.cat([torch.stack(turn) for turn in turns], -1)
    for source, first in enumerate((0, 100, 150)):
        images[source, :, first * 16000 : (first + 70) * 16000] = 0
    run_command(write(folder / "pauses.wav", images.sum(0)), folder / "out_pauses", args.preset)
    found = 2 * torch.stack([read(path) for path in sorted(folder.glob("out_pauses/*/*.wav"))])
    aligned = []
    for true, block in zip(images.split(160000, -1), found.split(160000, -1), strict=True):
        aligned.append(block[best_assignment(true.flatten(1) @ block.flatten(1).T)])
    scores = (mean(image_sdr(images, one).tolist()) for one in (found, torch.cat(aligned, -1)))
    yield dict(zip(("SDR, one permutation", "SDR, one for each 10 s"), scores, strict=True))


def main() -> None:
    parts = {part.__name__: part for part in (throughput, files, channels, meeting, pauses)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--preset", default="balanced")
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    for part in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            print(markdown(list(parts[part](Path(folder), args))), flush=True)


if __name__ == "__main__":
    main()
