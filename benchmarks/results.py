"""Measure every table of docs/results.md, and write it there: `python -m benchmarks.results`.

It needs `make peers`, ffmpeg, and the recordings that the page lists. Scenes are made once and kept
in --keep. It takes about four hours on one core, and those of speed need an idle machine.
"""

import argparse
import json
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from torch import Tensor

from benchmarks import clips, cores, peers, pipelines, rigs
from benchmarks.data import DATA, Meeting, Scene, dry_sources, load_scenes, read, read_early_images
from benchmarks.data import SAMPLE_RATE as RATE
from benchmarks.machine import Row, describe_machine, images_of, markdown, put_on_page
from benchmarks.scenes import (
    awkward,
    bands,
    calls,
    field,
    interviews,
    languages,
    movers,
    sways,
    talk,
    wide,
)
from benchmarks.scenes.materials import Materials, Said
from benchmarks.scores import PlaceScores, TurnScores, WordScores
from torchsep import Debleeder, Enhancer, Library, Separator, Turn, read_turns, transcribe
from torchsep.metrics import image_sdr
from torchsep.runtime.devices import time_in_turns

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
SEED = 100  # seeds below it are for tuning
# These tables add to it, since faults were mended on the scenes of earlier seeds.
LATER = {"findings": 1, "transcripts": 1, "activity": 3, "movement": 3}
LATER |= {"counts": 5, "names": 7, "steps": 8}
PRESETS, MODEL = ("fast", "balanced", "best"), "openai/whisper-base"
REST = 0.3  # seconds; after NumPy has worked, OpenBLAS's threads spin for a tenth
TABLES = ["clips", "counts", "movement", "names", "paper", "rigs", "steps", "findings"]
TABLES += ["meetings", "activity", "transcripts", "bleed", "speed", "cores", "costs", "training"]


