"""Separating and counting in noise and echo, in simulated and in measured rooms."""

import pytest
import torch

from benchmarks.data import read, training_speech
from tests.helpers import in_room, noise, quick, sdr
from torchsep import Separator, demo
from torchsep.separation import directions, initialisation, reverberation
from torchsep.separation.observation import Recording

pytestmark = pytest.mark.slow


def rumble(*shape):
    """Noise that is loudest below 500 Hz, as that of ventilation is."""
    spectrum = torch.fft.rfft(noise(*shape))
    return torch.fft.irfft(spectrum / (1 + torch.linspace(0, 16, spectrum.shape[-1])))


def hiss_like(image, taps, snr):
    """Diffuse noise, through the late parts of some responses."""
    hiss = demo.convolved(rumble(len(taps), image.shape[-1]), taps[..., 500:]).sum(0)
    return hiss * (10 ** (-snr / 20) * image.std() / hiss.std())


def count(mixture, **options):
    return len(Separator(None, 16000, preset="fast", **options)(mixture))


@pytest.fixture(scope="module")
def live(data):
    paths = sorted((data / "materials/rooms/live").iterdir())
    return torch.stack([read(path)[:, :10000] for path in paths])


@pytest.mark.parametrize("channels", [[20, 26], [0, 4, 8, 12]])
def test_the_option_gains_in_a_measured_live_room(data, live, channels):
    speech = training_speech(data)
    dry = torch.stack([torch.cat(speech[name], -1)[0, :160000] for name in ("F_19", "M_163")])
    dry /= dry.std(1, keepdim=True)
    taps = live[:, channels]
    images = demo.convolved(dry, taps[[0, 8]])
    mixture = images.sum(0) + hiss_like(images[0], taps, 5)
    on, off = (sdr(images, Separator(2, 16000, noise=flag)(mixture)) for flag in (True, False))
    assert on > max(8, off + 1.5)


def test_echoes_stay_with_their_talkers_in_a_lively_room(dry, monkeypatch):
    images = demo.convolved(dry[:2], in_room([0.5, 2.5], 4, 0.9))
    mixture = images.sum(0) + hiss_like(images[0], in_room(torch.arange(6.0), 4, 0.9), 5)
    separator = Separator(2, 16000, preset="fast", noise=True)
    on_early_sound = sdr(images, separator(mixture))
    monkeypatch.setattr(reverberation, "early_part", lambda *_: None)
    assert on_early_sound > sdr(images, separator(mixture)) + 0.7


def test_a_lone_talkers_class_narrows_in_a_dry_room(dry):
    def pull(n_taps):
        image = demo.convolved(dry[:1], in_room([1.0], 4, 0.8)[..., :n_taps])[0]
        mixture = image + hiss_like(image, in_room(torch.arange(6.0), 4, 0.3), 5)
        recording = Recording(mixture[None], None, 16000, has_noise=True)
        return initialisation.by_directions(
            recording, 1, Separator(1, 16000, noise=True).settings
        ).pull

    assert pull(100) > 2.5  # the direct path alone
    assert pull(None) == 1


@pytest.mark.parametrize("room", ["room2", "room3"])
@pytest.mark.parametrize("step", [1, 4])
def test_the_echo_of_a_far_talker_is_not_counted(dry, data, room, step):
    taps = read(data / "reverb" / room / "far_A.wav")[None, ::step]
    assert count(demo.convolved(dry[:1], taps)[0]) == 1


@pytest.mark.parametrize("n_talkers", [1, 2])
@pytest.mark.parametrize("kind", ["hiss", "babble", "fan"])
def test_noise_is_not_counted(dry, kind, n_talkers):
    taps = in_room(torch.arange(6.0), 4, 0.5)
    images = demo.convolved(dry[:n_talkers], in_room([0.5, 2.5][:n_talkers], 4, 0.5))
    if kind == "hiss":
        other = hiss_like(images[0], taps, 0)
    elif kind == "fan":
        other = demo.convolved(rumble(1, dry.shape[-1]), taps[4:5])[0]
    else:
        voices = torch.stack([dry[2 + n % 2].roll(17000 * n) for n in range(6)])
        other = demo.convolved(voices, taps[..., 500:]).sum(0)
    other *= 0.56 * images[0].std() / other.std()
    assert count(images.sum(0) + other, noise=True) == n_talkers


def test_tdoas_beyond_the_array_are_doubted(dry):
    """The same TDOA of 4 ms is doubted on a pair of 20 cm, and not on channels far apart."""
    images = demo.convolved(dry[:2], in_room([0.5, 2.5], 2, 0.5))
    tdoas = torch.tensor([[[0.0, 0.0], [0.0005, 0.004]]])
    small, wide = (
        directions._plausibility(Recording(mixture[None], None, 16000).view(0.064, 0.032), tdoas)[0]
        for mixture in (images.sum(0), images[:, 0])
    )
    assert small[0] > 0.95 > 0.7 > small[1]
    assert wide.min() > 0.95


def test_a_search_that_misses_a_talker_loses_to_the_other(scene, monkeypatch):
    def one_sided(recording, search, *limits):
        found = directions.propose(recording, search, *limits)
        if search is spoilt:
            found.evidence *= (found.tdoas[:, 1] > 0).unsqueeze(-1)
        return found

    monkeypatch.setattr(initialisation, "propose", one_sided)
    for spoilt in (directions.QUICK, initialisation.STARTS[1]):  # noqa: B007
        images = quick(n_searches=2, moving=False)(scene.mixture)
        assert sdr(scene.images, images) > 7
    spoilt = directions.QUICK
    assert sdr(scene.images, quick(moving=False)(scene.mixture)) < 5
