"""Each part of diarization recovers a known truth."""

from dataclasses import replace
from unittest import mock

import torch

from tests.helpers import noise
from torchsep import demo_speech
from torchsep.diarization import pipeline as diarization
from torchsep.diarization import speakers, vad
from torchsep.diarization.clusters import Cluster, ClusteredBlock, are_talkers, find_clusters
from torchsep.diarization.embeddings import cosine_similarities, delay_similarities
from torchsep.diarization.pipeline import Diarization
from torchsep.diarization.speakers import split_by_voice
from torchsep.diarization.vad import Regression
from torchsep.diarization.voices import Beams, distances, log_likelihood_ratios
from torchsep.dsp.cacgmm import directions_of
from torchsep.dsp.stft import Grid
from torchsep.dsp.times import Span
from torchsep.dsp.voice import voicing_of

GRID, N_FRAMES = Grid(16000, 1024, 512), 750


def complex_noise(*shape, seed):
    return noise(*shape, seed=seed, dtype=torch.complex64)


def frames_of(*spans):
    frames = torch.arange(N_FRAMES)
    return torch.stack([(frames >= a) & (frames < b) for a, b in spans])


def sampled(speaking, clusters=(0, 1, 2), seed=0):
    """A spectrum in which each row of `speaking` (talker, frame) has a cluster of its own."""
    steering = torch.cat([complex_noise(60, 4, 1, seed=100 + cluster) for cluster in clusters], 2)
    steering = steering[..., : len(speaking)]
    sources = complex_noise(60, *speaking.shape, seed=seed) * speaking
    sources = sources * noise(60, *speaking.shape, seed=seed + 1).exp()  # sparse, as speech is
    return steering @ sources + 0.05 * complex_noise(60, 4, N_FRAMES, seed=seed + 2)


def voice_of(name, part=0):
    speech = demo_speech()[name][0][:, part * 96000 :][:, :96000]
    return Beams(speech, GRID, 187).voices(torch.ones(1, 187))[0]


def spoken(name, part):
    """A block's length of one talker, which each part starts at another word."""
    speech = demo_speech()[name][0].roll(70000 * part, -1)
    return speech.tile(3)[:, : N_FRAMES * GRID.hop]


def test_spatial_clustering_recovers_who_speaks_in_each_frame():
    speaking = frames_of((25, 250), (200, 425), (475, 625))
    heard = find_clusters(sampled(speaking)).activity > 0.15
    heard = heard[heard.int().argmax(-1).argsort()]
    assert heard.shape == speaking.shape
    assert (heard == speaking).float().mean(-1).min() > 0.98
    assert heard[:2, 200:250].float().mean() > 0.9  # both, while they overlap


def test_spatial_clustering_finds_nobody_in_diffuse_noise():
    assert find_clusters(complex_noise(60, 4, N_FRAMES, seed=0)) is None


def test_embeddings_know_a_cluster_again_in_another_block():
    first = find_clusters(sampled(frames_of((0, 350))))
    second = find_clusters(sampled(frames_of((300, 450), (0, 250)), seed=10))
    sums = torch.cat([first.sums, second.sums[second.activity[:, 375].argsort(descending=True)]])
    for cosines in cosine_similarities(sums, first.noise + second.noise):
        assert cosines[0, 1] > 0.9
        assert abs(cosines[0, 2]) < 0.2


def test_delays_know_someone_who_leans_among_distant_microphones():
    def compared(milliseconds):
        hertz = torch.arange(150, 6000, 62.5)[:, None, None]
        steering = (2e-3j * torch.pi * hertz * torch.tensor(milliseconds).T).exp()
        sums = directions_of(steering)[0].permute(2, 0, 1)
        return delay_similarities(sums, torch.ones(len(sums)))

    cosines, width = compared([[0, 3, -4, 6], [0, 3.3, -4.2, 5.7], [0, -2, 1, 3.5]])
    assert (cosines[0, 1] > 0.85, cosines[0, 2] < 0.15, width) == (True, True, 1)
    assert compared([[0, 0.2, -0.3, 0.1], [0, -0.3, 0.2, 0.4]])[1] == 0


