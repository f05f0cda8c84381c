"""`Debleeder`: each track keeps its own talker, and loses the others."""

import pickle
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import closeness, drifting, late, noise
from torchsep import Debleeder, RigWarning
from torchsep.bleed import pipeline as bleed
from torchsep.bleed import survey
from torchsep.dsp.resampling import resampled

pytestmark = pytest.mark.filterwarnings("error::torchsep.RigWarning")
DEBLEED = Debleeder(16000)


def gains(own, tracks, cleaned=None):
    """By how many dB each track comes nearer to its talker."""
    cleaned = DEBLEED(tracks) if cleaned is None else cleaned
    return [
        closeness(a, c) - closeness(a, b) for a, b, c in zip(own, tracks, cleaned, strict=False)
    ]


def rig_of(tracks):
    return bleed.debleed(tracks[None], 16000, 24)[1][0]


def test_it_beats_muting_by_the_true_turns(panel):
    muted, cleaned = torch.zeros_like(panel.tracks), DEBLEED(panel.tracks)
    for who, start, end in panel.turns:
        place = panel.place((who, start - 0.05, end + 0.2))
        muted[place] = panel.tracks[place]
    assert min(gains(panel.own, muted, cleaned)) > 2
    assert rig_of(panel.tracks).findings == ()


def test_a_talker_alone_keeps_their_level_and_tone(panel):
    alone = panel.place(("high", 14.0, 17.0))
    assert closeness(panel.tracks[alone], DEBLEED(panel.tracks)[alone]) > 30


def test_two_who_talk_at_once_are_both_kept(panel):
    cleaned = DEBLEED(panel.tracks)
    for turn in (("low", 3.5, 4.5), ("high", 3.5, 4.5), ("low", 11.0, 11.6), ("middle", 20, 21)):
        own, raw, after = (x[panel.place(turn)] for x in (panel.own, panel.tracks, cleaned))
        assert closeness(own, after) > closeness(own, raw) + 1


@pytest.mark.parametrize("scales", [(1, 0.1, 10), (1e-15, 1e-15, 1e-15), (32768, 1, -1)])
def test_gains_change_nothing(panel, scales):
    scales = torch.tensor(scales)[:, None]
    assert closeness(DEBLEED(panel.tracks), DEBLEED(scales * panel.tracks) / scales) > 50


def test_a_track_that_hisses_keeps_its_talker(panel):
    tracks = panel.tracks.clone()
    tracks[0] += 0.005 * noise(tracks.shape[-1], seed=1)
    assert min(gains(panel.own, tracks)) > 4


@pytest.mark.parametrize(
    ("change", "offset"),
    [
        (lambda audio: late(audio, [1], 0.7), 0.7),
        (lambda audio: late(audio, [0, 2], 0.9), -0.9),
        (lambda audio: drifting(late(audio, [1], 0.3), [1], 150), 0.3),
    ],
)
def test_recorders_that_started_apart_keep_their_own_timing(panel, change, offset):
    tracks = change(panel.tracks)
    assert min(gains(change(panel.own), tracks)) > min(gains(panel.own, panel.tracks)) - 2
    (finding,) = rig_of(tracks).findings
    assert (finding.kind, finding.channels) == ("clock", (1,))
    assert finding.offset == pytest.approx(offset, abs=0.015)


def test_blocks_follow_a_clock_that_slips_and_leave_no_seams(panel, monkeypatch):
    monkeypatch.setattr(survey, "BLOCK_LIMITS", (24, 24))
    tracks, own = (
        torch.cat([late(each, [2], 0.1 * count) for count in range(3)], -1)[:, 40000:-9999]
        for each in (panel.tracks, panel.own)
    )
    unrelated = noise(1, tracks.shape[-1], seed=2)
    with pytest.warns(RigWarning, match="channel 2 is 100 ms later") as caught:
        cleaned = DEBLEED(torch.cat([tracks, unrelated]))
    assert len(caught) == 2
    assert min(gains(own, tracks, cleaned)) > 6
    assert torch.equal(cleaned[3], unrelated[0])


