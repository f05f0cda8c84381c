"""Each part of diarization recovers a known truth."""

from dataclasses import fields

import pytest
import torch

from tests.helpers import noise
from torchsep import Enhancer, demo, demo_speech
from torchsep.diarization import activity, thresholds
from torchsep.diarization.clusters import spatial_fits, sure_clusters
from torchsep.diarization.evidence import Competition
from torchsep.diarization.listening import odds_of_one
from torchsep.diarization.pipeline import turns_of
from torchsep.diarization.readings import first_reading
from torchsep.diarization.segments import LENGTH, Segments, grid_for, segments_of
from torchsep.diarization.speakers import Parts, speakers_of
from torchsep.dsp.stft import stft
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.runtime.networks import trained

GRID, SEGMENT = grid_for(16000), 4096
SEATS = torch.tensor([[1.3, 2.6, 1.2], [3.2, 3.3, 1.2], [3.6, 1.0, 1.2]])


def spectrum_of(audio):
    return stft(audio, GRID).transpose(0, 1).contiguous()


def described(audio, block=0):
    spectrum = spectrum_of(audio)
    speech = torch.ones(spectrum.shape[-1])
    return segments_of(spectrum, speech, GRID, block * audio.shape[-1], block)


def spoken(name, n_segments, part=0):
    return demo_speech()[name][0][0].roll(70000 * part).tile(3)[: n_segments * SEGMENT]


def in_turn(*blocks, n_segments=48):
    """Each block lists who speaks, as (a TDOA in samples, a voice)."""
    found = []
    for index, talkers in enumerate(blocks):
        voices = [
            (lag, spoken(name, n_segments, index + n)) for n, (lag, name) in enumerate(talkers)
        ]
        audio = torch.cat([torch.stack([dry, dry.roll(lag)]) for lag, dry in voices], 1)
        segments = described(audio + 1e-4 * noise(*audio.shape), index)
        found.append(segments.only(torch.arange(len(talkers) * n_segments)))
    return Segments(*map(torch.cat, zip(*found, strict=True)))


def who(*blocks, most=None):
    """Number the speakers of `in_turn` as they first speak."""
    segments = in_turn(*blocks)
    owners = speakers_of(segments, spatial_fits(segments), most).view(-1, 48)
    usual = [int(row[row >= 0].mode().values) for row in owners]
    return "".join(str(list(dict.fromkeys(usual)).index(owner) + 1) for owner in usual)


@pytest.mark.parametrize(
    ("odds", "added", "count"), [(0.5, -2, 2), (-0.5, 2, 1), (2, -9, 1), (-2, 9, 2)]
)
def test_listening_decides_only_a_pair_that_is_in_doubt(odds, added, count, monkeypatch):
    segments, heard = in_turn([(-5, "low"), (5, "high")]), []
    monkeypatch.setattr(Parts, "log_odds", lambda _, rows: torch.full([len(rows)] * 2, 1.0 * odds))
    owners = speakers_of(segments, spatial_fits(segments), None, lambda g: heard.append(g) or added)
    assert len(owners[owners >= 0].unique()) == count
    assert len(heard) == (abs(odds) < 1)
    for groups in heard:
        assert sorted(groups.view(2, 2, 48).sum(2).argmax(1).tolist()) == [0, 1]


def test_listening_tells_two_speakers_from_two_halves_of_one(meeting):
    audio, config = Audio.of(meeting.mixture), Enhancer(16000).configuration
    rig, _, segments = first_reading(audio, config)
    own = {name: torch.zeros_like(segments.times).bool() for name, *_ in meeting.turns}
    for name, start, end in meeting.turns:
        own[name] |= (segments.times > start) & (segments.times < end)
    first, second, _ = (row & (sum(own.values()) == 1) for row in own.values())
    is_early = first.cumsum(0) <= first.sum() / 2

    def odds(*groups):
        return odds_of_one(audio, config, rig, segments, torch.stack(groups))

    assert odds(first, second) < -1
    assert odds(first & is_early, first & ~is_early) > 1
    assert odds(first & is_early | second, first & ~is_early) > odds(first, second) + 1


@pytest.mark.parametrize("spacing", [0.05, 0.2])
def test_segments_find_the_direct_path_and_the_aperture_in_a_lively_room(spacing):
    pair = torch.tensor([2.4, 2.0, 0.8]) + torch.tensor([[0, 0, 0], [spacing, 0, 0]])
    taps = demo.room_responses(torch.tensor([4.8, 4.1, 2.7]), SEATS[:1], pair, 0.6, 16000)
    segments = described(demo.convolved(spoken("low", 48)[None], taps)[0])
    first, second = (SEATS[0] - pair).norm(dim=1) / 0.343
    errors = (segments.delays[:, 0, 0] - (first - second))[segments.heights[:, 0, 0] > 6]
    assert len(errors) > 24
    assert errors.abs().median() < 0.02
    assert segments.apertures[0, 0] == pytest.approx(spacing / 0.343, rel=0.4)


def test_noise_has_no_direct_path():
    assert described(noise(3, 48 * SEGMENT)).heights.max() < 5


