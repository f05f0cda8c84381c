"""Noise, dereverberation, movement, music and many microphones, in simulated rooms."""

import os

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import closeness, in_room, noise, quick, read, read_images, sdr, write
from torchsep import Separator, demo
from torchsep.cli.main import main
from torchsep.separation import estimate

pytestmark = pytest.mark.slow

ALL = {"noise": True, "dereverberate": True, "moving": True}


@pytest.mark.parametrize("count", [1, 2])
def test_noise_is_kept_out_and_not_counted(dry, count):
    images = demo.convolved(dry[:count], in_room([0.5, 2.5][:count], 4, 0.3))
    hiss = demo.convolved(noise(6, 128000), in_room(torch.arange(6.0), 4, 0.3)[..., 400:]).sum(0)
    hiss *= images.sum(0).std() / hiss.std()
    result = Separator(None, 16000, preset="fast", noise=True).separate(
        mixture := images.sum(0) + hiss
    )
    assert result.images.shape == images.shape
    assert closeness(mixture, result.images.sum(0) + result.noise) > 100
    assert sdr(images, result.images) > 6
    assert closeness(hiss, result.noise) > 7


def test_dereverberated_images_are_the_early_ones(dry):
    taps = in_room([0.5, 2.5], 4, 0.6)
    mixture, early = demo.convolved(dry[:2], taps).sum(0), demo.convolved(dry[:2], taps[..., :860])
    plain, dried = (
        sdr(early, quick("fast", 2, dereverberate=flag)(mixture)) for flag in (False, True)
    )
    assert dried > plain + 2.5


def test_a_panned_bass_keeps_its_bins(dry):
    time = torch.arange(128000) / 16000
    pitch = 55 * 2 ** (torch.tensor([0, 3, 5, 7]).repeat_interleave(8000).tile(4) / 12)
    bass = (
        sum((6.283 * n * pitch * time).sin() / n**2 for n in range(1, 5))
        * (-4 * (time % 0.5)).exp()
    )
    stems = torch.stack([bass, dry[0], noise(128000) * (-30 * (time % 0.25)).exp()])
    angles = torch.tensor([0.3, 0.8, 1.3])
    images = (
        torch.stack([angles.cos(), angles.sin()], 1)[..., None]
        * (stems / stems.std(1, keepdim=True))[:, None]
    )
    assert sdr(images, Separator(3, 16000)(images.sum(0))) > 15


def test_eight_microphones_beat_four(dry):
    images = demo.convolved(dry[:3], in_room([0.5, 2.5, 4.4], 8, 0.35))
    four, eight = quick()(images.sum(0)[::2]), quick()(images.sum(0))[:, ::2]
    assert sdr(images[:, ::2], eight) > sdr(images[:, ::2], four) + 0.8


def test_one_talker_is_counted_as_one(dry):
    counter = Separator(None, 16000, preset="fast")
    for n, (n_channels, decay) in enumerate([(2, 0.5), (4, 0.3), (4, 0.6)]):
        assert (
            len(counter(demo.convolved(dry[n : n + 1], in_room([1.0 + n], n_channels, decay))[0]))
            == 1
        )


@pytest.mark.parametrize("preset", ["paper", "balanced"])
def test_the_options_combine_in_a_ragged_batch_with_gradients(scene, preset, monkeypatch):
    monkeypatch.setattr(estimate, "CPU_PIECE", 10**9)
    separator, short = quick(preset, **ALL), scene.mixture[:, 50000:80001]
    batch = torch.stack([scene.mixture[:, :48000], pad(short, (0, 17999))]).requires_grad_()
    images = separator(batch, [48000, 30001])
    assert closeness(separator(short), images[1, ..., :30001].detach()) > 30
    assert not images[1, ..., 30001:].any()
    images[:, 0].square().sum().backward()
    assert batch.grad.isfinite().all()
    assert batch.grad.any()


@pytest.mark.parametrize("length", [1, 3000])
@pytest.mark.parametrize("level", [0, 1])
def test_the_options_on_tiny_and_silent_input(length, level):
    assert quick("balanced", **ALL)(level * noise(5, length)).isfinite().all()


def test_noise_with_a_library_and_a_callers_start(scene, library):
    mixture = scene.mixture + 0.01 * noise(2, 96000)
    named = quick(noise=True, library=library, speakers=scene.speakers).separate(mixture)
    assert named.speakers == scene.speakers
    separator = quick(noise=True)
    starts = {"model": named.model}, {"masks": separator.stft(scene.images).abs().square().mean(1)}
    for images in (named.images, *(separator(mixture, **start) for start in starts)):
        assert closeness(scene.images, images) > 5


def test_the_flags(tmp_path, scene):
    write(tmp_path / "in/short.wav", scene.mixture[:, :16000])
    long = write(tmp_path / "in/long.wav", scene.mixture)
    command = ["separate", str(tmp_path / "in"), "-n", "1", "--preset=fast", "--block=4", "--noise"]
    assert main([*command, "-o", str(tmp_path / "a"), "--report"]) == 0
    parts = read_images(tmp_path / "a/long")[0], read(tmp_path / "a/long/noise.wav")
    assert closeness(read(long), sum(parts)) > 100
    assert main([*command, "-o", str(tmp_path / "b"), "--moving", "--dereverberate"]) == 0
    assert sorted(os.listdir(tmp_path / "b/short")) == ["noise.wav", "source_1.wav"]
