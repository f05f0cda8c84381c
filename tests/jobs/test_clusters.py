"""What GPUs and cluster file systems do, by fakes."""

import errno
import json
import os
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.helpers import quick, write
from torchsep.cli.main import main
from torchsep.cli.separate import Separating
from torchsep.io.formats import Header
from torchsep.io.reader import Source
from torchsep.jobs import inputs, ranks, store
from torchsep.jobs.inputs import Job
from torchsep.jobs.ranks import Rank
from torchsep.jobs.records import Description
from torchsep.runtime import memory
from torchsep.separation import pipeline as separation
from torchsep.separation.configuration import Guide

CUDA = torch.device("cuda", 0)


@pytest.fixture
def command(tmp_path, scene):
    for index in range(2):
        write(tmp_path / "in" / f"{index}.wav", scene.mixture[:, :9000])
    options = ["-n", "2", "--preset", "fast", "--workers", "0", "-o", str(tmp_path / "out")]
    return ["separate", str(tmp_path / "in"), *options]


@pytest.mark.parametrize(
    "message",
    [
        "cuFFT error: CUFFT_INTERNAL_ERROR",
        "DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes",
        "MPS backend out of memory",
        "Invalid buffer size: 20.00 GB",
    ],
)
def test_each_wording_of_out_of_memory_is_retried(command, monkeypatch, message):
    events, real = [], separation.separate

    def scarce(mixture, *args, **options):
        events.append(mixture.ndim)
        if mixture.ndim == 3:
            raise RuntimeError(message)
        return real(mixture, *args, **options)

    monkeypatch.setattr(separation, "separate", scarce)
    monkeypatch.setattr(memory, "release", lambda device: events.append("released"))
    assert main(command) == 0
    assert events == [3, "released", 2, 2]


def test_lengths_are_rounded_to_a_few_sizes():
    sizes = {length: memory.rounded_up(length) for length in range(16000, 480000, 997)}
    assert len(set(sizes.values())) < 42
    assert all(length <= size <= 1.125 * length for length, size in sizes.items())


def test_a_library_and_shared_gpus_shrink_the_batch(library, monkeypatch):
    jobs = [Job(Source((Path("a"),)), Path("a"), header=Header(16000, 2, 65536))] * 50
    configs = quick().configuration, quick(library=library).configuration
    blind, named = (Separating(Description({}), config, Guide(), CUDA) for config in configs)
    budget = 12 * blind.bytes_needed(jobs[0])
    limits = (partial(task.largest_batch, budget=budget) for task in (blind, named))
    assert [len(inputs.batches_of(jobs, largest)[0]) for largest in limits] == [12, 4]
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert Rank(local_count=5).sharing(CUDA) == 3
    assert Rank(local_count=2).sharing(CUDA) == 1
    assert Rank(local_count=2, names_device=True).sharing(CUDA) == 2


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock(command, tmp_path, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    assert main(command) == 0
    lines = (tmp_path / "out/manifest.jsonl").read_text().splitlines()
    assert [json.loads(line)["status"] for line in lines] == ["done"] * 2


def test_a_lock_left_by_a_killed_rank_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "STALE_SECONDS", 0.05)
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "no locks")))
    (tmp_path / "lock.soft").write_text("1\nanother-host\n")
    assert store.is_held(tmp_path / "lock")
    with store.locked(tmp_path / "lock"):
        assert store.is_held(tmp_path / "lock")
    assert not store.is_held(tmp_path / "lock")


def test_a_silent_rank_is_given_up(monkeypatch):
    monkeypatch.setattr(ranks, "SILENCE_SECONDS", 0.1)
    with pytest.raises(TimeoutError, match="rank 3 has shown no sign of life"):
        ranks._wait_for(torch.distributed.HashStore(), "key", 3)


def test_a_rate_that_flac_cannot_hold(tmp_path, scene, capsys):
    path = write(tmp_path / "a.wav", scene.mixture[:, :9000], 96001)
    assert main(["separate", str(path), "-n", "2", "--format", "flac", "-o", str(tmp_path)]) == 1
    assert "FLAC cannot hold a rate of 96001 Hz" in capsys.readouterr().err
