"""The recordings that diarization is fitted on, and what their true turns say of each frame."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from benchmarks.data import SAMPLE_RATE, Meeting, read
from benchmarks.scenes.movers import movers, sharers
from benchmarks.scores import SHORT
from torchsep import Enhancer, Turn
from torchsep.diarization.clusters import spatial_fits, sure_clusters
from torchsep.diarization.evidence import Competition
from torchsep.diarization.readings import Heard, first_reading, second_reading
from torchsep.diarization.segments import Segments, grid_for
from torchsep.dsp.resampling import resampled
from torchsep.io.audio import Audio

OWN_MICROPHONES = "lapels", "podcast"  # their turns are found on the tracks
LEAST_SHARE = 0.6  # of a cluster's segments lie in its owner's turns; otherwise it is noise
Made = tuple[Tensor, list[Turn], int]  # a recording, its turns and its rate


class Example(NamedTuple):
    """A block, with a row for each speaker who has a cluster, and for each cluster of noise."""

    origin: int
    features: Tensor  # (row, feature, frame)
    labels: Tensor  # (row + 1, frame): the last says whether anyone speaks
    weights: Tensor  # likewise


@dataclass
class Recording:
    name: str
    kind: str
    make: Callable[[], Made]
    keep: Path

    def __post_init__(self) -> None:
        """Read it once. That depends on no threshold, and so is kept."""
        if not (path := self.keep / f"{self.kind}-{self.name}.pt").exists():
            mixture, turns, rate = self.make()
            heard = first_reading(Audio.of(mixture), Enhancer(rate).configuration)
            path.parent.mkdir(parents=True, exist_ok=True)
            torch.save((heard, turns, grid_for(rate), mixture.shape[-1]), path)
        self.heard: Heard
        self.turns: list[Turn]
        self.heard, self.turns, self.grid, self.length = torch.load(path, weights_only=False)

    @property
    def segments(self) -> Segments:
        assert self.heard.segments is not None
        return self.heard.segments

    def speaking(self, seconds: Tensor, longest: float = torch.inf) -> Tensor:
        """Mark (speaker, time) in the true turns, or in the short ones."""
        names = sorted({turn.speaker for turn in self.turns})
        rows = torch.zeros(len(names), len(seconds))
        for who, start, end in self.turns:
            if end - start < longest:
                rows[names.index(who), (seconds >= start) & (seconds < end)] = 1
        return rows

    def examples(self, short_weight: float) -> Iterator[Example]:
        """Give each cluster to its true owner, and find the evidence for each."""
        clusters = sure_clusters(fits := spatial_fits(self.segments))
        members = one_hot(clusters + 1, fits.shape[1] + 1)[:, 1:].float()
        speaking = self.speaking(self.segments.times)
        owners = (speaking / speaking.sum(0).clamp_min(1) @ members).argmax(0)
        is_owned = (speaking.amax(0) @ members) > LEAST_SHARE * members.sum(0)
        owners = owners.where(is_owned, len(speaking) + torch.arange(len(owners)))
        owners = owners[clusters].where(clusters >= 0, -1)
        competition = Competition(self.segments, fits, owners, self.grid)
        mixture, _, rate = self.make()
        blocks = second_reading(
            Audio.of(mixture), Enhancer(rate).configuration, self.heard, competition
        )
        for origin, present, features in blocks if (clusters >= 0).any() else ():
            seconds = (origin + self.grid.hop * torch.arange(features.shape[-1])) / rate
            nobody = torch.zeros(fits.shape[1], len(seconds))
            every, short = (
                torch.cat([self.speaking(seconds, n), nobody]) for n in (torch.inf, SHORT)
            )
            # Nobody is to blame for the speech of someone who has no row.
            is_fair = every.sum(0) == every[present].sum(0)
            weights = (1 + (short_weight - 1) * short[present]) * is_fair
            labels = torch.cat([every[present], every.amax(0, keepdim=True)])
            weights = torch.cat([weights, torch.ones_like(labels[:1])])
            yield Example(origin, features, labels, weights)


def recordings(
    folders: Sequence[Path], seeds: range, speech: Path, keep: Path
) -> Iterator[Recording]:
    """Yield the scenes, an excerpt of each conversation, and some `movers` and `sharers`."""
    for path in sorted(path for folder in folders for path in folder.glob("*.json")):
        name = "-".join(path.with_suffix("").parts[-3:])
        if not path.stem.startswith(OWN_MICROPHONES):
            is_talk = (path.parent / f"{OWN_MICROPHONES[0]}_4x4.json").exists()
            yield Recording(
                name, "conversation" if is_talk else "other", partial(_whole, path), keep
            )
            if is_talk:
                yield Recording(name, "excerpt", partial(_excerpt, path, name), keep)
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


def _excerpt(path: Path, seed: str) -> Made:
    """Cut out up to a minute of a few channels, perhaps at 8 kHz."""
    (mixture, turns, _), chance = _whole(path), Random(seed)
    seconds = chance.choice([20, 40, 60])
    first = chance.randrange(mixture.shape[-1] // SAMPLE_RATE - seconds)
    channels = sorted(chance.sample(range(min(8, len(mixture))), min(len(mixture), 3)))
    cut = mixture[channels, first * SAMPLE_RATE : (first + seconds) * SAMPLE_RATE]
    inside = [Turn(who, max(0, a - first), min(seconds, b - first)) for who, a, b in turns]
    rate = chance.choice([8000, SAMPLE_RATE])
    return resampled(cut, SAMPLE_RATE, rate), [t for t in inside if t.end > t.start], rate


def _simulated(
    make: Callable[[Path, int], tuple[Tensor, list[Turn]]], speech: Path, seed: int
) -> Made:
    return *make(speech, seed), SAMPLE_RATE
