"""`torchsep separate` on files as people have them."""

import json
import os
import struct

import pytest
import soundfile
import torch

from tests.helpers import closeness, noise, quick, read, read_images, sdr, write
from torchsep import Library
from torchsep.cli.main import main
from torchsep.io import writer as image_files
from torchsep.separation import pipeline as separation


@pytest.fixture
def clip(scene):
    return scene.mixture[:, 8000:20001]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def separate(*arguments, out="out"):
    return main(
        [
            "separate",
            "-n",
            "3",
            "--preset",
            "fast",
            "--workers",
            "0",
            "-o",
            out,
            *map(str, arguments),
        ]
    )


def manifest(out):
    return [json.loads(line) for line in (out / "manifest.jsonl").read_text().splitlines()]


def results(out):
    return sorted(str(path.parent.relative_to(out)) for path in out.rglob("source_1.*"))


def test_every_container_and_odd_name(tmp_path, clip):
    kinds = {
        "a.b [1].WAV": ("WAV", "PCM_U8"),
        "sub/é 語.wav": ("WAVEX", "PCM_24"),
        "sub/deep/-c.wav": ("RF64", "FLOAT"),
        "d.wav": ("WAV", "PCM_32"),
        "e.FLAC": ("FLAC", "PCM_16"),
        "f.ogg": ("OGG", "VORBIS"),
        "g.opus": ("OGG", "OPUS"),
        "h.mp3": ("MP3", "MPEG_LAYER_III"),
        "i.aiff": ("AIFF", "PCM_16"),
    }
    for name, (container, subtype) in kinds.items():
        write(tmp_path / "in" / name, clip, 24000, format=container, subtype=subtype)
    for name in ("._d.wav", ".hidden.wav", "notes.txt", "cover.jpg"):
        (tmp_path / "in" / name).write_text("not audio")
    assert separate("in", "--workers", "1") == 0
    assert len(results(tmp_path / "out")) == len(kinds)
    for name in kinds:
        folder = tmp_path / "out" / name.rpartition(".")[0]
        assert closeness(read(tmp_path / "in" / name), read_images(folder).sum(0)) > 100
        info = soundfile.info(folder / "source_1.wav")
        assert (info.samplerate, info.subtype, info.frames) == (24000, "FLOAT", 12001)


def test_bad_files_are_named_and_do_not_stop_the_rest(tmp_path, clip, capsys):
    folder, causes = tmp_path / "in", {}
    write(folder / "good.wav", clip)
    for name, container in [
        *((one, None) for one in ("wav", "flac", "aiff", "ogg", "mp3")),
        ("rf64", "RF64"),
        ("w64", "W64"),
    ]:
        path = write(folder / f"cut_{name}.{name}", clip.tile(5), format=container)
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
        causes[path.name] = "truncated"
    data = (folder / "good.wav").read_bytes()
    (folder / "claims.wav").write_bytes(data[:40] + struct.pack("<I", 2**32 - 16) + data[44:])
    (folder / "empty.wav").touch()
    (folder / "text.wav").write_text("hello")
    (folder / "video.m4a").write_bytes(b"\0\0\0\x20ftypM4A " + bytes(99))
    write(folder / "none.wav", clip[:, :0])
    write(folder / "nan.wav", clip.log(), subtype="FLOAT")
    write(folder / "mono.wav", clip[:1])
    write(folder / "wide.wav", noise(17, 99))
    write(folder / "slow.wav", clip, 100)
    causes |= {"claims.wav": "claims more", "empty.wav": "empty", "text.wav": "not audio"}
    causes |= {
        "video.m4a": "ffmpeg",
        "none.wav": "no samples",
        "nan.wav": "NaN",
        "gone.wav": "no such",
    }
    causes |= {"mono.wav": "one channel", "wide.wav": "limit is 16", "slow.wav": "resample"}
    assert separate("in", "gone.wav") == 1
    assert results(tmp_path / "out") == ["good"]
    errors = {
        os.path.basename(one["input"]): one.get("error") for one in manifest(tmp_path / "out")
    }
    printed = capsys.readouterr().err
    for name, cause in causes.items():
        assert cause in errors[name], name
        assert name in printed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_list_files(tmp_path, clip, encoding):
    write(tmp_path / "é 1.wav", clip)
    write(tmp_path / "b.wav", clip)
    (tmp_path / "list.txt").write_bytes("é 1.wav\r\n\r\n  b.wav \r\nb.wav".encode(encoding))
    assert separate("list.txt") == 0
    assert results(tmp_path / "out") == ["b", "é 1"]


