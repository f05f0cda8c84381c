"""`torchsep meeting --transcribe`, and what is added to a finished folder."""

import json
import shutil
import sys
from pathlib import Path
from unittest import mock

import meeteval
import pytest
import srt
import torch

from tests.helpers import ROOT, as_srun_task, plain_words, read, write
from torchsep import Turn, read_turns
from torchsep.cli.main import main
from torchsep.io.turns import write_turns
from torchsep.jobs.records import Record
from torchsep.meeting import pipeline
from torchsep.transcription import pipeline as transcription
from torchsep.transcription import whisper
from torchsep.transcription.recognisers import OwnRecogniser

pytestmark = pytest.mark.slow

OUT = Path("out/talk")
GIVEN = "talk.wav --turns talk.json"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, meeting):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "talk.wav", meeting.mixture[:, :192000])
    write_turns(tmp_path / "talk", "talk", meeting.turns[:3])


@pytest.fixture
def heard(monkeypatch):
    """Put in Whisper's place a recogniser that gives each waveform's length, and list those."""
    lengths = []

    def recognise(batch):
        lengths.extend(map(len, batch))
        return [f"<i>{len(waveform)}</i>" for waveform in batch]

    monkeypatch.setattr(whisper, "Whisper", lambda _, device: OwnRecogniser(recognise, device))
    return lengths


def run(line):
    return main(["meeting", *line.split(), "-o", "out", "--preset", "fast"])


def not_enhancing():
    return mock.patch.object(pipeline, "enhance_blocks", side_effect=AssertionError)


def last_line():
    return json.loads(Path("out/manifest.jsonl").read_text().splitlines()[-1])


def test_from_a_recording_to_a_transcript(meeting, tiny, capsys):
    write(Path("talk.wav"), meeting.mixture)
    assert run(f"talk.wav --transcribe --model {tiny} --format flac") == 0
    printed = capsys.readouterr()
    assert "1 transcribed" in printed.out
    assert "transcribing: 100%" in printed.err
    said = zip(meeting.turns, meeting.words, strict=True)
    write_turns(Path("true"), "talk", [turn._replace(words=words) for turn, words in said])
    both = [meeteval.io.load(path) for path in ("true.json", OUT / "turns.json")]
    plain = [each.map(lambda turn: turn | {"words": plain_words(turn["words"])}) for each in both]
    scored = meeteval.wer.cpwer(*plain)["talk"]
    assert scored.error_rate < 0.5  # the smallest model, on synthesised voices
    assert scored.deletions + scored.insertions < 8
    turns, cues = read_turns(OUT / "turns.json"), read_turns(OUT / "transcript.vtt")
    for name in {turn.speaker for turn in turns}:
        texts = {" ".join(t.words for t in some if t.speaker == name) for some in (turns, cues)}
        assert len(texts) == 1
    assert len(list(srt.parse((OUT / "transcript.srt").read_text()))) == len(cues) >= 6
    segments, lines = read_turns(OUT / "transcript.json"), (OUT / "transcript.txt").read_text()
    assert [line[11:] for line in lines.splitlines()] == [
        f"{s.speaker}: {s.words}" for s in segments
    ]
    assert {segment.language for segment in segments} == {"en"}
    timed = sorted(word for segment in segments for word, _, _ in segment.timed_words)
    assert timed == sorted(word for turn in turns for word in turn.words.split())
    line = last_line()
    assert (set(line["transcript"]["languages"].values()), line["n_turns"]) == ({"en"}, 6)
    assert str((OUT / "transcript.srt").absolute()) in line["outputs"]


def test_a_microphone_each(panel, heard):
    for name, track in zip(("ada", "bo", "cy"), panel.tracks, strict=True):
        write(Path(f"episode/{name}.wav"), track[None])
    assert run("episode/ada.wav episode/bo.wav episode/cy.wav --join --transcribe --report") == 0
    (subtitles,) = Path("out").glob("*/transcript.vtt")
    assert {turn.speaker for turn in read_turns(subtitles)} == {"ada", "bo", "cy"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--model ./absent", "the model ./absent cannot be loaded: there is no such folder"),
        ("--model .", "cannot be loaded"),
        ("--model other", "it is a bert model, and not Whisper"),
        ("--model {} --language klingon", "knows no language 'klingon'; it knows af, am"),
        ("--model {} --prompt " + "a," * 200, "tokens, and Whisper takes 223"),
    ],
)
def test_a_bad_model_or_language_fails_before_any_work(options, said, tiny, capsys):
    Path("other").mkdir()
    Path("other/config.json").write_text('{"model_type": "bert"}')
    assert run(f"talk.wav --transcribe {options.format(tiny)}") == 1
    assert said in capsys.readouterr().err
    assert not Path("out").exists()