class Results:
    """Each public method yields the rows of one table."""

    def __init__(self, data: Path, keep: Path, seed: int) -> None:
        self._data, self._keep, self._seed = data, keep / str(seed), seed

    def clips(self) -> Iterator[Row]:
        field_clips, wide_clips = self._made(field), self._made(wide) / "held-out"
        for name, folder, pattern, option in (
            ("SiSEC: three talkers, live", self._data / "sisec", "*", ""),
            ("three talkers", wide_clips, "quiet*x3_*", ""),
            ("three talkers, against their early sound", wide_clips, "quiet*x3_*", "dereverberate"),
            ("two talkers in hiss or babble at 5 dB", wide_clips, "[hb]*x2_*", "noise"),
            ("one talker in babble at 0 dB", wide_clips, "crowd*", "noise"),
            ("three instruments, panned", field_clips / "music", "*panned*", ""),
            ("three instruments in a room", field_clips / "music", "*-[ml]*", ""),
        ):
            scenes, options = load_scenes(folder, pattern), {option: True} if option else {}
            row: Row = {"clips": f"{name} ({len(scenes)})", "option": option and f"`{option}`"}
            if option == "dereverberate":
                scenes = [s._replace(images=read_early_images(folder, s.name)) for s in scenes]
            for preset in PRESETS:
                row[f"`{preset}`"] = mean(_sdr(s, preset=preset, **options) for s in scenes)
            if len(scenes[0].images) > 1:
                found = ((s.images, peers.fastmnmf2(s.mixture, len(s.images))) for s in scenes)
                row["FastMNMF2"] = mean(float(image_sdr(*pair).mean()) for pair in found)
            yield row

    def counts(self) -> Iterator[Row]:
        swaying, wide_clips = self._made(sways), self._made(wide) / "held-out"
        groups = {
            name: [(scene.mixture, len(scene.images)) for scene in load_scenes(folder, pattern)]
            for name, folder, pattern in (
                ("one to three talkers who sway, 5 to 10 s", swaying, "sway*"),
                ("one or two who sway, in noise at 5 to 15 dB", swaying, "noisy*"),
                ("one who walks", swaying, "walk*x1_*"),
                ("one who walks, and one who sits", swaying, "walk*x2_*"),
                ("three talkers", wide_clips, "quiet*x3_*"),
                ("two talkers in hiss or babble at 5 dB", wide_clips, "[hb]*x2_*"),
                ("one talker in babble at 0 dB", wide_clips, "crowd*"),
                ("the same, with `noise`", wide_clips, "crowd*"),
                ("three instruments", self._made(field) / "music", "*"),
                ("SiSEC: three talkers, real", self._data / "sisec", "*"),
            )
        }
        parts = read(self._data / "real/walker.flac").tensor_split(5, -1)
        groups["one who walks, real"] = [(part[::step], 1) for part in parts for step in (1, 2, 4)]
        return clips.counts(groups)

    def movement(self) -> Iterator[Row]:
        return clips.movement(
            {
                "one of two walks far, both speaking": load_scenes(self._made(field) / "moving"),
                "one of two walks, at any timing": load_scenes(self._made(sways), "walk*x2_*"),
                "two or three who sway": load_scenes(self._made(sways), "sway*x[23]_*")[::2],
            }
        )

    def costs(self) -> Iterator[Row]:
        clip, meeting = images_of(10).sum(0), Meeting("ring_8x4", self._made(talk))
        fast, enhancer = Separator(3, RATE, preset="fast"), Enhancer(RATE, "fast")
        minute, turns = meeting.mixture[:, : 60 * RATE], [t for t in meeting.turns if t.end < 60]
        more = [Turn(who, a + n, b + n) for n in range(0, 600, 60) for who, a, b in turns]
        pairs = {
            f"`{name}`, over the same with `moving=False`": [
                partial(Separator(3, RATE, preset=name, moving=flag), clip)
                for flag in (None, False)
            ]
            for name in PRESETS[:2]
        }
        pairs["`best`, over `balanced`"] = [
            partial(Separator(3, RATE, preset=name), clip) for name in PRESETS[:0:-1]
        ]
        pairs["`fast`, on a clip ten times as long"] = [
            partial(fast, clip.tile(n)) for n in (10, 1)
        ]
        pairs["`fast`, on a meeting ten times as long"] = [
            partial(enhancer, minute.tile(10), more),
            partial(enhancer, minute, turns),
        ]
        for name, (over, under) in pairs.items():
            times = time_in_turns(
                {"over": over, "under": under}, clip.device, 25 if "moving" in name else 5
            )
            yield {"time of": name, "ratio": times["over"].median / times["under"].median}

    def cores(self) -> Iterator[Row]:
        return cores.throughputs(Meeting("puck_4x4", self._made(talk)))

    def names(self) -> Iterator[Row]:
        return clips.names(Materials(self._data), self._seed)

    def paper(self) -> Iterator[Row]:
        """Set K and beta as the paper does for each room."""
        for name, published in (("informed", 9.10), ("blind", 6.79)):
            scores = []
            for scene in load_scenes(self._data / "sisec"):
                n_bases, beta = (50, 0.6) if "130ms" in scene.name else (35, 0.3)
                options: dict[str, Any] = {"n_bases": n_bases, "beta_estimation": beta}
                if name == "informed":
                    library = Library.train(dry_sources(self._data, scene), RATE, n_bases)
                    options |= {"library": library, "speakers": library.names}
                scores.append(_sdr(scene, preset="paper", **options))
            yield {"SiSEC": name, "`paper`": mean(scores), "published": published}

    def rigs(self) -> Iterator[Row]:
        folder = self._awkward / "rigs"
        _, *lines = (line.split("\t") for line in (folder / "rigs.tsv").read_text().splitlines())

        def score(name: str, channels: str, repair: bool = True) -> float:
            """Weigh the channels alike, so that a quiet one counts too."""
            (scene,), rows = load_scenes(folder, name), list(map(int, channels.split(",")))
            found = Separator(3, RATE, repair=repair)(scene.mixture)
            levels = scene.mixture[rows].std(-1, keepdim=True)
            return float(image_sdr(scene.images[:, rows] / levels, found[:, rows] / levels).mean())

        sound = {name: score(name, channels) for name, twin, channels in lines if name == twin}
        for name, twin, channels in lines:
            if name not in (twin, "b-format"):  # which has another room than its twin
                row = {"rig": name, "repaired": score(name, channels), "sound twin": sound[twin]}
                yield row | {"`repair=False`": score(name, channels, repair=False)}
        meeting = Meeting("mild_4x4", self._awkward / "meetings")
        mishaps = self._awkward / "mishaps"
        meeting.turns = read_turns(mishaps / "sound.rttm")

        def turn_sdr(name: str, repair: bool = True) -> float:
            return meeting.sdr(
                Enhancer(RATE, repair=repair)(read(mishaps / f"{name}.wav"), meeting.turns)
            )

        sound_meeting = turn_sdr("sound")
        for name in ("dies", "wakes", "drops"):
            row = {
                "rig": f"meeting: {name}",
                "repaired": turn_sdr(name),
                "sound twin": sound_meeting,
            }
            yield row | {"`repair=False`": turn_sdr(name, repair=False)}

    def steps(self) -> Iterator[Row]:
        scenes = load_scenes(self._made(wide) / "held-out", "quiet*x3_*")[::2]
        talks = [
            Meeting(name, self._made(field) / "meetings") for name in ("stereo_2x3", "mild_4x4")
        ]
        return rigs.steps(scenes, talks, self._seed)

    def findings(self) -> Iterator[Row]:
        def mixtures(folder: Path, pattern: str = "*") -> Iterator[Tensor]:
            paths = sorted(folder.glob(f"{pattern}_mix.*"))
            return (read(path) for path in paths if not path.name.startswith(("scatt", "wireless")))

        speech = self._data / "materials/speech"
        seeds = range(1000 * self._seed, 1000 * self._seed + 40)
        yield rigs.false_findings("clips", mixtures(self._made(wide), "held-out/*"), False)
        yield rigs.false_findings(
            "music, and walkers", mixtures(self._made(field), "m[ou]*/*"), False
        )
        yield rigs.false_findings(
            "talkers who move", (movers.movers(speech, n)[0] for n in seeds), False
        )
        for name, maker in (("conversations", talk), ("interviews", interviews)):
            yield rigs.false_findings(name, mixtures(self._made(maker)), True)

    def meetings(self) -> Iterator[Row]:
        for title, maker in (("conversations", talk), ("interviews", interviews)):
            totals: dict[str, WordScores] = {}
            all_turns = TurnScores()
            for path in sorted(self._made(maker).glob("*.json")):
                turns, words = _heard(Meeting(path.stem, path.parent))
                all_turns += turns
                totals = {
                    name: scores + totals.get(name, WordScores()) for name, scores in words.items()
                }
                yield _meeting_row(path.stem.replace("_", " "), turns, words)
            yield _meeting_row(f"**all {title}**", all_turns, totals)

    def activity(self) -> Iterator[Row]:
        totals = defaultdict[str, WordScores](WordScores)
        paths = sorted(self._made(talk).glob("*.json"))
        for meeting in (Meeting(path.stem, path.parent) for path in paths):
            for name, waveforms, turns in pipelines.guided(meeting):
                totals[name] += _scored(meeting, waveforms, turns)
        yield {"meetings": f"conversations ({len(paths)})"} | {
            name: scores.error_rate for name, scores in totals.items()
        }

    def training(self) -> Iterator[Row]:
        return pipelines.training_steps(Meeting("puck_4x4", self._made(talk)))

    def transcripts(self) -> Iterator[Row]:
        for title, maker in (("conversations", talk), ("in three languages", languages)):
            total, paths = PlaceScores(), sorted(self._made(maker).glob("*.json"))
            for path in paths:
                mixture, enhancer = Meeting(path.stem, path.parent).mixture, Enhancer(RATE)
                turns = enhancer.find_turns(mixture)
                heard = transcribe(enhancer(mixture, turns), turns, RATE, MODEL)
                rows = json.loads(path.read_text())
                total += PlaceScores.of([Said(*map(row.get, Said._fields)) for row in rows], heard)
            yield {"meetings": f"{title} ({len(paths)})"} | total.row()

    def bleed(self) -> Iterator[Row]:
        for scene in load_scenes(self._made(talk), "[lp][ao]*"):
            own = torch.stack([image[index] for index, image in enumerate(scene.images)])
            noise = scene.mixture - scene.images.sum(0)
            yield _bleed_row(scene.name.replace("_", " "), scene.mixture, own + noise)
        band, echo = self._made(calls) / "band", self._made(calls) / "echo_both_ways"
        for name, recorded, true in (
            ("a call with echo both ways", echo / "call", echo / "truth"),
            ("a band, first piece", band / "first", band / "truth" / "first"),
            ("a band, second piece", band / "second", band / "truth" / "second"),
        ):
            tracks, own = (torch.cat([*map(read, sorted(f.iterdir()))]) for f in (recorded, true))
            yield _bleed_row(name, tracks, own)
        for kind in bands.KINDS:
            pair = (read(self._made(bands) / f"{kind}_{part}.wav") for part in ("mix", "own"))
            yield _bleed_row(kind, *pair)

    def speed(self) -> Iterator[Row]:
        """Time each job beside its peer, in turns, from tensor to tensor."""
        clip, device = images_of(10).sum(0), torch.device("cpu")
        meeting = Meeting("ring_8x4", self._made(talk))
        mixture = meeting.mixture[:, : 60 * RATE]
        turns = [turn for turn in meeting.turns if turn.end < 60]
        lapels = Meeting("lapels_4x4", self._made(talk)).mixture
        separating = {
            preset: partial(Separator(3, RATE, preset=preset), clip) for preset in PRESETS
        }
        enhancing = {
            preset: partial(Enhancer(RATE, preset), mixture, turns) for preset in PRESETS[:2]
        }
        for job, seconds, ours, peer, theirs in (
            (
                "a stereo clip of three talkers",
                10,
                separating,
                "FastMNMF2",
                partial(peers.fastmnmf2, clip, 3),
            ),
            (
                "eight channels, with their turns",
                60,
                enhancing,
                "NeMo's GSS",
                partial(peers.gss, mixture, turns),
            ),
        ):
            times = time_in_turns({**ours, peer: theirs}, device, 9 if seconds < 60 else 3, REST)
            for preset in ours:
                row = {
                    "job": job,
                    "preset": f"`{preset}`",
                    "times real time": round(seconds / times[preset].median),
                }
                yield row | {
                    "peer": peer,
                    "times the peer's speed": times[peer].median / times[preset].median,
                }
        for job, work, audio in (
            ("finding those turns", Enhancer(RATE).find_turns, mixture),
            ("removing the bleed from four tracks", Debleeder(RATE), lapels),
        ):
            median = time_in_turns({job: partial(work, audio)}, device, 3)[job].median
            yield {"job": job, "times real time": round(audio.shape[-1] / RATE / median)}

    def _made(self, maker: Any, name: str = "") -> Path:
        """Give the folder of a set of scenes, which is made if it is not there."""
        own = maker.__name__.rpartition(".")[2]
        folder = self._keep / (name or own)
        if not (done := folder / f".{own}").exists():
            maker.make(folder, Materials(self._data), self._seed)
            done.touch()
        return folder

    @cached_property
    def _awkward(self) -> Path:
        return self._made(awkward, self._made(field).name)


