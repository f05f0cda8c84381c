"""Every path through torchsep, on audio that is made from the demo's synthesised voices."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.machine import images_of
from torchsep import Debleeder, Enhancer, Separator, Turn, demo, demo_speech

RATE = 16000
PERIOD = 24  # seconds after which a conversation repeats
# Two correct devices differ as two runs do whose inputs differ in the last bit. A device fails if
# it agrees with the CPU by so many dB less than that, or than the ceiling.
MARGIN, CEILING = 20.0, 90.0

Work = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Clip:
    """A call of a `Separator` with three sources."""

    n_channels: int = 2
    options: dict[str, Any] = field(default_factory=dict)
    call: str = "forward"  # or "separate", "count" or "gradient"

    @property
    def modes(self) -> tuple[str, ...]:
        if self.call == "forward":
            return "eager", "replayed", "compiled"
        return ("eager",) if self.call == "gradient" else ("eager", "compiled")

    def audio(self, seconds: int) -> Tensor:
        images = images_of(seconds, 2) if self.n_channels == 2 else _around_a_ring(seconds)
        return images.sum(0)[None]

    def separator(self, mode: str) -> Separator:
        separator = Separator(None if self.call == "count" else 3, RATE, **self.options)
        if mode == "compiled":
            return separator.compile()
        return separator.replay() if mode == "replayed" else separator

    def work(self, mode: str = "eager") -> Work:
        separator = self.separator(mode)
        calls: dict[str, Work] = {
            "forward": separator,
            "separate": lambda batch: separator.separate(batch).images,
            "count": lambda batch: torch.stack([separator(clip) for clip in batch]),
            "gradient": lambda batch: _gradient(separator, batch),
        }
        return calls[self.call]


@dataclass(frozen=True)
class Conversation:
    """A call of an `Enhancer` or a `Debleeder`. Neither is compiled or replayed."""

    n_channels: int
    call: str  # "with turns", "without turns", "activity", "gradient" or "debleed"
    preset: str = "fast"
    modes = ("eager",)

    def audio(self, seconds: int) -> Tensor:
        mixture = conversation(self.n_channels, is_close=self.call == "debleed")
        return mixture.tile(-(-seconds // PERIOD))[None, :, : seconds * RATE]

    def work(self, mode: str = "eager") -> Work:
        if self.call == "gradient":
            return partial(_gradient, self._tracks)
        calls: dict[str, Work] = {"debleed": Debleeder(RATE), "activity": self._tracks}
        return calls.get(self.call, self._enhanced)

    def _tracks(self, batch: Tensor) -> Tensor:
        activity = torch.full((3, 2 * batch.shape[-1] // RATE), 0.1)
        for speaker, start, end in turns_of(batch.shape[-1] // RATE):
            activity[int(speaker[1:]), round(2 * start) : round(2 * end)] = 0.9
        enhancer = Enhancer(RATE, self.preset)
        tracks: Tensor = enhancer(batch, activity=activity.expand(len(batch), -1, -1))
        return tracks

    def _enhanced(self, batch: Tensor) -> Tensor:
        """Lay the turns out as a track for each speaker, so that found turns compare too."""
        enhancer, (mixture,) = Enhancer(RATE, self.preset), batch
        given = self.call == "with turns"
        turns = turns_of(mixture.shape[-1] // RATE) if given else enhancer.find_turns(mixture)
        speakers = sorted({turn.speaker for turn in turns})
        tracks = mixture.new_zeros(len(speakers), mixture.shape[-1])
        for turn, waveform in zip(turns, enhancer(mixture, turns), strict=True):
            start = max(0, round(turn.start * RATE))
            tracks[speakers.index(turn.speaker), start : start + len(waveform)] = waveform
        return tracks[None]


CASES: dict[str, Clip | Conversation] = {
    "fast": Clip(2, {"preset": "fast"}),
    "balanced": Clip(2),
    "best": Clip(2, {"preset": "best"}),
    "paper": Clip(2, {"preset": "paper"}),
    "fast-8": Clip(8, {"preset": "fast"}),
    "balanced-8": Clip(8),
    "noise": Clip(2, {"noise": True}),
    "dereverberate": Clip(2, {"dereverberate": True}),
    "dereverberate-8": Clip(8, {"dereverberate": True}),
    "moving": Clip(2, {"moving": True}),
    "repair": Clip(2, {"preset": "fast"}, "separate"),
    "counting": Clip(2, {"preset": "fast"}, "count"),
    "gradient": Clip(2, {"preset": "fast"}, "gradient"),
    "meeting-fast": Conversation(8, "with turns"),
    "meeting-balanced": Conversation(8, "with turns", "balanced"),
    "meeting-pair": Conversation(2, "with turns"),
    "meeting-unguided": Conversation(8, "without turns"),
    "meeting-activity": Conversation(4, "activity"),
    "meeting-gradient": Conversation(4, "gradient"),
    "debleed": Conversation(3, "debleed"),
    "debleed-6": Conversation(6, "debleed"),
}


def agreement(expected: Tensor, found: Tensor) -> float:
    """Give the signal-to-error ratio in dB. It is zero for other shapes, and for NaN."""
    if expected.shape != found.shape:
        return 0.0
    signal, error = (x.double().square().sum() for x in (expected, expected - found.cpu()))
    return float((10 * (signal / (error + 1e-15 * signal)).log10()).nan_to_num(0, 0, 0))


def on_the_cpu(case: Clip | Conversation, audio: Tensor) -> tuple[Tensor, float]:
    """Give the CPU's result, and the least agreement with it that rounding explains."""
    jitter = torch.randn(audio.shape, generator=torch.Generator().manual_seed(0))
    nudged_audio = audio * (1 + torch.finfo(audio.dtype).eps * jitter)
    with warnings.catch_warnings(action="ignore"):
        expected, nudged = case.work()(audio), case.work()(nudged_audio)
    return expected, min(agreement(expected, nudged), CEILING) - MARGIN


