"""The recordings that diarization is fitted on, each clustered once and kept on disk."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from random import Random

import torch
from torch import Tensor

from benchmarks.meeting_scenes import Meeting
from benchmarks.movers import movers, sharers
from benchmarks.scenes import SAMPLE_RATE, read
from torchsep import Enhancer, Turn
from torchsep.diarization.clusters import ClusteredBlock
from torchsep.diarization.pipeline import clustered_blocks
from torchsep.dsp.resampling import resampled
from torchsep.io.audio import Audio

OWN_MICROPHONES = "lapels", "podcast"  # their turns are found on the tracks
Made = tuple[Tensor, list[Turn], int]  # a recording, its turns and its rate


@dataclass(frozen=True)
class Recording:
    name: str
    kind: str
    make: Callable[[], Made]
    keep: Path

    def clustered(self) -> tuple[list[ClusteredBlock], list[Turn]]:
        if not (path := self.keep / f"{self.kind}-{self.name}.pt").exists():
            mixture, turns, rate = self.make()
            blocks = list(clustered_blocks(Audio.of(mixture), Enhancer(rate).configuration, []))
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.save((blocks, turns), path)
        blocks, turns = torch.load(path, weights_only=False)
        return blocks, turns


def recordings(
    conversations: Sequence[Path], meetings: Sequence[Path], seeds: range, speech: Path, keep: Path
) -> Iterator[Recording]:
    """Yield the scenes, two variations of each conversation, and some `movers` and `sharers`."""
    for kind, folders in (("conversation", conversations), ("read", meetings)):
        for path in sorted(path for folder in folders for path in folder.glob("*.json")):
            if not path.stem.startswith(OWN_MICROPHONES):
                name = "-".join(path.with_suffix("").parts[-3:])
                yield Recording(name, kind, partial(_whole, path), keep)
                if kind == "conversation":
                    yield Recording(name, "excerpt", partial(_excerpt, path, Random(name)), keep)
                    yield Recording(name, "babble", partial(_in_babble, path, Random(name)), keep)
    for seed in seeds:
        yield Recording(str(seed), "movers", partial(_simulated, movers, speech, seed), keep)
    for seed in seeds[: len(seeds) // 2]:
        yield Recording(str(seed), "sharers", partial(_simulated, sharers, speech, seed), keep)


def one_talker(path: Path, keep: Path) -> Iterator[Recording]:
    """Yield a real recording of one person: all its channels, and each pair."""
    mixture = read(path)
    turns = [Turn("", 0, mixture.shape[-1] / SAMPLE_RATE)]  # only the count is known
    for rows in (every := range(len(mixture)), *combinations(every, 2)):
        name = "-".join(map(str, [path.stem, *rows]))
        yield Recording(name, "real", partial(_picked, mixture, rows, turns), keep)


def _picked(mixture: Tensor, rows: Sequence[int], turns: list[Turn]) -> Made:
    return mixture[list(rows)], turns, SAMPLE_RATE


def _whole(path: Path) -> Made:
    meeting = Meeting(path.stem, path.parent)
    return meeting.mixture, meeting.turns, SAMPLE_RATE


def _excerpt(path: Path, chance: Random) -> Made:
    """Cut out up to a minute of a few channels, perhaps at 8 kHz."""
    mixture, turns, _ = _whole(path)
    seconds = chance.choice([20, 40, 60])
    first = chance.randrange(mixture.shape[-1] // SAMPLE_RATE - seconds)
    channels = sorted(chance.sample(range(min(8, len(mixture))), min(len(mixture), 3)))
    cut = mixture[channels, first * SAMPLE_RATE : (first + seconds) * SAMPLE_RATE]
    inside = [Turn(who, max(0, a - first), min(seconds, b - first)) for who, a, b in turns]
    rate = chance.choice([8000, SAMPLE_RATE])
    return resampled(cut, SAMPLE_RATE, rate), [t for t in inside if t.end > t.start], rate


def _in_babble(path: Path, chance: Random) -> Made:
    """Take 100 s of six channels. The babble is the same talk, backwards and from all around."""
    mixture, turns, _ = _whole(path)
    whole, length = mixture[:6], 100 * SAMPLE_RATE
    shifts = [(chance.randrange(len(whole)), chance.randrange(whole.shape[1])) for _ in range(12)]
    babble = torch.stack([whole.roll(shift, (0, 1))[:, :length] for shift in shifts]).sum(0).flip(1)
    noisy = whole[:, :length] + babble * whole.std() / babble.std() * chance.uniform(0.3, 0.6)
    return noisy, [Turn(who, a, min(100, b)) for who, a, b in turns if a < 100], SAMPLE_RATE


def _simulated(
    make: Callable[[Path, int], tuple[Tensor, list[Turn]]], speech: Path, seed: int
) -> Made:
    return *make(speech, seed), SAMPLE_RATE
