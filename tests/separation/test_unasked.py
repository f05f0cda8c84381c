"""What a separator finds out with no options: the count, movement, and noise or echo."""

from unittest import mock

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import closeness, in_room, noise, quick, read, sdr, write
from torchsep import Separator, demo
from torchsep.cli.main import main
from torchsep.separation import directions, initialisation, movement

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def walk(dry):
    """The images of one who sits, and of one who walks half round four microphones."""
    taps, path = in_room([4.6, *torch.linspace(0.2, 2.8, 9)], 4, 0.25), torch.linspace(0, 8, 256000)
    fades = (1 - (path - torch.arange(9)[:, None]).abs()).clamp_min(0)
    parts = demo.convolved(torch.cat([dry[:1].tile(2), dry[1].tile(2) * fades]), taps)
    return torch.stack([parts[0], parts[1:].sum(0)])


@pytest.fixture(scope="module")
def seated(dry):
    return demo.convolved(dry[:2], in_room([0.5, 2.5], 4, 0.25))


@pytest.mark.parametrize("flaw", ["knock", "slip"])
def test_a_stray_sound_in_one_channel_spoils_nothing_else(dry, flaw):
    images, times = demo.convolved(dry[:3], in_room([0.5, 1.6, 2.7], 4, 0.2)), torch.arange(1600)
    separator, mixture = Separator(3, 16000), images.sum(0)
    elsewhere = (torch.arange(mixture.shape[-1]) - 25000).abs() > 5000
    sound = sdr(images[..., elsewhere], separator(mixture)[..., elsewhere])
    if flaw == "knock":
        mixture[-1, 24000:25600] += 4 * mixture.std() * (times / 18).sin() * (-times / 320).exp()
    else:
        mixture[-1, 24000:24480] = mixture[-1, 32000:32480]
    assert sdr(images[..., elsewhere], separator(mixture)[..., elsewhere]) > sound - 0.5


def test_a_walker_stays_in_one_output(walk):
    mixture = walk.sum(0)
    still = quick("fast", 2, moving=False)(mixture)
    result = Separator(2, 16000, preset="fast").separate(mixture)
    assert result.moving is True
    assert sdr(walk, result.images) > sdr(walk, still) + 1
    assert closeness(quick("fast", 2, moving=True)(mixture), result.images) > 60


@pytest.mark.parametrize("moving", [None, True])
def test_a_stream_follows_a_walker(walk, moving):
    def streamed(moving):
        separator = Separator(2, 16000, preset="fast", moving=moving)
        return torch.cat(list(separator.stream([walk.sum(0)], block=9)), -1)

    assert sdr(walk, streamed(moving)) > sdr(walk, streamed(False)) + 0.5


def test_those_who_sit_are_not_followed(seated):
    result = Separator(2, 16000, preset="fast").separate(seated.sum(0))
    assert result.moving is False
    assert torch.equal(
        result.images, Separator(2, 16000, preset="fast", moving=False)(seated.sum(0))
    )


def test_noticing_and_starting_share_one_search(seated):
    with (
        mock.patch.object(directions, "propose", wraps=directions.propose) as noticing,
        mock.patch.object(initialisation, "propose", wraps=directions.propose) as starting,
    ):
        Separator(2, 16000, preset="fast")(seated.sum(0))
    assert (noticing.call_count, starting.call_count) == (1, 0)


def test_each_clip_of_a_ragged_batch_is_judged_alone(walk, seated):
    separator, clips = Separator(2, 16000, preset="fast"), [seated.sum(0), walk.sum(0)]
    batch = torch.stack([pad(clips[0], (0, 128000), value=9.0), clips[1], clips[1] * torch.nan])
    images = separator(batch, [128000, 256000, 256000])
    result = separator.separate(batch[:2], [128000, 256000])
    assert result.moving == [False, True]
    assert result.model.variances.shape[:2] == (2, 2)
    for index, clip in enumerate(clips):
        alone = separator(clip)
        assert closeness(alone, images[index, ..., : clip.shape[-1]]) > 40
        assert closeness(alone, result.images[index, ..., : clip.shape[-1]]) > 40


def test_a_walker_is_followed_on_a_rig_that_needs_repair(walk):
    mixture = walk.sum(0) * torch.tensor([1, 1, 0, 1])[:, None]
    result = Separator(2, 16000, preset="fast").separate(mixture)
    assert (result.rig.kept, result.moving) == ((0, 1, 3), True)