def test_clusters_are_those_that_the_segments_were_drawn_from():
    fits = spatial_fits(in_turn([(-6, "low"), (0, "low")], [(5, "low"), (-6, "low")]))
    clusters = sure_clusters(fits).view(4, -1)
    usual = clusters.mode().values
    assert fits.shape[1] == 3
    assert (usual[0] == usual[3], len(usual.unique())) == (True, 3)
    assert (clusters == usual[:, None]).float().mean() > 0.85


def test_levels_alone_tell_a_panned_mix_apart():
    left, right = (spoken(name, 48) for name in ("low", "high"))
    audio = torch.stack([torch.cat([left, 0.5 * right]), torch.cat([0.5 * left, right])])
    clusters = sure_clusters(spatial_fits(described(audio)))[:96].view(2, -1)
    assert clusters.mode().values.sort().values.tolist() == [0, 1]


def test_people_are_known_by_place_and_by_voice():
    assert who([(-6, "low"), (5, "high"), (-6, "low")]) == "121"
    assert who([(-6, "low"), (5, "high"), (0, "low")]) == "121"  # a change of seat
    three = [(-6, "low"), (5, "high"), (0, "middle")]
    assert who(three) == "123"
    assert len(set(who(three, most=2))) == 2


def test_one_voice_that_leaps_between_two_seats_again_and_again_is_two_people():
    segments = in_turn([(-6, "low"), (5, "low")] * 16, n_segments=10)
    assert speakers_of(segments, spatial_fits(segments), None).max() == 1


def test_someone_who_takes_a_seat_is_not_its_last_owner():
    assert who([(3, "low"), (3, "high"), (3, "low")]) == "121"
    assert who([(3, "low")], [(3, "high")], most=1) == "11"


def test_two_who_swap_seats_keep_their_names():
    assert who([(-6, "low"), (5, "high")], [(5, "low"), (-6, "high")]) == "1212"


def test_one_voice_in_one_cluster_stays_one_however_long_it_speaks():
    assert set(who(*[[(3, "middle")]] * 12)) == {"1"}


def test_a_word_under_anothers_speech_is_won_by_its_cluster_as_the_last_block_taught():
    segments = in_turn([(-6, "low"), (5, "high")], [(-6, "low")])
    fits = spatial_fits(segments)
    competition = Competition(segments, fits, owners := speakers_of(segments, fits, None), GRID)
    low, high = spoken("low", 48, 1), spoken("high", 48)
    word = high * (torch.arange(len(high)) // SEGMENT // 3 == 5)
    both = torch.stack([low + word, low.roll(-6) + word.roll(5)])
    first = torch.cat([torch.stack([low, low.roll(-6)]), torch.stack([high, high.roll(5)])], 1)
    for block, audio in enumerate([first, both]):
        spectrum = spectrum_of(audio + 1e-4 * noise(*audio.shape))[competition.bins_for((0, 1))]
        speech = torch.ones(spectrum.shape[-1])
        evidence = competition.evidence(spectrum, speech, block, block * both.shape[-1])
    won = evidence.own[evidence.speakers.index(int(owners[48:96].mode().values)), :3].mean(0)
    assert won[15 * LENGTH : 18 * LENGTH].mean() > 10 * won[: 14 * LENGTH].mean()


def test_the_network_treats_all_speakers_alike():
    features = noise(3, activity.N_FEATURES, 99)
    network = trained(activity.ActivityNetwork, features)
    torch.testing.assert_close(network(features[[2, 0, 1]]), network(features)[[2, 0, 1, 3]])


def test_a_burst_must_be_sure_somewhere_and_unclaimed_speech_goes_to_the_likeliest():
    odds, doubtful = torch.full((3, 200), -9.0), torch.tensor(thresholds.TURNS.audible + 0.02)
    odds[0, 5:15] = odds[0, 30:50] = doubtful.logit()
    odds[0, 38:43] = odds[2, 28:52] = odds[2, 120:140] = 9.0
    odds[1, 110:150], odds[1:, 180:] = -3.0, 9.0
    speech = (torch.arange(200) < 150).float()
    found = [row.nonzero()[:, 0].tolist() for row in activity.speaking(odds, speech)]
    assert found == [list(range(30, 50)), list(range(120, 140))]


def test_turns_bridge_short_pauses_and_drop_blips():
    ends = (2000, 4000), (4300, 6000), (9000, 9020), (12000, 25020)
    turns = turns_of([Span(16 * start, 16 * stop) for start, stop in ends], GRID, 400000, 1.0)
    padding = thresholds.TURNS.padding
    expected = [2 - padding, 6 + padding, 12 - padding, 25]
    assert [time for turn in turns for time in turn[1:]] == pytest.approx(expected)


@pytest.mark.parametrize("stage", [thresholds.CLUSTERS, thresholds.SPEAKERS, thresholds.TURNS])
def test_each_threshold_lies_in_its_range(stage):
    for field in fields(stage):
        lowest, highest = field.metadata["range"]
        assert lowest <= getattr(stage, field.name) <= highest
