"""The cACGMM and clock estimation each recover a known truth."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import normalize

from tests.helpers import array_images, closeness, drifting, late, noise
from torchsep import demo_speech
from torchsep.dsp import cacgmm, hermitian
from torchsep.dsp.cacgmm import directions_of
from torchsep.rig.examination import examine
from torchsep.rig.findings import untouched
from torchsep.rig.tracking import Tracker


def complex_noise(*shape, seed):
    return noise(*shape, seed=seed, dtype=torch.complex64)


@pytest.mark.parametrize("n_channels", [2, 4])
def test_the_cacgmm_recovers_the_matrices_and_weights_that_it_was_sampled_from(n_channels):
    steering = normalize(complex_noise(2, n_channels, 1, seed=3), dim=1)
    true = steering @ steering.mH + 0.02 * torch.eye(n_channels)
    labels = (torch.arange(6000) >= 1800).long()
    samples = torch.linalg.cholesky(true)[labels] @ complex_noise(6000, n_channels, 1, seed=1)
    points = cacgmm.Points.of(directions_of(samples.permute(2, 1, 0) * noise(6000).exp()))
    hint = 0.4 + 0.2 * torch.stack([1 - labels, labels])[None, None]
    rule = cacgmm.SharedWeights(lambda mean: mean.mean(-1, keepdim=True))
    model = cacgmm.fit(points, hint, [rule] * 40)
    weights = cacgmm.expectation(points, model).posteriors.mean(-1)
    assert weights.flatten().tolist() == pytest.approx([0.3, 0.7], abs=0.02)
    precisions = hermitian.unpack(model.precisions[0, 0].view(2, n_channels, -1), (-2, -1))
    for found, wanted in zip(torch.linalg.inv(precisions), true, strict=True):
        assert (found / found.trace() - wanted / wanted.trace()).abs().max() < 0.02


@pytest.fixture(scope="module")
def pair():
    dry = torch.stack([speech[0][0, :180000] for speech in demo_speech().values()][:3])
    return array_images(dry, 2).sum(0)


@pytest.mark.parametrize(
    ("seconds", "ppm"), [(0, 0), (0.05, 0), (2.0, 0), (0, 100), (0, -200), (0.7, 150)]
)
def test_clock_estimation_recovers_the_sto_and_the_sro(pair, seconds, ppm):
    audio = late(drifting(pair, [int(ppm >= 0)], abs(ppm)), [1], seconds)
    rig = examine(audio, 16000, 0.006)
    assert rig.offsets[1] - rig.offsets[0] == pytest.approx(seconds, abs=5e-4)
    assert rig.drifts[1] - rig.drifts[0] == pytest.approx(ppm, abs=6)
    assert [finding.kind for finding in rig.findings].count("clock") == bool(seconds or ppm)


def test_tracking_corrects_an_sro_that_was_estimated_wrongly(pair):
    audio = drifting(pair.tile(10), [1], 100)
    tracker = Tracker(replace(untouched(2), drifts=(0.0, 90.0)), 0, 16000)
    for start in range(0, 1800000, 180000):
        rig = tracker.follow(audio[:, start : start + 180000], start, tracker.rig.kept)
    assert rig.drifts[1] == pytest.approx(100, abs=1)


@pytest.mark.parametrize(("lost", "at"), [(4, 300000), (40, 180000), (-300, 250000)])
def test_tracking_follows_a_clock_that_jumps(pair, lost, at):
    steady = drifting(pair.tile(3), [1], 100)
    audio = steady.clone()
    audio[1, at:] = steady[1].roll(-lost)[at:]
    tracker = Tracker(replace(untouched(2), drifts=(0.0, 100.0)), 0, 16000)
    for start in range(0, 540000, 180000):
        block, rig = tracker.follow_jumps(audio[:, start : start + 180000], start, (0, 1))
        jumped = lost * (start > 0)
        assert 16000 * rig.offsets[1] == pytest.approx(1e-4 * start - jumped, abs=0.1)
        assert closeness(steady[1].roll(-jumped)[start:][:180000], block[1]) > 9
    assert rig.drifts[1] == pytest.approx(100, abs=1)


def test_another_talker_in_a_dry_room_is_no_jump():
    speech = [each[0][0, :160000] for each in demo_speech().values()]
    tracker = Tracker(replace(untouched(2), offsets=(0.0, 0.01)), 0, 16000)
    for number, tdoa in enumerate((30, -45, 70)):
        audio = torch.stack([speech[number], speech[number].roll(160 + tdoa)])
        _, rig = tracker.follow_jumps(audio + 1e-3 * noise(2, 160000), 160000 * number, (0, 1))
        assert rig.offsets == pytest.approx((0, 0.01), abs=1e-6)
