"""A meeting's report, in a real browser."""

import shutil

import pytest
import soundfile
import torch
from playwright.sync_api import sync_playwright

from tests.helpers import closeness, read, write
from torchsep import Turn
from torchsep.cli.main import main
from torchsep.io.pages import render_meeting
from torchsep.io.turns import write_turns

MARKUP = "</span><img src=x onerror=alert(1)></script>&amp; \"'語"
STATE = """() => { const audio = document.querySelector("audio");
    return [audio.currentSrc.split("/").pop(), audio.duration, audio.currentTime] }"""


@pytest.fixture
def page():
    if not (program := shutil.which("chromium")):
        pytest.skip("needs chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert not errors


@pytest.fixture(scope="module")
def folder(tmp_path_factory, meeting):
    root = tmp_path_factory.mktemp("report")
    write(root / "talk.wav", 1e-3 * meeting.mixture[:, :192000])
    turns = [Turn("low", 0.5, 4.7, "Rain"), Turn(MARKUP, 3, 7, MARKUP), Turn("low", 7.5, 11.9, "x")]
    write_turns(root / "talk", "talk", turns)
    arguments = [root / "talk.wav", "--turns", root / "talk.json", "-o", root / "out # 1"]
    assert main(["meeting", *map(str, arguments), "--report", "--preset", "fast"]) == 0
    return root / "out # 1/talk"


def playing(page, name):
    """Wait until that file plays, and give its duration and how far it has come."""
    page.wait_for_function(f"(([file, _, time]) => file == {name!r} && time > 0)(({STATE})())")
    return page.evaluate(STATE)[1:]


def test_a_click_on_a_line_or_the_timeline_plays_before_or_after(page, folder):
    page.goto((folder / "report.html").as_uri())
    assert (page.locator("audio").count(), page.locator("img").count()) == (1, 0)
    assert page.locator("#turn1 > :not(a)").all_text_contents() == [MARKUP, MARKUP]
    page.click("#turn1 span")
    assert playing(page, "00002-after.ogg")[0] == pytest.approx(4, abs=0.05)
    page.get_by_label("before").check()
    playing(page, "00002-before.ogg")
    last = page.locator("rect").nth(2).bounding_box()
    page.mouse.click(last["x"] + 0.9 * last["width"], last["y"] + 5)
    assert playing(page, "00003-before.ogg")[1] > 1.8
    assert page.locator(".line.playing").get_attribute("id") == "turn2"
    first = page.locator("rect").first.bounding_box()
    page.mouse.click(first["x"] - 10, first["y"] + 5)
    playing(page, "00001-before.ogg")


def test_the_audio_is_the_turns_and_loud_enough(folder, meeting):
    before, after = (
        torch.from_numpy(soundfile.read(folder / f"report/00001-{name}.ogg", dtype="float32")[0])
        for name in ("before", "after")
    )
    gain = before.norm() / (microphone := 1e-3 * meeting.mixture[0, 8000:75200]).norm()
    assert closeness(gain * microphone, before) > 10
    assert closeness(gain * read(folder / "turns/low-000050_000470.wav")[0], after) > 10
    assert max(before.abs().max(), after.abs().max()) > 0.7


def test_the_page_of_two_hours_is_small_and_loads_no_audio(page, tmp_path):
    turns = [Turn(f"s{n % 4}", 2.4 * n, 2.4 * n + 2, "some words " * 4) for n in range(3000)]
    (path := tmp_path / "report.html").write_text(render_meeting("long", 7200, turns, [], {}))
    assert path.stat().st_size < 1.5e6
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert requests == [path.as_uri()]
    page.click("#turn2999")
    page.get_by_text("03000-after.ogg cannot be played").wait_for()
