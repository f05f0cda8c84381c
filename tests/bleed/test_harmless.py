"""`Debleeder` takes only what another track explains: from bands, calls, mixes and offsets."""

import pytest
import torch

from tests.bleed.band import Band
from tests.bleed.test_debleeder import DEBLEED, gains, rig_of
from tests.diarization.test_calls import call
from tests.helpers import closeness, late, noise, read
from torchsep import Debleeder, RigWarning, demo

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.RigWarning")


@pytest.fixture(scope="module")
def band():
    return Band()


def level(audio):
    return 10 * audio.square().mean(-1).log10()


def test_every_player_of_a_band_gains(band):
    found = gains(band.own, band.tracks)
    assert rig_of(band.tracks).findings == ()
    assert min(found) > 2
    assert sum(found) / len(found) > 5


@pytest.mark.parametrize("bleed", [0.1, 2])
def test_no_player_loses_by_faint_or_strong_bleed(band, bleed):
    assert min(gains(band.own, band.own + bleed * band.bleed)) > -0.5


def test_a_loud_piano_is_not_explained_by_its_own_bleed(band):
    images = band.images * torch.tensor([1, 1, 1, 1, 5, 0.25])[:, None, None]
    assert min(gains(images.diagonal().T, images.sum(0))) > -0.5


@pytest.mark.parametrize("seconds", [0, 0.012])
def test_a_lone_talker_is_not_explained_by_idle_microphones(panel, seconds):
    tracks = late(panel.images[0] + panel.hiss, [0], seconds)
    assert closeness(tracks[0], DEBLEED(tracks)[0]) > 40


def test_harmony_without_bleed_is_not_taken_for_it(band):
    assert min(map(closeness, band.own, DEBLEED(band.own))) > 40


def test_real_instruments_that_never_pause(data, panel):
    paths = sorted((data / "materials/music/first").iterdir())
    dry = torch.cat([read(path) for path in paths])
    dry = dry / dry.std(1, keepdim=True)
    places = torch.tensor([[2.0, 2, 1], [3.2, 2.1, 1.2], [2.5, 3.1, 1]])
    taps = demo.room_responses(torch.tensor([6, 5, 3.0]), places, places + 0.12, 0.4, 16000)
    images = demo.convolved(dry, taps)
    assert min(gains(images.diagonal().T, images.sum(0))) > 3


def test_a_cymbal_that_is_seldom_struck_stays():
    band = Band(("piano", "alto", "cymbal"))
    cleaned = DEBLEED(band.tracks)
    assert min(gains(band.own, band.tracks, cleaned)) > 3
    assert abs(level(cleaned[2]) - level(band.own[2])) < 0.5


def test_two_who_never_stop_talking_both_gain(panel):
    images = sum(panel.images[:2].roll(shift, -1) for shift in (0, 72000, 150000))
    assert min(gains(images.diagonal().T, images.sum(0)[:2] + panel.hiss[:2])) > 4


def test_a_knock_and_a_guest_stay(panel):
    knock = torch.zeros(384000)
    knock[132800:136000] = 0.1 * noise(3200, seed=3) * torch.exp(-torch.arange(3200) / 1000)
    cleaned = DEBLEED(panel.tracks[:2] + torch.tensor([[1], [0.1]]) * knock)
    assert cleaned[0] @ knock > 0.9 * knock @ knock
    guest = slice(9 * 16000, 11 * 16000)
    assert (level(cleaned[:, guest]) > level(panel.tracks[:2, guest]) - 2).all()


def test_room_tone_stays_in_pauses_and_under_bleed(panel):
    hum = 0.004 * torch.sin(torch.arange(384000) * (2 * torch.pi * 120 / 16000))
    tone = hum + 0.003 * noise(384000, seed=4)
    cleaned = DEBLEED(torch.cat([panel.tracks[:1] + tone, panel.tracks[1:]]))[0]
    pause, under = slice(134000, 142000), slice(14 * 16000, 17 * 16000)
    assert closeness(tone[pause], cleaned[pause]) > 15
    assert (level(cleaned[under].view(-1, 4000)) - level(tone)).abs().max() < 3


@pytest.mark.parametrize("offsets", [(0.02, 0.02, 0.02), (0.3, -0.1, 0)])
def test_an_offset_is_left_as_it_is(panel, offsets):
    offsets = torch.tensor(offsets)[:, None]
    assert closeness(DEBLEED(panel.tracks), DEBLEED(panel.tracks + offsets) - offsets) > 40


@pytest.mark.parametrize("reduction", [0, 6, 12])
def test_no_more_than_the_reduction_is_taken(panel, reduction):
    cleaned = Debleeder(16000, reduction=reduction)(panel.tracks)
    falls = level(panel.tracks.view(3, -1, 1600)) - level(cleaned.view(3, -1, 1600))
    assert falls.max() == pytest.approx(reduction, abs=0.7)
    assert reduction or torch.equal(cleaned, panel.tracks)


@pytest.mark.parametrize(
    ("reduction", "error"), [(-3, ValueError), (float("nan"), ValueError), ("12", TypeError)]
)
def test_a_bad_reduction_is_refused(reduction, error):
    with pytest.raises(error, match="reduction"):
        Debleeder(16000, reduction)


@pytest.mark.parametrize(
    ("delays", "echo_gains"), [((0.15, 0.3), (0.5, 0.3)), ((0.5, 0.1), (0.2, 0.4))]
)
def test_a_calls_echo_is_removed_from_both_sides(panel, delays, echo_gains):
    tracks = call(panel, delays, echo_gains)
    assert min(gains(panel.own[:2], tracks)) > 8
    assert rig_of(tracks).findings == ()


MIXES = {
    "twice": lambda x: x.sum(0).expand(2, -1),
    "panned": lambda x: torch.tensor([[1, 0.7, 0.2], [0.2, 0.7, 1]]) @ x,
    "late and dull": lambda x: late(x.sum(0, keepdim=True) + x.sum(0).roll(1), [0], 0.002),
    "faded": lambda x: (
        x * torch.linspace(0.8, 1.2, x.shape[-1]) ** torch.arange(-1, 2)[:, None]
    ).sum(0)[None],
}


@pytest.mark.parametrize("kind", MIXES)
def test_a_recorders_mix_is_passed_on(panel, kind):
    mix = MIXES[kind](panel.tracks)
    tracks = torch.cat([mix, panel.tracks, torch.zeros(2, 384000)])
    cleaned, count = DEBLEED(tracks), len(mix)
    assert torch.equal(cleaned[:count], mix)
    assert closeness(DEBLEED(panel.tracks), cleaned[count:-2]) > 30
    assert str(rig_of(tracks).findings[0]).endswith("a mix of the others: unchanged")


def test_bleed_with_no_room_is_no_mix(panel):
    tracks = panel.dry + 0.2 * (panel.dry.sum(0) - panel.dry)
    assert min(gains(panel.dry, tracks)) > 8


@pytest.mark.parametrize("spacing", [0.05, 0.4])
def test_an_array_of_music_is_unchanged(band, spacing):
    microphones = torch.tensor([[3.0 + spacing * n, 0.6, 1.6] for n in range(3)])
    tracks = band.images_at(microphones).sum(0)
    with pytest.warns(RigWarning, match="no track has a talker of its own, or an instrument"):
        assert torch.equal(DEBLEED(tracks), tracks)
