"""Files with several audio tracks, and recordings whose files differ much in length."""

import json
from fractions import Fraction

import av
import pytest
import torch

from tests.helpers import closeness, read_images, write
from torchsep.cli.main import main
from torchsep.io.reader import Reader, Source, probe, read


def write_tracks(path, tracks, codec="pcm_s16le", starts=(0, 0, 0), rates=(16000,) * 3):
    with av.open(str(path), "w") as file:
        layouts = ["mono" if len(audio) == 1 else "stereo" for audio in tracks]
        each = list(zip(tracks, layouts, starts, rates, strict=False))
        streams = [file.add_stream(codec, rate=rate, layout=layout) for _, layout, _, rate in each]
        for stream, (audio, layout, start, rate) in zip(streams, each, strict=True):
            for at in range(0, audio.shape[-1], 1600):
                frame = av.AudioFrame.from_ndarray(
                    audio[:, at:][:, :1600].clone().numpy(), "fltp", layout
                )
                frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), start + at
                file.mux(stream.encode(frame))
            file.mux(stream.encode(None))
    return path


@pytest.fixture
def audio(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return scene.mixture[:, :80000]


def run(line):
    return main([*line.split(), "--preset", "fast"])


@pytest.mark.parametrize(
    ("name", "codec", "least"),
    [
        ("a.mkv", "flac", 55),
        ("a.mov", "pcm_s16le", 55),
        ("a.mp4", "aac", 12),
        ("a.ogg", "libopus", 8),
    ],
)
def test_tracks_become_channels(tmp_path, audio, name, codec, least):
    path = write_tracks(tmp_path / name, [audio[1:], audio, -audio[:1]], codec)
    assert (probe(path).n_channels, probe(path).unread_tracks) == (2, 2)
    found, rate = read(every := Source((path,), all_tracks=True))
    assert probe(every).unread_tracks == 0
    assert (
        closeness(torch.cat([audio[1:], audio, -audio[:1]]), found[:, :: rate // 16000][:, :80000])
        > least
    )


def test_a_track_lies_where_its_timestamps_say(tmp_path, audio):
    path = write_tracks(tmp_path / "a.mkv", [audio[:1], audio[1:, 56000:72000]], starts=(0, 56000))
    found, _ = read(Source((path,), all_tracks=True))
    expected = torch.nn.functional.pad(audio[1, 56000:72000], (56000, 8000))
    assert closeness(expected, found[1]) > 55


def tones(rate, seconds=2):
    times = torch.arange(rate * seconds).double() / rate
    window = torch.sin(torch.pi * times / seconds)
    return (0.3 * window * (torch.sin(2000 * times) + torch.sin(20000 * times)))[None].float()


@pytest.mark.parametrize("rates", [(48000, 44100), (8000, 16000), (16000, 16001)])
def test_tracks_and_files_of_different_rates_meet_at_the_highest(tmp_path, rates):
    paths = [write(tmp_path / f"{rate}.wav", tones(rate), rate, subtype="FLOAT") for rate in rates]
    both = write_tracks(tmp_path / "a.mkv", list(map(tones, rates)), "pcm_f32le", rates=rates)
    for source in (Source(tuple(paths)), Source((both,), all_tracks=True)):
        found, rate = read(source)
        assert rate == max(rates)
        assert closeness(tones(rate).expand(2, -1), found) > 80
        with Reader(source) as reader:
            assert torch.equal(reader.read(12345, 23456), found[:, 12345:23456])


@pytest.mark.parametrize(
    "command",
    ["separate a.mkv -n 3 -o out", "meeting a.mkv -o out", "enhance recording a.mkv a.rttm out"],
)
@pytest.mark.parametrize("width", [1, 2])
def test_unread_tracks_are_mentioned(tmp_path, audio, capsys, command, width):
    (tmp_path / "a.rttm").write_text("SPEAKER a 1 1 2 <NA> <NA> ada <NA> <NA>")
    write_tracks(tmp_path / "a.mkv", [audio[:width], audio[1:]])
    assert run(command + " -q") == (width == 1 and command.startswith("separate"))
    assert "1 more audio track that was not read; pass --all-tracks" in capsys.readouterr().err
    assert run(command.replace("out", "all") + " --all-tracks") == 0
    assert "audio track" not in capsys.readouterr().err


def test_a_result_of_all_tracks_is_not_one_of_the_first(tmp_path, audio, capsys):
    write_tracks(tmp_path / "a.mkv", [audio, audio[1:]])
    assert run("separate a.mkv -n 3 -o out --all-tracks") == 0
    assert read_images(tmp_path / "out/a").shape == (3, 3, 80000)
    assert run("separate a.mkv -n 3 -o out") == 1
    assert "other settings (all_tracks)" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "kept"), [("--pad", slice(24000)), ("--pad-start", slice(-24000, None))]
)
def test_unequal_files_are_padded_only_if_asked(tmp_path, audio, capsys, flag, kept):
    write(tmp_path / "a.1.wav", audio[:1]), write(tmp_path / "a.2.wav", audio[1:, kept])
    assert run(command := "separate a.1.wav a.2.wav --join -n 3 -o out") == 1
    assert f"{flag} " in capsys.readouterr().err
    assert run(f"{command} {flag}") == 0
    expected = torch.stack([audio[0], 0 * audio[1]])
    expected[1, kept] = audio[1, kept]
    assert closeness(expected, read_images(tmp_path / "out/a").sum(0)) > 55
    entry = json.loads((tmp_path / "out/manifest.jsonl").read_text().splitlines()[-1])
    assert ("added at the end of a.2.wav" in (entry["warning"] or "")) == (flag == "--pad")
