"""Which turns go to which recording."""

import os
from pathlib import Path

import pytest

from torchsep import Turn
from torchsep.io.matching import Recording, TurnFiles
from torchsep.io.turns import write_turns


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(path, recording, speaker, start=1):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f"SPEAKER {recording} 1 {start} 2 <NA> <NA> {speaker} <NA> <NA>\n")


def matches(where, *paths):
    return TurnFiles(Path(where)).match([Recording([Path(p).stem], Path(p)) for p in paths])


def speakers(where, *paths):
    return [" ".join(turn.speaker for turn in match.turns) for match in matches(where, *paths)]


@pytest.mark.parametrize(
    ("audio", "turns", "recording"),
    [
        ("{}/audio.wav", "{}/audio.rttm", "audio"),
        ("wav/{}/audio.wav", "rttm/{}/audio.rttm", "waveform"),
        ("{}/wav/audio.wav", "{}/rttm/found.rttm", "audio"),
        ("wav/{}/audio.wav", "out/{}/audio/turns.rttm", "audio"),
        ("{}/audio.wav", "rttm/{}.rttm", "audio"),
        ("{}/audio.wav", "rttm/{}.rttm", "{}/audio"),
    ],
)
def test_recordings_of_one_name_keep_their_own_turns(audio, turns, recording):
    days = ["monday", "tuesday"]
    for day in days:
        save(turns.format(day), recording.format(day), day)
    assert speakers(".", *map(audio.format, days)) == days
    assert speakers(".", audio.format("tuesday")) == ["tuesday"]
    os.remove(turns.format("tuesday"))
    monday, tuesday = matches(".", *map(audio.format, days))
    assert (monday.error, tuesday.turns) == (None, [])
    assert "has no turns for 'audio'" in tuesday.error


def test_doubt_about_namesakes_is_said():
    for day in ("monday", "tuesday"):
        save(f"days/{day}/audio.rttm", "audio", day)
    assert "hold different turns" in matches("days", "audio.wav")[0].error
    first, _ = matches("days/monday/audio.rttm", "a/audio.wav", "b/audio.wav")
    assert "also went to b/audio.wav" in first.warnings[0]


def test_a_file_is_found_by_its_name_where_its_id_says_nothing():
    save("a.rttm", "waveform", "ann")
    save("b.rttm", "waveform", "bo")
    Path("c.vtt").write_text("WEBVTT\n\n00:01.000 --> 00:02.000\n<v cy>Yes")
    Path("d.rttm").touch()
    found = matches(".", "a.wav", "b.wav", "c.wav", "d.wav", "e.wav")
    assert speakers(".", "a.wav", "b.wav", "c.wav", "d.wav") == ["ann", "bo", "cy", ""]
    assert [len(match.warnings) for match in found] == [1, 1, 0, 0, 0]
    assert [match.error is None for match in found] == [True, True, True, True, False]
    assert speakers("a.rttm", "x.wav") == ["ann"]
    assert speakers("a.rttm", "x.wav", "y.wav") == ["", ""]
    assert speakers("c.vtt", "a.wav", "c.wav") == ["", "cy"]


def test_an_edit_is_used_and_the_disagreement_is_said():
    write_turns(Path("turns"), "talk", [Turn("Ann Lee", 1.0004, 3, "yes")])
    (match,) = matches(".", "talk.wav")
    assert (match.turns[0].words, match.warnings) == ("yes", [])
    os.utime("turns.json", (0, 0))
    save("turns.rttm", "talk", "bo")
    (match,) = matches(".", "talk.wav")
    assert match.turns == [("bo", 1, 3)]
    assert match.warnings[0].startswith("turns.rttm and turns.json disagree; the first was used")
    Path("turns.rttm").write_text("SPEAKER talk 1")
    (match,) = matches(".", "talk.wav")
    assert "turns.rttm: line 1 is not RTTM" in match.warnings[0]


def test_parts_are_joined_and_a_copy_adds_nothing():
    save("ann.rttm", "talk", "ann")
    save("bo.rttm", "talk", "bo")
    save("later.rttm", "talk", "bo", start=9)
    assert speakers(".", "talk.wav") == ["ann bo bo"]
    save("copy.rttm", "talk", "bo")
    assert speakers(".", "talk.wav") == ["ann bo bo"]
