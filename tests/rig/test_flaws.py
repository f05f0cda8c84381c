"""A flawed rig gives what its sound twin does."""

import json

import pytest
import torch

from benchmarks.rigs import stepped
from tests.helpers import (
    array_images,
    closeness,
    drifting,
    late,
    noise,
    quick,
    read_images,
    sdr,
    write,
)
from torchsep import RigWarning, demo_speech
from torchsep.cli.main import main
from torchsep.dsp.resampling import warped


@pytest.fixture(scope="module")
def four():
    dry = [speech[0][0].roll(19000 * n)[:96000] for n, speech in enumerate(demo_speech().values())]
    return array_images(torch.stack(dry[:3]), 4)


def mixed(images, *rows):
    return torch.tensor(rows, dtype=images.dtype) @ images


def compressed(images):
    """A beam through a gain control."""
    beam = images.mean(1, keepdim=True)
    gain = 10 ** torch.arange(images.shape[-1]).div(2500).sin().mul(0.5)
    return late(beam * gain, [0], 0.04)


PAIRS = {
    "opposite polarity": lambda x: mixed(x, [1, 0], [0, -1]),
    "26 dB quiet": lambda x: mixed(x, [0.05, 0], [0, 1]),
    "mid and side": lambda x: mixed(x, [0.5, 0.5], [0.5, -0.5]),
    "30 ms late": lambda x: late(x, [1], 0.03),
    "400 ms early": lambda x: late(x, [0], 0.4),
    "drifting by +19": lambda x: drifting(x, [1], 198),
    "ms late and drifting": lambda x: drifting(
        late(mixed(x, [1, 0], [0, -0.2]), [1], 0.05), [1], 80
    ),
}
ARRAYS = {
    "channel 0 is dead": lambda x: torch.cat([0 * x[:, :1], x], 1),
    "channel 4 is a copy": lambda x: torch.cat([x, -0.5 * x[:, :1]], 1),
    "channel 0 is processed": lambda x: torch.cat([compressed(x), x, 0 * x[:, :1]], 1),
    "channels 2, 3 are 1000 ms late": lambda x: late(x, [2, 3], 1.0),
}


def check(sound, flawed, words, extra=0, rows=slice(None)):
    mixture = flawed.sum(0) + extra
    result = quick().separate(mixture)
    assert words in str(result.rig)
    assert torch.equal(quick()(mixture), result.images)
    assert closeness(mixture, result.images.sum(0)) > 100
    weights = flawed[:, rows].square().mean((0, 2), keepdim=True).clamp_min(1e-12).rsqrt()
    found = sdr(flawed[:, rows] * weights, result.images[:, rows] * weights)
    assert found > sdr(sound, quick()(sound.sum(0))) - 1.5


@pytest.mark.parametrize("words", PAIRS)
def test_a_flawed_pair(scene, words):
    check(scene.images, PAIRS[words](scene.images), words)


@pytest.mark.parametrize("words", ARRAYS)
def test_a_flawed_array(four, words):
    check(
        four, ARRAYS[words](four), words, rows=slice(1, 5) if "processed" in words else slice(None)
    )


def test_a_first_channel_of_hiss(four):
    hiss = torch.cat([0.05 * noise(1, 96000), 0 * four[0]])
    check(four, torch.cat([0 * four[:, :1], four], 1), "channel 0 is only noise", hiss, slice(1, 5))


def test_a_sound_rig_is_left_alone(scene, four):
    for mixture in (scene.mixture, four.sum(0)):
        result = quick().separate(mixture)
        assert not result.rig.repairs
        assert torch.equal(result.images, quick()(mixture))


def test_repair_can_be_turned_off(scene):
    mixture = late(scene.mixture, [1], 0.03)
    assert torch.equal(quick(repair=False).separate(mixture).images, quick(repair=False)(mixture))
    assert closeness(quick()(mixture), quick(repair=False)(mixture)) < 6


@pytest.mark.parametrize(("level", "cause"), [(0, "channel 1 is dead"), (0.1, "1 is only noise")])
def test_stereo_with_a_useless_channel_is_named(scene, level, cause):
    with pytest.warns(UserWarning, match=cause):
        quick().separate(torch.stack([scene.mixture[0], level * noise(96000)]))


def test_forward_withstands_polarity_gain_and_a_dead_first_channel(four):
    flawed = mixed(four, [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 0.03])
    weights = torch.tensor([1, 1, 33])[:, None]
    found = sdr(flawed[:, 1:] * weights, quick()(flawed.sum(0))[:, 1:] * weights)
    assert found > sdr(four[:, 1:], quick()(four[:, 1:].sum(0))) - 1.5


def test_a_batch_of_sound_and_flawed_rigs_and_its_model(four):
    sound = torch.cat([four, four[:, :1].roll(3, -1) + 0.1 * four[:, 1:2].roll(99, -1)], 1)
    flawed = late(torch.cat([0 * four[:, :1], four], 1), [4], 0.05)
    batch = torch.stack([sound.sum(0), flawed.sum(0)])
    result = quick().separate(batch, [96000, 80000])
    alone = quick().separate(batch[1, :, :80000])
    assert result.rig[1] == alone.rig
    assert closeness(alone.images, result.images[1, ..., :80000]) > 60
    assert not result.images[1, ..., 80000:].any()
    assert result.model.variances.shape[:2] == result.delays.shape[:2] == (2, 3)
    again = quick().separate(batch[1], model=alone.model)
    assert closeness(alone.images, again.images[..., :80000]) > 8


