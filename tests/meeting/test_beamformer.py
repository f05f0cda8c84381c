"""Beamformers by segment, and devices round a room."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tests.helpers import closeness, drifting, noise
from torchsep import Enhancer, demo, demo_speech
from torchsep.dsp import wpe
from torchsep.dsp.stft import Grid, stft
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.meeting import beamformer, covariances, gss
from torchsep.meeting.channels import followed
from torchsep.meeting.covariances import N_FRAMES, Subsegments
from torchsep.meeting.guidance import Excerpt, Guidance, frames_of
from torchsep.meeting.spectrum import analyse
from torchsep.rig.selection import selected
from torchsep.runtime import pieces

ROOM = torch.tensor([6.0, 4.5, 2.7])
CONFIG = Enhancer(16000, "fast").configuration
SETTINGS = CONFIG.settings


def speech(name, seconds):
    return demo_speech()[name][0][0].tile(4)[: seconds * 16000]


def images_of(dry, places, microphones, decay=0.3):
    return demo.convolved(
        dry, demo.room_responses(ROOM, torch.tensor(places), microphones, decay, 16000)
    )


def with_hiss(mixture):
    return mixture + 0.02 * mixture.std() * noise(*mixture.shape)


def subsegments_of(analysis, *blocks):
    excerpts = [Excerpt(analysis.waveforms.shape[-1], "abc", turns, turns) for turns in blocks]
    return Subsegments(Guidance.of(excerpts, analysis.grid, analysis.waveforms))


def test_segments_hold_each_turns_frames_and_know_their_rivals():
    analysis = analyse(noise(2, 2, 160000), 16000, SETTINGS)
    turns = [Span(0, 50000, "b"), Span(40000, 45000, "a"), Span(41000, 160000, "c")]
    turns.append(Span(120000, 160000, "b"))
    segments = subsegments_of(analysis, [Span(0, 160000, "c")], turns)
    laid_out = segments.cut(analysis.spectrum).transpose(1, 2)
    for turn in turns:
        frames, rows = frames_of(turn, analysis.grid), segments.of_turn(1, turn)
        found = laid_out[:, :, rows].flatten(2)[..., frames.start % N_FRAMES :]
        assert torch.equal(
            found[..., : frames.stop - frames.start], analysis.spectrum[:, 1, :, frames]
        )
    rivals = segments.of_rivals(10.0 ** torch.tensor(segments.keys)[None, :, 0])[0]
    assert rivals[segments.of_turn(1, turns[1]).start] == 110000
    assert segments.overlapped == set(rivals.nonzero()[:, 0].tolist())
    assert [len(one.in_one_run()[0].unique(dim=0)) for one in segments.speakers] == [1, 1, 2, 1]


def test_a_segment_takes_the_covariance_of_its_own_position():
    segments = subsegments_of(analyse(noise(1, 2, 320000), 16000, SETTINGS), [Span(0, 320000, "a")])
    directions = noise(40, 2, 4, 1, dtype=torch.cfloat)[:, torch.arange(len(segments)) // 5 % 2]
    spectrum = directions * noise(40, len(segments), 1, N_FRAMES, seed=1, dtype=torch.cfloat)
    spectrum += 0.1 * noise(*spectrum.shape, seed=2, dtype=torch.cfloat)
    masks = segments.active.expand(40, -1, -1)
    found = covariances.Attention(spectrum, masks, segments).covariances(spectrum, masks)
    unit = directions / directions.norm(dim=-2, keepdim=True)
    assert (unit.mH @ found @ unit).real.mean(0).min() > 0.9  # one for both would give 0.6


def test_a_pair_removes_one_talker_and_then_another_from_one_turn():
    dry = torch.stack([speech(name, 24) for name in ("low", "high", "middle")])
    turns = [("a", 0, 4), ("b", 4, 8), ("c", 8, 12), ("a", 12, 24), ("b", 12, 18), ("c", 18, 24)]
    gates = torch.zeros_like(dry)
    for who, start, end in turns:
        gates["abc".index(who), start * 16000 : end * 16000] = 1
    pair = torch.tensor([[2.7, 2.06, 1.0], [2.7, 2.14, 1.0]])
    images = images_of(dry * gates, [[3.5, 2.1, 1.2], [2.9, 2.9, 1.2], [2.9, 1.3, 1.2]], pair, 0.13)
    found = Enhancer(16000, "fast", mask_floor=1.0)(with_hiss(images.sum(0)), turns)[3]
    before = closeness(images[0, 0, 192000:], images.sum(0)[0, 192000:])
    assert max(closeness(row, found) for row in images[0, :, 192000:]) > before + 8


def test_filtering_segments_that_are_not_wanted_changes_no_turn(meeting, monkeypatch):
    turns = [Span(round(16000 * a), round(16000 * b), who) for who, a, b, *_ in meeting.turns]
    excerpt = Excerpt(
        meeting.mixture.shape[-1], sorted({t.speaker for t in turns}), turns, turns[1::2]
    )
    item, found = gss.Item(meeting.mixture, 16000, SETTINGS, excerpt, None), []
    for share in (0.0, 1.0):
        monkeypatch.setattr(beamformer, "NEARLY_ALL", share)
        found.append(torch.cat(*gss.separated_turns([item])))
    assert closeness(*found) > 60


@pytest.mark.parametrize("level", [1e-25, 1.0, 1e30])
def test_a_spectrum_in_pieces_is_the_stft_over_the_peak(monkeypatch, level):
    audio, settings = noise(3, 40001), replace(SETTINGS, dereverberate=False)
    with monkeypatch.context() as patch:
        patch.setattr(pieces, "PIECE", 15000)
        analysis = analyse(level * audio[None], 16000, settings)
    expected = stft(audio / audio.abs().max(), analysis.grid).transpose(0, 1)
    assert_close(analysis.spectrum[:, 0], expected, rtol=0, atol=1e-4)


def test_spectral_subtraction_weighs_wpe_better_than_the_heard_power():
    taps = demo.room_responses(
        ROOM, torch.tensor([[1.5, 1.3, 1.2]]), ROOM / 2 + noise(4, 3) / 9, 0.6, 16000
    )
    dry, grid = speech("low", 20)[None], Grid.from_seconds(16000, 0.12, 0.04)
    heard, early = (
        stft(demo.convolved(dry, part)[0], grid)[:, 20:300].transpose(0, 1)
        for part in (taps, taps[..., :1100])
    )

    def error(subtracts):
        how = wpe.Prediction(8, 2, floor=0.01, subtracts=subtracts)
        return (wpe.dereverberated(heard, [(slice(None), how)]) - early).norm()

    assert error(True) < 0.98 * error(False)


def test_every_device_is_used_and_has_one_clock():
    corners = torch.tensor([[0.6, 0.6, 1.1], [5.4, 0.6, 1.1], [5.4, 3.9, 1.1], [0.6, 3.9, 1.1]])
    microphones = (corners[:, None] + torch.linspace(-0.07, 0.07, 5)[:, None]).flatten(0, 1)
    dry = torch.block_diag(speech("low", 24), speech("high", 6))
    mixture = with_hiss(images_of(dry, [[1.5, 1.3, 1.2], [4.0, 3.0, 1.2]], microphones).sum(0))
    for device, ppm in enumerate((25, 70, 50), 1):
        mixture = drifting(mixture, list(range(5 * device, 5 * device + 5)), ppm)
    rig = followed(Audio.of(mixture), 16000, True, mixture.shape[-1]).rig()
    rig = selected(rig, mixture, 16000, 8)
    drifts = [{rig.drifts[c] for c in rig.kept if c // 5 == device} for device in range(4)]
    assert list(map(len, drifts)) == [1] * 4
    found = torch.tensor([drift for (drift,) in drifts])
    assert_close(found - found[0], torch.tensor([0.0, 25, 70, 50]), atol=1, rtol=0)
    said = {c: one.drift for one in rig.findings if one.kind == "clock" for c in one.channels}
    assert said == {channel: drift for channel, drift in enumerate(rig.drifts) if drift}
