"""Calls, and recordings that hold only one signal."""

import json

import pytest
import torch

from tests.helpers import error_rate, late, noise, read, write
from tests.panel import NAMES
from torchsep import Enhancer, read_turns
from torchsep.bleed.survey import survey_of
from torchsep.cli.main import main
from torchsep.io.audio import Audio

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.RigWarning")

FAST = Enhancer(16000, "fast")
ONE_SIGNAL = {
    "mono": lambda x: x,
    "twice": lambda x: x[[0, 0]],
    "one side silent": lambda x: torch.cat([0 * x, x]),
    "the only live one of four": lambda x: torch.cat([0 * x, x, 0 * x, 0 * x]),
}


def two_of(panel):
    return [turn for turn in panel.turns if turn.speaker in NAMES[:2]]


def call(panel, delays, gains):
    """Each side hears the other again, through a room."""
    echoes = [panel.images[1 - side, 2] * gains[side] for side in (0, 1)]
    echoes = [late(echo[None], [0], delay) for echo, delay in zip(echoes, delays, strict=True)]
    return (
        panel.own[:2]
        + torch.cat(echoes) * (panel.own.std() / panel.images[:2, 2].std())
        + panel.hiss[:2]
    )


@pytest.mark.parametrize(
    ("delays", "gains"),
    [((0.15, 0.3), (0.5, 0.3)), ((0.5, 0.1), (0.2, 0.4)), ((0.45, 0), (0.4, 0))],
)
def test_an_echo_is_not_a_second_speaker_and_moves_no_turn(panel, delays, gains):
    found = FAST.find_turns(call(panel, delays, gains))
    assert len({turn.speaker for turn in found}) == 2
    assert error_rate(two_of(panel), found) < 0.03


@pytest.mark.parametrize("seconds", [0, 0.3])
def test_bleed_and_a_late_recorder_are_no_echo(panel, seconds):
    survey = survey_of(Audio.of(late(panel.tracks, [1], seconds)), 16000)
    assert survey.echoes == {}


def test_hold_music_and_a_machine_get_no_turn(panel, data):
    music = sum(read(path)[0, :160000] for path in (data / "materials/music/first").iterdir())
    sounds = torch.stack([noise(160000), music])
    sounds *= panel.own.std() / sounds.std(1, keepdim=True)
    tracks = panel.call()[:2]
    found = FAST.find_turns(torch.cat([tracks, sounds + panel.hiss[:2, :160000], tracks], 1))
    true = [(who, a + start, b + start) for start in (0, 34) for who, a, b in two_of(panel)]
    assert error_rate(true, found) < 0.03
    assert not any(end > 24 and start < 34 for _, start, end in found)


@pytest.mark.parametrize("kind", ONE_SIGNAL)
def test_one_signal_is_one_speaker_and_its_turns_are_the_signal(meeting, kind):
    signal = meeting.mixture[:1]
    with pytest.warns(UserWarning, match="given to one speaker.*--turns"):
        found = FAST.find_turns(mixture := ONE_SIGNAL[kind](signal))
    assert {turn.speaker for turn in found} == {"speaker_1"}
    assert error_rate([("all", meeting.turns[0].start, meeting.turns[-1].end)], found) < 0.1
    for (_, start, end), waveform in zip(meeting.turns, FAST(mixture, meeting.turns), strict=True):
        assert torch.equal(waveform, signal[0, round(start * 16000) : round(end * 16000)])


def test_a_real_mono_meeting_keeps_its_speech_and_takes_given_turns(data, tmp_path, capsys):
    audio, given = (data / "real" / f"meeting_mono.{suffix}" for suffix in ("flac", "json"))
    assert main(["meeting", str(audio), "-o", str(tmp_path / "found")]) == 0
    assert "pass a diarizer's turns with --turns" in capsys.readouterr().err
    found, true = read_turns(tmp_path / "found/meeting_mono/turns.rttm"), read_turns(given)
    middles = [(start + end) / 2 for _, start, end in true if end - start > 1]
    assert sum(any(a < time < b for _, a, b in found) for time in middles) > 0.9 * len(middles)

    assert main(["meeting", str(audio), "--turns", str(given), "-o", str(tmp_path / "given")]) == 0
    printed = capsys.readouterr().err
    assert ("one speaker" in printed, "pass --join" in printed) == (False, True)
    assert len(json.loads((tmp_path / "given/meeting_mono/turns.json").read_text())) == len(true)


def test_the_side_that_speaks_is_named_after_its_file(panel, tmp_path):
    paths = [
        write(tmp_path / "call" / name, panel.own[:1] * gain)
        for name, gain in (("ada.wav", 0), ("bo.wav", 1))
    ]
    assert main(["meeting", *map(str, paths), "--join", "-o", str(tmp_path / "out")]) == 0
    (rttm,) = (tmp_path / "out").rglob("turns.rttm")
    assert {turn.speaker for turn in read_turns(rttm)} == {"bo"}
