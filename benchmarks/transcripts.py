"""The cpWER of `meeting --transcribe`, with no turns: `python -m benchmarks.transcripts FOLDER...`.

Folders are as for `benchmarks.meetings`. It exits with 1 if the command is worse than the same
recogniser on each enhanced turn alone.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from torch import Tensor

import torchsep
from benchmarks.meeting_scenes import Meeting
from benchmarks.recogniser import MODEL, Errors, Recogniser, error_rate
from benchmarks.scenes import SAMPLE_RATE, read
from benchmarks.studies import run_parts
from benchmarks.tables import Row
from torchsep.cli.main import main as command
from torchsep.dsp.times import Span, Turn

ALL = "**all**"


def _cut(channel: Tensor, turn: Turn) -> Tensor:
    return channel[Span.of(turn, SAMPLE_RATE, len(channel)).samples]


class Study:
    def __init__(self, folders: list[Path], keep: Path) -> None:
        self.paths = sorted(path for folder in folders for path in folder.glob("*.json"))
        self.recognise, self.missed = Recogniser(keep), list[str]()

    def _heard(self, meeting: Meeting, recording: Path) -> dict[str, list[Turn]]:
        """Transcribe the turns that the command finds, in each of three ways."""
        with TemporaryDirectory() as out:
            command(["meeting", str(recording), "-o", out, "-q", "--transcribe", "--model", MODEL])
            turns = torchsep.read_turns((folder := Path(out, recording.stem)) / "turns.json")
            tracks = {path.stem: read(path)[0] for path in folder.glob("*.wav")}
        texts = self.recognise([_cut(tracks[turn.speaker], turn) for turn in turns])
        unenhanced = [_cut(meeting.mixture[0], turn) for turn in turns]
        plain = torchsep.transcribe(unenhanced, turns, SAMPLE_RATE, MODEL, language="en")
        alone = [turn._replace(words=text) for turn, text in zip(turns, texts, strict=True)]
        return {"the command": turns, "each turn alone": alone, "one microphone": plain}

    def words(self) -> Iterator[Row]:
        """Meetings of one name, from several folders, share a row."""
        counts: dict[str, dict[str, list[Errors]]] = defaultdict(lambda: defaultdict(list))
        for path in self.paths:
            meeting = Meeting(path.stem, path.parent)
            for way, heard in self._heard(meeting, path.with_name(f"{path.stem}_mix.wav")).items():
                errors = self.recognise.speaker_errors(meeting.turns, heard)
                for name in (meeting.name, ALL):
                    counts[name][way].append(errors)
        ours, alone = (error_rate(counts[ALL][way]) for way in ("the command", "each turn alone"))
        self.missed += ["cpWER"] * (ours > alone)
        for name in sorted(counts, key=ALL.__eq__):
            yield {"cpWER": name} | {way: error_rate(each) for way, each in counts[name].items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--keep", type=Path, default=Path("results/meetings"))
    args = parser.parse_args()
    run_parts(Study(args.folders, args.keep), ["words"])


if __name__ == "__main__":
    main()