def test_mid_and_side_are_judged_once_they_are_unmixed(scene):
    def moves_unless_unmixed(clips, n_sources, config):
        verdict, candidates = noticed(clips, n_sources, config)
        return verdict | torch.equal(clips[0], mid_side), candidates

    noticed, mid_side = movement.noticed, torch.tensor([[1.0, 1], [1, -1]]) @ scene.mixture
    with mock.patch.object(movement, "noticed", side_effect=moves_unless_unmixed) as spy:
        result = Separator(3, 16000, preset="fast").separate(mid_side)
    assert "matrixed" in [finding.kind for finding in result.rig.findings]
    assert (spy.call_count, result.moving) == (2, False)


def test_a_walker_counts_once(walk):
    assert len(Separator(None, 16000, preset="fast")(walk[1])) == 1


def test_a_walker_beside_a_sitter_is_counted_and_followed(walk):
    result = Separator(None, 16000, preset="fast").separate(walk.sum(0))
    assert (result.n_sources, result.moving) == (2, True)


@pytest.mark.parametrize("step", [1, 2, 4])
def test_a_real_walker_counts_once(data, step):
    parts = read(data / "real" / "walker.flac")[::step].tensor_split(3, -1)
    assert [len(Separator(None, 16000, preset="fast")(part)) for part in parts] == [1, 1, 1]


OVERCOUNTED = pytest.mark.xfail(
    reason="three synthesised voices that lean are mostly counted as four"
)


@pytest.mark.parametrize("count", [1, 2, pytest.param(3, marks=OVERCOUNTED)])
def test_talkers_who_sway_are_counted_in_five_seconds(dry, count):
    angles = torch.tensor([0.4, 1.5, 2.6])[:count, None] + torch.tensor([-0.06, 0.06])
    lean = (torch.arange(80000) / 7000 + 2 * torch.arange(count)[:, None]).sin().mul(2).clamp(0, 1)
    parts = dry[:count, None, :80000] * torch.stack([lean, 1 - lean], 1)
    mixture = demo.convolved(parts.flatten(0, 1), in_room(angles.flatten(), 2, 0.45)).sum(0)
    assert len(Separator(None, 16000, preset="fast")(mixture)) == count


@pytest.mark.parametrize("mixture", [torch.zeros(2, 9000), noise(2, 30), noise(3, 40000)])
def test_no_speech_counts_as_one_source(mixture):
    images = Separator(None, 16000, preset="fast", repair=False)(mixture)
    torch.testing.assert_close(images, mixture[None], atol=1e-4, rtol=0)


def hiss_for(images):
    hiss = demo.convolved(noise(6, 128000), in_room(torch.arange(6.0), 4, 0.3)[..., 400:]).sum(0)
    return hiss * 0.6 * images.sum(0).std() / hiss.std()


def test_noise_is_no_talker_and_the_result_names_the_option(seated):
    result = Separator(None, 16000, preset="fast").separate(
        mixture := seated.sum(0) + hiss_for(seated)
    )
    assert result.n_sources == 2
    assert closeness(mixture, result.images.sum(0)) > 100
    assert "noise=True" in result.advice
    assert "noise=True" in repr(result)


def test_advice_is_for_each_clip_and_for_what_is_left(dry, seated):
    lively = demo.convolved(dry[:2], in_room([0.5, 2.5], 4, 0.8)).sum(0)
    batch = torch.stack([seated.sum(0), seated.sum(0) + hiss_for(seated), lively])
    clean, noisy, echoing = quick("fast", 2).separate(batch).advice
    assert clean is None
    assert "--noise" in noisy
    assert "--dereverberate" in echoing
    assert "--noise" not in echoing
    assert quick("fast", 2, noise=True, dereverberate=True).separate(batch).advice == [None] * 3


def test_the_command_says_what_it_found(walk, seated, tmp_path, capsys):
    write(tmp_path / "walk.wav", 0.1 * walk.sum(0) / walk.std())
    write(tmp_path / "cafe.wav", 0.05 * (seated.sum(0) + hiss_for(seated)) / seated.std())
    command = [
        "separate",
        str(tmp_path / "walk.wav"),
        str(tmp_path / "cafe.wav"),
        "-n",
        "2",
        "--preset",
        "fast",
    ]
    for name, options in (("a", []), ("b", ["--no-moving"])):
        assert main([*command, "-o", str(tmp_path / name), *options]) == 0
        said = "".join(capsys.readouterr())
        assert ("walk.wav: followed a source" in said) == (not options)
        assert "cafe.wav: strong noise" in said
