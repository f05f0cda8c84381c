"""`Enhancer.find_turns` on an array."""

from itertools import pairwise

import pytest
import torch
from torch.nn.functional import interpolate, pad

from tests.helpers import drifting, error_rate, noise, read
from torchsep import Enhancer, Library, demo, demo_speech
from torchsep.meeting import segments

pytestmark = pytest.mark.slow

FAST = Enhancer(16000, "fast")


def test_turns_are_found(meeting):
    found = FAST.find_turns(meeting.mixture)
    assert [one.speaker for one in found[:3]] == ["speaker_1", "speaker_2", "speaker_3"]
    assert error_rate(meeting.turns, found) < 0.05
    assert len({one.speaker for one in FAST.find_turns(meeting.mixture, 2)}) == 2


def test_labels_last_through_blocks_silence_and_drift(meeting, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 23)
    mixture = torch.cat([meeting.mixture, torch.zeros_like(meeting.mixture), meeting.mixture], -1)
    true = meeting.turns + [(name, start + 46, end + 46) for name, start, end in meeting.turns]
    assert error_rate(true, FAST.find_turns(drifting(mixture, [3], 120))) < 0.05


def around_a_ring(dry, seats):
    ring = torch.tensor([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]) * 0.06
    places = torch.tensor([[4.0, 2.5, 1.2], [2.1, 3.2, 1.3], [2.2, 1.0, 1.2]])[:seats]
    taps = demo.room_responses(
        torch.tensor([6.0, 4.5, 2.7]), places, ring + torch.tensor([2.7, 2.1, 0.8]), 0.3, 16000
    )
    mixture = demo.convolved(dry, taps).sum(0)
    return mixture + 0.03 * mixture.std() * noise(*mixture.shape)


def speech_of(data, name):
    return torch.cat([read(one)[0] for one in sorted((data / "speakers" / name).iterdir())])


def test_two_who_speak_from_one_seat_in_turn_are_two_people(data):
    first, second = (speech_of(data, name)[:400000].chunk(2) for name in ("M_118", "F_19"))
    dry = torch.cat([part / part.std() for part in (first[0], *second, first[1])])
    found = FAST.find_turns(around_a_ring(dry[None], 1))
    assert error_rate([("a", 0, 12.5), ("b", 12.5, 37.5), ("a", 37.5, 50)], found) < 0.12


def test_someone_who_changes_seat_stays_one_person(data):
    mover, other = speech_of(data, "M_118")[:400000].chunk(2), speech_of(data, "F_19")[:200000]
    dry = torch.block_diag(mover[0], other, mover[1])
    found = FAST.find_turns(around_a_ring(dry, 3))
    assert error_rate([("a", 0, 12.5), ("b", 12.5, 25), ("a", 25, 37.5)], found) < 0.1


def test_one_speaker_and_a_fan_and_nobody():
    dry = torch.stack([demo_speech()["low"][0][0], 0.01 * noise(196780)])
    assert {one.speaker for one in FAST.find_turns(around_a_ring(dry, 2))} == {"speaker_1"}
    for mixture in (around_a_ring(dry[1:], 1), torch.zeros(2, 99999), noise(2, 9)):
        with pytest.warns(UserWarning, match="no speech"):
            assert FAST.find_turns(mixture) == []


def test_turns_are_tight_and_hold_a_word_under_anothers_speech():
    low, high = (demo_speech()[name][0][0] for name in ("low", "high"))
    dry = torch.zeros(2, 320000)
    dry[0, 8000:168000], dry[1, 200000:296000] = low[:160000], high[:96000]
    word = high[96000:].unfold(0, 8000, 800)
    dry[1, 80000:88000] = 0.7 * word[word.std(1).argmax()]
    found = FAST.find_turns(around_a_ring(dry, 2))
    first, last = (turn for turn in found if turn.speaker == "speaker_2")
    assert first[1:] == pytest.approx((5.0, 5.5), abs=0.3)
    assert last[1:] == pytest.approx((12.5, 18.5), abs=0.3)


def test_the_count_does_not_grow_with_the_length(meeting, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 17)
    assert len({turn.speaker for turn in FAST.find_turns(meeting.mixture.tile(12))}) == 3


@pytest.mark.parametrize("channels", [range(8), (0, 1), (2, 6), (4, 7)])
def test_a_real_person_who_walks_is_one_speaker(data, channels):
    found = FAST.find_turns(read(data / "real" / "walker.flac")[list(channels)])
    assert {turn.speaker for turn in found} == {"speaker_1"}
    assert 20 < sum(end - start for _, start, end in found) < 28


