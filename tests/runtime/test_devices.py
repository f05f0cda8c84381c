"""Ready for a GPU: shown without one where that is possible, and on one where it is present."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.machine import Operators, count_operators
from tests.helpers import PRESETS, quick
from torchsep import Enhancer
from torchsep.runtime import devices
from torchsep.runtime.devices import choose_device, present_devices

pytestmark = pytest.mark.slow

# These read a value back, or wait for the device to learn a size or an error code.
WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "unique_dim", "_unique2"}
WAITING |= {
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "repeat_interleave",
    "lift_fresh",
}


def traced(separator, device, *shape):
    mixture = torch.empty(shape, device=device)
    lengths = torch.empty(shape[0], dtype=torch.long, device=device)
    with Operators() as operators:
        images = separator(mixture, lengths)
    assert images.shape == (shape[0], 3, *shape[1:])
    assert operators.devices == {device}
    assert not WAITING & set(operators.names)
    return len(operators.names)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("n_channels", [2, 4])
def test_meta_device_and_constant_operator_count(preset, n_channels):
    separator = quick(preset, repair=preset == "fast")  # every preset examines alike
    small = traced(separator, "meta", 2, n_channels, 16000)
    assert traced(separator, "meta", 9, n_channels, 400000) == small


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of torch")
@pytest.mark.parametrize(("preset", "n_channels"), [("paper", 2), ("fast", 4), ("best", 2)])
def test_fake_cuda(preset, n_channels):
    """Fake tensors are slow. `test_feeding` runs the other presets on a GPU that is pretended."""
    with FakeTensorMode():
        assert traced(quick(preset, repair=preset == "fast"), "cuda", 2, n_channels, 16000) > 0


@pytest.mark.parametrize("preset", ["paper", "fast"])
@pytest.mark.parametrize("speakers", [None, ["low", "high", "middle"]])
def test_meta_device_with_a_library(library, preset, speakers):
    separator = quick(preset, library=library, speakers=speakers).to("meta")
    assert traced(separator, "meta", 2, 2, 16000) > 0


def test_a_gpu_that_is_listed_but_does_not_open(monkeypatch):
    def refuse(*size, device):
        if device != "cpu":
            raise RuntimeError("CUDA driver initialization failed")
        return torch.ones(1)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "zeros", refuse)
    with pytest.warns(UserWarning, match="the CPU is used: CUDA driver"):
        assert choose_device(None).type == "cpu"
    with pytest.raises(ValueError, match="cannot be opened: CUDA driver"):
        choose_device("cuda")
    assert all(device.type != "cuda" for device in present_devices())


def test_a_gpu_that_another_job_holds_is_passed_over(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(devices, "_why_unusable", {"cuda:0": "busy", "cuda:1": "busy"}.get)
    assert choose_device(None) == choose_device("cuda") == torch.device("cuda:2")
    with pytest.raises(ValueError, match="cannot be opened: busy"):
        choose_device("cuda:1")


def test_no_complex_gather_which_mps_lacks(meeting):
    with Operators() as operators:
        quick()(torch.empty(2, 16000, device="meta"))
        Enhancer(16000, "fast")(meeting.mixture[:, :64000], [("a", 0, 2), ("b", 1, 4)])
    assert "gather" in operators.names
    assert "gather" not in operators.complex_names


@pytest.mark.parametrize(("preset", "most"), [("fast", 1200), ("balanced", 3000)])
def test_operators_in_a_stereo_call(preset, most):
    """The lower bound keeps the budget close, and fails if operators go uncounted."""
    assert 0.92 * most < count_operators(preset, 2) <= most


@pytest.mark.parametrize("n_channels", [2, 8])
def test_the_options_read_nothing_back(n_channels):
    for options in ({}, {"noise": True, "dereverberate": True, "moving": True}):
        assert traced(quick("balanced", **options), "meta", 2, n_channels, 48000) > 0


def test_operators_that_examine_a_stereo_batch():
    assert 1700 < count_operators("fast", 2, repair=True) - count_operators("fast", 2) <= 1850
