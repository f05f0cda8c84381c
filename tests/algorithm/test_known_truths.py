"""The cACGMM, spatial clustering, diarization and clock estimation each recover a known truth."""

from dataclasses import replace
from unittest import mock

import pytest
import torch
from torch.nn.functional import normalize

from tests.helpers import array_images, drifting, late, noise
from torchsep import Turn, demo_speech
from torchsep.algorithm.channels.examination import examine
from torchsep.algorithm.channels.rig import untouched
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.diarization import diarization, vad
from torchsep.algorithm.diarization.diarization import Diarization, Speaker, merge_cost
from torchsep.algorithm.diarization.embeddings import cosine_similarities
from torchsep.algorithm.diarization.spatial_clusters import SpatialClusters, find_clusters
from torchsep.algorithm.diarization.voices import voices_of
from torchsep.algorithm.meeting.estimate import directions_of
from torchsep.algorithm.meeting.prepare import Prepared
from torchsep.ops import cacgmm, hermitian
from torchsep.ops.stft import Grid

GRID = Grid(16000, 1024, 256)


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
    fitted = cacgmm.fit(points, hint, lambda _, posteriors, __: posteriors.mean(-1, True), 40)
    weights = fitted.posteriors.mean(-1, True)
    assert weights.flatten().tolist() == pytest.approx([0.3, 0.7], abs=0.02)
    model = cacgmm.m_step(points, fitted.posteriors * fitted.inverse_forms, weights)
    precisions = hermitian.unpack(model.precisions[0, 0].view(2, n_channels, -1), (-2, -1))
    for found, wanted in zip(torch.linalg.inv(precisions), true, strict=True):
        assert (found / found.trace() - wanted / wanted.trace()).abs().max() < 0.02


def sampled_block(speaking, seed=0):
    """A spectrum in which each row of `speaking` (talker, frame) has a place of its own."""
    places = complex_noise(60, 4, 3, seed=7)[..., : len(speaking)]
    sources = complex_noise(60, *speaking.shape, seed=seed) * speaking
    sources = sources * noise(60, *speaking.shape, seed=seed + 1).exp()  # sparse, as speech is
    return places @ sources + 0.05 * complex_noise(60, 4, speaking.shape[-1], seed=seed + 2)


def frames_of(*spans):
    return torch.stack([(torch.arange(1500) >= a) & (torch.arange(1500) < b) for a, b in spans])


def test_spatial_clustering_recovers_who_speaks_in_each_frame():
    speaking = frames_of((50, 500), (400, 850), (950, 1250))
    heard = find_clusters(sampled_block(speaking)).activity > 0.15
    heard = heard[heard.int().argmax(-1).argsort()]
    assert heard.shape == speaking.shape
    assert (heard == speaking).float().mean(-1).min() > 0.98
    assert heard[:2, 400:500].float().mean() > 0.95  # both, while they overlap


def test_spatial_clustering_finds_nobody_in_diffuse_noise():
    assert find_clusters(complex_noise(60, 4, 1500, seed=0)) is None


def test_embeddings_know_a_place_again_in_another_block():
    first = find_clusters(sampled_block(frames_of((0, 700), (0, 0))))
    second = find_clusters(sampled_block(frames_of((600, 900), (0, 500)), seed=10))
    sums = torch.cat([first.sums, second.sums[second.activity[:, 750].argsort(descending=True)]])
    _, same, other = cosine_similarities(sums, first.noise + second.noise)[0].tolist()
    assert same > 0.9
    assert abs(other) < 0.2


def test_the_vad_bridges_short_pauses_and_drops_blips():
    activity = 0.5 * frames_of((100, 200), (250, 350), (600, 602), (900, 1500)).sum(0)
    turns = vad.turns_of("ada", vad.bursts_of(activity, 16000, GRID), 25.0)
    assert [turn[1:] for turn in turns] == [
        pytest.approx(times, abs=0.12) for times in ((2.3, 6.9), (15.1, 25.0))
    ]


def diarized(*blocks, count=None):
    """Each block is a place and a voice, which is heard for its first 6 s."""
    speech, found = demo_speech(), Diarization()
    for index, (place, name) in enumerate(blocks):
        steering = complex_noise(60, 4, 1, seed=place)
        sums = hermitian.pack(steering @ steering.mH).flatten(1)[None]
        diffuse = torch.eye(4).flatten().expand(60, -1)
        clusters = SpatialClusters(0.5 * frames_of((0, 375)), sums, diffuse)
        waveform = speech[name][0][:, :96000]
        found.add(clusters, Prepared(waveform, None, None, GRID), index * 480000)
    return [turn.speaker[-1] for turn in found.turns(30.0 * len(blocks), count, None, [])]


def test_diarization_links_by_place_and_merges_by_voice():
    assert diarized((0, "low"), (1, "high"), (0, "low")) == ["1", "2", "1"]
    assert diarized((0, "low"), (1, "high"), (2, "low")) == ["1", "2", "1"]  # a change of seat
    assert diarized((0, "low"), (1, "high"), (2, "middle")) == ["1", "2", "3"]
    assert len(set(diarized((0, "low"), (1, "high"), (2, "middle"), count=2))) == 2


def test_thresholds_can_be_tuned_from_outside():
    lax = replace(diarization.MERGING, same_voice_in_sequence=9.0)
    with mock.patch.object(diarization, "MERGING", lax):
        assert diarized((0, "low"), (1, "high")) == ["1", "1"]


def test_speaking_at_once_keeps_one_voice_two_speakers():
    (voice,) = voices_of(demo_speech()["low"][0], 0.5 * frames_of((0, 700)), GRID)
    first, during, after = (Speaker(None, voice, [Turn("", t, t + 10)]) for t in (0, 5, 20))
    assert merge_cost(first, after) < 0.5
    assert merge_cost(first, during) == pytest.approx(merge_cost(first, after) + 1, abs=0.3)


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