def test_kaldi_list_never_runs_a_pipe(tmp_path, clip, capsys):
    write(tmp_path / "a.wav", clip)
    (tmp_path / "wav.scp").write_text("../utt1 a.wav\nutt2 touch ran |\n")
    assert separate("wav.scp") == 1
    assert "wav.scp:2: the line is a shell pipe" in capsys.readouterr().err
    assert results(tmp_path / "out") == ["_._utt1"]
    assert not (tmp_path / "ran").exists()


def test_inputs_never_share_an_output(tmp_path, clip):
    for name in ("x/a.wav", "x/a.flac", "y/a.wav", "x/b.wav", "x/b/c.wav"):
        write(tmp_path / name, clip[:, :2000])
    assert separate("x", "y") == 0
    assert results(tmp_path / "out") == ["a_flac", "b/c", "b_wav", "x_a", "y_a"]


@pytest.mark.parametrize("out", ["in/out", "in"])
def test_outputs_are_not_read_back(tmp_path, clip, out):
    write(tmp_path / "in" / "a.wav", clip)
    assert separate("in", out=out) == separate("in", out=out) == 0
    assert results(tmp_path / out) == ["a"]


def test_a_speakers_name_stays_inside(tmp_path, clip, library):
    names = ["../../up", "A", "a", "x"]
    Library(names, library.bases, library.voiceprints, 16000, 0.128).save("voices")
    write(tmp_path / "a.wav", clip)
    assert separate("a.wav", "--library", "voices", "--speakers", "../../up,A,a") == 0
    assert sorted(os.listdir("out/a")) == ["A.wav", "_._.._up.wav", "a_3.wav"]


def test_only_what_is_missing_is_done_and_changes_are_noticed(tmp_path, clip, capsys):
    source, first = write(tmp_path / "a.wav", clip), tmp_path / "out/a/source_1.wav"
    assert separate(source) == 0
    made = first.stat().st_mtime_ns
    source.touch()
    assert separate(source) == 0
    assert separate(source, "--seed", "1") == 1
    assert "other settings (seed)" in capsys.readouterr().err
    write(source, clip.flip(0))
    assert separate(source) == 1
    assert "before it changed" in capsys.readouterr().err
    assert first.stat().st_mtime_ns == made
    (first.parent / "notes.txt").write_text("mine")
    assert separate(source, "--overwrite", "-n", "2") == 0
    assert sorted(os.listdir(first.parent)) == ["notes.txt", "source_1.wav", "source_2.wav"]
    first.unlink()
    assert separate(source, "-n", "2") == 0
    assert closeness(read(source), read_images(first.parent).sum(0)) > 100


def test_a_foreign_result_is_kept(tmp_path, clip):
    foreign = write(tmp_path / "out/a/source_1.wav", clip)
    before = foreign.read_bytes()
    assert separate(write(tmp_path / "a.wav", clip)) == 1
    assert foreign.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "subtype"), [("flac", "PCM_24"), ("wav16", "PCM_16"), ("wav24", "PCM_24")]
)
def test_integer_formats_share_one_gain(tmp_path, clip, name, subtype):
    assert separate(write(tmp_path / "a.wav", 50 * clip, subtype="FLOAT"), "--format", name) == 0
    (entry,) = manifest(tmp_path / "out")
    assert soundfile.info(entry["outputs"][0]).subtype == subtype
    assert entry["gain"] < 1
    assert closeness(50 * entry["gain"] * clip, read_images(tmp_path / "out/a").sum(0)) > 60


def test_large_outputs_are_rf64(tmp_path, clip, monkeypatch):
    monkeypatch.setattr(image_files, "LARGEST_WAV", 1000)
    assert separate(write(tmp_path / "a.wav", clip)) == 0
    assert soundfile.info("out/a/source_1.wav").format == "RF64"


