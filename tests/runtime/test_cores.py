"""Teams of threads: they run side by side, give what one thread does, and leave torch as it was."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import pytest
import torch

from benchmarks.machine import Operators
from tests.helpers import closeness, quick, read_images, write
from torchsep import Debleeder, Enhancer
from torchsep.bleed import survey
from torchsep.cli.main import main
from torchsep.meeting import segments
from torchsep.runtime import cgroups, cores, memory
from torchsep.separation import estimate, stream

CPU = torch.device("cpu")


@pytest.fixture
def two_cores():
    """Gives the number of works that were handed to other threads."""
    before = torch.get_num_threads()
    cores._use_threads(2)
    with mock.patch.object(cores, "_threads", wraps=cores._threads) as spy:
        yield lambda: spy.call_count
    cores._use_threads(before)


def alone(work):
    with mock.patch.object(cores, "_may_use_threads", return_value=False):
        return work()


@torch.no_grad()
def test_works_run_side_by_side_with_a_core_each(two_cores):
    both = threading.Barrier(2, timeout=20)

    def work(number):
        both.wait()
        return number, torch.get_num_threads(), torch.is_grad_enabled()

    def in_a_new_thread():
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(torch.get_num_threads).result()

    usual = in_a_new_thread()
    found = cores.spread((partial(work, number) for number in range(6)), CPU, 6)
    assert list(found) == [(number, 1, False) for number in range(6)]
    assert (torch.get_num_threads(), in_a_new_thread()) == (2, usual)


@torch.no_grad()
def test_an_error_comes_back_and_the_caller_has_its_threads_again(two_cores):
    with pytest.raises(ZeroDivisionError):
        cores.spread((partial(divmod, 1, number) for number in range(9)), CPU, 9)
    with pytest.raises(ZeroDivisionError):
        cores.spread((partial(float, 1 / number) for number in (2, 1, 0)), CPU, 3)
    assert torch.get_num_threads() == 2


@torch.no_grad()
def test_a_team_fits_the_memory_and_never_hides_its_operators(two_cores):
    free = memory.free_memory(CPU)
    assert [cores.Team(CPU, 9, free * share).size for share in (0.1, 0.4)] == [2, 1]
    for watching in (
        Operators(),
        torch.enable_grad(),
        torch.device("meta"),
        torch.profiler.profile(),
    ):
        with watching:
            assert cores.Team(CPU, 9, 0).size == 1


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_batch_of_clips_is_shared_out(two_cores, scene, mode, monkeypatch):
    monkeypatch.setattr(estimate, "CPU_PIECE", 1)
    with mode():
        clips = scene.mixture.unfold(-1, 40000, 25000).transpose(0, 1).clone()
        work = partial(quick("balanced"), clips)
        assert closeness(alone(work), work()) > 60
    assert two_cores() >= len(clips)


@pytest.mark.slow
def test_a_long_recording_is_shared_out_though_its_memory_changes(two_cores, scene, tmp_path):
    """Halfway, all get louder, so the work that was begun ahead is of no use."""
    path = write(tmp_path / "long.wav", torch.cat([scene.mixture.tile(5) / n for n in (30, 1)], -1))

    def separated(name):
        words = f"separate {path} -n 3 --preset fast --block 6 -o {tmp_path / name}"
        assert main(words.split()) == 0
        return read_images(tmp_path / name / "long")

    with mock.patch.object(stream, "separate_aligned", wraps=stream.separate_aligned) as calls:
        one, n_needed = alone(partial(separated, "one")), calls.call_count
        assert closeness(one, separated("two")) > 60
    assert n_needed < calls.call_count - n_needed < 1.3 * n_needed
    assert two_cores() > n_needed / 2


def test_results_with_no_gradient_can_still_be_changed_and_trained_on(meeting, panel):
    clip, activity = meeting.mixture[:, :32000], torch.ones(2, 9).tril(4)
    result = quick().separate(clip, costs=True)
    outputs = [*vars(result).values(), *vars(result.model).values(), quick()(clip)]
    outputs += [Enhancer(16000)(clip, activity=activity), *Enhancer(16000)(clip, [("a", 0, 1)])]
    outputs.append(Debleeder(16000)(panel.tracks))
    assert [one.is_inference() for one in outputs if torch.is_tensor(one)] == [False] * 11


def test_gradients_still_pass(two_cores, scene, monkeypatch):
    monkeypatch.setattr(estimate, "CPU_PIECE", 1)
    clips = scene.mixture[:, :20000].repeat(2, 1, 1).requires_grad_()
    quick()(clips)[:, 0].square().sum().backward()
    assert clips.grad.flatten(1).any(1).all()


@pytest.mark.parametrize("block", [135.0, 12.0])
def test_a_meeting_is_shared_out_by_blocks_or_by_bins(two_cores, meeting, block, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", block)
    enhancer = Enhancer(16000)
    work = partial(enhancer, meeting.mixture, meeting.turns)
    assert closeness(torch.cat(alone(work)), torch.cat(work())) > 60
    assert two_cores() > 1


def test_turns_are_found_alike(two_cores, meeting, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 12.0)
    work = partial(Enhancer(16000).find_turns, meeting.mixture)
    assert alone(work) == work()
    assert two_cores() > 1


def test_bleed_is_removed_alike(two_cores, panel, monkeypatch):
    monkeypatch.setattr(survey, "BLOCK_LIMITS", (10, 10))
    work = partial(Debleeder(16000), panel.tracks)
    assert closeness(alone(work), work()) > 80
    assert two_cores() > 1


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/job/step\n",
            {
                "job/cpu.max": "250000 100000\n",
                "job/step/cpu.max": "max 100000\n",
                "job/memory.max": "9000\n",
                "job/memory.stat": "anon 1000\nfile 7000\n",
                "job/step/memory.max": "max\n",
            },
        ),
        (
            "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n0::/\n",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "250000\n",
                "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
                "cpu,cpuacct/docker/cpu.cfs_quota_us": "-1\n",
                "cpu,cpuacct/docker/cpu.cfs_period_us": "100000\n",
                "memory/memory.limit_in_bytes": "9000\n",
                "memory/memory.stat": "cache 7000\nrss 5\ntotal_rss 1000\n",
            },
        ),
    ],
)
def test_a_containers_limits_count(own, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "OWN", tmp_path / "own")
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    assert (cgroups.cores_allowed(), memory.free_memory(CPU)) == (3, 8000)