def test_speech_in_babble_as_loud_is_speech(meeting):
    talker = around_a_ring(demo_speech()["low"][0], 1)[:, :160000]
    babble = sum(meeting.mixture.roll((n, 27000 * n), (0, 1)).flip(1) for n in range(12))
    found = FAST.find_turns(talker / talker.std() + babble[:, :160000] / babble.std())
    assert sum(end - start for who, start, end in found if who == found[0].speaker) > 7


def test_noise_that_stops_midway_does_not_make_the_speakers_one(meeting):
    found = FAST.find_turns(torch.cat([meeting.mixture, meeting.early["low"]], -1))
    assert error_rate(meeting.turns, [turn for turn in found if turn.start < 23]) < 0.05


def test_known_voices_get_their_names(meeting):
    speech = {name: one for name, one in demo_speech().items() if name != "low"}
    library = Library.train(speech, 16000, n_iterations=1)
    found = Enhancer(16000, "fast", library=library).find_turns(meeting.mixture)
    assert [one.speaker for one in found[:3]] == ["speaker_1", "high", "middle"]


def test_every_opening_of_a_meeting_is_counted_right(meeting):
    for seconds in range(12, 24, 2):  # all three have spoken by then
        found = FAST.find_turns(meeting.mixture[:, : seconds * 16000])
        assert len({turn.speaker for turn in found}) == 3


def swaying(dry, seed):
    """Record (talker, time) on a pair 45 cm wide, in a lively room. Nobody holds still."""
    pair = torch.tensor([[2.1, 1.9, 0.6], [2.55, 1.9, 0.6]])
    seats = torch.tensor([[0.9, 2.2, 1.2], [3.2, 2.9, 1.2]])[: len(dry)].repeat_interleave(3, 0)
    places = seats + 0.06 * noise(*seats.shape, seed=seed)
    taps = demo.room_responses(torch.tensor([4.7, 4.0, 2.7]), places, pair, 0.7, 16000)
    knots = (3 * noise(len(dry), 3, dry.shape[-1] // 19200, seed=seed)).softmax(1)
    poses = dry[:, None] * interpolate(knots, dry.shape[-1], mode="linear")
    mixture = demo.convolved(poses.flatten(0, 1), taps).sum(0)
    return mixture + 0.02 * mixture.std() * noise(*mixture.shape)


def test_people_who_sway_in_a_lively_room_get_no_overlap_and_no_double(data):
    dry = torch.stack([speech_of(data, name)[:384000].tile(2) for name in ("M_118", "F_19")])
    is_first = torch.arange(dry.shape[-1]) // 128000 % 2 == 0
    dry *= torch.stack([is_first, ~is_first]) / dry.std(1, keepdim=True)
    found = FAST.find_turns(swaying(dry, 0))
    assert len({turn.speaker for turn in found}) == 2
    assert error_rate([("ab"[n % 2], 8 * n, 8 * n + 8) for n in range(6)], found) < 0.08
    assert sum(max(0, one.end - other.start) for one, other in pairwise(found)) < 2.5
    assert {turn.speaker for turn in FAST.find_turns(swaying(dry[:1], 1))} == {"speaker_1"}


@pytest.mark.parametrize("under_the_talk", [0, 0.2])
def test_music_from_a_loudspeaker_is_nobody(data, under_the_talk):
    stems = sorted((data / "materials" / "music" / "second").iterdir())
    music = sum(read(path)[0] for path in stems).tile(4)[:480000]
    talk = pad(demo_speech()["low"][0][0, :192000], (0, 288000))
    music *= talk[:192000].std() / music.std()
    music[:208000] *= under_the_talk
    found = FAST.find_turns(around_a_ring(torch.stack([talk, music]), 2))
    assert error_rate([("low", 0, 12)], found) < 0.1
    assert (len({turn.speaker for turn in found}), found[-1].end < 13) == (1, True)


def test_someone_who_says_one_word_is_not_left_out():
    low, high = (demo_speech()[name][0][0] for name in ("low", "high"))
    word = high.unfold(0, 6400, 800)
    dry = torch.zeros(2, 256000)
    dry[0, :160000], dry[1, 208000:214400] = low[:160000], word[word.std(1).argmax()]
    assert FAST.find_turns(around_a_ring(dry, 2))[-1][1:] == pytest.approx((13, 13.4), abs=0.3)
