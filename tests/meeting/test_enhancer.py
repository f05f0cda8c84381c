import pickle

import fast_bss_eval
import pytest
import torch
from torchaudio.functional import resample

from benchmarks.machine import Operators
from tests.helpers import closeness, drifting, late, noise, turn_sdr
from torchsep import Enhancer
from torchsep.dsp.times import Span
from torchsep.meeting import gss, segments
from torchsep.meeting.guidance import Excerpt

FAST = Enhancer(16000, "fast")


@pytest.fixture(scope="module")
def sound(meeting):
    return FAST(meeting.mixture, meeting.turns)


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
        """A reference on another recorder is a few samples off either way, which is no harm."""
        for (speaker, start, _), waveform in zip(meeting.turns, waveforms, strict=True):
            early = meeting.early[speaker][:, None, round(start * 16000) :][..., : len(waveform)]
            yield fast_bss_eval.sdr(
                early.double(), waveform.roll(4).double().expand_as(early), 16
            ).max()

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


@pytest.mark.parametrize(("seconds", "count"), [(135, 1), (136, 2), (271, 4), (3600, 28)])
def test_two_cores_get_as_many_blocks_each(seconds, count):
    spans = segments.block_spans_of(seconds * 16000, 16000)
    assert len(spans) == count
    assert max(span.length for span in spans) < 1.01 * min(span.length for span in spans)


def test_a_block_reads_nothing_back():
    turns = [Span(0, 90000, "a"), Span(50000, 160000, "b")]
    with Operators() as operators:
        excerpts = [Excerpt(length, "ab", turns, turns) for length in (160000, 200000)]
        gss.separated(torch.empty(2, 4, 200000, device="meta"), excerpts, 16000, FAST.settings)
    assert "bmm" in operators.names
    assert not {"_local_scalar_dense", "_linalg_check_errors", "nonzero"} & set(operators.names)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Enhancer(16000, "best"), ValueError, "fast, balanced"),
        (lambda: Enhancer(16000, taps=3), TypeError, "unknown setting 'taps'"),
        (lambda: FAST(noise(129, 999), []), ValueError, "1 to 128 channels"),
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
