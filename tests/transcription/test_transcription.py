"""`torchsep.transcribe`, with Whisper and with recognisers whose faults are known."""

import sys

import jiwer
import pytest
import torch
from transformers import WhisperForConditionalGeneration, WhisperProcessor

import torchsep
from tests.helpers import TINY, noise, plain_words
from torchsep import Turn, transcribe
from torchsep.dsp.resampling import resampled
from torchsep.transcription import guards, recognisers, utterances
from torchsep.transcription.pipeline import Transcription
from torchsep.transcription.recognisers import Hypothesis, Recogniser, text_of, words_of
from torchsep.transcription.whisper import Whisper, _aligned

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def clean(meeting):
    """Each turn of the demo's meeting, without the others."""
    return [
        meeting.early[who][0, round(16000 * start) : round(16000 * end)]
        for who, start, end in meeting.turns
    ]


def alone(waveform, recogniser, rate=16000):
    return transcribe([waveform], [("a", 0, len(waveform) / rate)], rate, recogniser)[0].words


def saying(text):
    return lambda batch: [text] * len(batch)


@pytest.mark.slow
def test_whisper_gives_each_turn_its_own_words(meeting, clean, tiny):
    fast = [resampled(waveform[None], 16000, 44100)[0] * 1e-4 for waveform in clean]
    said = transcribe(fast[::-1], meeting.turns[::-1], 44100, tiny)[::-1]
    assert said == meeting.turns
    assert {turn.language for turn in said} == {"en"}
    for turn, true in zip(said, meeting.words, strict=True):
        heard, wanted = plain_words(turn.words), plain_words(true)
        assert jiwer.cer(wanted, heard) < 0.4
        assert abs(len(heard.split()) - len(wanted.split())) <= 1


@pytest.mark.slow
def test_whisper_times_words_and_invents_none(clean, tiny):
    whisper, pause = Whisper(tiny, CPU), torch.zeros(48000)
    (heard,) = whisper.recognise([torch.cat([clean[1], pause, clean[2]])], ["en"])
    times = {word.letters: word.time for word in words_of(heard.text, heard.times)}
    length = len(clean[1]) / 16000
    assert times["please"] < 0.7 < length - 1 < times["water"] < length + 1.5
    assert length + 3 < times["judge"] < length + 4
    knock = noise(16000) * (0.01 + torch.linspace(0, -40, 16000).exp())
    assert whisper.recognise([knock], ["en"])[0].text
    for waveform in (knock, noise(4000)):
        assert transcribe([waveform], [("a", 0, 1)], 16000, tiny, language="English")[0].words == ""


@pytest.mark.slow
def test_a_turn_that_runs_out_of_tokens_is_heard_again_in_halves(clean, tiny, monkeypatch):
    monkeypatch.setattr("torchsep.transcription.whisper.TOKENS_A_SECOND", 0)
    monkeypatch.setattr("torchsep.transcription.whisper.SPARE_TOKENS", 18)
    heard = plain_words(alone(torch.cat([clean[0], clean[3]]), tiny))
    assert (heard.split()[0], heard.split()[-1]) == ("rain", "water")


@pytest.mark.slow
def test_a_folder_is_loaded_unless_it_lacks_something(tiny, tmp_path):
    whole = WhisperForConditionalGeneration.from_pretrained(tiny)
    whole.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="cannot be loaded"):
        Whisper(tmp_path, CPU)
    WhisperProcessor.from_pretrained(tiny).save_pretrained(tmp_path)
    assert Whisper(tmp_path, CPU).code_of("de-AT") == "de"
    del whole.model.encoder.layers[-1]
    whole.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="its weights lack"):
        Whisper(tmp_path, CPU)


def test_an_own_recogniser_gets_batches_at_16_khz(clean):
    batches, waveforms = [], [resampled(clean[0][None], 16000, 8000)[0].double()] * 20

    def recognise(batch):
        batches.append([(len(waveform), waveform.dtype) for waveform in batch])
        return [" Good\nmorning. "] * len(batch)

    said = transcribe(waveforms, [("a", 5 * n, 5 * n + 4.19) for n in range(20)], 8000, recognise)
    assert [turn.words for turn in said] == ["Good morning."] * 20
    assert batches == [[(len(clean[0]), torch.float32)] * size for size in (8, 8, 4)]
    assert transcribe([], [], 16000, recognise) == []


def test_a_long_turn_is_cut_in_its_pauses_and_nothing_is_lost(clean):
    long = torch.cat([torch.cat([waveform, torch.zeros(8000)]) for waveform in clean * 3])
    pieces = []

    def recognise(batch):
        pieces.extend(batch)
        return [f"piece {len(piece)}" for piece in batch]

    assert alone(long, recognise).split()[1::2] == [str(len(piece)) for piece in pieces]
    assert len(long) == sum(map(len, pieces)) > 75 * 16000
    assert all(7 * 16000 <= len(piece) <= 30 * 16000 for piece in pieces)
    assert all(piece[-800:].abs().max() < 0.01 for piece in pieces)


@pytest.mark.parametrize(
    "waveform",
    [
        torch.zeros(0),
        torch.zeros(32000),
        torch.ones(4000),
        noise(800),
        noise(32000),
        torch.arange(32000).mul(0.04).sin(),
    ],
    ids=["empty", "silent", "offset", "click", "hiss", "hum"],
)
def test_what_cannot_be_speech_gets_no_words(waveform):
    assert alone(waveform, saying("Hi.")) == ""