def test_without_the_extra_or_the_flag_it_fails_before_any_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert run("talk.wav --transcribe") == 1
    assert 'pip install "torchsep[transcribe]"' in capsys.readouterr().err
    for option in ("--language en", "--prompt Ada"):
        assert run(f"talk.wav {option}") == 1
        assert "pass --transcribe too" in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_finished_folder_is_added_to_and_not_enhanced_again(heard, capsys):
    assert run(f"{GIVEN} --report") == 0
    with not_enhancing():
        assert run(f"{GIVEN} --transcribe --report") == 0
        assert "&lt;i&gt;67040&lt;/i&gt;" in (OUT / "report.html").read_text()
        for options in ("", "--transcribe", "--report --overwrite"):
            assert run(f"{GIVEN} {options}") == 0
        assert len(heard) == 3
        capsys.readouterr()
        assert run(f"{GIVEN} --transcribe --language de") == 1
        assert "a transcript made with other settings (language)" in capsys.readouterr().err
        assert run(f"{GIVEN} --transcribe --language de --overwrite") == 0
        (OUT / "transcript.srt").unlink()
        assert run(f"{GIVEN} --transcribe --language de") == 0
    assert len(heard) == 9
    assert (OUT / "transcript.srt").exists()


def test_a_folder_of_the_last_release_is_added_to(heard):
    for name in ("talk.flac", "talk.json"):
        shutil.copy(ROOT / "tests/released/0_2" / name, name)
    shutil.copytree(ROOT / "tests/released/0_2/finished", "out")
    with not_enhancing():
        assert run("talk.flac --turns talk.json --format flac --transcribe --report") == 0
    assert [turn.words for turn in read_turns(OUT / "turns.json")] == ["<i>16000</i>"] * 2


def test_corrections_are_not_lost_and_stale_words_do_not_stay(heard, meeting, capsys):
    OUT.mkdir(parents=True)
    (OUT / "transcript.txt").write_text("mine")
    assert run(f"{GIVEN} --transcribe") == 1
    assert (OUT / "transcript.txt").read_text() == "mine"
    (OUT / "transcript.txt").unlink()
    assert run(f"{GIVEN} --transcribe --report") == 0
    (OUT / "transcript.txt").write_text("corrected")
    assert run(f"{GIVEN} --transcribe") == 0
    for deleted in ("low.wav", "transcript.srt"):
        (OUT / deleted).unlink()
        assert run(f"{GIVEN} --transcribe") == 0
        assert (OUT / deleted).exists()
    assert capsys.readouterr().err.count("transcript.txt, which was changed since") == 3
    write_turns(Path("talk"), "talk", meeting.turns[:2])
    assert run(f"{GIVEN} --overwrite") == 0
    assert "kept out/talk/transcript.txt of the earlier result" in capsys.readouterr().err
    assert (OUT / "transcript.txt").read_text() == "corrected"
    assert [*OUT.glob("transcript*")] == [OUT / "transcript.txt"]
    assert not [*OUT.glob("report/*"), *OUT.glob("*.html")]
    assert run(f"{GIVEN} --transcribe") == 1
    assert run(f"{GIVEN} --transcribe --overwrite") == 0
    assert "replaced out/talk/transcript.txt" in capsys.readouterr().err
    assert len((OUT / "transcript.txt").read_text().splitlines()) == 2


@pytest.mark.parametrize("given", [GIVEN, "talk.wav"])
def test_a_renamed_track_costs_no_words(heard, given):
    assert run(f"{given} --transcribe") == 0
    words = {path: path.read_bytes() for path in (*OUT.glob("transcript*"), OUT / "turns.json")}
    track = min(OUT.glob("*.wav"))
    track.rename(OUT / "Ada.wav")
    assert run(f"{given} --report") == 0
    assert {path: path.read_bytes() for path in words} == words
    assert torch.equal(read(track), read(OUT / "Ada.wav"))
    assert f"&lt;i&gt;{heard[0]}&lt;/i&gt;" in (OUT / "report.html").read_text()


