"""The script that fits diarization can be run again."""

import runpy
import shutil
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file

from benchmarks.fitting import diarization
from benchmarks.fitting.examples import Recording
from benchmarks.scores import TurnScores
from torchsep import Turn
from torchsep.diarization import thresholds
from torchsep.diarization.activity import ActivityNetwork
from torchsep.diarization.clusters import spatial_fits


@pytest.fixture(autouse=True)
def thresholds_are_put_back(monkeypatch):
    for name in ("CLUSTERS", "SPEAKERS", "TURNS"):
        monkeypatch.setattr(thresholds, name, getattr(thresholds, name))


def test_scores_count_errors_short_turns_and_speakers():
    true = [Turn("a", 0, 10), Turn("b", 3, 3.5), Turn("b", 6, 6.5), Turn("b", 12, 22)]
    scores = TurnScores.of(true, [Turn("x", 0, 10), Turn("y", 3, 3.4), Turn("y", 12, 19.75)])
    assert (scores.errors, scores.caught_rate, scores.counted) == (pytest.approx(2), 50, 1)
    assert (scores + TurnScores.of(true, [Turn("x", 0, 22)])).row()["counted right"] == "1 of 2"


def test_the_search_finds_the_least_cost_within_each_range():
    def cost():
        return 1 + abs(thresholds.TURNS.sure - 0.6) + thresholds.TURNS.audible

    diarization.search("TURNS", cost)
    assert (thresholds.TURNS.sure, thresholds.TURNS.audible) == pytest.approx((0.6, 0.3), abs=0.03)


@pytest.mark.slow
@torch.no_grad()
def test_a_spoilt_model_is_fitted_again_and_written(meeting, tmp_path):
    moved = torch.cat([meeting.mixture, meeting.early["low"][[1, 2, 3, 0], :96000]], -1)
    turns = [*meeting.turns, meeting.turns[0]._replace(start=23.5, end=23 + meeting.turns[0].end)]
    recording = Recording("demo", "other", lambda: (moved, turns, 16000), tmp_path)

    def cost():
        return diarization.grouping_cost(recording, spatial_fits(recording.segments))

    thresholds.SPEAKERS = replace(
        thresholds.SPEAKERS, prior=-4.5, proven=16, nearness=2, unproven=0.5
    )
    spoilt = cost()
    diarization.fit_who([recording])
    assert cost() < spoilt
    network = diarization.fit_when([recording], 60)
    (example,) = recording.examples(1)
    assert ((network(example.features) > 0) == example.labels).float().mean() > 0.9

    source = tmp_path / "thresholds.py"
    shutil.copy(thresholds.__file__, source)
    diarization.write(network, tmp_path / "weights", source)
    assert vars(runpy.run_path(source)["SPEAKERS"]) == vars(thresholds.SPEAKERS)
    ActivityNetwork().load_state_dict(load_file(tmp_path / "weights"))
