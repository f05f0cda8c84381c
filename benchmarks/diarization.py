"""Who speaks when: `python -m benchmarks.diarization FOLDER...`.

Folders are as for `benchmarks.meetings`. It exits with 1 if a target for conversations is missed.
"""

import argparse
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from benchmarks.meeting_scenes import Meeting
from benchmarks.scenes import SAMPLE_RATE
from benchmarks.studies import run_parts
from benchmarks.tables import Row
from benchmarks.turn_scores import TurnScores, n_speakers
from benchmarks.workload import timed
from torchsep import Enhancer, RigWarning

MOST_ERROR, LEAST_CAUGHT, LEAST_COUNTED, MOST_TIME = 5.0, 80.0, 7 / 8, 2.0
REPEATED = 1800  # seconds


class Study:
    """Each public method is one part of the benchmark, and yields the rows of one table."""

    def __init__(self, folders: list[Path]) -> None:
        self.paths = sorted(path for folder in folders for path in folder.glob("*.json"))
        self.enhancer, self.missed = Enhancer(SAMPLE_RATE), list[str]()

    def _meetings(self) -> Iterator[Meeting]:
        return (Meeting(path.stem, path.parent) for path in self.paths)

    def turns(self) -> Iterator[Row]:
        scores = defaultdict[str, TurnScores](TurnScores)
        for meeting in self._meetings():
            found = self.enhancer.find_turns(meeting.mixture)
            scores[meeting.name] += TurnScores.of(meeting.turns, found)
        total = scores["**all**"] = sum(scores.values(), TurnScores())
        self.missed += ["diarization error"] * (total.error_rate > MOST_ERROR)
        self.missed += ["short turns"] * (total.caught_rate < LEAST_CAUGHT)
        self.missed += ["the count"] * (total.counted < LEAST_COUNTED * total.recordings)
        return ({"no turns": name} | each.row() for name, each in scores.items())

    def time(self) -> Iterator[Row]:
        """Finding and enhancing, over enhancing with the true turns."""
        without, given = 0.0, 0.0
        for meeting in self._meetings():
            found, seconds = timed(self.enhancer.find_turns, meeting.mixture)
            seconds += timed(self.enhancer, meeting.mixture, found)[1]
            known = timed(self.enhancer, meeting.mixture, meeting.turns)[1]
            without, given = without + seconds, given + known
            yield {"time": meeting.name, "ratio": seconds / known}
        self.missed += ["time"] * (without > MOST_TIME * given)
        yield {"time": "**all**", "ratio": without / given}

    def repeated(self) -> Iterator[Row]:
        """The speakers that are found in each meeting, and in half an hour of it end to end."""
        for meeting in self._meetings():
            times = math.ceil(REPEATED * SAMPLE_RATE / meeting.mixture.shape[-1])
            once, often = (
                n_speakers(self.enhancer.find_turns(meeting.mixture.tile(n))) for n in (1, times)
            )
            self.missed += [f"the count of {meeting.name}, repeated"] * (once != often)
            row = {"true": n_speakers(meeting.turns), "once": once, "repeated": often}
            yield {"speakers": meeting.name} | row


def main() -> None:
    parts = ["turns", "time", "repeated"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    study = Study(args.folders)
    warnings.simplefilter("ignore", RigWarning)
    run_parts(study, args.parts)


if __name__ == "__main__":
    main()
