"""Replay's bookkeeping, with a capture that runs the work again on the same tensors."""

import pickle
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.utils._pytree import tree_map

from tests.helpers import quick
from torchsep.runtime import compiling, memory


@pytest.fixture
def captured(monkeypatch):
    shapes = []

    def capture(work, inputs, device):
        shapes.append(inputs[0].shape[-1])
        output = work(*inputs)
        return lambda: tree_map(torch.Tensor.copy_, output, work(*inputs))

    monkeypatch.setattr(compiling, "capture", capture)
    monkeypatch.setattr(compiling.Replayer, "device_type", "cpu")
    return shapes


def test_one_graph_serves_each_shape_and_results_are_kept(scene, captured):
    separator, clips = quick().replay(), scene.mixture[None, :, :20000].split(8000, -1)
    found = [separator(clip, [3000 + n]) for n, clip in enumerate(clips)]
    assert captured == [8000] * 3 + [4000] * 3  # movement, the rigs, and the separation
    for n, (clip, images) in enumerate(zip(clips, found, strict=True)):
        assert torch.equal(images, quick()(clip, [3000 + n]))
    assert separator(clips[0].clone().requires_grad_()).requires_grad
    assert pickle.loads(pickle.dumps(separator))._replayer._graphs == {}


def test_a_replayed_call_repairs(scene, captured):
    separator, flawed = quick(repair=True).replay(), scene.mixture * torch.tensor([[1], [-1]])
    assert torch.equal(separator(flawed), quick().separate(flawed).images)


def test_a_failed_capture_warns_once(scene, captured, monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(compiling, "capture", refuse)
    separator, clip = quick().replay(), scene.mixture[:, :8000]
    with pytest.warns(UserWarning, match="cannot replay") as caught:
        assert torch.equal(separator(clip), separator(clip))
    assert len(caught) == 1


def test_a_failed_capture_leaves_the_callers_stream_current():
    current = ["the caller's"]

    @contextmanager
    def on(stream):
        before, current[0] = current[0], stream
        try:
            yield
        finally:
            current[0] = before

    @contextmanager
    def failing(graph, stream, **options):  # as torch 2.11 does
        current[0] = stream
        yield
        raise RuntimeError("operation failed due to a previous error during capture")

    fakes = {name: mock.MagicMock() for name in ("device", "Stream", "current_stream", "CUDAGraph")}
    with mock.patch.multiple(torch.cuda, stream=on, graph=failing, **fakes):  # noqa: SIM117
        with pytest.raises(RuntimeError, match="during capture"):
            compiling.capture(lambda: None, [], torch.device("cuda:0"))
    assert current == ["the caller's"]


def test_a_capture_does_not_ask_the_driver_for_its_memory(monkeypatch):
    monkeypatch.setattr(memory, "_last_free", {})
    answers = {"memory_reserved": 5, "memory_allocated": 2, "mem_get_info": (100, 200)}
    answers["is_current_stream_capturing"] = True
    fakes = {name: mock.Mock(return_value=answer) for name, answer in answers.items()}
    with mock.patch.multiple(torch.cuda, **fakes):
        assert [memory.free_memory(torch.device("cuda:0")) for _ in range(3)] == [103] * 3
    assert fakes["mem_get_info"].call_count == 1
