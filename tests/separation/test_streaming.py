import pytest
import torch

from tests.helpers import closeness, noise, quick, sdr
from torchsep import Finding


def test_a_talker_keeps_one_output_through_a_long_pause(scene):
    speaking = torch.ones(3, 9)
    speaking[0, 1:6] = speaking[1, 4:8] = 0
    images = torch.cat([scene.images * turn[:, None, None] for turn in speaking.T], -1)
    pieces = list(quick().stream(images.sum(0).split(12345, -1), block=8))
    found = torch.cat(pieces, -1)
    assert len(pieces) > 6
    assert closeness(images.sum(0), found.sum(0)) > 100
    assert sdr(images, found) > 9
    assert sdr(images[..., -96000:], found[..., -96000:]) > 7


def test_a_preview_covers_a_late_talker_and_fixes_the_names(scene, library):
    images = scene.images.tile(3)
    images[0, :, :192000] = 0
    separator = quick(library=library, speakers=scene.speakers)
    stream = separator.stream([images.sum(0)], preview=scene.mixture, block=6)
    assert closeness(images, torch.cat(list(stream), -1)) > 8
    assert stream.speakers == scene.speakers


def test_a_silent_start(scene):
    images = torch.cat([torch.zeros(3, 2, 200000), scene.images.tile(2)], -1)
    with pytest.warns(UserWarning, match="no spatial information"):
        found = torch.cat(list(quick().stream([images.sum(0)], block=6)), -1)
    assert sdr(images, found) > 5


@pytest.mark.parametrize("start", [144000, 288000])
def test_a_channel_that_is_out_for_a_moment_is_no_movement(scene, start):
    mixture = scene.mixture.tile(4)
    mixture[1, start : start + 8000] = 0
    stream = quick().stream([mixture], block=8)
    with pytest.warns(UserWarning):
        list(stream)
    assert not stream.has_followed


def test_reads_only_as_far_as_it_needs():
    pieces = (noise(2, 8000, seed=seed) for seed in range(1000))
    next(quick(sample_rate=8000).stream(pieces, block=4))
    assert len(list(pieces)) > 990


def test_bad_blocks():
    with pytest.raises(ValueError, match="2 channels, found 3"):
        list(quick().stream([noise(2, 99), noise(3, 99)]))
    with pytest.raises(ValueError, match=r"\(channel, time\)"):
        list(quick().stream([noise(99)]))


def test_a_later_block_shows_what_a_silent_start_cannot(scene):
    inverted = scene.mixture * torch.tensor([[1], [-1]])
    stream = quick().stream([torch.zeros(2, 160000), inverted], block=4)
    with pytest.warns(UserWarning, match="no spatial information"):
        list(stream)
    assert stream.rig.findings == (Finding("polarity", (1,)),)
