"""The postfilter, on voices that it was not trained on."""

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import closeness, in_room, noise, quick, sdr
from torchsep import demo
from torchsep.dsp.stft import istft, stft
from torchsep.separation import postfilter
from torchsep.separation.observation import Recording


@pytest.fixture(scope="module")
def pair(dry):
    return demo.convolved(dry[:2], in_room([0.5, 2.5], 2, 0.4))


def filtered(images, valid=None):
    recording = Recording(images.sum(1), valid, 16000)
    return postfilter.filtered(recording, images, quick(n_sources=images.shape[1]).configuration)


def band(audio, lowest, highest):
    grid = postfilter.grid_for(16000)
    hertz = torch.arange(grid.n_bins)[:, None] * grid.bin_width
    return istft(stft(audio, grid) * ((hertz >= lowest) & (hertz < highest)), grid, audio.shape[-1])


def test_a_low_band_that_is_mixed_up_goes_back_to_its_talkers(pair):
    muddled = pair + band(pair.flip(0) - pair, 0, 350) / 2
    found = filtered(muddled[None])[0]
    assert closeness(pair, found) > closeness(pair, muddled) + 1
    assert closeness(pair.sum(0), found.sum(0)) > 100
    assert closeness(band(muddled, 1100, 8001), band(found, 1100, 8001)) > 60


@pytest.mark.slow
def test_rumble_is_shared_more_evenly(pair):
    rumble = band(noise(128000) + 0.3 * noise(2, 128000, seed=1), 15, 55)
    mixture = pair.sum(0) + rumble * 0.2 * pair.std() / rumble.std()
    without, default = (
        band(quick("best", 2, **options)(mixture) - mixture / 2, 15, 55).square().sum()
        for options in ({"postfilter": False}, {})
    )
    assert default < 0.7 * without


def test_an_item_of_a_ragged_batch_is_as_if_alone(pair):
    short, valid = pair[..., :50000], torch.arange(128000) < torch.tensor([[[128000]], [[50000]]])
    found = filtered(torch.stack([100 * pair, pad(short, (0, 78000))]), valid)[1]
    assert closeness(filtered(short[None])[0], found[..., :50000]) > 80
    assert not found[..., 50000:].any()


@pytest.mark.slow
def test_it_improves_talkers_in_noise(pair):
    hiss = demo.convolved(noise(6, 128000), in_room(torch.arange(6.0), 2, 0.4)[..., 400:]).sum(0)
    mixture = pair.sum(0) + band(hiss, 0, 1500) * pair.std() / hiss.std()
    without, default = (
        sdr(pair, quick("balanced", 2, noise=True, **options)(mixture))
        for options in ({"postfilter": False}, {})
    )
    assert default > without + 0.2
