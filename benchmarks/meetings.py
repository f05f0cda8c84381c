"""Meetings beside NeMo's guided source separation: `python -m benchmarks.meetings FOLDER...`.

Each holds NAME_mix.wav, its SegLST NAME.json, and the early images NAME_early_K.wav of each
speaker sK. The peer's waveforms and all transcripts are kept in --keep, and reused.
"""

import argparse
import hashlib
import math
import runpy
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean

import torch
from torch import Tensor

from benchmarks.meeting_scenes import Meeting
from benchmarks.operators import Operators
from benchmarks.recogniser import Errors, Recogniser, error_rate, word_errors
from benchmarks.scenes import DATA, SAMPLE_RATE
from benchmarks.studies import run_parts
from benchmarks.tables import Row
from benchmarks.turn_scores import TurnScores
from benchmarks.workload import peak_megabytes, timed
from torchsep import Enhancer

SPEED_TARGETS = {"fast": 40, "balanced": 20}
METHODS = ["microphone", "peer", *SPEED_TARGETS, "oracle"]
OVER_ORACLE, CP_OVER_ORACLE = 3.0, 6.0  # points of word error, with the true turns and with none
ALL = "**all**"


class Study:
    """Each public method is one part of the benchmark, and yields the rows of one table."""

    def __init__(self, args: argparse.Namespace) -> None:
        paths = sorted(path for folder in args.folders for path in folder.glob("*.json"))
        chosen = (path for path in paths if path.stem in (args.meetings or [path.stem]))
        self.meetings, self.args = [Meeting(path.stem, path.parent) for path in chosen], args
        self.recognise, self.missed = Recogniser(args.keep), list[str]()

    def _peer(self, meeting: Meeting, afresh: bool = False) -> tuple[list[Tensor], float]:
        digest = hashlib.sha256(meeting.mixture.numpy().tobytes()).hexdigest()[:24]
        if (kept := self.args.keep / f"peer_{digest}.pt").exists() and not afresh:
            return torch.load(kept), 0.0
        enhance = runpy.run_path(str(self.args.peer))["enhance"]
        waveforms, seconds = timed(enhance, meeting.mixture, SAMPLE_RATE, meeting.turns)
        torch.save([one.clone() for one in waveforms], kept)
        return waveforms, seconds

    def speed(self) -> Iterator[Row]:
        """The peer always runs afresh here."""
        times = []
        for meeting in self.meetings:
            times.append({"peer": self._peer(meeting, afresh=True)[1]})
            for preset in SPEED_TARGETS:
                enhancer = Enhancer(SAMPLE_RATE, preset)
                times[-1][preset] = mean(
                    timed(enhancer, meeting.mixture, meeting.turns)[1] for _ in range(2)
                )
            yield {"seconds": meeting.name} | times[-1]
        ratios = {
            name: sum(one["peer"] for one in times) / sum(one[name] for one in times)
            for name in SPEED_TARGETS
        }
        self.missed += [
            f"speed of {name}" for name, least in SPEED_TARGETS.items() if ratios[name] < least
        ]
        yield {"seconds": "**the peer's over ours**"} | ratios

    def _heard_by(self, method: str, meeting: Meeting) -> list[Tensor]:
        if method == "microphone":
            return meeting.cut(meeting.mixture[0])
        if method == "oracle":
            return [early[early.norm(dim=1).argmax()] for early in meeting.early_images()]
        if method == "peer":
            return self._peer(meeting)[0]
        return list(Enhancer(SAMPLE_RATE, method)(meeting.mixture, meeting.turns))

    def _errors(self, meeting: Meeting, waveforms: list[Tensor]) -> Errors:
        said = [self.recognise.normalised(turn.words or "") for turn in meeting.turns]
        return word_errors(said, self.recognise(waveforms))

    def words(self) -> Iterator[Row]:
        """With the true turns. Meetings of one name, from several folders, share a row."""
        counts: dict[str, dict[str, list[Errors]]] = defaultdict(lambda: defaultdict(list))
        sdrs: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for meeting, method in product(self.meetings, self.args.methods):
            errors = self._errors(meeting, waveforms := self._heard_by(method, meeting))
            for name in (meeting.name, ALL):
                counts[name][method].append(errors)
            if method != "oracle":
                sdrs[meeting.name][method].append(meeting.sdr(waveforms))
        rates = {method: error_rate(errors) for method, errors in counts[ALL].items()}
        most = dict.fromkeys(SPEED_TARGETS, rates.get("peer", math.inf))
        most["balanced"] = min(most["balanced"], rates.get("oracle", math.inf) + OVER_ORACLE)
        self.missed += [
            f"word errors of {name}" for name in most if rates.get(name, 0) > most[name]
        ]
        for name in sorted(counts, key=ALL.__eq__):
            row = {f"{method} WER": error_rate(errors) for method, errors in counts[name].items()}
            row |= {f"{method} SDR": mean(each) for method, each in sdrs[name].items()}
            yield {"meeting": name} | row

    def turns(self) -> Iterator[Row]:
        """With no turns given. Read turns hold pauses, so `benchmarks.diarization` judges DER."""
        enhancer, ours, oracles = Enhancer(SAMPLE_RATE), list[Errors](), list[Errors]()
        for meeting in self.meetings:
            found = enhancer.find_turns(meeting.mixture)
            row = {"no turns": meeting.name} | TurnScores.of(meeting.turns, found).row()
            if self.args.no_words:
                yield row
                continue
            texts = self.recognise(enhancer(meeting.mixture, found))
            heard = [turn._replace(words=text) for turn, text in zip(found, texts, strict=True)]
            ours.append(self.recognise.speaker_errors(meeting.turns, heard))
            if "oracle" in self.args.methods:
                oracles.append(self._errors(meeting, self._heard_by("oracle", meeting)))
            yield row | {"cpWER": error_rate(ours[-1:]), "words": ours[-1][1]}
        if oracles and error_rate(ours) > error_rate(oracles) + CP_OVER_ORACLE:
            self.missed.append("cpWER")
        if ours:
            yield {"no turns": ALL, "cpWER": error_rate(ours)}

    def length(self) -> Iterator[Row]:
        """The first meeting, and ten of it end to end. Memory is above that of the input."""
        meeting, cpu = self.meetings[0], torch.device("cpu")
        period = meeting.mixture.shape[-1] / SAMPLE_RATE
        turns = [
            (who, a + n * period, b + n * period) for n in range(10) for who, a, b in meeting.turns
        ]
        for preset in SPEED_TARGETS:
            enhancer = Enhancer(SAMPLE_RATE, preset)
            with Operators() as operators:
                enhancer(meeting.mixture, meeting.turns)
            (once, seconds), (ten, longer) = (
                timed(peak_megabytes, partial(enhancer, *given), cpu)
                for given in ((meeting.mixture, meeting.turns), (meeting.mixture.tile(10), turns))
            )
            ten -= sum(b - a for _, a, b in turns) * SAMPLE_RATE * 4 / 2**20  # the result itself
            self.missed += [f"growth of {preset}"] * (longer > 11 * seconds or ten > 1.2 * once)
            row = {
                "time, ten over one": longer / seconds,
                "peak MiB": round(once),
                "of ten": round(ten),
            }
            yield (
                {"length": preset}
                | row
                | {"operators a minute": round(60 * len(operators.names) / period)}
            )


def main() -> None:
    parts = ["speed", "words", "turns", "length"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="of `words`")
    parser.add_argument("--meetings", nargs="+", metavar="NAME", help="default: all")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--no-words", action="store_true", help="leave cpWER out of `turns`")
    parser.add_argument("--keep", type=Path, default=Path("results/meetings"))
    parser.add_argument(
        "--peer",
        type=Path,
        default=DATA.parent / "gss_peer.py",
        help="a script that defines enhance(mixture, rate, turns)",
    )
    args = parser.parse_args()
    study = Study(args)
    run_parts(study, args.parts)


if __name__ == "__main__":
    main()
