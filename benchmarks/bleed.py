"""A microphone each: `python -m benchmarks.bleed FOLDER...`.

Each FOLDER holds scenes named lapels_* and podcast_*: NAME_mix.wav, its SegLST NAME.json, and the
whole images NAME_sim_K.wav of each speaker sK, whose microphone is the Kth. The part `calls` takes
its talkers from --meetings, as for `benchmarks.meetings`. It exits with 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean

import soundfile
import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.meeting_scenes import Meeting
from benchmarks.scenes import SAMPLE_RATE, read
from benchmarks.studies import run_parts
from benchmarks.tables import Row
from benchmarks.turn_scores import TurnScores
from torchsep import Debleeder, Enhancer, RigWarning, Turn
from torchsep.dsp.resampling import resampled

KINDS = ("lapels", "podcast")
OVER_MUTING, OVER_RAW, LEAST_TURN, MOST_MEBIBYTES, MOST_TIME = 1.0, 1.0, 12.0, 2048, 5.0
Change = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # of the tracks and the images
# Reports its own peak, which no sampling from outside can miss.
COMMAND = """import sys
from torchsep.cli.main import main
status = main(sys.argv[1:])
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
sys.exit(status)"""


def sdr(true: Tensor, estimate: Tensor) -> Tensor:
    """With no filter allowed."""
    return 10 * (true.square().sum(-1) / (true - estimate).square().sum(-1)).log10()


def own(images: Tensor) -> Tensor:
    return images.diagonal().T


def samples_of(turn: Turn, before: float = 0, after: float = 0) -> tuple[int, slice]:
    start, stop = (
        round((turn.start - before) * SAMPLE_RATE),
        round((turn.end + after) * SAMPLE_RATE),
    )
    return int(turn.speaker[1:]) - 1, slice(max(0, start), stop)


def _on_track(track: int, change: Callable[[Tensor], Tensor]) -> Change:
    def changed(tracks: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        tracks, images = tracks.clone(), images.clone()
        tracks[track], images[:, track] = change(tracks[track]), change(images[:, track])
        return tracks, images

    return changed


def _late(seconds: float) -> Callable[[Tensor], Tensor]:
    return lambda audio: pad(audio, (round(seconds * SAMPLE_RATE), -round(seconds * SAMPLE_RATE)))


def _drifting(audio: Tensor) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(audio), round(1.0001 * audio.shape[-1]))[
        ..., : audio.shape[-1]
    ]


def _turned_up(audio: Tensor) -> Tensor:
    return audio * (1 + 3 * (torch.arange(audio.shape[-1]) > 0.3 * audio.shape[-1]))


CHANGES: dict[str, Change] = {
    "none": lambda tracks, images: (tracks, images),
    "a gain 20 dB down": _on_track(1, lambda audio: audio / 10),
    "a gain turned up by 12 dB midway": _on_track(0, _turned_up),
    "a recorder 1.4 s apart": _on_track(1, _late(1.4)),
    "a recorder 25 s apart": _on_track(0, _late(25)),
    "a drift of 100 ppm": _on_track(1, _drifting),
    "a track on which nobody speaks": lambda tracks, images: (tracks - images[-1], images[:-1]),
    "a talker with no microphone": lambda tracks, images: (tracks[:-1], images[:, :-1]),
}


class Study:
    """Each public method is one part of the benchmark, and yields the rows of one table."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.missed = args, list[str]()

    def _scenes(self, kind: str) -> Iterator[tuple[Meeting, Tensor]]:
        for folder in self.args.folders:
            for path in sorted(folder.glob(f"{kind}_*.json")):
                images = [read(image) for image in sorted(folder.glob(f"{path.stem}_sim_*"))]
                yield Meeting(path.stem, folder), torch.stack(images)

    def quality(self) -> Iterator[Row]:
        rows = []
        for kind in KINDS:
            scores = defaultdict[str, list[float]](list)
            for scene, images in self._scenes(kind):
                gate = torch.zeros_like(tracks := scene.mixture)
                for turn in scene.turns:
                    gate[samples_of(turn, 0.05, 0.2)] = 1
                each = {"raw": tracks, "muted by the true turns": gate * tracks}
                for name, result in (each | {"Debleeder": Debleeder(SAMPLE_RATE)(tracks)}).items():
                    scores[name] += sdr(own(images), result).tolist()
            least = min(a - b for a, b in zip(scores["Debleeder"], scores["raw"], strict=True))
            rows.append({name: mean(values) for name, values in scores.items()})
            self.missed += [f"a track of {kind}"] * (least < OVER_RAW)
            yield {"SDR": kind} | rows[-1] | {"least gain of a track": least}
        total = {name: mean(row[name] for row in rows) for name in rows[0]}
        if total["Debleeder"] < total["muted by the true turns"] + OVER_MUTING:
            self.missed.append("the mean SDR")
        yield {"SDR": "**mean**"} | total

    def awkward(self) -> Iterator[Row]:
        """The SDR of the tracks that have a talker, and the least that one gains."""
        for name, change in CHANGES.items():
            row, gains = dict[str, object](change=name), []
            for kind in KINDS:
                scores = []
                for scene, whole in self._scenes(kind):
                    tracks, images = change(scene.mixture, whole)
                    true, cleaned = own(images), Debleeder(SAMPLE_RATE)(tracks)
                    scores += (after := sdr(true, cleaned[: len(true)])).tolist()
                    gains += (after - sdr(true, tracks[: len(true)])).tolist()
                row[kind] = mean(scores)
            yield row | {"least gain of a track": min(gains)}

    def calls(self) -> Iterator[Row]:
        """`Enhancer` on the first 40 s of a meeting's talkers, each on a track of their own."""
        for name, bleed in (("no bleed", 0.0), ("bleed 30 dB down", 0.03)):
            scores = []
            for folder in self.args.meetings:
                scene, length = Meeting("mild_4x4", folder), 40 * SAMPLE_RATE
                paths = sorted(folder.glob("mild_4x4_early_*"))
                images = torch.stack([read(path)[:, :length] for path in paths])
                tracks = own(images) + bleed * (images.sum(0) - own(images))
                tracks += 3e-4 * torch.randn_like(tracks)
                turns = [turn for turn in scene.turns if turn.start < 39]
                for turn, result in zip(turns, Enhancer(SAMPLE_RATE)(tracks, turns), strict=True):
                    scores.append(float(sdr(own(images)[samples_of(turn)], result)))
            self.missed += [f"a turn with {name}"] * (min(scores) < LEAST_TURN)
            yield {"SDR of turns": name, "mean": mean(scores), "least": min(scores)}

    def turns(self) -> Iterator[Row]:
        """With no turns given."""
        for kind in KINDS:
            total = TurnScores()
            for scene, _ in self._scenes(kind):
                total += TurnScores.of(scene.turns, Enhancer(SAMPLE_RATE).find_turns(scene.mixture))
            yield {"no turns": kind} | total.row()

    def words(self) -> Iterator[Row]:
        """With the true turns, each transcribed alone."""
        from benchmarks.recogniser import Recogniser, word_errors

        recognise = Recogniser(self.args.keep)
        for kind in KINDS:
            totals = defaultdict[str, int](int)
            for scene, _ in self._scenes(kind):
                said = [recognise.normalised(turn.words or "") for turn in scene.turns]
                each = {"raw": [scene.mixture[samples_of(turn)] for turn in scene.turns]}
                each["Enhancer"] = Enhancer(SAMPLE_RATE)(scene.mixture, scene.turns)
                counts = {name: word_errors(said, recognise(some)) for name, some in each.items()}
                row = {"words": counts["raw"][1]} | {name: one[0] for name, one in counts.items()}
                for name, count in row.items():
                    totals[name] += count
                yield {"word errors": f"{scene.folder.name}/{scene.name}"} | row
            self.missed += [f"the words of {kind}"] * (totals["Enhancer"] > totals["raw"])
            rates = {name: 100 * totals[name] / totals["words"] for name in ("raw", "Enhancer")}
            yield {"word errors": f"**{kind}, in %**", "words": totals["words"]} | rates

    def hour(self) -> Iterator[Row]:
        """The command, start-up included, on the first lapels at 48 kHz in 24 bits, repeated."""
        tracks = resampled(next(self._scenes("lapels"))[0].mixture, SAMPLE_RATE, 48000).T.numpy()
        for minutes in self.args.minutes:
            with tempfile.TemporaryDirectory() as folder:
                path, length = Path(folder, "talk.wav"), minutes * 60 * 48000
                with soundfile.SoundFile(path, "w", 48000, tracks.shape[1], "PCM_24") as file:
                    for start in range(0, length, len(tracks)):
                        file.write(tracks[: length - start])
                plain, began = _read_transform_invert_write(path), time.perf_counter()
                command = sys.executable, "-c", COMMAND, "debleed", path, "-o", Path(folder, "out")
                peak = int(subprocess.check_output([*command, "-q"])) / 1024
                ratio = (seconds := time.perf_counter() - began) / plain
            if minutes >= 60 and (ratio > MOST_TIME or peak > MOST_MEBIBYTES):
                self.missed.append("the time or memory of an hour")
            row = {"seconds": seconds, "transform alone": plain, "ratio": ratio}
            yield {"minutes": minutes} | row | {"peak MiB": round(peak)}


