"""`enhance cuts` where each segment names its own channels, as in ESPnet's recipe."""

import itertools
import random
from pathlib import Path
from unittest import mock

import lhotse
import pytest
import torch

from tests.helpers import closeness, read, write
from torchsep import Enhancer
from torchsep.cli.main import main
from torchsep.meeting import pipeline, segments


def enhanced(mixture, turns, named, *flags):
    """Run the command, and return each turn's waveform and the samples that were analysed."""
    recording = lhotse.Recording.from_file(write(Path("S.wav"), mixture))
    every = list(range(len(mixture)))
    said = [
        lhotse.SupervisionSegment(str(n), "S", a, round(b - a, 2), every, speaker=who)
        for n, (who, a, b) in enumerate(turns)
    ]
    whole = lhotse.MultiCut("S", 0, recording.duration, every, said, recording=recording)
    lhotse.CutSet([whole]).to_file("cuts.jsonl")
    cuts = (
        lhotse.MultiCut(
            s.id, s.start, s.duration, list(own), [s.with_offset(-s.start)], recording=recording
        )
        for s, own in zip(said, named, strict=True)
    )
    lhotse.CutSet(list(cuts)).to_file("segments.jsonl")
    with mock.patch.object(pipeline, "analyse", wraps=pipeline.analyse) as spy:
        command = "enhance cuts cuts.jsonl segments.jsonl out --preset fast -q"
        assert main([*command.split(), *flags]) == 0
    files = sorted(Path("out/S").iterdir(), key=lambda path: path.stem.split("-")[-1])
    return [read(file)[0] for file in files], sum(c.args[0].shape[-1] for c in spy.call_args_list)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_segments_share_one_block_and_sound_as_they_would_alone(meeting):
    named = [*itertools.combinations(range(4), 3), (0, 2), (1, 3)]
    found, n_samples = enhanced(meeting.mixture, meeting.turns, named)
    assert n_samples <= meeting.mixture.shape[-1]
    for index, own in enumerate(named):
        alone = Enhancer(16000, "fast")(meeting.mixture[list(own)], meeting.turns)[index]
        # Of two channels that hear a speaker alike, either may be the reference.
        who, start, _ = meeting.turns[index]
        early = meeting.early[who][list(own), round(16000 * start) :][:, : len(alone)]
        apart, shared = (max(closeness(row, one) for row in early) for one in (alone, found[index]))
        assert shared > max(8, apart - 0.5)


def test_nothing_of_another_channel_reaches_a_segment(meeting):
    """Two channels lack all above 3 kHz, which any filter on the others would bring back."""
    spectrum = torch.fft.rfft(meeting.mixture)
    spectrum[:2, spectrum.shape[-1] * 3 // 8 :] = 0
    mixture, named = torch.fft.irfft(spectrum), [(0, 1), (2, 3)] * 3
    found, n_samples = enhanced(mixture, meeting.turns, named, "--no-repair", "--as-array")
    assert n_samples <= meeting.mixture.shape[-1]
    powers = (torch.fft.rfft(one * torch.hann_window(len(one))).abs().square() for one in found)
    shares = [power[len(power) // 2 :].sum() / power.sum() for power in powers]
    assert max(shares[::2]) < 0.01 * min(shares[1::2])


def test_a_segment_whose_channels_the_block_left_out_is_enhanced_alone(meeting):
    dead = torch.zeros(1, meeting.mixture.shape[-1])
    mixture = torch.cat([meeting.mixture, dead])
    found, _ = enhanced(mixture, meeting.turns, [(0, 1, 2, 3)] * 5 + [(3, 4)])
    with pytest.warns(UserWarning, match="channel"):
        alone = Enhancer(16000, "fast")(mixture[3:], meeting.turns)[5]
    assert closeness(alone, found[5]) > 60


@pytest.mark.parametrize(("size", "most_groups"), [(19, 1), (12, 1), (4, 9)])
def test_choices_are_grouped_so_that_each_keeps_its_channels(size, most_groups):
    draw = random.Random(0)
    named = [tuple(sorted(draw.sample(range(24), size))) for _ in range(40)]
    groups = segments.sharing_blocks(named, 10)
    assert sorted(itertools.chain(*groups)) == sorted(set(named))
    assert len(groups) <= most_groups
    assert size > 4 or all(len(set().union(*group)) <= 16 for group in groups)