@pytest.mark.filterwarnings("ignore::torchsep.RigWarning")
@pytest.mark.parametrize(
    ("size", "most"), [(-0.064, 1), (-0.001, 1), (0.004, 1), (-0.5, 2), (0.5, 2)]
)
@pytest.mark.parametrize("n_channels", [2, 4])
def test_a_step_in_a_clip_costs_little(dry, n_channels, size, most):
    """One clip's score swings by a decibel with the directions found, so it takes a mean."""
    losses = []
    for talkers in (dry[:3], dry[1:], dry[[3, 0, 1]]):
        sound = array_images(talkers.tile(2)[:, :160000], n_channels)
        images, twin = (stepped(x, [1], 4.4, size) for x in (sound, quick()(sound.sum(0))))
        with pytest.warns(RigWarning, match="channel 1 is .* at 4.[345] s: aligned again"):
            found = quick()(images.sum(0))
        assert closeness(images.sum(0), found.sum(0)) > 100
        losses.append(sdr(images, twin) - sdr(images, found))
    assert sum(losses) / len(losses) < most


@pytest.mark.filterwarnings("ignore::torchsep.RigWarning")
def test_every_way_in_gives_the_same_images(tmp_path, four):
    mixture = stepped(late(four, [2, 3], 0.2), [1], 3, -0.064).sum(0)
    separator, path = quick(), write(tmp_path / "a.wav", mixture, subtype="FLOAT")
    assert (
        main(["separate", str(path), "-n", "3", "--preset", "fast", "-o", str(tmp_path / "out")])
        == 0
    )
    expected = separator.separate(mixture)
    assert [finding.kind for finding in expected.rig.findings] == ["clock", "drop"]
    for images in (
        separator(mixture),
        separator(torch.stack([four.sum(0), mixture]))[1],
        torch.export.export(separator, (mixture,)).module()(mixture),
        torch.cat(list(separator.stream(mixture.split(7000, -1))), -1),
        read_images(tmp_path / "out/a"),
    ):
        assert closeness(expected.images, images) > 80


@pytest.mark.filterwarnings("ignore::torchsep.RigWarning")
@pytest.mark.parametrize("flaw", [*PAIRS.values(), lambda x: stepped(x, [1], 3, -0.5)])
def test_gradients_pass_through_a_repair(scene, flaw):
    """The images add up to the mixture, so their gradients add up to the weights."""
    mixture, weights = flaw(scene.images).sum(0).requires_grad_(), noise(2, 96000)
    images = quick()(mixture)
    parts = [torch.autograd.grad(image, mixture, weights, True)[0] for image in images]
    assert closeness(weights, sum(parts)) > 55
    assert max(closeness(weights / 3, part) for part in parts) < 6


def test_a_message_names_the_file_of_its_channel(tmp_path, scene, capsys):
    for name, track in zip(("ada", "bo"), late(scene.mixture, [1], 0.1), strict=True):
        write(tmp_path / f"{name}.wav", track[None])
    paths = [str(path) for path in sorted(tmp_path.iterdir())]
    assert (
        main(
            [
                "separate",
                *paths,
                "--join",
                "-n",
                "3",
                "--preset",
                "fast",
                "-o",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    assert "channel 1 is 100 ms late: aligned (bo.wav)" in capsys.readouterr().err


def test_warping_matches_resampling(scene):
    stretched = drifting(scene.mixture, [0], 1e6 * 19 / 96000)[0]
    assert closeness(scene.mixture[0, :90000], warped(stretched, 0.0, 19 / 96000, 90000)) > 45


def test_a_clock_is_followed_through_a_long_file(tmp_path, scene, capsys):
    sound = scene.images.tile(10)
    first, second = sound.chunk(2, -1)  # the drift changes, which only tracking can follow
    flawed = torch.cat(
        [drifting(first, [1], 100), late(drifting(second, [1], 104), [1], 0.003)], -1
    )
    path = write(tmp_path / "a.wav", late(flawed, [1], 0.2).sum(0), subtype="FLOAT")
    options = [
        "-n",
        "3",
        "--preset",
        "fast",
        "--block",
        "8",
        "--report",
        "-o",
        str(tmp_path / "out"),
    ]
    assert main(["separate", str(path), *options]) == 0
    found = read_images(tmp_path / "out/a")[..., -96000:]
    assert (
        sdr(late(flawed, [1], 0.2)[..., -96000:], found)
        > sdr(scene.images, quick()(scene.mixture)) - 1.5
    )
    (repair,) = json.loads((tmp_path / "out/manifest.jsonl").read_text())["rig"]["repairs"]
    assert repair.startswith("channel 1 is 200 ms late and drifting")
    assert repair in capsys.readouterr().err
    assert repair in (tmp_path / "out/a/report.html").read_text()
