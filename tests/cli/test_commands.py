import io
import re
import shutil
import subprocess
import sys

import pytest
import torch
from torchaudio.functional import resample

from tests.helpers import closeness, quick, write
from torchsep import Library, Separator, demo_speech
from torchsep.cli.main import main
from torchsep.cli.reports import separation_report
from torchsep.dsp.resampling import resampled

pytestmark = pytest.mark.slow


def run(*arguments):
    return main(list(map(str, arguments)))


def test_train_separate_report_evaluate(tmp_path, scene, capsys):
    for index, (name, (speech,)) in enumerate(demo_speech().items()):
        rate = 16000 if index else 22050
        write(tmp_path / "speakers" / name / "a.flac", resample(speech, 16000, rate), rate)
    voices, out = tmp_path / "voices.safetensors", tmp_path / "out"
    assert run("train", tmp_path / "speakers", "-o", voices, "--n-iterations", 30) == 0
    assert Library.load(voices).sample_rate == 16000
    assert run("train", tmp_path / "speakers", "-o", voices) == 1
    mixture = write(tmp_path / "talk_mix.wav", scene.mixture)
    references = [
        write(tmp_path / f"talk_sim_{n}.wav", one) for n, one in enumerate(scene.images, 1)
    ]
    assert run("separate", mixture, "-n", 3, "-o", out, "--library", voices, "--report") == 0
    page = (out / "talk_mix" / "report.html").read_text()
    assert "Scores (dB)" in page
    assert page.count("<img") == 5
    capsys.readouterr()
    assert run("evaluate", "--reference", *references, "--estimate", *out.glob("*/*.wav")) == 0
    printed = capsys.readouterr().out
    assert "talk_sim_2.wav <- low.wav" in printed
    assert min(map(float, printed.splitlines()[-1].split()[1:])) > 8


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("separate a.wav -o out -n 1", "n_sources"),
        ("separate a.wav -o out -n 3 --device gpu", "'gpu' is not available"),
        ("separate a.wav -o out --library a.wav", "not a torchsep library"),
        ("separate a.wav -o out --library absent", "absent: No such file"),
        ("separate a.wav -o out --speakers a,b", "need a library"),
        ("separate a.wav -o a.wav -n 3", "must be a folder"),
        ("separate absent.wav -o out -n 3", "no such file"),
        ("train . -o voices", "one subfolder"),
        ("evaluate --reference a.wav --estimate a.wav a.wav", "one estimate for each"),
        ("evaluate --reference a.wav --estimate b.wav", "b.wav has 2 channels of 50 samples"),
    ],
)
def test_a_mistake_gives_one_line(tmp_path, monkeypatch, capsys, scene, arguments, words):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.wav", scene.mixture)
    write(tmp_path / "b.wav", scene.mixture[:, :50])
    assert run(*arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_demo(tmp_path, capsys):
    assert run("demo", "-o", tmp_path) == 0
    before, after = map(float, re.findall(r"SDR \w+: +(\S+)", capsys.readouterr().out))
    assert after > before + 7
    assert (tmp_path / "report.html").read_text().count("<audio") == 4
    assert len(list(tmp_path.glob("meeting/report/*.ogg"))) == 12


def test_bench(capsys):
    assert run("bench", "--seconds", 1, "--repeats", 1, "--device", "cpu") == 0
    assert "For throughput: --preset fast --device cpu --batch-size" in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_report_in_a_browser(tmp_path, scene, library):
    markup = "<b id=x>$^$</b>"
    renamed = Library(
        [markup, *library.names[1:]], library.bases, library.voiceprints, 16000, 0.128
    )
    result = quick(library=renamed).separate(scene.mixture, costs=True)
    assert result._repr_html_().count("<audio") == 3
    probe = """<script>onload = () => { document.title = [
        [...document.images].filter(image => image.naturalWidth > 0).length,
        [...document.querySelectorAll("audio")].filter(audio => audio.duration == 6).length,
        document.querySelectorAll("b").length] }</script>"""
    page = tmp_path / "report.html"
    page.write_text(
        separation_report(markup, scene.mixture, result, {"name": markup}, scene.images) + probe
    )
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = ["chromium", *flags, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>5,4,0</title>" in dom
    assert "<figcaption>&lt;b id=x&gt;$^$&lt;/b&gt;</figcaption>" in dom


def test_train_on_a_cp1252_console_without_torchaudio(tmp_path, monkeypatch):
    speech = demo_speech()["low"][0][:, :32000]
    write(tmp_path / "speakers/語/a.wav", speech, 22050)
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    options = ["--sample-rate", 16000, "--n-iterations", 2]
    assert run("train", tmp_path / "speakers", "-o", tmp_path / "voices", *options) == 0
    assert Library.load(tmp_path / "voices").names == ["語"]
    tone = [torch.arange(rate).mul(2000 / rate).sin()[None] for rate in (22050, 16000)]
    assert closeness(tone[1], resampled(tone[0], 22050, 16000)) > 40


def test_bench_survives_running_out_of_memory(monkeypatch, capsys):
    def scarce(self, mixture):
        if mixture.ndim == 3 and len(mixture) > 1:
            raise RuntimeError("MPS backend out of memory")
        return mixture.expand(3, -1, -1) if mixture.ndim == 2 else None

    monkeypatch.setattr(Separator, "forward", scarce)
    monkeypatch.setattr(
        "torchsep.Enhancer.forward", lambda self, mixture, turns: scarce(self, mixture[:, None])
    )
    assert run("bench", "--seconds", 1, "--repeats", 1, "--device", "cpu") == 0
    assert "--batch-size 1" in capsys.readouterr().out


def test_control_characters_in_names_are_shown_and_not_obeyed(tmp_path, monkeypatch, capsys, scene):
    monkeypatch.chdir(tmp_path)
    name = "a\x1b[2J\x07\x9b\u202e"
    path = write(tmp_path / f"speakers/{name}/{name}.wav", scene.mixture[:, :16000])
    (tmp_path / "a.rttm").write_text(f"SPEAKER {name}x 1 0 9 <NA> <NA> {name} <NA> <NA>")
    for arguments in (
        ("train", "speakers", "-o", f"{name}.voices", "--n-iterations", 1),
        ("separate", path, f"{name}.absent", "-o", name, "--library", f"{name}.voices"),
        ("meeting", path, "-o", f"{name}2", "--turns", "a.rttm", "--preset", "fast"),
        ("enhance", "recording", path, "a.rttm", f"{name}3", "--preset", "fast"),
        ("evaluate", "--reference", path, "--estimate", path),
        ("utils", "split", 1, name * 2, "out"),
    ):
        run(*arguments)
        printed = "".join(capsys.readouterr())
        assert r"a\x1b[2J\x07\x9b\u202e" in printed, arguments[0]
        assert not set(name[1] + name[-3:]) & set(printed), arguments[0]