def test_overlap_babble_and_a_fan_are_no_talkers():
    talk = 0.5 * frames_of((0, 300), (350, 700), (300, 350))
    babble, fan = 0.01 + 0.08 * (noise(1, N_FRAMES) > 1), torch.full((1, N_FRAMES), 0.2)
    cosines = torch.eye(5)
    assert are_talkers(torch.cat([talk, babble, fan]), cosines).tolist() == [1, 1, 1, 0, 0]
    cosines[2, :2] = cosines[:2, 2] = 0.6
    assert are_talkers(talk, cosines[:3, :3]).tolist() == [1, 1, 0]


def test_voices_differ_more_between_talkers_than_within_one():
    voices = voice_of("low"), voice_of("low", 1), voice_of("high", 1)
    same, other = (distances(voices[0], voice) for voice in voices[1:])
    assert all(near < far for near, far in zip(same, other, strict=True))
    ratios = log_likelihood_ratios(voices)
    assert ratios[0, 1] < 0 < ratios[0, 2]


def test_a_burst_must_be_sure_somewhere():
    odds = torch.full((1, 60), -9.0)
    odds[0, 5:15], odds[0, 30:50], odds[0, 38:43] = 0.5, 0.5, 9.0
    limits = replace(vad.VAD, sure=0.9, audible=0.5)
    with mock.patch.multiple(vad, VAD=limits, SPEAKS=mock.Mock(log_odds=lambda _: odds)):
        assert vad.speech_of({})[0].nonzero()[:, 0].tolist() == list(range(31, 49))


def test_the_vad_bridges_short_pauses_and_drops_blips():
    bursts = [Span(*ends) for ends in ((2000, 4000), (4300, 6000), (9000, 9020), (12000, 25020))]
    turns, padding = vad.turns_of(bursts, 1000, 25000), vad.VAD.padding
    assert [turn[1:] for turn in turns] == [(2 - padding, 6 + padding), (12 - padding, 25)]


def test_a_second_speaker_needs_more_proof_than_a_third():
    doubtful, sizes = torch.full((3, 3), speakers.PEOPLE.same_person - 0.5), torch.full((3,), 900.0)
    assert len(speakers.grouped(doubtful, sizes)) == 3
    assert len(speakers.grouped(doubtful[1:, 1:], sizes[1:])) == 1


def test_a_speaker_has_to_be_proven():
    doubtful = torch.full((2, 2), speakers.PEOPLE.same_person - speakers.PEOPLE.alone - 1)
    assert len(speakers.grouped(doubtful, torch.tensor([900.0, 900.0]))) == 2
    assert len(speakers.grouped(doubtful, torch.tensor([900.0, 30.0]))) == 1
    assert len(speakers.grouped(doubtful - 9, torch.tensor([900.0, 30.0]))) == 2
    assert len(speakers.grouped(doubtful - 9, torch.tensor([900.0, 900.0]), count=1)) == 1


def test_proof_is_speech_that_is_heard_alone_and_among_distant_microphones_recurs():
    def proofs(tdoa):
        delays = torch.linspace(0, 1, 200)[:, None] * torch.tensor([0, tdoa]) * 2 * torch.pi
        sums = directions_of(torch.polar(torch.ones(200, 2), delays)[..., None])[0, ..., 0]
        heard = [[Span(0, 460800)]] * 12, [[Span(0, 20 * 512)]] * 12, [[Span(0, 460800)]] * 3
        clusters = [Cluster(sums, None, voice_of("low"), 300.0, speech) for speech in heard]
        clusters.append(replace(clusters[0], voice=clusters[0].voice.only(slice(2))))
        return speakers.speaker_priors(clusters, 16000).round().tolist()

    assert proofs(tdoa=2) == [300, 20, 300, 16]
    assert proofs(tdoa=30) == [300, 20, 150, 16]


def diarized(*blocks, count=None):
    """Each block maps a cluster to its voice and the frames in which it is heard."""
    found = Diarization(count)
    for index, talkers in enumerate(blocks):
        speaking = frames_of(*(frames for _, frames in talkers.values()))
        clusters = find_clusters(spectrum := sampled(speaking, list(talkers), 10 * index))
        rows = (clusters.activity @ speaking.float().T).argmax(1)
        names = [list(talkers.values())[row][0] for row in rows]
        voices = [voice_of(name, (index + n) % 2) for n, name in enumerate(names)]
        origin, hertz = index * N_FRAMES * GRID.hop, torch.linspace(150, 6000, 60)
        waveform = sum(
            spoken(name, index) * row.repeat_interleave(GRID.hop)
            for (name, _), row in zip(talkers.values(), speaking, strict=True)
        )
        beams = Beams(waveform, GRID, N_FRAMES, origin)
        heard = beams, spectrum, hertz, clusters, voices, torch.ones(N_FRAMES)
        found.add(ClusteredBlock(origin, (0, 1, 2, 3), GRID, *heard))
    turns = found.turns(16000, len(blocks) * N_FRAMES * GRID.hop, None, [])
    return "".join(turn.speaker[-1] for turn in turns)


