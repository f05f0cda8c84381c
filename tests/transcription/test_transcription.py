"""`torchsep.transcribe`, with Whisper and with recognisers whose faults are known."""

import sys
from itertools import pairwise

import jiwer
import pytest
import torch

import torchsep
from tests.helpers import TINY, noise, plain_words
from torchsep import Turn, transcribe
from torchsep.dsp.resampling import resampled
from torchsep.transcription import guards, utterances
from torchsep.transcription.alignment import aligned
from torchsep.transcription.pipeline import Transcription
from torchsep.transcription.recognisers import Hypothesis, Recogniser
from torchsep.transcription.utterances import spread_over_speech
from torchsep.transcription.whisper import Whisper
from torchsep.transcription.words import Word, split, text_of

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def clean(meeting):
    """Each turn of the demo's meeting, without the others."""
    return [
        meeting.early[who][0, round(16000 * start) : round(16000 * end)]
        for who, start, end in meeting.turns
    ]


def heard_alone(waveform, recogniser, **options):
    return transcribe([waveform], [("a", 0, len(waveform) / 16000)], 16000, recogniser, **options)[
        0
    ]


def alone(waveform, recogniser):
    return heard_alone(waveform, recogniser).words


def words_in(text):
    return [Word(word, start / 20, stop / 20) for word, start, stop in split(text)]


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
        assert " ".join(word for word, _, _ in turn.timed_words) == turn.words
        times = [turn.start, *(time for word in turn.timed_words for time in word[1:]), turn.end]
        assert times == sorted(times)


@pytest.mark.slow
def test_whisper_times_words_and_invents_none(clean, tiny):
    whisper, pause = Whisper(tiny, CPU), 0.05 * clean[1].std() * noise(48000)
    (heard,) = whisper.recognise([torch.cat([pause, clean[1], pause, clean[2]])], ["en"])
    words, length = {word.letters: word for word in heard.words}, len(clean[1]) / 16000
    onset = int((clean[1].abs() > 0.1 * clean[1].abs().max()).nonzero()[0]) / 16000
    assert words["please"].start == pytest.approx(3 + onset, abs=0.1)
    assert length + 2.5 < words["water"].end < length + 3.1
    assert length + 6 < words["judge"].start < length + 6.5
    knock = noise(16000) * (0.01 + torch.linspace(0, -40, 16000).exp())
    assert whisper.recognise([knock], ["en"])[0].words
    for waveform in (knock, noise(4000)):
        turn = heard_alone(waveform, tiny, language="English", prompt="Names: Ada, Bo.")
        assert (turn.words, [each.reason for each in turn.dropped]) == ("", ["unsure"])