def test_faint_short_and_noisy_speech_keeps_its_words(clean):
    speech = clean[0]
    for waveform in (1e-12 * speech, speech[4000:7000], speech + speech.std() * noise(len(speech))):
        assert alone(waveform, saying("Hi.")) == "Hi."


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("It was so, " + "so, " * 40 + "good.", "It was so, good."),
        ("Well. " + "I do not know. " * 9 + "I do", "Well. I do not know."),
        ("はい" * 30, "はい"),
        ("No, no, no, no, no.", "No, no, no, no, no."),
        ("Thank you so much for watching, and please remember to like and subscribe!", ""),
        ("...", ""),
    ],
)
def test_loops_are_cut_and_impossible_sentences_dropped(clean, text, kept):
    assert alone(clean[0][:24000], saying(text)) == kept


def test_a_turn_that_loops_is_heard_again_in_halves(clean):
    def recognise(batch):
        return ["and " * 50 if len(waveform) > 7 * 16000 else "half" for waveform in batch]

    assert alone(torch.cat(clean[:2]), recognise) == "half half"


class Deaf(Recogniser):
    """Hears one word at the start of whatever it is given, and finds long samples German."""

    times_words = True

    def __init__(self):
        self.heard, self.n_detected = [], 0

    def recognise(self, waveforms, languages):
        self.heard += zip(map(len, waveforms), languages, strict=True)
        return [Hypothesis("yes", [0.1] * 3) for _ in waveforms]

    def detect_languages(self, waveforms):
        self.n_detected += len(waveforms)
        return [{"de" if len(waveform) > 80000 else "cy": 1.0} for waveform in waveforms]


def test_a_turn_that_is_passed_over_among_others_is_heard_alone(clean):
    turns = [Turn("a", 0, 4), Turn("b", 1, 2), Turn("a", 60, 61), Turn("a", 90, 94)]
    waveforms, deaf = [clean[0][: 16000 * (end - start)] for _, start, end in turns], Deaf()
    transcription = Transcription(turns, waveforms.__getitem__, 16000, deaf, CPU)
    (batch,) = transcription.batches()
    words = transcription.words(batch, transcription.languages(None))
    assert [words[n][0].time for n in range(4)] == pytest.approx([0.1, 1.1, 60.1, 90.1])
    assert deaf.heard == [(length, "de") for length in (153600, 16000, 64000, 16000, 64000)]
    assert deaf.n_detected == 2


def test_a_speaker_has_their_own_language_only_on_good_evidence():
    judged = [{"en": 0.99}, {"fr": 0.95}, {"cy": 0.6, "en": 0.4}, {"ko": 0.99}]
    assert recognisers.chosen_languages(judged, [30, 20, 20, 1]) == ["en", "fr", "en", "en"]


def test_turns_are_joined_by_speaker_up_to_what_whisper_hears():
    turns = [("a", 0, 10), ("b", 5, 8), ("a", 50, 60), ("a", 70, 80), ("a", 80, 120), ("b", 6, 7)]
    assert utterances.groups_of([Turn(*turn) for turn in turns]) == [[0, 2], [3, 4], [1], [5]]


@pytest.mark.parametrize("text", ["Rock & roll, l'été!", "你好，世界。OK 了", "สวัสดี ครับ"])  # noqa: RUF001
def test_words_join_to_their_text(text):
    words = words_of(text, list(range(len(text))))
    assert text_of(words) == text
    assert len(words) > 3


def test_alignment_keeps_the_order_against_a_stray_peak():
    attention = torch.zeros(1, 4, 50)
    for token, frame in enumerate([5, 15, 30, 41]):
        attention[0, token, frame - 4 : frame + 5] = 0.05
    attention[0, 1, 46:] = 0.6
    assert _aligned(attention) == [5, 15, 30, 41]


def test_unsure_words_are_invented_only_without_a_voice(clean):
    unsure = Hypothesis("so", log_probability=-2.0)
    knock = noise(8000) * torch.linspace(0, -9, 8000).exp()
    assert guards.is_invented(unsure, knock)
    assert not guards.is_invented(unsure, clean[0][:8000])
    assert not guards.is_invented(unsure._replace(log_probability=-0.3), knock)  # as in a whisper


@pytest.mark.parametrize(
    ("changes", "error", "said"),
    [
        ({"waveforms": torch.zeros(2, 16000)}, TypeError, "as `Enhancer` gives, found Tensor"),
        ({"waveforms": []}, ValueError, "found 0 for 1 turns"),
        ({"waveforms": [torch.zeros(2, 9)]}, ValueError, r"shape \(2, 9\)"),
        ({"waveforms": [torch.zeros(9).short()]}, TypeError, "found torch.int16"),
        ({"waveforms": [torch.full((9,), torch.nan)]}, ValueError, "waveform 0 holds NaN"),
        ({"recogniser": None}, TypeError, "name or folder, or a function"),
        ({"recogniser": lambda batch: "x"}, TypeError, "a string for each of its 1 waveforms"),
        ({"language": 7}, TypeError, "language must be a code"),
    ],
)
def test_bad_arguments(clean, changes, error, said):
    good = {"waveforms": clean[:1], "recogniser": saying("Hi.")}
    with pytest.raises(error, match=said):
        transcribe(turns=[("a", 0, 4)], sample_rate=16000, **good | changes)


def test_only_whisper_needs_transformers(clean, monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert alone(clean[0], saying("Hi.")) == "Hi."
    with pytest.raises(ImportError, match=r"torchsep\[transcribe\]"):
        torchsep.transcribe(clean[:1], [("a", 0, 4)], 16000, TINY + ".en")
