"""Rigs that fail part of the way through, in meetings and in streams."""

import math
import warnings
from itertools import pairwise

import pytest
import torch
from torch.nn.functional import pad

from tests.helpers import closeness, late, noise, quick, sdr, turn_sdr
from torchsep import Enhancer, RigWarning
from torchsep.meeting import gss, segments

pytestmark = pytest.mark.slow

FAST = Enhancer(16000, "fast")


def at(seconds):
    return round(seconds * 16000)


def out(audio, channels, *spans, hiss=0.0):
    audio = audio.clone()
    for start, end in spans:
        part = audio[..., channels, at(start) : at(end)]
        audio[..., channels, at(start) : at(end)] = hiss * audio.std() * noise(*part.shape)
    return audio


def dropped(audio, channels, *drops):
    audio = audio.clone()
    for time, seconds in sorted(drops, reverse=True):
        rest = audio[..., channels, at(time) + at(seconds) :]
        audio[..., channels, at(time) :] = pad(rest, (0, at(seconds)))
    return audio


def turned(audio, channels, time, decibels, seconds=1e-3):
    audio, times = audio.clone(), torch.arange(audio.shape[-1]) / 16000
    audio[..., channels, :] *= 10 ** (decibels / 20 * ((times - time) / seconds).clamp(0, 1))
    return audio


