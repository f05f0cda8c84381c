from pathlib import Path
from typing import NamedTuple

import pytest
import torch

from tests.helpers import write
from torchsep.cli.main import main
from torchsep.io.turns import write_turns


class Command(NamedTuple):
    line: str
    first: Path  # two of its outputs
    second: Path
    overwrite: str = "--overwrite"

    def run(self, more=""):
        return main(f"{self.line} {more}".split())


OUT = Path("out/talk")
COMMANDS = {
    "separate": Command(
        "separate talk.wav -n 2 --preset fast -o out", OUT / "source_1.wav", OUT / "source_2.wav"
    ),
    "meeting": Command(
        "meeting talk.wav --turns talk.rttm --preset fast -o out", OUT / "low.wav", OUT / "high.wav"
    ),
    "debleed": Command("debleed talk.wav --report -o out", OUT / "talk.wav", OUT / "report.html"),
    "enhance": Command(
        "enhance recording talk.wav talk.rttm out --preset fast",
        OUT / "talk-low-000050_000450.flac",
        OUT / "talk-high-000350_000800.flac",
        "--force-overwrite",
    ),
}


@pytest.fixture
def talk(tmp_path, monkeypatch, panel):
    """Work in a folder that holds talk.wav, which every command takes, and its turns."""
    monkeypatch.chdir(tmp_path)
    write_turns(tmp_path / "talk", "talk", panel.turns[:2])
    audio = torch.cat([panel.tracks[:2, :136000], panel.tracks[:2, 224000:272000]], -1)
    write(tmp_path / "talk.wav", audio)
    return audio


@pytest.fixture(params=COMMANDS)
def each(request, talk):
    return COMMANDS[request.param]
