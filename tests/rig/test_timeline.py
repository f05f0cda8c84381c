"""The timeline recovers what was done to a rig, and finds nothing in one that is sound."""

from dataclasses import fields, replace
from itertools import product

import pytest
import torch
from torch.nn.functional import avg_pool1d, max_pool1d

from benchmarks.data import read
from benchmarks.rigs import stepped
from tests.helpers import array_images, closeness, drifting, late, noise
from tests.rig.test_changes import at, out, turned
from torchsep import demo_speech
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.rig.clocks import Clock, Line
from torchsep.rig.features import Effort
from torchsep.rig.following import timeline_of, timelines_of
from torchsep.rig.links import best_path
from torchsep.rig.thresholds import RIG

EFFORT = Effort(0.006)


def of_clip(audio):
    return timelines_of(audio[None], torch.tensor([audio.shape[-1]]), 16000, EFFORT)[0]


def in_blocks(audio, seconds=10):
    return timeline_of(Audio.of(audio), 16000, EFFORT, at(seconds), audio.shape[-1])


def said(timeline):
    return [(found.kind, found.channels) for found in timeline.rig().findings]


@pytest.fixture(scope="module")
def six():
    """Three voices at once, for 11 s, on six microphones."""
    dry = [speech[0][0, :180000].roll(19000 * n) for n, speech in enumerate(demo_speech().values())]
    return array_images(torch.stack(dry[:3]), 6).sum(0) + 1e-3 * noise(6, 180000)


@pytest.fixture(scope="module")
def talk(meeting):
    """Three voices in turn, for 69 s, on four microphones."""
    return meeting.mixture.tile(3) + 3e-4 * noise(4, at(69))


@pytest.mark.parametrize(
    ("seconds", "ppm"), [(0, 0), (0.05, 0), (2.0, 0), (0, 100), (0, -200), (0.7, 150)]
)
def test_an_offset_and_a_drift_are_recovered(six, seconds, ppm):
    rig = of_clip(late(drifting(six[:2], [int(ppm >= 0)], abs(ppm)), [1], seconds)).rig()
    assert rig.offsets[1] - rig.offsets[0] == pytest.approx(seconds, abs=5e-4)
    assert rig.drifts[1] - rig.drifts[0] == pytest.approx(ppm, abs=2)
    assert [finding.kind for finding in rig.findings] == ["clock"] * bool(seconds or ppm)


@pytest.mark.parametrize("size", [0.001, 0.004, 0.032, 0.064, 0.128, 0.5, 2.0])
@pytest.mark.parametrize("way", ["lost", "repeated", "silent"])
def test_a_step_is_recovered_to_the_sample(six, size, way):
    size = -size if way == "lost" else size
    audio = stepped(six[:4], [1], 5.3, size, way == "silent")
    timeline = of_clip(audio)
    (finding,) = timeline.rig().findings
    assert (finding.kind, finding.channels) == ("drop", (1,))
    assert finding.offset == pytest.approx(size, abs=1e-6)
    assert finding.start == pytest.approx(5.3, abs=0.1)
    assert ("short of" if size < 0 else "ms later") in str(finding)
    for span in (Span(0, at(5.2)), Span(at(7.5), at(9))):
        assert torch.equal(timeline.aligned(Audio.of(audio).read, span), six[:4, span.samples])


@pytest.mark.parametrize(
    ("size", "silent"), [(-0.02, False), (-1, False), *product((0.002, 0.064, 1), (False, True))]
)
@pytest.mark.parametrize("channels", [[0, 1], [2, 3]])
def test_of_two_equal_devices_the_one_that_stepped_is_named(six, channels, size, silent):
    assert said(of_clip(stepped(six[:4], channels, 5, size, silent))) == [("drop", (*channels,))]


@pytest.mark.parametrize("sizes", [(-0.02, -0.064), (0.004, -0.3), (-0.001, 0.002)])
def test_devices_that_jump_at_once_get_a_finding_each(six, sizes):
    audio = stepped(stepped(six, [2, 3], 6, sizes[0]), [4, 5], 6, sizes[1])
    found = {f.channels: round(f.offset, 4) for f in of_clip(audio).rig().findings}
    assert found == {(2, 3): sizes[0], (4, 5): sizes[1]}


def test_a_lag_that_returns_is_two_steps(six):
    audio = stepped(stepped(six[:3], [2], 3.5, -0.3), [2], 7, 0.3, silent=True)
    assert [round(found.offset, 4) for found in of_clip(audio).rig().findings] == [-0.3, 0.3]


