"""How the module behaves, whatever it is given."""

import copy
import pickle
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad
from torch.utils.data import DataLoader

from tests.helpers import PRESETS, closeness, noise, quick
from torchsep import Separator
from torchsep.separation import estimate


@pytest.fixture(scope="module")
def short(scene):
    return scene.mixture[:, 8000:40000]


@pytest.mark.parametrize("preset", PRESETS[:3])
@pytest.mark.parametrize("with_library", [False, True])
def test_ragged_batch_equals_loop(scene, library, preset, with_library, monkeypatch):
    monkeypatch.setattr(estimate, "CPU_PIECE", 10**9)  # one piece, as on a GPU
    items = [scene.mixture[:, :40000], 1e4 * scene.mixture[:, 50000:73001], torch.zeros(2, 900)]
    items.append(torch.full((2, 30000), torch.nan))
    batch = torch.stack([pad(one, (0, 41000 - one.shape[-1]), value=torch.nan) for one in items])
    lengths = torch.tensor([one.shape[-1] for one in items])
    separator = quick(preset, library=library if with_library else None)
    images = separator(batch.view(2, 2, 2, -1), lengths.view(2, 2)).flatten(0, 1)
    for item, image, length in zip(items[:2], images, lengths, strict=False):
        assert closeness(separator(item), image[..., :length]) > 40
    for image, length in zip(images, lengths, strict=True):
        assert not image[..., length:].any()
    assert not images[2].any()


def test_pieces_of_a_batch_keep_their_results(short, library, monkeypatch):
    monkeypatch.setattr(estimate, "CPU_PIECE", 1)
    separator = quick(library=library)
    result = separator.separate(torch.stack([short, short.flip(0)]), costs=True)
    alone = separator.separate(short.flip(0), costs=True)
    assert result.speakers[1] == alone.speakers
    torch.testing.assert_close((result.delays[1], result.costs[1]), (alone.delays, alone.costs))


@pytest.mark.parametrize("preset", PRESETS[:3])
def test_level_and_precision_change_nothing(short, preset):
    separator = quick(preset)
    images = separator(short)
    for scale in (1e-20, 32768 * 1.7):
        assert closeness(images, separator(short * scale).double() / scale) > 40
    exact = separator(short.double())
    assert exact.dtype == torch.float64
    assert closeness(exact, images) > 40


