"""Each phrase is written in the language in which it is spoken."""

import pytest
import torch

from benchmarks.data import DATA, read
from tests.helpers import plain_words
from torchsep import Turn, transcribe
from torchsep.transcription.pipeline import Transcription
from torchsep.transcription.recognisers import Hypothesis, Recogniser
from torchsep.transcription.words import Word

PITCHES = {"en": 200, "de": 500, "cy": 900}  # in Hz


def speech(code, seconds):
    """Stand for a language by a pitch, in syllables."""
    time = torch.arange(round(16000 * seconds)) / 16000
    return (2 * torch.pi * PITCHES[code] * time).sin() * (1.1 - (25 * time).cos())


class Linguist(Recogniser):
    """Is always sure of the language, and writes the one that it is told, twice a second."""

    times_words, languages = True, tuple(PITCHES)

    def detect_languages(self, waveforms):
        powers = (torch.fft.rfft(waveform, 80000).abs() for waveform in waveforms)
        loudest = torch.stack(
            [power[[5 * hertz for hertz in PITCHES.values()]] for power in powers]
        )
        return (5.0 * (loudest == loudest.amax(1, keepdim=True))).log_softmax(1)

    def recognise(self, waveforms, languages, prompt=()):
        counts = (max(1, len(waveform) // 4000) for waveform in waveforms)
        return [
            Hypothesis([Word(f" {code}{n}", n / 4, (n + 1) / 4) for n in range(count)])
            for code, count in zip(languages, counts, strict=True)
        ]


def languages_in(said, given=None, recogniser=Linguist):
    """List the languages in each of (speaker, waveform)."""
    turns = [Turn(who, 40 * n, 40 * n + len(sound) / 16000) for n, (who, sound) in enumerate(said)]
    whole = Transcription(turns, lambda n: said[n][1], 16000, recogniser(), torch.device("cpu"))
    spoken = whole.languages(given)
    heard = dict(pair for batch in whole.batches() for pair in whole.said(batch, spoken).items())
    assert all(w.text[1:3] == w.language for some in heard.values() for w in some.words)
    return [" ".join(dict.fromkeys(w.language for w in heard[n].words)) for n in range(len(said))]


def test_a_guest_and_a_change_keep_their_language_and_a_yes_flips_none():
    turns = [
        ("host", speech("en", 20), "en"),
        ("host", speech("cy", 0.5), "en"),
        ("guest", speech("de", 4), "de"),
        ("guest", speech("cy", 0.5), "de"),
        ("quiet", speech("cy", 0.5), "en"),
        ("host", speech("en", 25), "en"),
        ("host", speech("de", 4), "de"),
        ("host", speech("en", 4), "en"),
        ("host", torch.cat([speech("en", 7), torch.zeros(4000), speech("de", 6)]), "en de"),
    ]
    said = [turn[:2] for turn in turns]
    assert languages_in(said) == [wanted for *_, wanted in turns]
    assert set(languages_in(said, "cy")) == {"cy"}


def test_a_doubtful_phrase_is_heard_again_with_more_of_its_turn():
    class Slow(Linguist):
        def detect_languages(self, waveforms):
            is_long = torch.tensor([[len(waveform) > 80000] for waveform in waveforms])
            guess = torch.tensor([0.2, 0.05, 0.75]).log()
            return super().detect_languages(waveforms).where(is_long, guess)

    assert languages_in([("a", speech("de", 9)), ("b", speech("en", 6))], None, Slow) == [
        "de",
        "en",
    ]


@pytest.mark.slow
@pytest.mark.skipif(not (DATA / "languages").is_dir(), reason="needs the FLEURS sentences")
def test_whisper_translates_nothing(meeting, tiny):
    german, french = (read(DATA / "languages" / f"{code}-0.flac")[0] for code in ("de", "fr"))
    english = [
        meeting.early[w][0, round(16000 * a) : round(16000 * b)] for w, a, b in meeting.turns
    ]
    waveforms = [english[0], french[:96000], german, english[3]]
    turns = [(who, 30 * n, 30 * n + 20) for n, who in enumerate("abaa")]
    said = transcribe(waveforms, turns, 16000, tiny)
    assert [turn.language for turn in said] == ["en", "fr", "de", "en"]
    true = set(plain_words((DATA / "languages/de-0.txt").read_text("utf-8")).split())
    assert len(true & set(plain_words(said[2].words).split())) > len(true) / 2
