"""Made the files in 0_3/, from the synthesised demo voices. Run it in an empty folder, with
commit f0c246b on PYTHONPATH."""

import json
from pathlib import Path

import soundfile
import torch

import torchsep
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


speech = {name: torchsep.demo_speech()[name][0][0, :48000:2] for name in ("high", "low")}
library = torchsep.Library.train(speech, 8000, n_bases=4, n_iterations=9)
library.voiceprints = library.voiceprints.half()
clip = torchsep.demo_scene().mixture[:, 16000:32000:2] * torch.tensor([[1], [-1]])
informed = torchsep.Separator(
    2, 8000, preset="fast", library=library, speakers=["low", "high"], noise=True, n_iterations=2
)
torch.save(
    {
        "informed": informed,
        "images": informed(clip),
        "compiled": torchsep.Separator(None, 8000, seed=4).compile(mode="default"),
        "light": torchsep.Enhancer(16000, n_band_iterations=2),
        "unrepaired": torchsep.Enhancer(16000, "fast", repair=False, n_band_iterations=3),
        "debleeder": torchsep.Debleeder(8000),
        "result": torchsep.Separator(2, 8000, preset="fast", window=0.032, n_bases=2).separate(
            clip
        ),
        "turn": torchsep.Turn("low", 0.2, 1.2, words="rain fell"),
    },
    "saved.pt",
)
