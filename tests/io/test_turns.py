import json
import pickle

import lhotse
import meeteval
import pytest
from praatio import textgrid
from pyannote.database.util import load_rttm

from torchsep import Turn, read_turns
from torchsep.io.turns import write_turns

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TURNS = [("low", 0.5, 4.69), ("high", 3.0, 7.09), ("middle", 7.5, 11.52)]


def rttm(layout, *names):
    return "".join(f"SPEAKER {layout % name}\n" for name in names)


@pytest.fixture
def parsed(tmp_path):
    def parse(text, recording=None):
        (path := tmp_path / "file").write_text(text if isinstance(text, str) else json.dumps(text))
        return read_turns(path, recording)

    return parse


RTTM = (
    ";; a comment\r\n\r\n"
    "SPKR-INFO talk 1 <NA> <NA> <NA> unknown Zoë <NA> <NA>\r\n"
    "SPEAKER\ttalk\t1\t2.5\t1\t<NA>\t<NA>\tZoë B\t<NA>\t<NA>\r\n"
    "# another\r\n"
    "SPEAKER  talk 1 0,5 0 <NA> <NA> 007 <NA>\r\n"
    "SPEAKER other 1 1 1 <NA> <NA> Ann Lee <NA> <NA>"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_rttm(tmp_path, encoding):
    (path := tmp_path / "a.txt").write_bytes(RTTM.encode(encoding))
    assert read_turns(path, "talk") == [("Zoë B", 2.5, 3.5), ("007", 0.5, 0.5)]
    assert read_turns(path, "other")[0].speaker == "Ann Lee"
    for recording in (None, "absent"):
        with pytest.raises(ValueError, match="talk, other"):
            read_turns(path, recording)


def test_seglst(tmp_path):
    entries = [
        {"session_id": 1, "speaker": 3, "start_time": "1.5", "end_time": 2, "words": "yes"},
        {"session_id": 1, "speaker": "b", "start_time": "0:01:02.5", "end_time": 64.0},
    ]
    for text in (json.dumps(entries, indent=1), "\n".join(map(json.dumps, entries))):
        (path := tmp_path / "a.json").write_text(text, "utf-16")
        assert read_turns(path) == [("3", 1.5, 2.0), ("b", 62.5, 64.0)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("\nSPEAKER a 1 0", "line 2 is not RTTM"),
        ("SPEAKER a 1 nan 1 <NA> <NA> b <NA> <NA>", "line 1 must give times in seconds"),
        ("SPEAKER a 2024 03 1 3 1 x y b <NA> <NA>", "line 1 is ambiguous"),
        (rttm("a 1 0 1 <NA> <NA> %s <NA>", "low 93", "high 87", "low 90"), "line 1 is ambiguous"),
        ("a 1 b 0 1 yes\nno", "line 2 is not STM"),
        ("a 1 Room 2 left 0.5 1.5 yes", "line 1 is ambiguous"),
        ("WEBVTT\n\n00:00.000 --> 00:01.000\nyes", "no speaker.*<v NAME>"),
        ("WEBVTT\n\n1 --> 2\n<v a>yes", "line 3 is not WebVTT"),
        ('File type = "ooTextFile"\n', "TextGrid that is cut short"),
        ('{"segments": [{"start": 0, "end": 1, "text": "yes"}]}', "--diarize"),
        ('{"turns": []}', "keys are turns; expected a list of segments"),
        ('[{"from": 0, "to": 1}]', "segment 1 has no start; expected"),
        ("0.5\t1.5\tlabel", "line 1 is neither"),
        ('[{"speaker": "a", "start_time": 1}]', "segment 1 has no end_time"),
        ("[1]", "segment 1 has no speaker"),
        ('[{"speaker"', "not SegLST"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, text, words):
    (path := tmp_path / "a.rttm").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_turns(path)


def test_a_turn_is_a_triple_that_keeps_its_words(tmp_path):
    path = tmp_path / "a.json"
    path.write_text('[{"speaker": "ada", "start_time": 1, "end_time": 2, "words": "yes"}]')
    (turn,) = read_turns(path)
    assert tuple(turn) == ("ada", 1, 2)
    assert repr(turn) == "Turn(speaker='ada', start=1.0, end=2.0)"
    assert pickle.loads(pickle.dumps(turn._replace(end=3))).words == "yes"


@pytest.mark.parametrize("recording", ["talk", "team call", "Meeting 2024 03 05", "7", "a 1.5 2"])
@pytest.mark.parametrize(
    "names",
    [
        ("a", "b"),
        ("Speaker 1", "Speaker 2"),
        ("Guest 1", "Guest 2", "Host 1"),
        ("Ann Lee", "Ann 2"),
    ],
)
@pytest.mark.parametrize(
    "layout",
    [
        "{} 1 0.5 2 <NA> <NA> %s <NA> <NA>",
        "{} 1 0.5 2 <NA> <NA> %s <NA>",
        "{} 1 0.5 2 <NA> <NA> %s",
        "{} 1 0.5 2 <NA> <NA> %s 0.93 <NA>",
        "{}   1   0.5   2  <NA>  <NA>  %s  <NA>",
        "{} 1 0.5 2   %s  ",
        "{}\t1\t0.5\t2\t<NA>\t<NA>\t%s\t1\t<NA>",
        "{}\t\t0.5\t2\t\t\t%s\t\t",
        "{}\t\t1\t0.5\t\t2\t<NA>\t<NA>\t\t%s\t<NA>",
    ],
)
def test_rttm_with_spaces_tabs_and_empty_fields(parsed, recording, names, layout):
    text = rttm(layout.format(recording), *names) + rttm(layout.format("other"), *names)
    text = text.replace("SPEAKER ", "SPEAKER\t") if "\t" in layout else text
    assert parsed(text, recording) == [(name, 0.5, 2.5) for name in names]


@pytest.mark.parametrize("ends", [("a 1", "b 1"), ("a 1", "a <NA>", "b 0"), ("a 0.5", "b 1e-3")])
def test_a_confidence_is_no_part_of_a_name(parsed, ends):
    turns = parsed(rttm("talk 1 0 1 <NA> <NA> %s <NA>", *ends))
    assert [turn.speaker for turn in turns] == [end[0] for end in ends]


def test_an_empty_file_a_backward_line_and_another_id(parsed):
    assert parsed("") == parsed(";; nobody spoke\n", "talk") == parsed("[]") == []
    text = rttm("waveform 1 3 %s <NA> <NA> a <NA> <NA>", "1", "-1")
    with pytest.warns(UserWarning) as caught:
        assert parsed(text, "talk") == [("a", 3, 4)]
    backwards, other_id = (str(warning.message) for warning in caught)
    assert "line 2 ends before it starts" in backwards
    assert "'waveform' and not 'talk'" in other_id


def test_the_shared_samples(data):
    folder = data / "awkward/turns"
    for path in (*folder.glob("talk.*"), *folder.glob("id-*"), folder / "whisperx.json"):
        assert read_turns(path) == TURNS, path
    for name, first in (("names-numbered", "Speaker 1"), ("names-with-spaces", "low voice")):
        turns = read_turns(folder / f"{name}.rttm")
        assert (turns[0].speaker, len({turn.speaker for turn in turns})) == (first, 3)


def test_stm(parsed):
    text = (
        ';; LABEL "o" "Overall"\n'
        "team call 1 Speaker 1 0.5 2.0 <o,f0,male> 20 30 people\n"
        "team call 1 inter_segment_gap 2.0 3.0\n"
        "other A bo 3 4 <unk> costs 1.5 2.5\n"
    )
    turns = parsed(text, "team call") + parsed(text, "other")
    assert turns == [("Speaker 1", 0.5, 2), ("bo", 3, 4)]
    assert [turn.words for turn in turns] == ["20 30 people", "<unk> costs 1.5 2.5"]


def test_webvtt(parsed):
    turns = parsed(
        "WEBVTT - a call\n\nNOTE a remark\n\nid-1\n01:00:00.500 --> 01:00:02.000 align:start\n"
        "<v.loud Ann Lee>Tom &amp;\n<i>Jo</i></v>\n<v Bo>No.\n \n00:03,000 --> 00:04,250\n<v Bo>Yes"
    )
    assert turns == [("Ann Lee", 3600.5, 3602), ("Bo", 3600.5, 3602), ("Bo", 3, 4.25)]
    assert [turn.words for turn in turns] == ["Tom & Jo", "No.", "Yes"]
    for prefix in ("Ann Lee", "[Ann Lee]"):
        (turn,) = parsed(f"WEBVTT\n\n00:01.000 --> 00:02.000\n{prefix}: at 9: yes")
        assert (*turn, turn.words) == ("Ann Lee", 1, 2, "at 9: yes")


@pytest.mark.parametrize("layout", ["short_textgrid", "long_textgrid"])
def test_textgrid(tmp_path, layout):
    by_tier, by_label = textgrid.Textgrid(), textgrid.Textgrid()
    for speaker, start, end in TURNS[::-1]:
        by_tier.addTier(textgrid.IntervalTier(speaker, [(start, end, 'a "word"')], 0, 12))
    by_tier.addTier(textgrid.PointTier("knocks", [(1.0, "door")], 0, 12))
    by_label.addTier(textgrid.IntervalTier("speakers", [(1, 2, "ann"), (2, 3, "bo")], 0, 12))
    by_tier.save(str(path := tmp_path / "a.TextGrid"), layout, includeBlankSpaces=True)
    assert read_turns(path) == TURNS
    assert read_turns(path)[0].words == 'a "word"'
    by_label.save(str(path), layout, includeBlankSpaces=True)
    assert read_turns(path) == [("ann", 1, 2), ("bo", 2, 3)]


def test_whisperx_and_flat_lists(parsed):
    flat = [{"start": a, "end": b, "speaker": who, "text": " Yes."} for who, a, b in TURNS]
    assert parsed(flat) == TURNS
    by_words = {"start": 12, "end": 13, "words": [{"word": "9"}, {"word": "a", "speaker": "low"}]}
    with pytest.warns(UserWarning, match="segment 5 has no speaker"):
        turns = parsed({"segments": [*flat, by_words, {"start": 14, "end": 15}], "language": "en"})
    assert turns == [*TURNS, ("low", 12, 13)]
    assert (turns[0].words, turns[0].language) == ("Yes.", "en")


def test_chime_5_gives_each_device_its_own_times(parsed):
    starts, ends = ({"original": f"0:01:0{n}.50", "U01": f"0:01:0{n}.75"} for n in (0, 2))
    said = [{"session_id": "S02", "speaker": "P05", "start_time": starts, "end_time": ends}]
    assert parsed(said) == parsed(said, "S02_U06") == [("P05", 60.5, 62.5)]
    assert parsed(said, "S02_U01.CH1") == [("P05", 60.75, 62.75)]


def test_other_tools_read_written_rttm_rightly(tmp_path):
    names = ["Ann Lee", "Ann_Lee", "Ann\tLee", "NA", "null", '"Bo', "<NA>", "Zoë\u00a0B"]
    write_turns(tmp_path / "a", "team call", [Turn(who, n, n + 1) for n, who in enumerate(names)])
    path = tmp_path / "a.rttm"
    spelt = [turn.speaker for turn in read_turns(path, "team call")]
    assert len(set(spelt)) == len(names)
    assert [label for *_, label in load_rttm(path)["team_call"].itertracks(True)] == spelt
    assert [said.speaker for said in lhotse.SupervisionSet.from_rttm(path)] == spelt
    assert [said["speaker"] for said in meeteval.io.load(path).to_seglst()] == spelt
    assert [turn.speaker for turn in read_turns(tmp_path)] == names  # the two files agree


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("name", ["€", "田中 太郎", "a\x1b[31mb", "a\u202eb", "Ãsa"])
def test_no_name_misleads_the_decoder(tmp_path, name, encoding):
    (path := tmp_path / "a").write_bytes(f"t 1 {name} 0.5 2 yes".encode(encoding))
    assert read_turns(path) == [(name, 0.5, 2)]


def test_spellings_of_one_id_are_one_recording(parsed):
    ids = ["caf\u00e9", " caf\u00e9 ", "cafe\u0301", "", None]
    turns = [{"session_id": name, "speaker": "a", "start_time": 0, "end_time": 1} for name in ids]
    assert len(parsed(turns)) == 5
    with pytest.warns(UserWarning, match="segment 4 names no recording"):
        assert len(parsed([*turns, turns[0] | {"session_id": "other"}], ids[0])) == 3


def test_spellings_of_one_name_are_one_speaker(parsed):
    names = ["Zo\u00eb", "Zoe\u0308", "Zo\u00eb ", "\u00a0Zoe\u0308\t", "Zo\u00eb\u200b"]
    turns = parsed([{"speaker": name, "start": 0, "end": 1} for name in names])
    assert {turn.speaker for turn in turns} == {"Zo\u00eb"}
    text = rttm("%s 1 0 1 <NA> <NA> a <NA> <NA>", "caf\u00e9", "other")
    assert parsed(text, "cafe\u0301") == [("a", 0, 1)]


@pytest.mark.parametrize(
    "layout",
    [
        '-1\n9\n<exists>\n1\n"IntervalTier"\n"ann"\n-1\n9\n2\n-0.5\n6.25e-05\n"a 1"\n1E0\n+2\n"!"',
        "xmin = -1\nxmax = 9 ! or 10\ntiers? <exists>\nsize = 1\nitem []:\n item [1]:\n"
        ' class = "IntervalTier"\n name = "ann"\n xmin = -1\n xmax = 9\n intervals: size = 2\n'
        ' intervals [1]:\n xmin = -0.5\n xmax = 6.25e-05\n text = "a 1"\n'
        ' intervals [2]:\n xmin=1\n xmax=2\n text="!"',
    ],
)
def test_a_textgrids_times_may_be_negative_or_have_an_exponent(parsed, layout):
    text = f'File type = "ooTextFile"\nObject class = "TextGrid"\n\n{layout}'
    assert parsed(text) == [("ann", -0.5, 6.25e-05), ("ann", 1, 2)]
    assert [turn.words for turn in parsed(text)] == ["a 1", "!"]
    with pytest.raises(ValueError, match="cut short"):
        parsed(text[:-6])
