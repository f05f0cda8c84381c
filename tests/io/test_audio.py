"""One recording, saved in the ways that recorders, pipes, phones and browsers save it."""

import io
import struct

import av
import pytest
import soundfile
import torch

from tests.helpers import closeness, write
from torchsep.io import decoders
from torchsep.io.formats import AudioError
from torchsep.io.reader import Reader, Source, read

RATE = 16000


class Pipe(io.RawIOBase):
    """A writer cannot go back in it to fill in a length."""

    def __init__(self):
        self.data = b""

    def writable(self):
        return True

    def write(self, data):
        self.data += bytes(data)
        return len(data)


def encoded(audio, container, codec, piped=False, tags=None, variable=False):
    file = Pipe() if piped else io.BytesIO()
    with av.open(file, "w", format=container) as output:
        output.metadata.update(tags or {})
        stream = output.add_stream(codec, rate=RATE, layout="stereo")
        stream.codec_context.bit_rate = 96000
        if variable:
            stream.codec_context.options = {"abr": "1"}
        frame = av.AudioFrame.from_ndarray(audio.contiguous().numpy(), "fltp", "stereo")
        frame.sample_rate, frame.pts = RATE, 0
        output.mux([*stream.encode(frame), *stream.encode(None)])
    return file.data if piped else file.getvalue()


def plain(audio, container="WAV"):
    soundfile.write(file := io.BytesIO(), audio.T.numpy(), RATE, "PCM_16", format=container)
    return file.getvalue()


def with_length(audio, size):
    wav = plain(audio)
    return wav[:4] + struct.pack("<I", size + 36) + wav[8:40] + struct.pack("<I", size) + wav[44:]


def joined(audio, *how, **options):
    return b"".join(encoded(part, *how, **options) for part in audio.tensor_split([20000], -1))


@pytest.fixture
def audio(scene):
    return scene.mixture[:, :64000]


LOSSLESS = {
    "piped.wav": lambda x: encoded(x, "wav", "pcm_s16le", piped=True),
    "piped-by-sox.wav": lambda x: with_length(x, 0x7FFFF000),
    "never-written.wav": lambda x: with_length(x, 0),
    "stale.wav": lambda x: with_length(x, 4 * RATE),
    "piped.flac": lambda x: encoded(x, "flac", "flac", piped=True),
    "float.w64": lambda x: encoded(x, "w64", "pcm_f32le"),
    "ambisonic.amb": plain,
    "really-flac.mp3": lambda x: plain(x, "FLAC"),
    "lossless.m4a": lambda x: encoded(x, "ipod", "alac"),
    "tag-behind.wav": lambda x: plain(x) + b"TAG" + bytes(125),
}
LOSSY = {
    "variable.mp3": lambda x: encoded(x, "mp3", "libmp3lame", piped=True, variable=True),
    "joined.mp3": lambda x: joined(x, "mp3", "libmp3lame"),
    "joined-piped.mp3": lambda x: joined(x, "mp3", "libmp3lame", piped=True),
    "joined.opus": lambda x: joined(x, "ogg", "libopus"),
    "phone.m4a": lambda x: encoded(x, "ipod", "aac"),
    "really-mp4.wav": lambda x: encoded(x, "mp4", "aac"),
    "browser.webm": lambda x: encoded(x, "webm", "libopus", piped=True),
}


@pytest.mark.parametrize("name", LOSSLESS)
def test_lossless_files_are_read_whole(tmp_path, audio, name):
    (tmp_path / name).write_bytes(LOSSLESS[name](audio))
    found, rate = read(tmp_path / name)
    assert rate == RATE
    assert closeness(audio, found) > 60
    with Reader(tmp_path / name) as reader:
        for start in (50000, 777):
            assert torch.equal(reader.read(start, start + 99), found[:, start : start + 99])


def test_a_lossy_file_is_decoded_again_only_to_go_far_back(tmp_path, audio, monkeypatch):
    (path := tmp_path / "a.m4a").write_bytes(encoded(audio, "mp4", "aac"))
    monkeypatch.setattr(decoders, "HISTORY", 1)
    whole, _ = read(path)
    with Reader(path) as reader:
        starts, decoded = [], decoders.Ffmpeg._decoded
        monkeypatch.setattr(decoders.Ffmpeg, "_decoded", lambda f: starts.append(1) or decoded(f))
        for start, n_restarts in ((40000, 0), (25000, 0), (45000, 0), (100, 1)):
            assert torch.equal(reader.read(start, start + 999), whole[:, start : start + 999])
            assert len(starts) == n_restarts


@pytest.mark.parametrize("name", LOSSY)
def test_lossy_files_are_read_whole(tmp_path, audio, name):
    (tmp_path / name).write_bytes(LOSSY[name](audio))
    found, rate = read(tmp_path / name)
    assert 3.99 < found.shape[-1] / rate < 4.3
    assert 0.8 < (found.square().sum() / rate) / (audio.square().sum() / RATE) < 1.2


@pytest.mark.parametrize(
    "save",
    [
        lambda x: plain(x, "NIST"),
        lambda x: encoded(x, "wav", "pcm_s16le", tags={"title": "x" * 900, "comment": "y" * 2000}),
        lambda x: plain(x, "FLAC"),
        lambda x: encoded(x, "ipod", "aac"),
    ],
)
def test_a_cut_file_is_called_truncated(tmp_path, audio, save):
    data = save(audio)
    (tmp_path / "cut").write_bytes(data[: len(data) // 2])
    with pytest.raises(AudioError, match="truncated"):
        read(tmp_path / "cut")


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile a.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:4,\na.wav\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_playlist_is_not_followed(tmp_path, audio, text, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.wav", audio)
    (tmp_path / "list.m4a").write_text(text)
    with pytest.raises(AudioError, match="not audio"):
        read(tmp_path / "list.m4a")


def test_files_of_one_recording_may_differ_a_little(tmp_path, audio):
    paths = write(tmp_path / "1.wav", audio[:1, :-50]), write(tmp_path / "2.flac", audio[1:])
    found, _ = read(Source(paths, (1, 0)))
    assert closeness(audio.flip(0)[:, :-50], found[:, :-50]) > 60
    assert found.shape == audio.shape
    write(paths[0], audio[:1, :100])
    with pytest.raises(AudioError, match="too different"):
        read(Source(paths))


def test_a_tag_that_is_not_utf_8_does_no_harm(tmp_path, audio):
    data = encoded(audio, "matroska", "flac", tags={"title": "Zoë"})
    (tmp_path / "a.mka").write_bytes(data.replace("ë".encode(), b"\xeb\xff"))
    assert closeness(audio, read(tmp_path / "a.mka")[0]) > 60


@pytest.mark.parametrize(
    ("container", "subtype"),
    [("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", None), ("WAV", "IMA_ADPCM"), ("CAF", "ALAC_16")],
)
def test_any_read_gives_the_samples_of_one_straight_decode(tmp_path, audio, container, subtype):
    path = write(tmp_path / "a", audio.tile(3), format=container, subtype=subtype)
    whole, _ = read(path)
    assert closeness(torch.from_numpy(soundfile.read(path)[0].T), whole) > 120
    with Reader(path) as reader:
        for start in [*range(0, 180000, 5300), 100000, 99000, 7]:
            assert torch.equal(reader.read(start, start + 5000), whole[:, start : start + 5000])
