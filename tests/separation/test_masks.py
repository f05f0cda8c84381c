"""A stage that starts from masks, and masks that were found on the early sound."""

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import noise, sdr
from torchsep import Separator
from torchsep.separation.clustering import with_echoes
from torchsep.separation.model import InitialPosterior, MaskedPosterior, Masks, masked_powers
from torchsep.separation.observation import Recording


def observed(waveform, **options):
    return Recording(waveform[None], None, 16000, **options).view(0.064, 0.032)


@pytest.mark.parametrize(
    ("n_channels", "options"), [(2, {}), (3, {"is_moving": True}), (6, {"most_channels": 4})]
)
def test_the_posterior_of_masks_is_that_of_their_images(n_channels, options):
    observation = observed(noise(n_channels, 48000, dtype=torch.double), **options)
    masks, weights = noise(2, 1, 3, *observation.power.shape[-2:], dtype=torch.double).softmax(2)
    found = MaskedPosterior(observation, Masks(masks))
    gains = (masked_powers(masks, observation.power) / (observation.power + 1e-30)).sqrt()
    images = gains[:, :, None, None] * observation.spectrum.unsqueeze(1)
    plain = InitialPosterior(observation, images, Separator(3, 16000).settings)
    assert_close(found.powers, plain.powers)
    assert_close(found.sum(weights), plain.sum(weights), atol=1e-4, rtol=1e-4)


def test_a_quiet_points_mask_follows_its_loud_neighbour():
    power = torch.full((1, 1, 5, 5), 1e-4)
    power[..., 2, 2] = 1
    first = (power == 1).float()
    powers = masked_powers(torch.cat([first, 1 - first], 1), power)[0]
    assert powers[0, 2, 1] > 100 * powers[1, 2, 1]
    assert powers[1, 0, 0] > 100 * powers[0, 0, 0]


def test_masks_start_a_stage_nearly_as_well_as_their_waveforms_do(scene):
    direct, by_waveforms = (
        sdr(scene.images, Separator(3, 16000, preset="fast", stages=(scale,))(scene.mixture))
        for scale in (1.0, 1.0 + 1e-9)
    )
    assert direct != by_waveforms
    assert direct > by_waveforms - 0.5


def test_an_echo_goes_to_whoever_sounded_before():
    """The first source sounds in frames 9 to 19, and its echo until frame 23."""
    early, echo = 1e-3 * noise(2, 16000), torch.zeros(2, 16000)
    early[:, 5120:9728], echo[:, 10240:11776] = noise(2, 4608, seed=1), noise(2, 1536, seed=2)
    first = torch.zeros(1, 1, 513, 33)
    first[..., 9:20] = 1
    masks = with_echoes(torch.cat([first, 1 - first], 1), observed(early), observed(early + echo))
    assert_close(masks.sum(1), torch.ones_like(masks[:, 0]))
    shares = masks[0, 0].mean(0)
    assert shares[10:23].min() > 0.95
    assert shares[:9].max() < 0.01 > shares[26:].max()
