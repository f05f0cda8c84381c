"""Sound lies where a player puts it."""

from fractions import Fraction

import av
import numpy as np
import pytest
import torch

from tests.helpers import closeness, noise
from torchsep import read_turns
from torchsep.cli.main import main
from torchsep.io.formats import AudioError
from torchsep.io.reader import probe, read

RATE, PACKET = 16000, 1024


def write_video(path, audio, codec, starts, picture_start=0):
    """Give each packet of sound its start in samples. None loses it."""
    with av.open(str(path), "w") as file:
        picture = file.add_stream("mpeg4", rate=5, width=16, height=16)
        sound = file.add_stream(codec, rate=RATE, layout={2: "stereo", 4: "quad"}[len(audio)])
        for number in range(10):
            black = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            black.time_base, black.pts = Fraction(1, 5), 5 * picture_start + number
            file.mux(picture.encode(black))
        file.mux(picture.encode(None))
        for samples, start in zip(audio.split(PACKET, -1), starts, strict=False):
            if start is not None:
                frame = av.AudioFrame.from_ndarray(
                    samples.clone().numpy(), "fltp", sound.codec_context.layout.name
                )
                frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), start
                file.mux(sound.encode(frame))
        file.mux(sound.encode(None))
    return path


def lag_of(part, whole):
    """Find the sample at which (time,) lies."""
    size = len(whole) + len(part)
    spectra = torch.fft.rfft(whole, size) * torch.fft.rfft(part, size).conj()
    return int(torch.fft.irfft(spectra, size).argmax())


AUDIO = 0.1 * noise(2, 120 * PACKET)
EVEN = range(0, AUDIO.shape[-1], PACKET)
KINDS = [("a.mkv", "pcm_s16le"), ("a.mkv", "aac"), ("a.mp4", "aac"), ("a.ts", "aac")]


@pytest.mark.parametrize(("name", "codec"), KINDS)
@pytest.mark.parametrize(("picture_start", "late"), [(0, 4), (2, 4), (4, 1)])
def test_a_late_start_counts_from_the_first_stream(tmp_path, name, codec, picture_start, late):
    starts = [at + late * RATE for at in EVEN]
    found, _ = read(path := write_video(tmp_path / name, AUDIO, codec, starts, picture_start))
    # With the sound first, AAC's one packet of priming may be played too.
    slack = 16 if picture_start < late else PACKET
    assert abs(lag_of(AUDIO[0], found[0]) - max(0, late - picture_start) * RATE) <= slack
    assert abs(probe(path).length - found.shape[-1]) <= 2 * PACKET


@pytest.mark.parametrize(("name", "codec"), KINDS)
@pytest.mark.parametrize("n_lost", [1, 47])
def test_lost_packets_become_silence(tmp_path, name, codec, n_lost):
    starts = [None if 40 <= n < 40 + n_lost else at + RATE for n, at in enumerate(EVEN)]
    found, _ = read(path := write_video(tmp_path / name, AUDIO, codec, starts))
    for first in (10 * PACKET, 90 * PACKET):
        assert abs(lag_of(AUDIO[0, first : first + 20000], found[0]) - first - RATE) <= 16
    assert abs(probe(path).length - found.shape[-1]) <= 2 * PACKET


def test_timestamps_that_jitter_change_nothing(tmp_path):
    jitter = torch.randint(-450, 450, (120,), generator=torch.Generator().manual_seed(0))
    starts = [
        max(0, at + int(off) * (0 < at < 110 * PACKET))
        for at, off in zip(EVEN, jitter, strict=True)
    ]
    found, _ = read(write_video(tmp_path / "a.mkv", AUDIO, "pcm_s16le", starts))
    assert closeness(AUDIO, found) > 60


def test_a_broadcasts_new_clock_is_no_gap_and_days_of_silence_are_refused(tmp_path):
    starts = [at + 7 * 3600 * RATE * (at >= 60 * PACKET) for at in EVEN]
    assert probe(write_video(tmp_path / "a.ts", AUDIO, "aac", starts)).seconds < 8
    with pytest.raises(AudioError, match="7 hours without sound, and the limit is 6"):
        probe(write_video(tmp_path / "a.mkv", AUDIO, "aac", starts))


def test_turns_are_timed_as_the_picture_is(tmp_path, meeting, capsys):
    starts = range(4 * RATE, 30 * RATE, PACKET)
    path = write_video(tmp_path / "a.mkv", meeting.mixture, "pcm_s16le", starts)
    assert main(["meeting", str(path), "-o", str(tmp_path), "--preset", "fast", "-q"]) == 0
    found = read_turns(tmp_path / "a/turns.rttm")
    assert [turn.start - 4 for turn in found] == pytest.approx(
        [turn.start for turn in meeting.turns], abs=0.5
    )
    assert not capsys.readouterr().err
