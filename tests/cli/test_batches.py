"""On a GPU the commands enhance several blocks at once. Here a CPU is told that it gains too."""

from pathlib import Path

import pytest
import torch

from tests.helpers import closeness, read, write
from torchsep import Turn
from torchsep.cli.common import MeetingTask
from torchsep.cli.main import main
from torchsep.io.turns import write_turns
from torchsep.meeting import gss, pipeline, segments

LONG = "meeting long.wav --turns long.rttm -o {}", "enhance recording long.wav long.rttm {}"
SHORT = "meeting short --turns turns -o {}"


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch, meeting):
    """One of four blocks, and five of one block, among them a pair and one at another rate."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(segments, "BLOCK", 8)
    write(Path("long.wav"), meeting.mixture)
    write_turns(Path("long"), "long", meeting.turns)
    Path("short").mkdir()
    Path("turns").mkdir()
    for n in range(5):
        audio = meeting.mixture[: 2 if n == 3 else 4, 40000 * n :][:, : 64000 - 3000 * n]
        write(Path(f"short/{n}.wav"), audio, 12000 if n == 4 else 16000)
        write_turns(Path(f"turns/{n}"), str(n), [Turn("a", 0.1, 2), Turn("b", 1.5, 3)][: 1 + n % 2])
        Path(f"turns/{n}.json").unlink()


def run(command, folder):
    return main([*command.format(folder).split(), "--preset", "fast", "-q"])


@pytest.fixture
def batching(monkeypatch):
    """Switch it on, and give the list of the batches' sizes. A larger one than `most` fails."""

    def switch_on(most=99):
        def separated(waveforms, *more, work=gss.separated):
            sizes.append(len(waveforms))
            if len(waveforms) > most:
                raise torch.OutOfMemoryError("out of memory")
            return work(waveforms, *more)

        monkeypatch.setattr(MeetingTask, "samples_at_once", lambda self: 10**8)
        monkeypatch.setattr(pipeline, "samples_at_once", lambda device: 10**8)
        monkeypatch.setattr(gss, "separated", separated)
        return sizes

    sizes = []
    return switch_on


def assert_same(first, second):
    names = [
        sorted(path.relative_to(folder) for path in Path(folder).rglob("*.[wf][al]*"))
        for folder in (first, second)
    ]
    assert names[0] == names[1] != []
    assert all(closeness(read(first / name), read(second / name)) > 40 for name in names[0])


@pytest.mark.parametrize(
    ("command", "expected"), [(LONG[0], [4]), (LONG[1], [4]), (SHORT, [1, 1, 3])]
)
def test_blocks_that_are_alike_are_one_batch_with_the_same_results(batching, command, expected):
    assert run(command, "alone") == 0
    sizes = batching()
    assert run(command, "together") == 0
    assert sorted(sizes) == expected
    assert_same("alone", "together")


@pytest.mark.parametrize("command", [*LONG, SHORT])
def test_a_batch_that_does_not_fit_is_done_in_smaller_ones(batching, command):
    assert run(command, "alone") == 0
    sizes = batching(most=1)
    assert run(command, "together") == 0
    assert max(sizes) == (3 if command == SHORT else 4)
    assert_same("alone", "together")


def test_a_bad_file_in_a_batch_fails_alone(batching, capsys, meeting):
    write(Path("short/1.wav"), meeting.mixture[:, :64000] * torch.nan, subtype="FLOAT")
    assert run(SHORT, "alone") == 1
    said = capsys.readouterr().err
    batching()
    assert run(SHORT, "together") == 1
    assert capsys.readouterr().err == said
    assert_same("alone", "together")
