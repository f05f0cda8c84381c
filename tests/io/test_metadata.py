"""A WAV's chunks and channel mask, as `debleed` carries them to its output."""

import struct

import pytest
import soundfile

from tests.helpers import noise, read, write
from torchsep.io.metadata import Metadata

BEXT = b"take 3".ljust(338, b"\0") + struct.pack("<Q", 172_800_000) + bytes(256)
IXML = (
    "<?xml version='1.0' encoding='UTF-8'?><BWFXML><TRACK_LIST>"
    "<TRACK><INTERLEAVE_INDEX>2</INTERLEAVE_INDEX><NAME>Zoë &lt;b&gt;</NAME></TRACK>"
    "</TRACK_LIST></BWFXML>"
).encode()
MASK = struct.pack("<I", 0x103)


def chunk(name, content):
    return struct.pack("<4sI", name, len(content)) + content + bytes(len(content) % 2)


def as_a_recorder_saves(path, audio, ixml=IXML, subtype="PCM_24"):
    """Put a timecode before the format, and iXML after the samples."""
    plain = write(path, audio, subtype=subtype, format="WAVEX").read_bytes()
    body = chunk(b"bext", BEXT) + plain[12:40] + MASK + plain[44:] + chunk(b"iXML", ixml)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body) + 4) + b"WAVE" + body)
    return path


@pytest.mark.parametrize("container", ["WAVEX", "RF64"])
def test_it_is_carried_and_the_file_stays_whole(tmp_path, container):
    audio = 0.1 * noise(3, 1001)  # an odd number of bytes
    found = Metadata.of(as_a_recorder_saves(tmp_path / "in.wav", audio))
    assert found == ([(b"bext", BEXT), (b"iXML", IXML)], MASK)
    found.add_to(path := write(tmp_path / "out.wav", audio, subtype="PCM_24", format=container))
    assert Metadata.of(path) == found
    assert (read(path) == read(tmp_path / "in.wav")).all()
    log = soundfile.info(path, verbose=True).extra_info
    assert "Channel Mask  : 0x103" in log
    assert "(should be" not in log


@pytest.mark.parametrize(
    ("ixml", "names"),
    [(IXML + b"\0\0 ", {1: "Zoë <b>"}), (IXML[:-9], {}), (IXML.replace(b">2<", b">two<"), {})],
)
def test_track_names(tmp_path, ixml, names):
    path = as_a_recorder_saves(tmp_path / "in.wav", 0.1 * noise(3, 100), ixml)
    assert Metadata.of(path).track_names() == names


def test_what_is_cut_off_or_no_wav_has_none(tmp_path):
    path = as_a_recorder_saves(tmp_path / "in.wav", 0.1 * noise(3, 100))
    path.write_bytes(path.read_bytes()[:-20])
    assert Metadata.of(path).chunks == [(b"bext", BEXT)]
    before = write(flac := tmp_path / "out.flac", 0.1 * noise(3, 100)).read_bytes()
    Metadata.of(path).add_to(flac)
    assert (Metadata.of(flac), flac.read_bytes()) == (([], None), before)