@pytest.mark.parametrize(("delay", "seconds"), [(0.5, 5), (1.9, 3), (1.9, 6)])
def test_sound_that_is_played_again_at_another_microphone_is_no_step(talk, delay, seconds):
    dry = demo_speech().popitem()[1][0][:, : at(seconds)]
    images, pair = array_images(dry.expand(2, -1), 2), talk[:2, : at(40)].clone()
    images *= 3 * pair.std() / images.std() * torch.tensor([[1, 0.03], [0.03, 1]])[..., None]
    for image, start in zip(images, (20, 20 + delay), strict=True):
        pair[:, at(start) :][:, : image.shape[-1]] += image
    assert said(in_blocks(pair, 40)) == []


def test_a_drift_that_changes_is_followed_through_steps(talk):
    first, second = talk[:2].chunk(2, -1)
    audio = torch.cat([drifting(first, [1], 100), drifting(second, [1], 110)], -1)
    timeline = in_blocks(stepped(audio, [1], 52, -0.064))
    assert said(timeline) == [("clock", (1,)), ("drop", (1,)), ("drop", (1,))]
    assert timeline.rig().drifts[1] == pytest.approx(110, abs=4)
    span = Span(at(58), at(66))
    aligned = timeline.aligned(Audio.of(stepped(audio, [1], 52, -0.064)).read, span)
    assert closeness(talk[:2, span.samples], aligned) > 20


def test_a_step_in_a_long_pause_is_found_by_what_was_heard_before(talk):
    audio = torch.cat([talk[:, : at(23)], 3e-4 * noise(4, at(40), seed=1), talk[:, at(23) :]], -1)
    timeline = in_blocks(stepped(audio, [3], 40, 0.002))
    (finding,) = timeline.rig().findings
    assert (finding.channels, finding.offset) == ((3,), pytest.approx(0.002, abs=1e-6))
    assert 22 < finding.start < 63.6


def test_a_recorder_that_wakes_has_had_its_offset_all_along(talk):
    timeline = in_blocks(out(late(talk, [2, 3], 1.5), [2, 3], (0, 40)))
    assert said(timeline) == [("clock", (2, 3)), ("outage", (2, 3))]
    assert timeline.rig().offsets[2] == pytest.approx(1.5, abs=5e-4)


@pytest.mark.parametrize("tdoas", [(30, -45, 70), (-20, 0, 20)])
def test_another_talker_in_a_dry_room_is_no_step(tdoas):
    voices = [speech[0][0, :160000] for speech in demo_speech().values()]
    pairs = [torch.stack([dry, dry.roll(tdoa)]) for dry, tdoa in zip(voices, tdoas, strict=False)]
    assert not said(of_clip(torch.cat(pairs, -1) + 1e-3 * noise(2, 480000)))


def test_a_real_talker_who_walks_is_no_flaw(data):
    walker = read(data / "real/walker.flac")
    assert not said(of_clip(walker)) + said(in_blocks(walker, 4))


def gated(audio):
    levels = avg_pool1d(audio.square(), 321, 1, 160).sqrt()
    is_open = levels > 0.18 * levels[:, ::100].quantile(0.95, -1, keepdim=True)
    return audio * avg_pool1d(max_pool1d(is_open.float(), 1601, 1, 800), 81, 1, 40)


def controlled(audio):
    """An automatic gain on each channel."""
    powers = avg_pool1d(audio.square(), 160).cumsum(-1)
    recent = (powers - powers.roll(30, -1)).clamp_min(0).repeat_interleave(160, -1)
    return audio * (recent / recent.mean(-1, keepdim=True) + 0.01) ** -0.35


@pytest.mark.parametrize("follow", [of_clip, in_blocks])
@pytest.mark.parametrize("process", [gated, controlled])
def test_a_gate_or_an_automatic_gain_is_no_change(talk, process, follow):
    assert not said(follow(process(talk[:, : at(46)])))


def test_a_gated_channel_that_dies_is_out(talk):
    assert said(of_clip(out(gated(talk[:, : at(46)]), [1], (31, 46)))) == [("outage", (1,))]


