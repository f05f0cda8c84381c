"""`Enhancer` on a microphone each: every speaker is taken from their own."""

import warnings

import pytest
import torch

from tests.helpers import closeness, late
from tests.panel import NAMES
from torchsep import Enhancer, RigWarning

FAST = Enhancer(16000, "fast")


def noticing(work, *arguments):
    with pytest.warns(RigWarning, match="a microphone for each talker"):
        return work(*arguments)


def scores(panel, own, waveforms):
    pairs = zip(panel.turns, waveforms, strict=True)
    return [closeness(own[panel.place(turn)], waveform) for turn, waveform in pairs]


def assert_found(panel, found, names):
    assert [turn.speaker for turn in found] == [names[NAMES.index(t.speaker)] for t in panel.turns]
    assert torch.tensor([t[1:] for t in found]).allclose(
        torch.tensor([t[1:] for t in panel.turns]), atol=0.45, rtol=0
    )


@pytest.mark.parametrize("bleed", [0, 0.03])
def test_slight_bleed_leaves_each_turn_as_its_microphone_heard_it(panel, bleed):
    tracks = panel.call(bleed) * torch.tensor([[0.1], [1], [3]])
    for turn, waveform in zip(panel.turns, noticing(FAST, tracks, panel.turns), strict=True):
        assert torch.equal(waveform, tracks[panel.place(turn)])


def test_bleed_is_removed_where_turns_overlap(panel):
    raw = scores(panel, panel.own, [panel.tracks[panel.place(turn)] for turn in panel.turns])
    after = scores(panel, panel.own, noticing(FAST, panel.tracks, panel.turns))
    assert all(new > old - 0.1 for old, new in zip(raw, after, strict=True))
    assert after[3] > raw[3] + 3  # a word under another's speech


def test_a_speaker_who_is_never_alone_gets_the_track_that_is_left(panel):
    own = panel.own.clone()
    own[0, : 11 * 16000] = own[0, 12 * 16000 :] = 0
    turns = [turn for turn in panel.turns if turn.speaker != "low"] + [panel.turns[3]]
    tracks = own + 0.03 * (own.sum(0) - own) + panel.hiss
    assert closeness(own[panel.place(turns[-1])], noticing(FAST, tracks, turns)[-1]) > 20


@pytest.mark.parametrize("timed_on", ["the first", "the late one", "each speaker's own"])
def test_turns_fit_recorders_that_started_apart(panel, timed_on):
    moved = {"the first": [], "the late one": NAMES, "each speaker's own": ["high"]}[timed_on]
    turns = [(who, a + 0.9 * (who in moved), b + 0.9 * (who in moved)) for who, a, b in panel.turns]
    waveforms = noticing(FAST, late(panel.tracks, [1], 0.9), turns)
    for turn, waveform in zip(panel.turns, waveforms, strict=True):
        true = panel.own[panel.place(turn)]
        spectra = (torch.fft.rfft(each, 2**18) for each in (true, waveform))
        correlation = torch.fft.irfft(next(spectra) * next(spectra).conj()).roll(240)[:480]
        assert correlation.max() > 0.95 * true.norm() * waveform.norm()


def test_without_repair_a_late_recorder_stays_late(panel):
    tracks = late(panel.call(0.03), [1], 0.9)
    with pytest.warns(RigWarning, match="a microphone for each talker"):
        waveforms = Enhancer(16000, "fast", repair=False)(tracks, panel.turns)
    for turn, waveform in zip(panel.turns, waveforms, strict=True):
        assert closeness(tracks[panel.place(turn)], waveform) > 10


def test_a_talker_with_no_microphone_or_a_dead_one_is_not_lost(panel):
    dying = panel.tracks.clone()
    dying[0, 16 * 16000 :] = 0
    for tracks, index in ((panel.tracks[:2], 2), (dying, 5)):
        track, samples = panel.place(panel.turns[index])
        heard = panel.images[track, 1, samples]
        assert noticing(FAST, tracks, panel.turns)[index].norm() > 0.3 * heard.norm()


@pytest.mark.parametrize("bleed", [0, 0.03, 1])
def test_turns_are_found_on_the_tracks(panel, bleed):
    found = noticing(FAST.find_turns, panel.call(bleed))
    assert_found(panel, found, ["speaker_1", "speaker_2", "speaker_3"])


def test_found_turns_are_on_one_clock_and_take_a_librarys_names(panel, library):
    enhancer = Enhancer(16000, "fast", library=library)
    assert_found(panel, noticing(enhancer.find_turns, late(panel.tracks, [1], 0.9)), NAMES)


def test_idle_tracks_guests_and_a_given_count(panel):
    def count(tracks, most=None):
        return len({turn.speaker for turn in noticing(FAST.find_turns, tracks, most)})

    assert count(panel.images[:2].sum(0) + panel.hiss) == 2
    assert count(panel.tracks[:2]) == 3
    assert count(panel.tracks, 2) == 2


def test_nobody_is_left_out_for_saying_little_or_by_a_given_count(panel):
    found = noticing(FAST.find_turns, panel.tracks, 2)
    for _, start, end in panel.turns:
        assert any(a < (start + end) / 2 < b for _, a, b in found)

    images = panel.images.clone()
    word = images[2, :, 160000:168000].clone()
    images[2] = 0
    images[2, :, 144000:152000] = word  # in the others' pause
    for rows in ([0, 1, 2], [0, 1]):  # with a microphone, and without
        found = noticing(FAST.find_turns, (images.sum(0) + panel.hiss)[rows])
        assert any(a < 9.25 < b for _, a, b in found)


def test_speech_outside_the_turns_clock_is_warned_of(panel):
    tracks = torch.cat([panel.tracks[:1, : -3 * 16000], panel.tracks[1:, 3 * 16000 :]])
    with pytest.warns(RigWarning) as caught:
        FAST.find_turns(tracks)
    assert any("channel 0 is on another clock than the turns" in str(w.message) for w in caught)


def test_arrays_and_panned_mixes_are_beamformed_and_any_tracks_on_request(panel, meeting):
    turned = meeting.mixture[:2].clone()
    turned[0, 180000:] *= 5
    panned = torch.tensor([[1, 0.7, 0.35], [0.35, 0.7, 1]]) @ panel.dry + panel.hiss[:2]
    as_array = Enhancer(16000, "fast", own_microphones=False)
    for enhancer, tracks in ((FAST, turned), (FAST, panned), (as_array, panel.tracks)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            enhancer(tracks, panel.turns[:1])
        assert not any("each talker" in str(warning.message) for warning in caught)


def test_without_repair_each_speaker_still_has_their_own_microphone(panel):
    tracks, unrepaired = panel.call(0.03), Enhancer(16000, "fast", repair=False)
    (waveform,) = noticing(unrepaired, tracks, panel.turns[:1])
    assert torch.equal(waveform, tracks[panel.place(panel.turns[0])])
