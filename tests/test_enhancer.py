import pickle

import fast_bss_eval
import pytest
import torch
from pyannote.core import Annotation, Segment, Timeline
from pyannote.metrics.diarization import DiarizationErrorRate
from torchaudio.functional import resample

from benchmarks.machine import Operators
from tests.helpers import closeness, drifting, late, noise, read, turn_sdr
from torchsep import Enhancer, Library, demo, demo_speech
from torchsep.dsp.times import Span
from torchsep.meeting import segments
from torchsep.meeting.beamformer import beamform
from torchsep.meeting.masks import guided_masks
from torchsep.meeting.spectrum import analyse
from torchsep.rig.findings import untouched

FAST = Enhancer(16000, "fast")


@pytest.fixture(scope="module")
def sound(meeting):
    return FAST(meeting.mixture, meeting.turns)


def error_rate(true, found):
    def annotation(turns):
        result = Annotation()
        for index, (speaker, start, end) in enumerate(turns):
            result[Segment(start, end), index] = speaker
        return result

    return DiarizationErrorRate(collar=0.5)(
        annotation(true), annotation(found), uem=Timeline([Segment(0, 999)])
    )


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_each_turn_is_cleaner_than_a_microphone(meeting, preset):
    waveforms = Enhancer(16000, preset)(meeting.mixture, map(tuple, meeting.turns))
    raw = [meeting.mixture[0, round(a * 16000) : round(b * 16000)] for _, a, b in meeting.turns]
    assert [one.shape for one in waveforms] == [one.shape for one in raw]
    assert turn_sdr(meeting, waveforms) > turn_sdr(meeting, raw) + 4


def test_order_level_precision_and_copies(meeting, sound):
    twin = pickle.loads(pickle.dumps(FAST))
    found = twin(1e-12 * meeting.mixture.double(), meeting.turns[::-1])[::-1]
    assert found[0].dtype == torch.float64
    assert closeness(torch.cat(sound), 1e12 * torch.cat(found)) > 30


def test_odd_turns(meeting):
    turns = [("a", -1, 2), ("a", 1, 3), ("b", 2, 2), ("b", 2, 2.0001), (7, 3.5, 9), ("c", 8, 9)]
    found = FAST(meeting.mixture[:, :64000], turns)
    assert [len(one) for one in found] == [32000, 32000, 0, 2, 8000, 0]
    assert torch.cat(found).isfinite().all()
    assert FAST(meeting.mixture, []) == []


@pytest.mark.parametrize("length", [1, 500, 40000])
def test_silence(length):
    with pytest.warns(UserWarning, match="no spatial information"):
        (found,) = FAST(torch.zeros(3, length), [("a", 0, 9)])
    assert torch.equal(found, torch.zeros(length))


FLAWS = {
    "dead and hissing": lambda x: torch.cat([0 * x[:1], 0.1 * noise(1, x.shape[-1]), x]),
    "the turns' recorder is the smaller": lambda x: late(x, [1, 2, 3], 0.7),
    "two clocks": lambda x: drifting(late(x, [2, 3], 0.3), [2, 3], 150),
    "many poor channels": lambda x: torch.cat([x.tile(9, 1) + 0.3 * noise(36, x.shape[-1]), x]),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flawed_rig(meeting, sound, flaw):
    def filtered_sdr(waveforms):
        """A reference on another recorder is a fraction of a sample off, which is no harm."""
        for (speaker, start, _), waveform in zip(meeting.turns, waveforms, strict=True):
            early = meeting.early[speaker][:, None, round(start * 16000) :][..., : len(waveform)]
            yield fast_bss_eval.sdr(early.double(), waveform.double().expand_as(early), 16).max()

    found = FAST(FLAWS[flaw](meeting.mixture), meeting.turns)
    assert (sum(filtered_sdr(found)) - sum(filtered_sdr(sound))) / len(found) > -1.5


def test_another_sample_rate(meeting, sound):
    found = Enhancer(44100, "fast")(resample(meeting.mixture, 16000, 44100), meeting.turns)
    found = [resample(one, 44100, 16000)[:-2] for one in found]
    assert turn_sdr(meeting, found) > turn_sdr(meeting, sound) - 1


def test_blocks_and_segments_of_long_turns(meeting, sound, monkeypatch):
    monkeypatch.setattr(segments, "BLOCK", 12)
    monkeypatch.setattr(segments, "LONGEST_SEGMENT", 3)
    found = Enhancer(16000, "fast", context=5.0)(meeting.mixture, meeting.turns)
    assert [len(one) for one in found] == [len(one) for one in sound]
    assert turn_sdr(meeting, found) > turn_sdr(meeting, sound) - 2


def test_blocks_do_not_grow_with_the_meeting():
    turns = [
        Span(0, 7200 * 16000, "a"),
        *(Span(n * 160000, n * 160000 + 99999, "b") for n in range(720)),
    ]
    sizes = [block.span.length for block in segments.plan(turns, 7200 * 16000, 16000, 15)]
    assert max(sizes) < 160 * 16000
    assert sum(sizes) < 1.2 * 7200 * 16000


def test_a_block_reads_nothing_back():
    turns = [Span(0, 90000, "a"), Span(50000, 160000, "b")]
    with Operators() as operators:
        settings = FAST.configuration.settings
        analysis = analyse(torch.empty(4, 160000, device="meta"), 16000, settings, untouched(4))
        beamform(guided_masks(analysis, settings, turns), analysis, settings, turns, turns)
    assert "bmm" in operators.names
    assert not {"_local_scalar_dense", "_linalg_check_errors", "nonzero"} & set(operators.names)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Enhancer(16000, "best"), ValueError, "fast, balanced"),
        (lambda: Enhancer(16000, taps=3), TypeError, "unknown setting 'taps'"),
        (lambda: FAST(noise(1, 999), []), ValueError, "2 to 128 channels"),
        (lambda: FAST(noise(999, 2), []), ValueError, "transpose"),
        (lambda: FAST(noise(2, 999).log(), []), ValueError, "NaN"),
        (lambda: FAST(noise(2, 999), "a.rttm"), TypeError, "read_turns"),
        (lambda: FAST(noise(2, 999), [(0, 1)]), TypeError, "speaker, start, end"),
        (lambda: FAST(noise(2, 999), [("a", 2, 1)]), ValueError, "in that order"),
        (lambda: FAST.find_turns(noise(2, 999), 13), ValueError, "from 1 to 12"),
    ],
)
def test_bad_arguments(call, error, words):
    with pytest.raises(error, match=words):
        call()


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
