import json
import pickle

import pytest

from torchsep import read_turns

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
        ("\nSPEAKER a 1 0", "line 2 is neither"),
        ("SPEAKER a 1 nan 1 <NA> <NA> b <NA> <NA>", "line 1 must give times in seconds"),
        ("SPEAKER a 1 3 -1 <NA> <NA> b <NA> <NA>", "before its start"),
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
