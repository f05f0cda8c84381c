"""Transcripts and subtitles, as other programs read them."""

import html
import json
import re
from itertools import pairwise

import av
import pytest
import srt
import webvtt
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsep import Turn, read_turns
from torchsep.dsp.times import Dropped
from torchsep.transcription.subtitles import cues_of
from torchsep.transcription.transcripts import write_transcripts
from torchsep.transcription.words import Said, Word, split

HOSTILE = ["<b>x</b> & y", "a --> b", "{\\an8}c\\Nd", "e\n\n7\r\nf\u2028g", "&lt; AT&T", "Zoë 語"]


def spoken(speaker, start, end, text, language="en"):
    times = [round(start + (end - start) * n / len(text), 3) for n in range(len(text) + 1)]
    words = [Word(word, times[first], times[stop], language) for word, first, stop in split(text)]
    return Turn(speaker, start, end), Said(words, [])


def lines_of(folder, *said):
    write_transcripts(folder / "t", said)
    return [line[7:] for line in (folder / "t.txt").read_text("utf-8").splitlines()]


def test_lines_break_at_sentences_and_where_someone_else_speaks(tmp_path):
    long = "Is Dr. Lee here? We have 3.5 hours, e.g. Monday, and then we go on and on. Good."
    said = spoken("ada", 0, 40, long), spoken("bo", 8.2, 9, "No."), spoken("cy", 24, 25, "Right.")
    assert lines_of(tmp_path, *said) == [
        "00] ada: Is Dr. Lee here?",
        "08] bo: No.",
        "08] ada: We have 3.5 hours, e.g. Monday,",
        "24] cy: Right.",
        "24] ada: and then we go on and on.",
        "37] ada: Good.",
    ]


def test_two_who_talk_at_once_are_not_shuffled_word_by_word(tmp_path):
    said = spoken("ada", 0, 10, "one " * 20), spoken("bo", 3, 12, "two " * 18)
    assert [(line[4:6], len(line.split()) - 2) for line in lines_of(tmp_path, *said)] == [
        ("ad", 7),
        ("bo", 18),
        ("ad", 13),
    ]


def test_speech_with_no_full_stop_is_cut_too(tmp_path):
    lines = lines_of(tmp_path, spoken("ada", 0, 90, "word " * 180))
    assert sum(counts := [line.count("word") for line in lines]) == 180
    assert max(counts) <= 60


def test_json_is_in_whisperx_layout_and_reads_back(tmp_path):
    turn, english = spoken("Zoë", 1, 3, "We say")
    _, german = spoken("", 3, 4, "grüß dich schön.", "de")
    said = Said(english.words + german.words, [Dropped(4, 4.2, "loop", "schön schön")])
    write_transcripts(tmp_path / "t", [(turn._replace(start=0.8, end=4.2), said)])
    assert '"grüß"' in (text := (tmp_path / "t.json").read_text("utf-8"))
    words = [{"word": "We", "start": 1, "end": 1.667}, {"word": "say", "start": 2, "end": 3}]
    first = {"start": 0.8, "end": 3, "speaker": "Zoë", "language": "en", "text": "We say"}
    assert json.loads(text)["segments"][0] == first | {"words": words}
    dropped = {"speaker": "Zoë", "start": 4, "end": 4.2, "reason": "loop", "text": "schön schön"}
    assert (json.loads(text)["dropped"], json.loads(text)["language"]) == ([dropped], "de")
    _, second = read_turns(tmp_path / "t.json")
    assert (*second, second.words, second.language) == ("Zoë", 3, 4.2, "grüß dich schön.", "de")
    assert second.timed_words == [word.timed for word in german.words]


def test_a_word_with_no_time_is_left_out_of_the_timed_ones(tmp_path):
    words = '[{"word": " in", "start": 1, "end": 1.5}, {"word": "1999", "start": NaN}, {"word": 7}]'
    segment = f'{{"start": 1, "end": 3, "speaker": "a", "text": "in 1999", "words": {words}}}'
    (tmp_path / "t.json").write_text(f'{{"segments": [{segment}]}}')
    (turn,) = read_turns(tmp_path / "t.json")
    assert (turn.words, turn.timed_words) == ("in 1999", [("in", 1, 1.5)])