FLAWS = {
    "none": lambda x: x,
    "silent": torch.zeros_like,
    "half silent": lambda x: x * (torch.arange(x.shape[-1]) > x.shape[-1] // 2),
    "dead channel": lambda x: x * (torch.arange(len(x)) > 0)[:, None],
    "copies": lambda x: x[:1].expand_as(x),
    "near copies": lambda x: x[:1] + 1e-6 * x,
    "offset": lambda x: 1e-3 * x + 1,
    "constant": torch.ones_like,
    "clipped": torch.sign,
    "click": lambda x: x * (torch.arange(x.shape[-1]) == 0),
    "tone": lambda x: x[:, :1] * torch.arange(x.shape[-1]).mul(0.3).cos(),
}


@pytest.mark.parametrize("flaw", FLAWS)
@given(
    preset=st.sampled_from(PRESETS[:3]),
    n_channels=st.sampled_from([2, 2, 3, 5]),
    n_sources=st.integers(2, 4),
    length=st.sampled_from([1, 2, 100, 2047, 6000]),
    exponent=st.floats(-20, 4.6),
)
def test_finite_images_that_add_up(flaw, preset, n_channels, n_sources, length, exponent):
    mixture = FLAWS[flaw](noise(n_channels, length)) * 10**exponent
    images = quick(preset, n_sources, 8000)(mixture)
    assert images.shape == (n_sources, n_channels, length)
    assert images.isfinite().all()
    if preset != "paper":
        assert (images.sum(0) - mixture).abs().max() <= 1e-5 * mixture.abs().max()


@pytest.mark.parametrize("flaw", ["silent", "dead channel", "copies", "near copies"])
def test_warns_without_spatial_information(flaw, library):
    with pytest.warns(UserWarning, match="no spatial information"):
        result = Separator(None, 16000, preset="fast", library=library).separate(
            FLAWS[flaw](noise(2, 9000))
        )
    assert result.images.isfinite().all()


def test_sixteen_channels_that_nearly_copy_each_other(short):
    mixture = noise(16, 2) @ short[:, :8000]
    assert quick()(mixture).isfinite().all()


@pytest.mark.parametrize("beta", [-1, 0, 1, 2, 3])
def test_any_beta(short, beta):
    images = quick("paper", beta_extraction=beta, beta_estimation=beta, mu=0)(short)
    assert closeness(short, images.sum(0)) > 100


def test_no_side_effects_and_seeds(short):
    before, state = short.clone(), torch.get_rng_state()
    images = quick(seed=1)(short)
    assert torch.equal(short, before)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(images, quick(seed=1)(short))
    assert not torch.equal(images, quick(seed=2)(short))


def test_state_copies_and_repr(short, library):
    separator = quick(library=library, n_bases=9)
    images = separator(short)
    assert set(separator.state_dict()) == {"bases", "voiceprints"}
    emptied = copy.deepcopy(separator)
    emptied.bases.fill_(1)
    assert not torch.equal(emptied(short), images)
    emptied.load_state_dict(separator.state_dict())
    for twin in (emptied, pickle.loads(pickle.dumps(separator))):
        assert torch.equal(twin(short), images)
    with torch.inference_mode():
        assert torch.equal(separator.eval()(short), images)
    assert separator.double().bases.dtype == torch.float64
    assert library.bases.dtype == torch.float32
    assert "preset='fast', n_bases=9" in repr(separator)


def test_in_spawned_loader_workers(short):
    loader = DataLoader(
        [short], batch_size=None, collate_fn=quick(), num_workers=1, multiprocessing_context="spawn"
    )
    assert closeness(quick()(short), next(iter(loader))) > 60


def test_autocast_and_reduced_precision_settings(short):
    images = quick()(short)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(quick()(short), images)
    seen = []

    def watch(power):
        seen.append(torch.get_float32_matmul_precision())
        return power

    torch.set_float32_matmul_precision("medium")
    try:
        assert torch.equal(quick()(short), images)
        quick(source_model=watch)(short)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {"highest"}


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_input(short, dtype):
    assert torch.equal(quick()(short.to(dtype)), quick()(short.to(dtype).float()).to(dtype))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"n_sources": 1}, ValueError, "n_sources must be from 2"),
        ({"n_sources": 2.5}, TypeError, "integer"),
        ({"sample_rate": 16}, ValueError, "sample_rate"),
        ({"preset": "good"}, ValueError, "paper, fast"),
        ({"window": 2048}, ValueError, "seconds"),
        ({"hop": 0.3}, ValueError, "hop"),
        ({"mu": 2}, ValueError, "mu"),
        ({"beta_estimation": float("nan")}, ValueError, "finite"),
        ({"bases": 3}, TypeError, "unknown setting 'bases'"),
        ({"speakers": ["a", "b", "c"]}, ValueError, "library"),
        ({"library": "voices.safetensors"}, TypeError, "Library.load"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        Separator(**{"n_sources": 3, "sample_rate": 16000} | options)


def test_bad_speakers(library):
    informed = partial(Separator, 2, 16000, library=library)
    for speakers, words in (
        (["low", "bo"], "'bo' is not"),
        (["low"] * 2, "differ"),
        (["low"], "all 2"),
    ):
        with pytest.raises(ValueError, match=words):
            informed(speakers=speakers)


@pytest.mark.parametrize(
    ("mixture", "options", "error", "words"),
    [
        (noise(900, 2), {}, ValueError, r"\(\.\.\., channel, time\), found \(900, 2\).*transpose"),
        (noise(900), {}, ValueError, "channel, time"),
        (noise(2, 0), {}, ValueError, "no samples"),
        (noise(2, 900).short(), {}, TypeError, "floating-point.*int16"),
        (noise(2, 900).numpy(), {}, TypeError, "ndarray"),
        (noise(2, 900).log(), {}, ValueError, "NaN"),
        (noise(2, 2, 900), {"lengths": [900]}, ValueError, "batch's shape"),
        (noise(1, 2, 900), {"lengths": [901]}, ValueError, "0 to 900"),
        (noise(1, 2, 900), {"lengths": [0.5]}, TypeError, "integers"),
        (noise(2, 900), {"masks": torch.ones(2, 9, 9)}, ValueError, r"\(3, freq, frame\)"),
    ],
)
def test_bad_input(mixture, options, error, words):
    with pytest.raises(error, match=words):
        quick().separate(mixture, **options)
