"""Made the files in 0_3/, from the synthesised demo voices. Run it in an empty folder, with
commit f0c246b on PYTHONPATH."""

import json
from pathlib import Path

import soundfile

from tests.panel import Panel
from torchsep import whisper
from torchsep.algorithm.transcription.recognisers import OwnRecogniser
from torchsep.cli.main import main

soundfile.write("talk.flac", Panel().tracks[:2, 24000:104000:2].T.numpy() / 8, 8000)
turns = [("low", 0.2, 1.2), ("high", 3.5, 4.5)]
keys = ("speaker", "start_time", "end_time")
Path("talk.json").write_text(json.dumps([dict(zip(keys, turn, strict=True)) for turn in turns]))
whisper.Whisper = lambda _, device: OwnRecogniser(lambda batch: ["words"] * len(batch), device)
meeting = "meeting talk.flac --turns talk.json --preset fast --format flac -o meeting"
for line in ("debleed talk.flac -o debleed", meeting, f"{meeting} --transcribe --report"):
    assert main(line.split()) == 0
for manifest in Path().glob("*/manifest.jsonl"):
    manifest.unlink()  # it names the maker's folders