def test_overlapping_speech_is_kept_under_both_names(tmp_path):
    said = [spoken("ada", 3599, 3601.5, "Good morning."), spoken("bo", 3600, 3600.4, "Yes.")]
    write_transcripts(tmp_path / "t", [*said, (Turn("cy", 3700, 3701), Said([], []))])
    lines = (tmp_path / "t.txt").read_text().splitlines()
    assert lines == ["[00:59:59] ada: Good morning.", "[01:00:00] bo: Yes."]
    first, second = srt.parse((tmp_path / "t.srt").read_text())
    assert (first.content, second.content) == ("ada: Good morning.", "bo: Yes.")
    assert first.start < second.start < second.end < first.end
    assert (second.start.total_seconds(), second.end.total_seconds()) == (3600, 3600.4)
    cues = [(cue.voice, cue.text, cue.end) for cue in webvtt.read(tmp_path / "t.vtt")]
    assert cues == [("ada", "Good morning.", "01:00:01.500"), ("bo", "Yes.", "01:00:00.400")]


@pytest.mark.parametrize("text", HOSTILE)
def test_names_and_words_stay_text(tmp_path, text):
    write_transcripts(tmp_path / "t", [spoken(text, 1, 3, text), spoken("bo", 4, 5, "Yes.")])
    plain = " ".join(text.split())
    turns = read_turns(tmp_path / "t.vtt")
    assert [(turn.speaker, turn.words) for turn in turns] == [(plain, plain), ("bo", "Yes.")]
    assert (tmp_path / "t.txt").read_text("utf-8").splitlines()[0] == f"[00:00:01] {plain}: {plain}"
    first, _ = srt.parse((tmp_path / "t.srt").read_text("utf-8"))
    assert html.unescape(first.content).replace("\u2060", "") == f"{plain}: {plain}"
    with av.open(str(tmp_path / "t.srt")) as file:  # as FFmpeg's players would show it
        stream = file.streams.subtitles[0]
        shown = stream.decode(next(file.demux(stream)))[0].ass.decode().split(",", 8)[-1]
    assert not re.search(r"\{\\|\\N", shown)
    assert shown.replace("\u2060", "").strip() == f"{plain}: {plain}"


def test_cues_end_at_pauses_and_clauses():
    turn, (words, _) = spoken(
        "ada", 10, 16, "One two three four five six seven eight nine ten, " * 2
    )
    late = [Word(" Right.", 24.8, 25.2)]
    cues = cues_of(turn._replace(end=25.5), words + late)
    assert [cue.lines[-1][-4:] for cue in cues] == ["ten,", "ten,", "ght."]
    assert 12500 < cues[0].end == cues[1].start < 13200
    assert cues[1].end < 17000 < 24500 < cues[2].start


@settings(max_examples=150)
@given(
    st.floats(0.2, 90),
    st.lists(st.tuples(st.text("aW,語", min_size=1, max_size=60), st.floats(0, 1)), max_size=25),
)
def test_cues_are_short_in_order_and_whole(seconds, pairs):
    times = sorted(5 + seconds * share for _, share in pairs)
    words = [Word(f" {text}", time, time) for (text, _), time in zip(pairs, times, strict=True)]
    cues = cues_of(Turn("speaker_1", 5, 5 + seconds), words)
    lines = [line for cue in cues for line in cue.lines]
    assert "".join(lines).replace(" ", "") == "".join(text for text, _ in pairs)
    assert all(len(line) + line.count("語") <= 42 for line in lines)
    for cue in cues:
        assert len(cue.lines) <= 2
        assert 5000 <= cue.start < cue.end <= min(cue.start + 7000, 5001 + 1000 * seconds)
    assert all(first.end <= second.start for first, second in pairwise(cues))
