"""Meetings beside NeMo's guided source separation: `python -m benchmarks.meetings FOLDER`.

FOLDER holds NAME_mix.wav, its SegLST NAME.json, and the early images NAME_early_K.wav of each
speaker sK. The peer's waveforms and all transcripts are kept in --keep, and reused.
"""

import argparse
import hashlib
import runpy
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from torch import Tensor

from benchmarks.meeting_scenes import Meeting
from benchmarks.operators import Operators
from benchmarks.recogniser import Recogniser, word_errors
from benchmarks.scenes import DATA, SAMPLE_RATE
from benchmarks.studies import run_parts
from benchmarks.tables import Row
from benchmarks.turn_scores import TurnScores
from benchmarks.workload import peak_megabytes, timed
from torchsep import Enhancer, Turn

SPEED_TARGETS = {"fast": 40, "balanced": 20}
MOST_CPWER = 18


class Study:
    """Each public method is one part of the benchmark, and yields the rows of one table."""

    def __init__(self, args: argparse.Namespace) -> None:
        names = args.meetings or sorted(one.stem for one in args.folder.glob("*.json"))
        self.meetings, self.args = [Meeting(name, args.folder) for name in names], args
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

    def words(self) -> Iterator[Row]:
        counts: dict[str, list[tuple[int, int]]] = {}
        for meeting in self.meetings:
            said, row = (
                [self.recognise.normalised(one.words or "") for one in meeting.turns],
                dict[str, Any](),
            )
            for name in ("peer", *SPEED_TARGETS):
                if name == "peer":
                    waveforms = self._peer(meeting)[0]
                else:
                    waveforms = Enhancer(SAMPLE_RATE, name)(meeting.mixture, meeting.turns)
                errors, n_words = word_errors(said, self.recognise(waveforms))
                counts.setdefault(name, []).append((errors, n_words))
                row |= {
                    f"{name} WER": 100 * errors / n_words,
                    f"{name} SDR": meeting.sdr(waveforms),
                }
            yield {"meeting": meeting.name} | row
        rates = {
            name: 100 * sum(a for a, _ in one) / sum(b for _, b in one)
            for name, one in counts.items()
        }
        self.missed += [
            f"word errors of {name}" for name in SPEED_TARGETS if rates[name] > rates["peer"]
        ]
        yield {"meeting": "**all**"} | {f"{name} WER": rate for name, rate in rates.items()}

    def turns(self) -> Iterator[Row]:
        """With no turns given. Read turns hold pauses, so `benchmarks.diarization` judges DER."""
        enhancer, errors, words = Enhancer(SAMPLE_RATE), 0, 0
        for meeting in self.meetings:
            found = enhancer.find_turns(meeting.mixture)
            row = {"no turns": meeting.name} | TurnScores.of(meeting.turns, found).row()
            if self.args.no_words:
                yield row
                continue
            texts = self.recognise(enhancer(meeting.mixture, found))
            heard = [turn._replace(words=text) for turn, text in zip(found, texts, strict=True)]
            n_errors, n_words = self._speaker_errors(meeting.turns, heard)
            errors, words = errors + n_errors, words + n_words
            yield row | {"cpWER": 100 * n_errors / n_words}
        if words:
            self.missed += ["cpWER"] * (100 * errors / words > MOST_CPWER)
            yield {"no turns": "**all**", "cpWER": 100 * errors / words}

    def _speaker_errors(self, true: list[Turn], heard: list[Turn]) -> tuple[int, int]:
        from meeteval.wer import cp_word_error_rate

        def by_speaker(segments: list[Turn]) -> dict[str, str]:
            texts: dict[str, str] = {}
            for one in sorted(segments, key=lambda one: one.start):
                texts[one.speaker] = (
                    f"{texts.get(one.speaker, '')} {self.recognise.normalised(one.words or '')}"
                )
            return texts

        result = cp_word_error_rate(by_speaker(true), by_speaker(heard))
        return result.errors, result.length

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
    parser.add_argument("folder", type=Path)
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