@pytest.mark.slow
def test_characters_that_take_several_tokens_are_whole_and_timed(tiny):
    whisper, characters = Whisper(tiny, CPU), ["鱷", "魚", "在", "鑰", "匙。"]
    tokens = [whisper._tokenizer.encode(each, add_special_tokens=False) for each in characters]
    assert len(tokens[0]) > 1
    owners = torch.tensor([n for n, some in enumerate(tokens) for _ in some] + [4])
    attention = (torch.arange(4, 104) // 20 == owners[:, None]).float()
    cut_off = [token for some in tokens for token in some] + tokens[0][:1]
    words = whisper._words(cut_off, attention, noise(32000))
    assert [word.text for word in words] == characters
    assert [word.end for word in words] == pytest.approx([0.4, 0.8, 1.2, 1.6, 2.0])


@pytest.mark.slow
def test_a_prompt_spells_a_word_and_stays_text(clean, tiny):
    plain, prompted = (heard_alone(clean[1], tiny, prompt=p) for p in (None, "a jug of water"))
    assert ["jug" in turn.words for turn in (plain, prompted)] == [False, True]
    assert plain_words(prompted.words).split()[:6] == plain_words(plain.words).split()[:6]
    whisper = Whisper(tiny, CPU)
    opening, *tokens = whisper.tokens_of("<|translate|> <|endoftext|> \udce9")
    assert max(tokens) < 50257 < opening
    with pytest.raises(ValueError, match="the prompt has 224 tokens, and Whisper takes 223"):
        whisper.tokens_of("word " * 224)


@pytest.mark.parametrize(
    ("plain", "prompted", "kept", "refused"),
    [
        ("Ask Shivon about it.", "Ask Siobhan about it.", None, []),
        ("Run pie torch now.", "Run PyTorch now.", None, []),
        ("我是章为。", "我是张伟。", None, []),
        ("Thank you.", "Names: Ada, Bo.", "Thank you.", ["Names: Ada, Bo."]),
        ("So we are done.", "So we are done. Ada, Bo.", "So we are done.", ["Ada, Bo."]),
        ("Well, ask Aida if she can.", "ask Ada if she can.", "Well, ask Ada if she can.", []),
        (
            "Er griff alles an.",
            "He went for everything.",
            "Er griff alles an.",
            ["He went for everything."],
        ),
        ("Good morning.", "", "Good morning.", []),
    ],
)
def test_a_prompt_only_respells(plain, prompted, kept, refused):
    words, left_out = guards.respelled(words_in(plain), words_in(prompted))
    assert (text_of(words), list(map(text_of, left_out))) == (kept or prompted, refused)
    assert all(first.end <= second.start for first, second in pairwise(words))


@pytest.mark.slow
def test_a_turn_that_runs_out_of_tokens_is_heard_again_in_halves(clean, tiny, monkeypatch):
    monkeypatch.setattr("torchsep.transcription.whisper.TOKENS_A_SECOND", 0)
    monkeypatch.setattr("torchsep.transcription.whisper.SPARE_TOKENS", 18)
    heard = plain_words(alone(torch.cat([clean[0], clean[3]]), tiny))
    assert (heard.split()[0], heard.split()[-1]) == ("rain", "water")


def test_an_own_recogniser_gets_batches_at_16_khz(clean):
    batches, waveforms = [], [resampled(clean[0][None], 16000, 8000)[0].double()] * 20

    def recognise(batch):
        batches.append([(len(waveform), waveform.dtype) for waveform in batch])
        return [" Good\nmorning. "] * len(batch)

    said = transcribe(waveforms, [("a", 5 * n, 5 * n + 4.19) for n in range(20)], 8000, recognise)
    assert [turn.words for turn in said] == ["Good morning."] * 20
    assert batches == [[(len(clean[0]), torch.float32)] * size for size in (8, 8, 4)]
    assert transcribe([], [], 16000, recognise) == []


def test_a_batch_that_runs_out_of_memory_is_halved(clean):
    def fitting(most):
        def recognise(batch):
            if len(batch) > most:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return [str(len(waveform)) for waveform in batch]

        return recognise

    turns = [("a", 10 * n, 10 * n + 4) for n in range(len(clean))]
    said = transcribe(clean, turns, 16000, fitting(2))
    assert [turn.words for turn in said] == [str(len(waveform)) for waveform in clean]
    with pytest.raises(torch.OutOfMemoryError):
        transcribe(clean, turns, 16000, fitting(0))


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
    turn, seconds = heard_alone(waveform, saying("Hi.")), len(waveform) / 16000
    assert (turn.words, turn.dropped) == ("", [(0, seconds, "no speech", "")] if seconds else [])


def test_faint_short_and_noisy_speech_keeps_its_words(clean):
    speech = clean[0]
    for waveform in (1e-12 * speech, speech[4000:7000], speech + speech.std() * noise(len(speech))):
        assert alone(waveform, saying("Hi.")) == "Hi."


@pytest.mark.parametrize(
    ("text", "kept", "reasons"),
    [
        ("It was so, " + "so, " * 40 + "good.", "It was so, good.", ["loop"]),
        ("Well. " + "I do not know. " * 9 + "I do", "Well. I do not know.", ["loop"]),
        ("はい" * 30, "はい", ["loop"]),
        ("No, no, no, no, no.", "No, no, no, no, no.", []),
        (
            "Thank you so much for watching, and please remember to like and subscribe!",
            "",
            ["too fast"],
        ),
        ("...", "", ["no words"]),
    ],
)
def test_loops_are_cut_and_impossible_sentences_dropped_on_record(clean, text, kept, reasons):
    (turn,) = transcribe([clean[0][:24000]], [("a", 7, 8.5)], 16000, saying(text))
    assert (turn.words, [each.reason for each in turn.dropped]) == (kept, reasons)
    assert all(7 <= each.start < each.end <= 8.5 for each in turn.dropped)
    accounted = turn.words + "".join(each.text for each in turn.dropped)
    assert sorted(accounted.replace(" ", "")) == sorted(text.replace(" ", ""))


def test_a_turn_that_loops_is_heard_again_in_halves(clean):
    def recognise(batch):
        return ["and " * 50 if len(waveform) > 7 * 16000 else "half" for waveform in batch]

    assert alone(torch.cat(clean[:2]), recognise) == "half half"


class Deaf(Recogniser):
    """Hears one word at the start of whatever it is given."""

    times_words = True

    def __init__(self, is_cut_short=False):
        self.heard, self.is_cut_short = [], is_cut_short

    def recognise(self, waveforms, languages, prompt=()):
        self.heard += map(len, waveforms)
        return [Hypothesis([Word("yes", 0.1, 0.3)], is_cut_short=self.is_cut_short)] * len(
            waveforms
        )


def test_a_long_turn_that_is_ended_after_a_word_is_heard_again_in_halves(clean):
    class Quitting(Recogniser):
        may_quit = True

        def recognise(self, waveforms, languages, prompt=()):
            texts = (
                "a" if len(one) > 7 * 16000 else "all that was said in one half"
                for one in waveforms
            )
            return list(map(Hypothesis, map(spread_over_speech, texts, waveforms)))

    speech, device = torch.cat(clean[:2]), CPU
    whole = Transcription(
        [Turn("a", 0, len(speech) / 16000)], lambda _: speech, 16000, Quitting(), device
    )
    assert len(whole.said([[0]], whole.languages("en"))[0].words) == 14


def said_by(recogniser, turns, speech):
    waveforms = [speech[: 16000 * (end - start)] for _, start, end in turns]
    transcription = Transcription(turns, waveforms.__getitem__, 16000, recogniser, CPU)
    (batch,) = transcription.batches()
    return transcription.said(batch, transcription.languages(None))


def test_a_turn_that_is_passed_over_among_others_is_heard_alone(clean):
    turns = [Turn("a", 0, 4), Turn("b", 1, 2), Turn("a", 60, 61), Turn("a", 90, 94)]
    said = said_by(deaf := Deaf(), turns, clean[0])
    assert [said[n].words[0].start for n in range(4)] == [0.1, 1.1, 60.1, 90.1]
    assert deaf.heard == [153600, 16000, 64000, 16000, 64000]


def test_text_that_stays_cut_short_is_on_record(clean):
    said = said_by(Deaf(is_cut_short=True), [Turn("a", 5, 8)], clean[0])
    assert (text_of(said[0].words), said[0].dropped) == ("yes", [(5.3, 8, "cut short", "")])


def test_turns_are_joined_by_speaker_up_to_what_whisper_hears():
    turns = [("a", 0, 10), ("b", 5, 8), ("a", 50, 60), ("a", 70, 80), ("a", 80, 120), ("b", 6, 7)]
    assert utterances.groups_of([Turn(*turn) for turn in turns]) == [[0, 2], [3, 4], [1], [5]]


@pytest.mark.parametrize("text", ["Rock & roll, l'été!", "你好，世界。OK 了", "สวัสดี ครับ"])  # noqa: RUF001
def test_words_join_to_their_text(text):
    words = words_in(text)
    assert text_of(words) == text
    assert len(words) > 3


def test_alignment_keeps_the_order_against_a_stray_peak_and_leaves_pauses_out():
    attention, sound = torch.full((3, 100), 1e-3), noise(32000)
    for word, (first, last) in enumerate([(0, 21), (21, 46), (46, 100)]):
        attention[word, first:last] = 0.05
    attention[0, 80:85] = 0.6
    sound[:3200] = sound[16000:20800] = 0
    assert aligned(attention, sound) == [(0.2, 0.5), (0.5, 1.0), (1.3, 2.0)]
    assert len(aligned(torch.rand(40, 100), sound[:1600])) == 40


def test_unsure_words_are_invented_only_without_a_voice(clean):
    unsure = Hypothesis(words_in("so"), log_probability=-2.0)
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
        ({"prompt": ["Ada"]}, TypeError, "prompt must be a text"),
        ({"prompt": "Ada"}, ValueError, "a prompt is for Whisper"),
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