def in_turn(*talkers):
    return [{cluster: (name, (100, 400))} for cluster, name in talkers]


def test_clusters_are_linked_and_people_are_known_by_voice():
    assert diarized(*in_turn((0, "low"), (1, "high"), (0, "low"))) == "121"
    assert diarized(*in_turn((0, "low"), (1, "high"), (2, "low"))) == "121"  # a change of seat
    three = in_turn((0, "low"), (1, "high"), (2, "middle"))
    assert diarized(*three) == "123"
    assert len(set(diarized(*three, count=2))) == 2


def test_someone_who_takes_a_seat_is_not_its_last_owner():
    assert diarized(*in_turn((0, "low"), (0, "high"), (0, "low"))) == "121"
    assert diarized(*in_turn((0, "low"), (0, "high"), (0, "middle"))) == "123"
    assert diarized(*in_turn((0, "low"), (0, "high")), count=1) == "11"


def test_two_who_swap_seats_keep_their_names():
    assert diarized(*in_turn((0, "low"), (1, "high"), (1, "low"), (0, "high"))) == "1212"


def test_one_voice_in_one_cluster_stays_one_however_long_it_speaks():
    assert set(diarized(*in_turn(*[(0, "middle")] * 12))) == {"1"}


def test_voices_that_alternate_in_one_cluster_each_get_their_speech_and_none_is_lost():
    high = torch.arange(N_FRAMES) // 125 % 2 == 1
    is_high = high.repeat_interleave(GRID.hop)
    beams = Beams(torch.where(is_high, spoken("high", 0), spoken("low", 0)), GRID, N_FRAMES)
    sample = beams.voice((torch.arange(N_FRAMES) % 125 >= 25).nonzero()[:, 0], high)
    cluster = Cluster(None, None, sample, speech=[[Span(0, len(is_high))]], samples=[sample])
    (subclusters,) = split_by_voice([cluster], 16000)
    owned = torch.zeros(len(subclusters), len(is_high))
    for row, subcluster in zip(owned, subclusters, strict=True):
        for burst in subcluster.speech[0]:
            row[burst.samples] += 1
    assert owned.sum(0).eq(1).all()
    agreed = sorted((owned == is_high).float().mean(1))
    assert len(agreed) == 2
    assert agreed[1] > 0.9


def test_speaking_at_once_keeps_one_voice_two_speakers():
    assert diarized({0: ("low", (50, 400)), 1: ("low", (300, 650))}) == "12"


def test_a_word_is_found_by_the_cluster_that_the_next_block_teaches():
    first = {0: ("low", (50, 600)), 1: ("high", (660, 672))}
    assert len(find_clusters(sampled(frames_of((50, 600), (660, 672)))).activity) == 1
    assert diarized(first, {1: ("high", (100, 400))}) == "122"


def test_clusters_that_are_forgotten_keep_their_speech(monkeypatch):
    monkeypatch.setattr(diarization, "MOST_CLUSTERS", 2)
    blocks = in_turn((0, "low"), (1, "high"), (2, "low"), (3, "high"))
    assert diarized(*blocks) == "1212"


def test_the_regressions_can_be_replaced_from_outside():
    with mock.patch.object(speakers, "SAME_PERSON", Regression(9.0, {"pitch": 0.0})):
        assert diarized(*in_turn((0, "low"), (1, "high"))) == "11"


def test_speech_is_voiced_and_a_knock_is_not():
    knock = noise(16000) * torch.linspace(0, -5, 16000).exp()
    heard = torch.cat([demo_speech()["low"][0][0, :64000], knock]).expand(2, -1)
    voicing = voicing_of(heard + 1e-3 * noise(2, 80000, seed=1), GRID)[:156]
    assert voicing[:125].mean() > 0.4
    assert voicing[127:].mean() < 0.05
