"""A sample of a voice, by which to know one person in two places and to name people."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchsep.dsp import voice
from torchsep.dsp.voice import PITCHES

FEWEST_FRAMES, MOST_FRAMES = 10, 600
PITCH_WIDTH = 0.1  # octaves
NEAR = 8  # frames; closer ones may be the same sound
Distances = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Voice:
    frames: Tensor  # (frame, band), log-mel
    pitches: Tensor  # (frame,), in octaves, and NaN where it is not voiced
    times: Tensor  # (frame,), in seconds

    @classmethod
    def joined(cls, samples: Sequence["Voice"]) -> "Voice":
        fields = zip(*((one.frames, one.pitches, one.times) for one in samples), strict=True)
        return cls(*map(torch.cat, fields))

    def only(self, rows: Tensor | slice) -> "Voice":
        return Voice(self.frames[rows], self.pitches[rows], self.times[rows])

    def thinned(self) -> "Voice":
        """Keep as many frames as voices are compared by."""
        return self.only(thinning(len(self.frames)))

    @cached_property
    def voiced(self) -> Tensor:
        """The pitches that there are."""
        return self.pitches[self.pitches.isfinite()]

    @cached_property
    def cepstra(self) -> Tensor:
        return voice.cepstra(self.frames)

    @cached_property
    def pitch_shares(self) -> Tensor:
        """A smooth histogram."""
        centres = torch.arange(math.log2(PITCHES[0]), math.log2(PITCHES[1]), PITCH_WIDTH / 2)
        counts = (-0.5 * ((self.voiced[:, None] - centres) / PITCH_WIDTH) ** 2).exp().sum(0)
        return counts / (counts.sum() + 1e-9)

    @cached_property
    def _compared(self) -> "WeakKeyDictionary[Voice, Distances]":
        return WeakKeyDictionary()

    def distances_to(self, other: "Voice") -> Distances:
        """Compare two voices once, since every block asks again."""
        if other not in self._compared:
            self._compared[other] = distances(self, other)
        return self._compared[other]

    def with_more(self, other: "Voice") -> "Voice":
        """Add another sample, unless this one is large enough. That keeps memory flat."""
        return self if len(self.frames) > MOST_FRAMES // 3 else Voice.joined([self, other])


def thinning(n_frames: int) -> slice:
    return slice(None, None, 2 * n_frames // MOST_FRAMES + 1)


def distances(first: Voice, second: Voice) -> Distances:
    """Compare two voices by their nearest frames, and by their pitches."""
    lesser, greater = sorted((first.cepstra, second.cepstra), key=len)
    if len(lesser) < 2:
        return 0.0, 0.0
    index = torch.arange(len(greater))
    is_near = (index[:, None] - index).abs() < min(NEAR, len(greater) // 2)
    within = (greater @ greater.T).masked_fill_(is_near, -1).amax(-1).mean()
    timbre = within - (lesser @ greater.T).amax(-1).mean()
    pitch = 1 - (first.pitch_shares * second.pitch_shares).sqrt().sum()
    return float(timbre), float(pitch.clamp_min(0).sqrt())