def said(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, [str(one.message) for one in caught if one.category is RigWarning]


def largest_fall(twin, found):
    return max(20 * math.log10(a.norm() / b.norm()) for a, b in zip(twin, found, strict=True))


def assert_as_good(meeting, found, twin, turns=None):
    assert largest_fall(twin, found) < 6
    assert turn_sdr(meeting, found, turns) > turn_sdr(meeting, twin, turns) - 1.5


@pytest.fixture(scope="module")
def sound(meeting):
    waveforms, messages = said(FAST, meeting.mixture, meeting.turns)
    assert not messages
    return waveforms


@pytest.mark.parametrize(
    ("channels", "spans", "hiss", "words"),
    [
        ([0], [(12, 23)], 0, ["channel 0 is out from 12.0 s on"]),
        ([1], [(12, 23)], 0.003, ["channel 1 is out from 12.0 s on"]),
        ([2, 3], [(0, 9)], 0, ["channels 2, 3 are out from 0.0 s to 9.0 s"]),
        ([0], [(4, 8), (16, 16.5)], 0, ["from 4.0 s to 8.0 s", "from 16.0 s to 16.5 s"]),
    ],
    ids=["dies", "dies to hiss", "wakes", "comes and goes"],
)
def test_a_meeting_goes_on_without_channels_that_are_out(meeting, channels, spans, hiss, words):
    found, messages = said(FAST, out(meeting.mixture, channels, *spans, hiss=hiss), meeting.turns)
    others = [row for row in range(4) if row not in channels]
    assert_as_good(meeting, found, FAST(meeting.mixture[others], meeting.turns))
    assert all(part in message for part, message in zip(words, messages, strict=True))


@pytest.mark.parametrize(
    ("channels", "drops"),
    [([2, 3], [(12, 0.064)]), ([0], [(9, 0.01)]), ([1], [(6, 0.02), (13, 0.064), (19, 0.01)])],
)
def test_a_meeting_is_aligned_again_after_a_drop(meeting, sound, channels, drops):
    found, messages = said(FAST, dropped(meeting.mixture, channels, *drops), meeting.turns)
    assert_as_good(meeting, found, sound)
    for message, (time, seconds) in zip(messages, drops, strict=True):
        assert f" {', '.join(map(str, channels))} " in message
        assert f"short of {1000 * seconds:.0f} ms" in message
        assert float(message.split(" at ")[1].split()[0]) == pytest.approx(time, abs=0.2)


@pytest.mark.parametrize(("decibels", "seconds"), [(-20, 1e-3), (-20, 1), (15, 1e-3)])
def test_a_turn_of_the_gain_is_undone(meeting, sound, decibels, seconds):
    found, (message,) = said(
        FAST, turned(meeting.mixture, [0], 12, decibels, seconds), meeting.turns
    )
    assert_as_good(meeting, found, sound)
    assert largest_fall(found, sound) < 6
    assert f"channel 0 is turned {'down' if decibels < 0 else 'up'} by" in message


@pytest.mark.parametrize(
    "spoil", [lambda x: dropped(x, [0], (12, 0.064)), lambda x: turned(x, [0, 1], 12, -20)]
)
def test_a_later_block_knows_of_an_earlier_change(meeting, monkeypatch, spoil):
    monkeypatch.setattr(segments, "BLOCK", 24.0)
    mixture = meeting.mixture.tile(3)
    turns = [(who, start + 46, end + 46) for who, start, end in meeting.turns]
    found, _ = said(FAST, spoil(mixture), turns)
    assert_as_good(meeting, found, FAST(mixture, turns), meeting.turns)


def test_an_outage_over_several_blocks_is_said_once(meeting, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 24.0)
    turns = [(who, a + 23 * n, b + 23 * n) for n in range(3) for who, a, b in meeting.turns]
    _, messages = said(FAST, out(meeting.mixture.tile(3), [2, 3], (0, 32)), turns)
    assert messages == ["channels 2, 3 are out from 0.0 s to 32.0 s: the others are used there"]


def test_the_last_microphone_is_passed_on(meeting):
    found, messages = said(FAST, out(meeting.mixture[:2], [0], (14.3, 23)), meeting.turns)
    _, start, end = meeting.turns[-1]
    assert closeness(meeting.mixture[1, at(start) : at(end)], found[-1]) > 100
    assert turn_sdr(meeting, found[:4], meeting.turns[:4]) > 5
    assert any("too few channels are live from 14.3 s on" in message for message in messages)


def test_turns_are_found_though_a_channel_dies(meeting):
    turns, (message,) = said(FAST.find_turns, out(meeting.mixture, [0], (9, 23)))
    assert "channel 0 is out from 9.0 s on" in message
    assert [who for who, *_ in turns] == [f"speaker_{number}" for number in (1, 2, 3, 1, 2, 3)]


def test_pieces_of_turns_are_as_good_as_the_whole(meeting, sound):
    edges = [[*torch.arange(a, b - 0.01, 0.3).tolist(), b] for _, a, b in meeting.turns]
    cut = zip(meeting.turns, edges, strict=True)
    pieces = [(turn.speaker, *ends) for turn, times in cut for ends in pairwise(times)]
    found = FAST(meeting.mixture, pieces)
    assert [len(one) for one in found] == [at(end) - at(start) for _, start, end in pieces]
    assert closeness(torch.cat(sound), torch.cat(found)) > 30


def test_copies_are_not_taken_for_silence(meeting):
    _, messages = said(FAST.find_turns, meeting.mixture[[0, 0]])
    assert any("copies of each other" in message for message in messages)
    assert not any("no speech" in message for message in messages)


def test_a_brief_turn_from_a_new_place_is_not_taken_for_noise(meeting):
    moved = meeting.early["low"][[2, 3, 0, 1], at(0.5) : at(4.5)]
    mixture = torch.cat([meeting.mixture.tile(3), moved + 1e-3 * moved.std() * noise(4, at(4))], -1)
    turns = [(who, a + 23 * n, b + 23 * n) for n in range(3) for who, a, b in meeting.turns]
    found, messages = said(Enhancer(16000), mixture, [*turns, ("low", 69, 73)])
    assert max(closeness(row, found[-1]) for row in moved) > 8
    assert not messages


def test_a_turn_that_comes_out_too_quiet_is_replaced(meeting, sound, monkeypatch):
    def failing(items, separated_turns=gss.separated_turns):
        pairs = zip(*separated_turns(items), items[0].excerpt.wanted, strict=True)
        return [[waveform * (0.01 if turn.start == at(7.5) else 1) for waveform, turn in pairs]]

    monkeypatch.setattr(gss, "separated_turns", failing)
    found, (message,) = said(FAST, meeting.mixture, meeting.turns)
    assert message.startswith("the turn from 7.5 s to 11.5 s came out 4")
    assert max(closeness(row[at(7.5) : at(11.52)], found[2]) for row in meeting.mixture) > 100
    assert torch.equal(found[0], sound[0])


def streamed(mixture, preview=None, **options):
    stream = quick(**options).stream(mixture.split(30000, -1), preview=preview, block=12)
    images, messages = said(lambda: torch.cat(list(stream), -1))
    return images, stream.rig, messages


@pytest.fixture(scope="module")
def long(meeting):
    """A recording of 69 s, and the images that a stream finds in it."""
    images, rig, messages = streamed(mixture := meeting.mixture.tile(3))
    assert not rig.findings
    assert not messages
    return mixture, images


@pytest.mark.parametrize("has_preview", [False, True])
@pytest.mark.parametrize(
    ("spoil", "kind", "channels", "start", "end"),
    [
        (lambda x: out(x, [0], (17, 69)), "outage", (0,), 17, math.inf),
        (lambda x: out(x, [2, 3], (0, 26)), "outage", (2, 3), 0, 26),
        (lambda x: out(x, [1], (27, 35)), "outage", (1,), 27, 35),
        (lambda x: dropped(x, [0], (32, 0.064)), "drop", (0,), 32, math.inf),
        (lambda x: dropped(x, [2, 3], (6, 0.01)), "drop", (2, 3), 6, math.inf),
        (lambda x: turned(x, [1], 35, -20), "gain", (1,), 35, math.inf),
    ],
    ids=["dies", "wakes", "comes and goes", "drops", "drops early", "turned down"],
)
def test_a_stream_follows_a_change(long, spoil, kind, channels, start, end, has_preview):
    mixture, expected = map(spoil, long)
    preview = mixture.unfold(-1, 16000, 88000).flatten(1) if has_preview else None
    images, rig, messages = streamed(mixture, preview)
    assert closeness(mixture, images.sum(0)) > 90
    assert sdr(expected, images) > (8 if len(channels) > 1 and kind == "outage" else 13)
    (finding,) = rig.findings
    assert (finding.kind, finding.channels, len(messages)) == (kind, channels, 1)
    assert (finding.start, finding.end) == pytest.approx((start, end), abs=0.2)


def test_a_stream_keeps_hiss_out_for_longer_than_it_looks_back(long):
    mixture, expected = long
    images, rig, _ = streamed(out(mixture, [0], (13, 69), hiss=0.01))
    assert sdr(expected[:, 1:], images[:, 1:]) > 13
    assert [(one.kind, one.channels, one.end) for one in rig.findings] == [
        ("outage", (0,), math.inf)
    ]


def test_a_stream_takes_in_a_channel_that_wakes(long):
    assert streamed(out(long[0], [3], (0, 14)))[1].kept == (0, 1, 2, 3)


def test_a_stream_follows_a_change_among_mistimed_recorders(long):
    mixture, expected = (out(late(audio, [2, 3], 0.3), [0], (30, 69)) for audio in long)
    images, rig, _ = streamed(mixture)
    assert sdr(expected, images) > 13
    assert [one.kind for one in rig.findings] == ["clock", "outage"]


def test_a_stream_with_one_channel_left_goes_by_voices(long):
    mixture, expected = (out(audio[..., :2, :], [0], (46, 69)) for audio in long)
    images, rig, _ = streamed(mixture)
    assert closeness(mixture, images.sum(0)) > 90
    true, found = expected[:, 1:, at(47) :], images[:, 1:, at(47) :]
    assert sdr(true, found) > sdr(true, found.mean(0).expand_as(found)) + 0.5
    assert [one.kind for one in rig.findings] == ["outage", "one channel"]


def test_a_channel_that_is_never_live_is_dead_and_has_not_changed(long):
    _, rig, _ = streamed(pad(out(long[0], [1], (0, 69))[:, : at(40)], (at(30), 0)))
    assert [(one.kind, one.channels) for one in rig.findings] == [("dead", (1,))]


def test_nothing_is_watched_without_repair(long):
    _, rig, messages = streamed(out(long[0], [0], (17, 69))[:, : at(30)], repair=False)
    assert not rig.findings
    assert not messages


def test_personal_tracks_are_not_taken_for_a_rig_that_changes(meeting):
    dry = torch.stack([early[0] for early in meeting.early.values()])
    tracks = (torch.eye(3) + 0.03) @ pad(dry, (at(8), at(8))) + 1e-4 * noise(3, at(39))
    assert not [one for one in streamed(tracks)[1].findings if one.is_change]
