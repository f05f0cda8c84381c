"""CUDA against the CPU. `pytest -m cuda` collects only this file, which needs no peers."""

import warnings
from dataclasses import replace
from difflib import SequenceMatcher

import pytest
import torch

from benchmarks.gpu.cases import CASES, PERIOD, Clip, agreement, on_the_cpu
from tests.helpers import closeness, plain_words, quick, read_images, write
from torchsep import transcribe
from torchsep.cli.main import main

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("error:torchsep cannot"),
]
COMPILED = [("fast", "compiled"), ("fast-8", "compiled")]  # the others add only minutes
RUNS = [(name, mode) for name, case in CASES.items() for mode in case.modes if mode != "compiled"]


@pytest.mark.parametrize(("name", "mode"), RUNS + COMPILED)
def test_each_path_agrees_whatever_the_caller_has_switched_on(name, mode, request):
    case = CASES[name]
    expected, least = on_the_cpu(case, audio := case.audio(3 if isinstance(case, Clip) else PERIOD))
    if case.call != "gradient":  # the backward pass runs under the caller's switches
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
        torch.set_float32_matmul_precision("high")
    with torch.autocast("cuda", enabled=case.call != "gradient"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!torchsep cannot)")
        assert agreement(expected, case.work(mode)(audio.cuda())) > least


@pytest.mark.parametrize("preset", ["paper", "balanced"])
def test_a_library_agrees(scene, library, preset):
    separator = quick(preset, library=library)
    expected = separator(scene.mixture)
    assert closeness(expected, separator.cuda()(scene.mixture.cuda()).cpu()) > 70


def test_a_graph_follows_its_input(scene):
    separator = quick().replay()
    for clip in scene.mixture.cuda().chunk(2, -1):
        assert closeness(quick()(clip), separator(clip)) > 70


@pytest.mark.parametrize("name", [n for n, case in CASES.items() if "replayed" in case.modes])
def test_a_plain_call_without_repair_never_waits(name):
    case = replace(CASES[name], options=CASES[name].options | {"repair": False})
    work, audio = case.work(), case.audio(2).cuda()
    work(audio)
    torch.cuda.set_sync_debug_mode("error")
    try:
        images = work(audio)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert images.isfinite().all()


def test_the_command_line_agrees_on_clips_and_on_a_long_file(tmp_path, scene):
    for name, clip in (("a", scene.mixture), ("b", scene.mixture[:, 999:])):
        write(tmp_path / f"in/{name}.wav", clip)
    write(tmp_path / "in/long.wav", scene.mixture.tile(3))
    for device in ("cpu", "cuda"):
        options = f"-n 3 --preset fast --block 8 --device {device} -o".split()
        assert main(["separate", str(tmp_path / "in"), *options, str(tmp_path / device)]) == 0
    for name in ("a", "b", "long"):
        assert closeness(*(read_images(tmp_path / on / name) for on in ("cpu", "cuda"))) > 60


def test_whisper_hears_the_same(meeting, tiny):
    clean = [meeting.early[s][0, round(16000 * a) : round(16000 * b)] for s, a, b in meeting.turns]
    expected, found = (
        plain_words(" ".join(t.words for t in transcribe(on, meeting.turns, 16000, tiny))).split()
        for on in (clean, [waveform.cuda() for waveform in clean])
    )
    assert len(expected) > 40
    assert SequenceMatcher(None, expected, found).ratio() > 0.9