def test_a_stopped_run_keeps_its_batches(heard, monkeypatch):
    monkeypatch.setattr(transcription, "CPU_BATCH", 1)
    words = transcription.Transcription.said

    def stopping(*arguments):
        if len(heard) == 2:
            raise KeyboardInterrupt
        return words(*arguments)

    with mock.patch.object(transcription.Transcription, "said", stopping):
        assert run(f"{GIVEN} --transcribe") == 130
    assert not (OUT / "transcript.txt").exists()
    save = Record.save

    def dying(record, *paths):
        if "transcript" in record.steps:
            raise KeyboardInterrupt
        save(record, *paths)

    with not_enhancing():
        with mock.patch.object(Record, "save", dying):
            assert run(f"{GIVEN} --transcribe") == 130
        assert run(f"{GIVEN} --transcribe") == 0
    assert len(heard) == len(set(heard)) == 3
    assert len((OUT / "transcript.txt").read_text().splitlines()) == 3


def test_each_meeting_is_transcribed_by_one_rank(heard, monkeypatch):
    for name in "ab":
        shutil.copy("talk.wav", f"{name}.wav")
    for options in ("", "--transcribe"):
        for rank in (1, 0):
            as_srun_task(monkeypatch, rank, 2)
            assert run(f"a.wav b.wav {options}") == 0
    assert len(heard) == sum(len(read_turns(f"out/{name}/transcript.vtt")) for name in "ab") > 4


def test_names_that_clash_as_files_keep_their_own_words(heard):
    turns = [("a", 8, 10), ("A", 1, 4), ("a/b", 5, 6.5)]
    Path("talk.json").write_text(
        json.dumps([{"speaker": who, "start": start, "end": end} for who, start, end in turns])
    )
    assert run(f"{GIVEN} --transcribe") == 0
    said = {turn.speaker: turn.words for turn in read_turns(OUT / "turns.json")}
    assert said == {"a": "<i>32000</i>", "A": "<i>48000</i>", "a/b": "<i>24000</i>"}


def test_what_a_guard_drops_is_counted_and_recorded(monkeypatch, capsys):
    def recognise(batch):
        return ["Grüezi " + "so " * 12 for _ in batch]

    monkeypatch.setattr(whisper, "Whisper", lambda _, device: OwnRecogniser(recognise, device))
    write_turns(Path("talk"), "talk", [Turn("a", 1, 3), Turn("b", 5, 5.05)])
    assert run(f"{GIVEN} --transcribe") == 0
    assert "text was dropped: 2 (loop: 1, no speech: 1)" in capsys.readouterr().err
    dropped = json.loads((OUT / "transcript.json").read_bytes())["dropped"]
    assert [(each["speaker"], each["end"] // 1) for each in dropped] == [("a", 2), ("b", 5)]
    assert last_line()["transcript"]["n_dropped"] == 2
    assert "Grüezi so" in (OUT / "turns.json").read_text("utf-8")


def test_a_corrected_transcript_gives_the_turns(heard):
    assert run(f"{GIVEN} --transcribe") == 0
    path = OUT / "transcript.json"
    path.write_text(corrected := path.read_text().replace('"low"', '"Ada"'))
    assert run(f"talk.wav --turns {path} --transcribe --overwrite") == 0
    assert (OUT / "Ada.wav").exists()
    assert path.read_text() == corrected


def test_a_report_shows_no_local_path(heard, tmp_path):
    (folder := tmp_path / "our secret" / "model").mkdir(parents=True)
    turns = [{"speaker": "a", "start": 1, "end": 3}, {"speaker": "b", "start": 5, "end": 4}]
    (folder / "talk.json").write_text(json.dumps(turns))
    (folder / "talk.rttm").write_text("SPEAKER talk 1 4 2 <NA> <NA> a <NA> <NA>\n")
    options = ["--turns", str(folder), "--model", str(folder), "--transcribe", "--report"]
    assert (
        main(["meeting", str(tmp_path / "talk.wav"), "-o", "out", "--preset", "fast", *options])
        == 0
    )
    page = (OUT / "report.html").read_text()
    assert "<p>talk.rttm and talk.json disagree" in page
    assert "<td>model</td><td>model</td>" in page
    assert "secret" not in page
    assert tmp_path.name not in page


def test_a_silent_meeting_has_an_empty_transcript(heard):
    write(Path("talk.wav"), torch.zeros(2, 64000))
    assert run("talk.wav --transcribe --report") == 0
    assert (OUT / "transcript.vtt").read_text() == "WEBVTT\n\n"
    assert "Nobody speaks" in (OUT / "report.html").read_text()
