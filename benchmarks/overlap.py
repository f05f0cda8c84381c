"""Whether `meeting` reads and writes while it computes: `python -m benchmarks.overlap`.

The enhancer is replaced by one that only sleeps, for as long as reading its block takes. That
stands for a GPU. It exits with status 1 if the command takes far longer than its longest stage.
"""

import argparse
import tempfile
import time
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import soundfile
import torch

from benchmarks.machine import Row, markdown, timed
from torchsep import Turn, demo_meeting
from torchsep.cli import meeting
from torchsep.cli.main import main as command
from torchsep.dsp.blocks import Block
from torchsep.dsp.times import Span
from torchsep.io.formats import Header
from torchsep.io.reader import Reader
from torchsep.io.turns import write_turns
from torchsep.meeting import pipeline
from torchsep.runtime.cores import Later

RATE, TARGET = 16000, 1.3


def _record(path: Path, minutes: int) -> list[Turn]:
    """Repeat the demo's meeting on eight channels, and write its turns beside it."""
    demo = demo_meeting()
    samples, period = torch.cat([demo.mixture, demo.mixture.roll(2, -1)]).T, demo.mixture.shape[-1]
    shifts = [start / RATE for start in range(0, 60 * minutes * RATE, period)]
    with soundfile.SoundFile(path, "w", RATE, samples.shape[1]) as file:
        for _ in shifts:
            file.write(samples.numpy())
    turns = [Turn(who, a + shift, b + shift) for shift in shifts for who, a, b in demo.turns]
    write_turns(path, path.stem, turns)
    return turns


def _read(path: Path) -> int:
    with Reader(path) as reader:
        return sum(block.shape[-1] for block in reader.blocks(2**17))


def _write(turns: list[Turn], length: int, kind: str, folder: Path) -> None:
    row, spans = demo_meeting().mixture[0], [Span.of(turn, RATE, length) for turn in turns]
    waveforms = [(turn, span, row[: span.length]) for turn, span in zip(turns, spans, strict=True)]
    folder.mkdir()
    result = meeting.Enhanced("", Header(RATE, 1, length), turns, lambda _: waveforms, 0.5)
    meeting.write_meeting(result, kind, folder)


def measure(path: Path, turns: list[Turn], kind: str, folder: Path) -> Row:
    length, reading = timed(_read, path)
    _, writing = timed(_write, turns, length, kind, folder / "alone")

    def sleeping(blocks: Iterable[tuple[pipeline.Meeting, Block]]) -> Iterator[Later[Any]]:
        for talk, (span, segments) in blocks:
            samples = talk.audio.read(span.start, span.stop)[0]
            time.sleep(reading * span.length / length)
            yield partial(
                list, [([samples[s.span.after(span.start).samples] for s in segments], None)]
            )

    options = ["--turns", str(path.with_suffix(".rttm")), "--format", kind, "-q"]
    with mock.patch.object(pipeline, "enhance_blocks", sleeping):
        status, whole = timed(command, ["meeting", str(path), *options, "-o", str(folder / "out")])
    if status:
        raise SystemExit("torchsep failed")
    row: Row = {"output": kind, "reading, s": reading, "writing, s": writing, "command, s": whole}
    return row | {"over the longest stage": whole / max(reading, writing)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=60)
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        turns = _record(path := Path(name, "talk.flac"), args.minutes)
        for kind in ("wav", "flac"):
            with tempfile.TemporaryDirectory() as folder:
                rows.append(measure(path, turns, kind, Path(folder)))
    print(markdown(rows))
    if any(row["over the longest stage"] > TARGET for row in rows):
        raise SystemExit("a target was missed")


if __name__ == "__main__":
    main()
