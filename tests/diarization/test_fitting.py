"""The script that fits diarization can be run again."""

import json

import pytest
import torch

from benchmarks.fitting import diarization
from benchmarks.fitting.examples import Examples, Recording, fitted
from benchmarks.scores import TurnScores
from tests.helpers import noise
from torchsep import Turn
from torchsep.diarization import speakers, vad


def test_a_regression_recovers_the_weights_that_its_labels_were_drawn_by():
    first, second = 3 + 2 * noise(2, 20000)
    chance = torch.rand(20000, generator=torch.Generator().manual_seed(5))
    labels = (chance < (1.5 * first - 0.5 * second - 2).sigmoid()).float()
    found = fitted([Examples({"a": first, "b": second}, labels, torch.ones(20000))], 0)
    assert [found.bias, *found.weights.values()] == pytest.approx([-2, 1.5, -0.5], abs=0.15)


def test_scores_count_errors_short_turns_and_speakers():
    true = [Turn("a", 0, 10), Turn("b", 3, 3.5), Turn("b", 6, 6.5), Turn("b", 12, 22)]
    scores = TurnScores.of(true, [Turn("x", 0, 10), Turn("y", 3, 3.4), Turn("y", 12, 19.75)])
    assert (scores.errors, scores.caught_rate, scores.counted) == (pytest.approx(2), 50, 1)
    assert (scores + TurnScores.of(true, [Turn("x", 0, 22)])).miscount_rate == 50


def test_refitting_gives_values_like_those_shipped(meeting, tmp_path, monkeypatch):
    for module, name in (
        (vad, "SPEAKS"),
        (vad, "VAD"),
        (speakers, "SAME_PERSON"),
        (speakers, "PEOPLE"),
        (speakers, "SPLITTING"),
    ):
        monkeypatch.setattr(module, name, getattr(module, name))  # so that they are put back
    monkeypatch.setattr(vad, "FILE", tmp_path / "tuned.json")
    moved = torch.cat([meeting.mixture, meeting.early["low"][[2, 3, 0, 1]]], -1)
    turns = meeting.turns + [
        Turn(who, a + 23, b + 23) for who, a, b in meeting.turns if who == "low"
    ]
    recordings = [Recording("demo", "conversation", lambda: (moved, turns, 16000), tmp_path)]
    diarization.fit_regressions(recordings)
    diarization.search_thresholds(trials := list(map(diarization.Trial, recordings)))
    assert trials[0].scores().error_rate < 5
    diarization.write()
    written = json.loads(vad.FILE.read_text())
    for name in ("SPEAKS", "SAME_PERSON"):
        assert written[name]["weights"].keys() == vad.VALUES[name]["weights"].keys()
        assert written[name] != vad.VALUES[name]
