"""The commands read and write beside their work. Nothing here is timed."""

import threading
from functools import partial
from pathlib import Path
from unittest import mock

import av
import pytest
import torch

from tests.helpers import read, write
from torchsep import Turn
from torchsep.cli.main import main
from torchsep.io import audio, decoders, writer
from torchsep.io.reader import Reader
from torchsep.io.turns import write_turns
from torchsep.meeting import pipeline, segments

TURNS = [Turn("ab"[n % 2], 10 * n + 1, 10 * n + 9) for n in range(8)]
COMMANDS = [
    "meeting {} --turns talk.rttm -o out -q",
    "enhance recording {} talk.rttm out --context-duration 1 -q",
]


@pytest.fixture(autouse=True)
def talk(tmp_path, monkeypatch, meeting):
    """Eight blocks of 10 s, which an enhancer that passes a channel on makes quick."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(segments, "BLOCK", 10)
    monkeypatch.setattr(segments, "LONGEST_SEGMENT", 9)
    monkeypatch.setattr(audio, "AROUND", 1)
    monkeypatch.setattr(audio, "CHUNK", 16000)
    write_turns(Path("talk"), "talk", TURNS)
    return read(write(Path("talk.wav"), meeting.mixture[:2].tile(4)[:, : 80 * 16000]))


def passing_on(before=lambda block: 1):
    def passed(meeting, block):
        if not block.segments:
            return [], None
        row = meeting.audio.read(block.span.start, block.span.stop)[0] * before(block)
        return [row[span.after(block.span.start).samples] for span, *_ in block.segments], None

    def later(blocks):
        return (partial(list, [passed(*pair)]) for pair in blocks)

    return mock.patch.object(pipeline, "enhance_blocks", later)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_next_block_is_read_and_the_last_written_during_this_one(command, monkeypatch):
    has_read, has_written, seen = threading.Event(), threading.Event(), []

    def reading(self, start, stop, read=Reader.read):
        if start > 65 * 16000:
            has_read.set()
        return read(self, start, stop)

    def writing(path, *more, write=writer.write_audio):
        write(path, *more)
        if "004100" in path.name:
            has_written.set()

    def waiting(block):
        if block.segments[0].span.start == 51 * 16000:
            seen.extend([has_read.wait(20), has_written.wait(20)])
        return 1

    monkeypatch.setattr(Reader, "read", reading)
    monkeypatch.setattr(writer, "write_audio", writing)
    with passing_on(waiting):
        assert main(command.format("talk.wav").split()) == 0
    assert seen == [True, True]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_lossy_file_is_decoded_for_its_length_and_once_more(talk, command):
    with av.open("talk.m4a", "w") as file:
        track = file.add_stream("aac", 16000, layout="stereo")
        frame = av.AudioFrame.from_ndarray(talk.numpy(), "fltp", "stereo")
        frame.sample_rate = 16000
        file.mux([*track.encode(frame), *track.encode(None)])
    counts = []

    def counting(self, decoded=decoders.Ffmpeg._decoded):
        for samples in decoded(self):
            counts.append(len(samples))
            yield samples

    with passing_on(), mock.patch.object(decoders.Ffmpeg, "_decoded", counting):
        assert main(command.format("talk.m4a").split()) == 0
    assert 1.9 < sum(counts) / talk.shape[-1] < 2.1


def test_a_late_block_that_would_clip_turns_the_earlier_ones_down(talk):
    with passing_on(lambda block: 8 if block.span.stop == talk.shape[-1] else 1):
        assert main([*COMMANDS[0].format("talk.wav").split(), "--format", "flac"]) == 0
    first, last = (
        read(Path(f"out/talk/turns/{name}.flac")) for name in ("a-000100_000900", "b-007100_007900")
    )
    gain = 1 / (8 * talk[0, 71 * 16000 : 79 * 16000].abs().max())
    assert gain < 1
    assert last.abs().max() > 0.999
    assert torch.allclose(first, gain * talk[0, 16000 : 9 * 16000], atol=1e-4)


def test_a_run_that_fails_leaves_no_result_and_resumes():
    def failing(block):
        if block.span.stop > 60 * 16000:
            raise ValueError("broken")
        return 1

    command = COMMANDS[0].format("talk.wav").split()
    with passing_on(failing):
        assert main(command) == 1
    assert not Path("out/talk").exists()
    assert not list(Path("out/.torchsep/partial").iterdir())
    n_kept = len(list(Path("out/.torchsep/parts").glob("*/?")))
    with passing_on(spy := mock.Mock(return_value=1)):
        assert main(command) == 0
    assert (n_kept, spy.call_count) == (4, 4)
    assert len(list(Path("out/talk/turns").iterdir())) == 8