def _sdr(scene: Scene, **options: Any) -> float:
    images = Separator(len(scene.images), RATE, **options).separate(scene.mixture).images
    return float(image_sdr(scene.images, images).mean())


def _scored(meeting: Meeting, waveforms: list[Tensor], turns: list[Turn]) -> WordScores:
    return WordScores.of(meeting.turns, transcribe(waveforms, turns, RATE, MODEL, language="en"))


def _heard(meeting: Meeting) -> tuple[TurnScores, dict[str, WordScores]]:
    """Find a meeting's turns, and transcribe it in four ways."""
    scored = partial(_scored, meeting)
    enhancer, true = Enhancer(RATE), meeting.turns
    found = enhancer.find_turns(meeting.mixture)
    return TurnScores.of(true, found), {
        "found turns": scored(enhancer(meeting.mixture, found), found),
        "true turns": scored(enhancer(meeting.mixture, true), true),
        "first microphone": scored(meeting.cut(meeting.mixture[0]), true),
        "oracle": scored([early[0] for early in meeting.early_images()], true),
    }


def _meeting_row(name: str, turns: TurnScores, words: dict[str, WordScores]) -> Row:
    row = {"microphones x talkers": name, "DER": turns.error_rate, "counted right": turns.counted}
    return row | {system: scores.error_rate for system, scores in words.items()}


def _bleed_row(name: str, tracks: Tensor, own: Tensor) -> Row:
    before, after = (
        10 * (own.square().sum(-1) / (audio - own).square().sum(-1)).log10()
        for audio in (tracks, Debleeder(RATE)(tracks))
    )
    has_bleed = before.isfinite()  # a cable has none
    before, after = before[has_bleed], after[has_bleed]
    row = {"tracks": name, "as recorded": float(before.mean()), "cleaned": float(after.mean())}
    return row | {"least gain of a track": float((after - before).min())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--keep", type=Path, default=Path("results/scenes"))
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--page", type=Path, default=PAGE, help="to write the tables into")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # of the rigs, which are flawed on purpose
    for name in args.tables:
        rows, seed = [], args.seed + LATER.get(name, 0)
        for row in getattr(Results(args.data, args.keep, seed), name)():
            rows.append(row)
            print(json.dumps(row), flush=True)
        text = markdown(rows, digits=2 if name in ("cores", "costs") else 1)
        if name == "speed":
            machine = describe_machine()
            text += f"\nOn {machine['threads']} threads of an {machine['processor']},"
            text += f" with torch {machine['versions']['torch']}.\n"
        put_on_page(name, text, args.page)


if __name__ == "__main__":
    main()
