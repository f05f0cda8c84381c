"""The model of late reverberation: its steps against plain algebra, and what it gains."""

import pytest
import torch

from benchmarks.data import load_scenes
from benchmarks.machine import Operators
from tests.helpers import closeness, in_room, noise, quick, sdr
from tests.runtime.test_devices import WAITING
from torchsep import Separator, demo
from torchsep.dsp import hermitian, multiframe
from torchsep.dsp.multiframe import Stacking
from torchsep.runtime import pieces

pytestmark = pytest.mark.slow

LATE = {"n_late_iterations": 4}


def complex_noise(*shape, seed=0):
    return torch.view_as_complex(noise(*shape, 2, seed=seed, dtype=torch.float64))


@pytest.mark.parametrize("n_frames", [1, 2, 3])
def test_unstacking_undoes_stacking(n_frames):
    stacking, vectors = Stacking(n_frames, 2), noise(1, 2, 3, 5, 20)
    assert closeness(vectors, stacking.unstacked(stacking.stacked(vectors))) > 120


def test_the_e_step_is_the_plain_posterior():
    roots = complex_noise(1, 3, 2, 3, 4, 4)
    covariances, mixture = roots @ roots.mH, complex_noise(1, 4, 3, 9, seed=1)
    copies = Stacking(2, 2).copies(noise(1, 2, 3, 9, dtype=torch.float64).exp())
    planes = hermitian.to_vectors(mixture), copies, copies, hermitian.as_spatial(covariances)
    ratios, sums = multiframe.expect(*planes, multiframe.probes_of(covariances[:, :, :, 0]))

    each = torch.einsum("skft,fskij->skftij", copies[0].to(mixture), covariances[0])
    precision = torch.linalg.inv(each.sum((0, 1)))
    solved = precision @ mixture[0].permute(1, 2, 0).unsqueeze(-1)
    images, prior = each[:, 0] @ solved, each[:, 0].diagonal(0, -2, -1).real
    posterior = images @ images.mH + each[:, 0] - each[:, 0] @ precision @ each[:, 0]
    assert closeness((posterior.diagonal(0, -2, -1).real / prior).mean(-1), ratios[0]) > 150
    excess = solved @ solved.mH - precision
    plain = torch.einsum("skft,ftij->fskij", copies[0].to(mixture), excess)
    assert torch.allclose(plain, hermitian.from_spatial(sums)[0])


def test_the_steps_recover_the_covariances_of_a_source_and_of_its_echo():
    roots = complex_noise(1, 1, 1, 2, 2, 2)
    true = roots @ roots.mH
    copies = Stacking(1, 2).copies((2 * noise(1, 1, 1, 20000, dtype=torch.float64)).exp())
    parts = roots[0, 0, 0] @ complex_noise(2, 2, 20000, seed=2) * (copies[0, 0] / 2).sqrt()
    mixture = hermitian.to_vectors(parts.sum(0)[None, :, None])
    found = torch.eye(2, dtype=true.dtype).expand_as(true)
    for _ in range(100):
        matrices = hermitian.as_spatial(found), multiframe.probes_of(found[:, :, :, 0])
        _, sums = multiframe.expect(mixture, copies, copies / 20000, *matrices)
        found = multiframe.stepped(
            found, multiframe.change_of(found, hermitian.from_spatial(sums), 0.5)
        )
    assert closeness(torch.view_as_real(true), torch.view_as_real(found)) > 25


@pytest.mark.parametrize("n_channels", [2, 4, 6])
def test_it_gains_in_a_lively_room(dry, n_channels):
    images = demo.convolved(
        dry[:3], in_room([0.5, 1.6, 2.7], n_channels, 0.6 if n_channels > 2 else 0.35)
    )
    plain, late = (quick(**options)(images.sum(0)) for options in ({}, {"n_late_iterations": 8}))
    assert sdr(images, late) > sdr(images, plain) + 0.7
    assert closeness(images.sum(0), late.sum(0)) > 100