def _read_transform_invert_write(path: Path) -> float:
    """Time torch's STFT of 2048 with a hop of 1024, on blocks small enough to be quick."""
    began, window, copy = time.perf_counter(), torch.hann_window(2048), path.with_stem("copy")
    with (
        soundfile.SoundFile(path) as file,
        soundfile.SoundFile(copy, "w", file.samplerate, file.channels, file.subtype) as out,
    ):
        for block in file.blocks(10 * file.samplerate, dtype="float32"):
            audio = torch.from_numpy(block).T
            spectrum = torch.stft(audio, 2048, 1024, window=window, return_complex=True)
            out.write(torch.istft(spectrum, 2048, 1024, window=window, length=len(block)).T.numpy())
    seconds = time.perf_counter() - began
    copy.unlink()
    return seconds


def main() -> None:
    parts = ["quality", "awkward", "calls", "turns", "words", "hour"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--meetings", nargs="+", type=Path, default=[], metavar="FOLDER")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--minutes", nargs="+", type=int, default=[15, 60])
    parser.add_argument("--keep", type=Path, default=Path("results/meetings"))
    args = parser.parse_args()
    if "calls" in args.parts and not args.meetings:
        parser.error("the part `calls` needs --meetings")
    study = Study(args)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", RigWarning)
    run_parts(study, args.parts)


if __name__ == "__main__":
    main()