@pytest.mark.parametrize("n_talkers", [1, 2])
def test_a_loud_track_on_which_nobody_speaks_takes_no_talker(panel, n_talkers):
    tracks = (panel.images[:n_talkers].sum(0) + panel.hiss)[: n_talkers + 1]
    tracks[-1] *= 10
    cleaned = DEBLEED(tracks)
    assert min(map(closeness, panel.own[:n_talkers], cleaned)) > 20
    assert cleaned[-1].norm() < (0.3, 0.2)[n_talkers - 1] * tracks[-1].norm()


@pytest.mark.parametrize("is_gated", [False, True])
def test_a_call_with_no_bleed_is_unchanged(panel, is_gated):
    tracks = panel.dry if is_gated else panel.call() + 0.005 * noise(3, 384000, seed=1)
    assert torch.equal(DEBLEED(tracks), tracks)


def test_a_remote_talker_and_a_stereo_file_among_the_tracks(panel):
    local = (panel.images[:2].sum(0) + panel.hiss)[[0, 0, 1]]
    tracks = torch.cat([local, panel.call()[2:]])
    cleaned = DEBLEED(tracks)
    assert min(gains(panel.own[[0, 0, 1]], tracks, cleaned)) > 6
    assert torch.equal(cleaned[3], tracks[3])


@pytest.mark.parametrize("channels", [[0, 1, 2, 3], [0, 2], [1, 1]])
def test_an_array_is_unchanged_and_pointed_to_meeting(meeting, channels):
    tracks = meeting.mixture[channels] * torch.tensor([1, 0.1, 1, 1])[: len(channels), None]
    with pytest.warns(RigWarning, match="torchsep meeting"):
        assert torch.equal(DEBLEED(tracks), tracks)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_other_rates(panel, rate):
    own, tracks = (resampled(each, 16000, rate) for each in (panel.own, panel.tracks))
    assert min(gains(own, tracks, Debleeder(rate)(tracks))) > 8


def test_a_batch_equals_a_loop(panel):
    items = [panel.tracks, panel.call(), late(panel.tracks, [1], 0.5), 1e-3 * panel.tracks.flip(0)]
    cleaned = DEBLEED(torch.stack(items).unflatten(0, (2, 2)))
    assert cleaned.shape == (2, 2, *panel.tracks.shape)
    for item, result in zip(items, cleaned.flatten(0, 1), strict=True):
        assert closeness(DEBLEED(item), result) > 60


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_dtypes_autocast_and_saving(panel, dtype):
    with torch.autocast("cpu"):
        cleaned = pickle.loads(pickle.dumps(DEBLEED))(panel.tracks.to(dtype))
    assert cleaned.dtype == dtype
    assert closeness(DEBLEED(panel.tracks), cleaned) > 35


def test_gradients_pass_where_a_track_is_kept(panel):
    tracks = panel.tracks.clone().requires_grad_()
    DEBLEED(tracks).backward(panel.tracks)
    kept, muted = panel.place(("high", 14.5, 16.5)), panel.place(("low", 14.5, 16.5))
    assert closeness(panel.tracks[kept], tracks.grad[kept]) > 20
    assert tracks.grad[muted].norm() < 0.15 * panel.tracks[muted].norm()


@given(
    length=st.one_of(st.integers(1, 3000), st.integers(3000, 200000)),
    start=st.integers(0, 150000),
    rows=st.lists(st.integers(0, 4), min_size=2, max_size=4),
)
def test_any_excerpt_gives_finite_tracks_that_are_no_louder(panel, length, start, rows):
    extras = torch.stack([torch.zeros(384000), torch.full((384000,), 0.3)])
    tracks = torch.cat([panel.tracks, extras])[rows, start : start + length]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RigWarning)
        cleaned = DEBLEED(tracks)
    assert cleaned.shape == tracks.shape
    assert (cleaned.norm(dim=-1) <= 1.05 * tracks.norm(dim=-1)).all()


@pytest.mark.parametrize(
    ("tracks", "error", "cause"),
    [
        (torch.zeros(1, 100), ValueError, "two or more channels"),
        (torch.zeros(100), ValueError, "channel, time"),
        (torch.zeros(16000, 2), ValueError, "transpose"),
        (torch.zeros(2, 0), ValueError, "no samples"),
        (torch.full((2, 100), torch.nan), ValueError, "finite"),
        (torch.zeros(2, 100, dtype=torch.int16), TypeError, "floating-point"),
    ],
)
def test_bad_input_names_its_cause(tracks, error, cause):
    with pytest.raises(error, match=cause):
        DEBLEED(tracks)
