"""Made the files in 0_2/, from the synthesised demo voices. Run it in an empty folder, with
commit 2a0d098 on PYTHONPATH."""

import json
import os
from pathlib import Path

import soundfile
import torch

import torchsep
from torchsep.cli.main import main
from torchsep.corpus.records import stamp

scene, meeting = torchsep.demo_scene(), torchsep.demo_meeting()
speech = {name: torchsep.demo_speech()[name][0][0, :48000:2] for name in ("high", "low")}
library = torchsep.Library.train(speech, 8000, n_bases=4, n_iterations=9)
library.voiceprints = library.voiceprints.half()
clip = scene.mixture[:, 16000:32000:2] * torch.tensor([[1], [-1]])

separator = torchsep.Separator(2, 8000, preset="fast", noise=True, moving=True, seed=3, window=0.1)
torch.save(separator.replay(), "separator.pt")
torch.save(torchsep.Enhancer(16000, "fast", library=library, mask_floor=0.4), "enhancer.pt")
torch.save(
    [
        torchsep.Separator(2, 8000, preset="fast", window=0.032, n_bases=2).separate(clip),
        *meeting.turns,
    ],
    "results.pt",
)

informed = torchsep.Separator(2, 8000, preset="fast", library=library, speakers=["low", "high"])
length = ({1: torch.export.Dim.DYNAMIC},)
program = torch.export.export(informed, (clip[:, :99].clone(),), dynamic_shapes=length)
for node in program.graph.nodes:
    node.meta.pop("stack_trace", None)  # it names the maker's folders
torch.export.save(program, "informed.pt2")
torch.save({"separator": separator(clip), "informed": informed(clip)}, "images.pt")

# Two blocks, each with a little speech, from a rig with one quiet channel.
audio = torch.zeros(3, 140 * 8000)
audio[:, :32000] = meeting.mixture[:3, :64000:2]
audio[:, -32000:] = meeting.mixture[:3, 116000:180000:2]
audio *= torch.tensor([[0.2], [0.2], [0.05]])
soundfile.write("talk.flac", audio.T.numpy(), 8000)
turns = [("low", 0.5, 1.5, "rain fell"), ("middle", 136.5, 137.5, "")]
keys = ("speaker", "start_time", "end_time", "words")
Path("talk.json").write_text(json.dumps([dict(zip(keys, turn, strict=True)) for turn in turns]))
command = "meeting talk.flac --preset fast --format flac -o "
main((command + "finished --turns talk.json").split())
Path("finished/manifest.jsonl").unlink()  # it names the maker's folders
os.environ.update(WORLD_SIZE="2", RANK="0")
main((command + "half").split())
Path("stamp.json").write_text(json.dumps(stamp(Path("talk.flac"))))