def turns_of(seconds: int, n_speakers: int = 3) -> list[Turn]:
    """Give turns of 3.5 s, each of which overlaps the next by half a second."""
    starts = (start for start in range(0, seconds, 3) if start % PERIOD < PERIOD - 3)
    return [Turn(f"s{at % PERIOD // 3 % n_speakers}", at + 0.5, at + 4.0) for at in starts]


@cache
def conversation(n_channels: int, is_close: bool = False) -> Tensor:
    """Simulate one period, at a ring of microphones or else at one near each speaker."""
    n_speakers = n_channels if is_close else 3
    voices = _voices(n_speakers, PERIOD)
    speaks = torch.zeros_like(voices)
    for speaker, start, end in turns_of(PERIOD, n_speakers):
        speaks[int(speaker[1:]), round(start * RATE) : round(end * RATE)] = 1
    mouths = _ring(n_speakers, 1.2, 1.25)
    microphones = _ring(n_channels, 1.2, 1.1) if is_close else _ring(n_channels, 0.1, 0.8)
    mixture = _heard(voices * speaks, mouths, microphones).sum(0)
    hiss = torch.randn(mixture.shape, generator=torch.Generator().manual_seed(0))
    return 0.7 * mixture / mixture.abs().max() + (3e-4 if is_close else 4e-3) * hiss


@cache
def _around_a_ring(seconds: int) -> Tensor:
    images = _heard(_voices(3, seconds), _ring(3, 1.2, 1.25), _ring(8, 0.1, 0.8))
    hiss = torch.randn(images.shape, generator=torch.Generator().manual_seed(0))
    return 0.3 * images / images.abs().max() + 1e-4 * hiss


def _voices(count: int, seconds: int) -> Tensor:
    """Repeat the demo's voices. They say the same words, so each is shifted in time."""
    speech = [waveform[0] for (waveform,) in demo_speech().values()]
    shifted = (speech[n % len(speech)].roll(40000 * n) for n in range(count))
    return torch.stack([voice.tile(seconds)[: seconds * RATE] for voice in shifted])


def _ring(count: int, radius: float, height: float) -> Tensor:
    angles = 0.3 + torch.arange(count) * (2 * torch.pi / count)
    heights = torch.full_like(angles, height)
    return torch.stack([2.7 + radius * angles.cos(), 2.1 + radius * angles.sin(), heights], 1)


def _heard(dry: Tensor, mouths: Tensor, microphones: Tensor) -> Tensor:
    room = torch.tensor([5.6, 4.4, 2.7])
    return demo.convolved(dry, demo.room_responses(room, mouths, microphones, 0.3, RATE))


def _gradient(work: Work, batch: Tensor) -> Tensor:
    mixture = batch.detach().requires_grad_()
    return torch.autograd.grad(work(mixture)[:, 0].square().sum(), mixture)[0]