@pytest.mark.parametrize("follow", [of_clip, in_blocks])
@pytest.mark.parametrize("hiss", [0, 1e-4])
def test_the_pauses_of_a_clean_track_are_no_outage(follow, hiss):
    """The second track of a call holds the first too."""
    voices, tracks = list(demo_speech().values()), torch.zeros(2, at(50))
    for turn in range(10):
        speech = voices[turn % 2][0][0, at(turn // 2) :][: at(4)]
        fade = torch.hann_window(at(4)).mul(20).clamp_max(1) ** 4
        tracks[turn % 2, at(5 * turn + 0.5) :][: at(4)] = speech * fade
    timeline = follow(tracks.cumsum(0) + hiss * noise(2, at(50)))
    assert not [found for found in timeline.rig().findings if found.is_change]


@pytest.mark.parametrize(("decibels", "seconds"), [(-20, 1e-3), (12, 1e-3), (20, 2)])
@pytest.mark.parametrize("channels", [[0], [0, 1]])
def test_a_turned_gain_is_undone(talk, channels, decibels, seconds):
    audio = turned(talk, channels, 35, decibels, seconds)
    timeline = in_blocks(audio)
    assert said(timeline) == [("gain", (*channels,))]
    assert closeness(talk, timeline.aligned(Audio.of(audio).read, Span(0, at(69)))) > 18


def test_each_clip_of_a_ragged_batch_is_examined_as_if_alone(six):
    clips = [six[:3], stepped(six[:3], [2], 4, -0.5), late(six[:3], [0], 0.2), six[:3] * torch.nan]
    lengths = torch.tensor([180000, 150000, 90000, 180000])
    batch = torch.stack(clips) * (torch.arange(180000) < lengths[:, None, None])
    timelines = timelines_of(batch, lengths, 16000, EFFORT)
    assert [said(timeline) for timeline in timelines] == [
        [],
        [("drop", (2,))],
        [("clock", (0,))],
        [],
    ]
    for timeline, clip, length in zip(timelines, clips, lengths, strict=True):
        assert timeline.clocks == of_clip(clip[:, :length]).clocks


def test_the_best_path_is_viterbis():
    scores = 1.5 * noise(5, 12, 4)
    totals = scores[:, 0]
    for row in scores.unbind(1)[1:]:
        totals = row + torch.maximum(totals, totals.amax(-1, keepdim=True) - 1.5)
    path = best_path(scores, 1.5, replace(EFFORT, most_steps=11))
    n_jumps = path.diff().count_nonzero(-1)
    assert n_jumps.max() > 1
    torch.testing.assert_close(
        scores.gather(-1, path[..., None]).sum((1, 2)) - 1.5 * n_jumps, totals.amax(-1)
    )


def test_a_clock_gives_back_what_it_aligned():
    clock = Clock([Line(offset=40), Line(1000, -60), Line(3000, 10)])
    audio = noise(5000)
    audio[2940:3010] = audio[2870:2940]  # the samples that were added
    aligned = clock.aligned(audio, 0, Span(-40, 5000))
    assert torch.equal(clock.as_recorded(aligned, -40, Span(0, 5000)), audio)
    assert [gap[:2] for gap in clock.losses() if gap.length] == [(1000, 1100)]
    assert [clock.against(clock).own(77), clock.time(2970), clock.time(3020)] == [77, 3000, 3010]


def test_each_threshold_has_a_unit_and_lies_in_its_range():
    for field in fields(RIG):
        lowest, highest = field.metadata["range"]
        assert field.metadata["unit"]
        assert lowest <= getattr(RIG, field.name) <= highest


@pytest.mark.parametrize("follow", [of_clip, lambda audio: in_blocks(audio, 4)])
@pytest.mark.parametrize(("seconds", "ppm"), [(0, 120), (0.03, 0), (3, 60)])
def test_one_channel_on_its_own_clock_takes_no_neighbour_along(talk, seconds, ppm, follow):
    """Each channel is nearest to the one before, so the links lead through it."""
    line = (
        torch.ones(4, 4).tril() * 0.6 ** (torch.arange(4)[:, None] - torch.arange(4)).abs()
    ) @ talk[:, : at(30)]
    timeline = follow(late(drifting(line, [1], ppm), [1], seconds))
    assert [pair for pair in said(timeline) if pair[0] == "clock"] == [("clock", (1,))]
    assert timeline.clocks[0] == timeline.clocks[2] == timeline.clocks[3] == (Line(),)


@pytest.mark.parametrize("seconds", [0.032, 0.1, 4, 7])
def test_a_microphone_that_is_late_is_no_devices_beam(six, seconds):
    assert said(of_clip(late(six[:4], [1], seconds))) == [("clock", (1,))]
