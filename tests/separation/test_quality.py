"""Separation is measured: on the demo mixture always, and on real recordings where present."""

import pytest
import torch
from torchaudio.functional import resample

from benchmarks.data import load_scenes, read
from tests.helpers import array_images, closeness, sdr
from torchsep import Library, Separator, demo_speech
from torchsep.dsp import voice, voiceprints
from torchsep.separation.observation import Recording
from torchsep.separation.stages import blend

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def dry():
    return torch.stack([speech[0][0, :80000] for speech in demo_speech().values()])


@pytest.fixture(scope="module")
def talkers(dry):
    """The training voices say the same words, so each is shifted in time."""
    return torch.stack([one.roll(19000 * index) for index, one in enumerate(dry)])


@pytest.mark.parametrize(
    ("preset", "least"), [("paper", 4.5), ("fast", 8.3), ("balanced", 11), ("best", 12.8)]
)
def test_demo_mixture(scene, preset, least):
    """Each figure is more than the next quicker preset reaches."""
    images = Separator(3, 16000, preset=preset)(scene.mixture)
    assert sdr(scene.images, images) > least
    if preset != "paper":
        assert closeness(scene.mixture, images.sum(0)) > 120


@pytest.mark.parametrize(
    ("folder", "name", "least"),
    [
        ("sisec", "*_male3*250ms_1m", 8.5),
        ("rooms", "panned_2x3", 11),
        ("rooms", "sim_2x3_380ms_b", 8),
    ],
)
def test_real_recordings(data, folder, name, least):
    (one,) = load_scenes(data / folder, name)
    assert sdr(one.images, Separator(3, 16000)(one.mixture)) > least


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_awkward_recording(data, preset):
    mixture = read(data / "awkward" / "dc_offset_2x3.flac")
    assert closeness(mixture, Separator(3, 16000, preset=preset)(mixture).sum(0)) > 100


def test_blending_prefers_the_better_run_and_aligns_their_order(scene):
    mixture, clean = scene.mixture[None], scene.images[None]
    leaky = 0.7 * clean + 0.1 * mixture.unsqueeze(1)
    blended = blend(Recording(mixture, None, 16000), [clean.roll(1, 1), leaky], [0.256, 0.256])
    assert closeness(clean, blended) > closeness(clean, leaky) + 20


def test_best_beats_balanced_on_a_short_clip(data):
    (one,) = load_scenes(data / "sisec", "*_male3*250ms_1m")
    images = one.images[..., 16000:64000]
    best, balanced = (
        sdr(images, Separator(3, 16000, preset=preset)(images.sum(0)))
        for preset in ("best", "balanced")
    )
    assert best > balanced + 0.3


def test_level_panning(talkers):
    angles = torch.tensor([0.25, 0.8, 1.3])
    images = torch.stack([angles.cos(), angles.sin()], 1)[..., None] * talkers[:3, None]
    assert sdr(images, Separator(3, 16000)(images.sum(0))) > 11


def test_more_microphones_are_better(talkers):
    images = array_images(talkers[:3], 6)
    separator = Separator(3, 16000, preset="fast")
    scores = [sdr(images[:, :2], separator(images.sum(0)[:count])[:, :2]) for count in (2, 3, 6)]
    assert scores[0] + 1 < scores[1] < scores[2]


def test_offset_does_not_disturb(scene):
    images = Separator(3, 16000, preset="fast")(scene.mixture + 0.5)
    assert sdr(scene.images, images - images.mean(-1, keepdim=True)) > 5


@pytest.mark.parametrize("rate", [8000, 44100, 48000])
def test_other_sample_rates_with_a_library(scene, library, rate):
    images = resample(scene.images, 16000, rate)
    result = Separator(3, rate, library=library).separate(images.sum(0))
    at_16k = sdr(scene.images, Separator(3, 16000, library=library)(scene.mixture))
    assert sdr(images, result.images) > at_16k - (0.5 if rate > 16000 else 1.5)
    assert sorted(result.speakers) == sorted(scene.speakers)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_counting(talkers, count):
    mixture = array_images(talkers[:count], 2).sum(0)
    assert Separator(None, 16000, preset="fast").separate(mixture).n_sources == count


@pytest.mark.parametrize("preset", ["paper", "fast"])
def test_detection_names_each_image(scene, library, preset):
    options = {"n_iterations": 25} if preset == "paper" else {}
    result = Separator(3, 16000, preset=preset, library=library, **options).separate(scene.mixture)
    order = [result.speakers.index(name) for name in scene.speakers]
    assert closeness(scene.images, result.images[order]) > 4
    assert result.scores.shape == (3, 4)


def test_a_library_helps_and_informed_images_come_in_order(scene, library):
    informed = Separator(3, 16000, library=library, speakers=scene.speakers[::-1])
    result = informed.separate(scene.mixture)
    assert result.speakers == scene.speakers[::-1]
    assert closeness(scene.images.flip(0), result.images) > 9
    # Image 0 stood on the side of microphone 1, and image 2 on the side of microphone 0.
    assert result.delays[0, 1] > 0 > result.delays[2, 1]


def test_an_unknown_talker_is_separated_and_not_named(scene):
    speech = {name: one for name, one in demo_speech().items() if name in ("high", "middle")}
    library = Library.train(speech, 16000, n_iterations=30)
    result = Separator(3, 16000, library=library).separate(scene.mixture)
    order = [result.speakers.index(name) for name in ("high", None, "middle")]
    assert closeness(scene.images, result.images[order]) > 9


@pytest.mark.parametrize("leak", [0.0, 0.4, 0.7])
def test_voices_keep_their_names_under_crosstalk(scene, library, leak):
    images = scene.images.lerp(scene.mixture, leak)
    scores = voiceprints.scores_of_images(voice.mel_powers(images, 16000), library.voiceprints)
    assert [library.names[pick] for pick in voiceprints.identified(scores)] == scene.speakers
    assert scores.diagonal().min() > 0.1


def test_one_channel(scene, library):
    images = scene.images[:2, :1]
    separator = Separator(2, 16000, library=library, speakers=scene.speakers[:2])
    assert closeness(images, separator(images.sum(0))) > 5  # doing nothing gives 3
    with pytest.raises(ValueError, match=r"one channel.*names of the speakers"):
        Separator(2, 16000)(images.sum(0))


def test_a_callers_start_fixes_the_order(scene):
    separator = Separator(3, 16000, preset="fast")
    reference = scene.images.roll(1, 0)
    variances = separator.stft(reference).abs().square().mean(1)
    result = separator.separate(scene.mixture, variances=variances)
    assert closeness(reference, result.images) > 10
    assert closeness(reference, separator(scene.mixture, masks=variances == variances.amax(0))) > 10
    later = separator(scene.mixture[:, 16000:], model=result.model)
    assert closeness(reference[..., 16000:], later) > 7


def test_who_speaks_when_as_the_start(talkers):
    speaking = torch.tensor([[1, 1, 1, 0, 0, 1], [0, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1]]).float()
    images = array_images(talkers[:3, :78000] * speaking.repeat_interleave(13000, 1), 2)
    masks = speaking.repeat_interleave(50, 1)[:, None]
    assert closeness(images, Separator(3, 16000)(images.sum(0), masks=masks)) > 9