def test_a_batch_is_halved_after_running_out_of_memory(tmp_path, clip, monkeypatch):
    sizes, real = [], separation.separate

    def scarce(mixture, *args, **options):
        sizes.append(len(mixture) if mixture.ndim == 3 else 1)
        if sizes[-1] > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return real(mixture, *args, **options)

    monkeypatch.setattr(separation, "separate", scarce)
    for index in range(4):
        write(tmp_path / "in" / f"{index}.wav", clip[:, 300 * index :], subtype="FLOAT")
    assert separate("in") == 0
    assert sizes == [4, 2, 2]
    assert closeness(quick()(clip[:, 300:]), read_images(tmp_path / "out/1")) > 30


def test_a_long_file_goes_in_blocks(tmp_path, scene):
    images = scene.images.tile(4)
    assert separate(write(tmp_path / "a.flac", images.sum(0)), "--block", "8") == 0
    assert sdr(images, read_images(tmp_path / "out/a")) > 8


def test_counts_and_warns(tmp_path, scene, capsys):
    write(tmp_path / "in/a.wav", scene.mixture)
    write(tmp_path / "in/copies.wav", scene.mixture[[0, 0]])
    assert main(["separate", "in", "-o", "out", "--preset", "fast"]) == 0
    printed = capsys.readouterr().err
    assert "a.wav: found 3 sources" in printed
    assert "copies.wav: warning: the channels hold no spatial information" in printed


def test_a_file_for_each_microphone(tmp_path, clip, capsys):
    for array in ("U01", "U02"):
        write(tmp_path / f"in/S02_{array}.CH1.wav", clip[:1])
        write(tmp_path / f"in/S02_{array}.CH2.wav", clip[1:, :-7])
    assert separate("in") == 1
    assert "pass --join" in capsys.readouterr().err
    (tmp_path / "wav.scp").write_text("one in\\S02_U01.CH1.wav in/S02_U01.CH2.wav\n")
    assert separate("in", "--join") == separate("wav.scp") == 0
    assert results(tmp_path / "out") == ["S02_U01", "S02_U02", "one"]
    assert closeness(clip, read_images(tmp_path / "out/one").sum(0)) > 25


def test_channels_are_picked_from_a_wide_file(tmp_path, clip, capsys):
    write(tmp_path / "a.wav", torch.cat([noise(18, clip.shape[-1]) / 9, clip]), subtype="FLOAT")
    assert separate("a.wav", "--channels", "19,18") == 0
    assert closeness(clip.flip(0), read_images(tmp_path / "out/a").sum(0)) > 100
    assert separate("a.wav", "--channels", "0,20") == 1
    assert "no channel 20" in capsys.readouterr().err


def test_two_ids_for_one_file(tmp_path, clip):
    write(tmp_path / "a.wav", clip)
    (tmp_path / "wav.scp").write_text("x a.wav\ny a.wav\n")
    assert separate("wav.scp") == 0
    assert results(tmp_path / "out") == ["x", "y"]


def test_a_folder_says_what_it_passed_over_or_could_not_list(tmp_path, clip, monkeypatch, capsys):
    def scandir(path=".", real=os.scandir):
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    write(tmp_path / "in/locked/b.wav", clip)
    write(tmp_path / "in/a.dat", 50 * clip, format="WAV", subtype="FLOAT")
    for name in ("notes.txt", "cover.jpg", ".hidden"):
        (tmp_path / "in" / name).write_text("text")
    monkeypatch.setattr(os, "scandir", scandir)
    assert separate("in", "--format", "wav16") == 1
    printed = capsys.readouterr().err
    assert "passed over 3 files: 2 not audio, 1 hidden" in printed
    assert "locked: it cannot be listed (Permission denied)" in printed
    assert "dB keeps the outputs from clipping" in printed
    assert results(tmp_path / "out") == ["a"]


def test_an_unwritable_output_is_noticed_first(tmp_path, clip, monkeypatch, capsys):
    monkeypatch.delattr(separation, "separate")
    assert separate(write(tmp_path / "a.wav", clip), out="a.wav/out") == 1
    assert "cannot be written (Not a directory)" in capsys.readouterr().err