def test_dereverberating_leaves_the_delayed_copies_out(dry):
    taps = in_room([0.5, 2.5], 2, 0.6)
    mixture, early = demo.convolved(dry[:2], taps).sum(0), demo.convolved(dry[:2], taps[..., :860])
    by_wpe, by_both = (
        sdr(early, Separator(2, 16000, dereverberate=True, **options)(mixture))
        for options in ({"n_late_iterations": 0}, {})
    )
    assert by_both > by_wpe + 1


def test_best_on_a_real_recording(data):
    (one,) = load_scenes(data / "sisec", "*_male3*250ms_1m")
    assert sdr(one.images, Separator(3, 16000, preset="best")(one.mixture)) > 9.6


@pytest.mark.parametrize("options", [{"noise": True}, {"noise": True, "dereverberate": True}])
def test_a_ragged_batch_with_gradients(scene, options, monkeypatch):
    monkeypatch.setattr("torchsep.separation.estimate.CPU_PIECE", 10**9)
    separator, short = Separator(3, 16000, **options), scene.mixture[:, 50000:80001]
    batch = torch.zeros(3, 2, 48000)  # the last item is silence
    batch[0], batch[1, :, :30001] = scene.mixture[:, :48000], short
    images = separator(batch.requires_grad_(), [48000, 30001, 48000])
    assert closeness(separator(short), images[1, ..., :30001].detach()) > 30
    assert not images[1, ..., 30001:].any()
    images[:, 0].sum().backward()
    assert batch.grad.isfinite().all()
    assert batch.grad[:2].flatten(1).any(1).all()


@pytest.mark.parametrize("n_channels", [2, 3, 5])
@pytest.mark.parametrize(("length", "level"), [(1, 1), (3000, 0), (3000, 1)])
def test_tiny_and_silent_input(n_channels, length, level):
    separator = Separator(2, 16000, noise=True, dereverberate=True)
    assert separator(level * noise(n_channels, length)).isfinite().all()


def test_nearly_singular_input_stays_finite(scene):
    twins = scene.mixture[:1].repeat(2, 1)
    tone = (torch.arange(96000) * 0.1).sin() * torch.tensor([[1.0], [0.5]])
    for mixture in (twins, tone, scene.mixture * torch.tensor([[1], [0]])):
        images = quick(n_late_iterations=30, most_stacked=6)(mixture[:, :32000])
        assert images.abs().max() < 10 * mixture.abs().max()


def test_pieces_give_the_images_of_the_whole(scene, monkeypatch):
    whole = quick(**LATE)(scene.mixture)
    monkeypatch.setattr(pieces, "PIECE", 50000)
    assert closeness(whole, quick(**LATE)(scene.mixture)) > 40


@pytest.mark.parametrize(("n_channels", "n_sources"), [(2, 2), (4, 1), (8, 1)])
def test_nothing_is_read_from_the_device(n_channels, n_sources):
    separator = Separator(n_sources, 16000, noise=True, dereverberate=True)
    with Operators() as operators:
        separator(torch.empty(3, n_channels, 16000, device="meta"))
    assert operators.devices == {"meta"}
    assert not WAITING & set(operators.names)


def test_only_balanced_changes_with_the_options():
    def n_iterations(preset, **options):
        return Separator(2, 16000, preset=preset, **options).settings.n_late_iterations

    assert n_iterations("balanced", noise=True) == n_iterations("balanced", dereverberate=True) > 0
    assert n_iterations("balanced") == n_iterations("fast", noise=True) == 0
    assert n_iterations("balanced", noise=True, moving=True) == 0
    assert n_iterations("best", source_model=torch.nn.Identity()) == 0
    assert "late" not in repr(Separator(2, 16000, noise=True))
    with pytest.raises(ValueError, match="late_band is in Hz"):
        Separator(2, 16000, late_band=1.2)
