"""Simulate short recordings of a few people who sit, lean, walk, or change or share seats."""

import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from random import Random

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from benchmarks.data import SAMPLE_RATE, read
from torchsep import Turn, demo

FRAME = SAMPLE_RATE // 10
STRIDES = {"sits": 0.05, "leans": 0.3, "changes seat": 0.05, "walks": 0.6}  # metres, between poses
SHARING = "side by side", "swap seats", "a newcomer takes a seat"
N_POSES, SNRS = 6, (0, 5, 10, 15, 20, 25, 30)


Seating = Callable[[Tensor, Tensor], Iterable[tuple[str, Tensor]]]  # by the array and the room


def movers(speech: Path, seed: int) -> tuple[Tensor, list[Turn]]:
    """Make (channel, time) and its turns. `speech` has a folder of clean speech for each talker."""
    chance, _ = Random(seed), torch.manual_seed(seed)
    talkers, others = _chosen(speech, chance.choice([1, 1, 2, 2, 3]), chance)
    tracks, turns = _spoken(talkers, chance.uniform(10, 45), chance)

    def seating(middle: Tensor, size: Tensor) -> Iterator[tuple[str, Tensor]]:
        for habit, angle in _seats(len(tracks), chance):
            yield habit, _places(habit, angle, middle, size, chance)

    return _recorded(tracks, seating, others, chance), turns


def sharers(speech: Path, seed: int) -> tuple[Tensor, list[Turn]]:
    """Make a recording as `movers` does, in which the first two talkers share a place."""
    chance, _ = Random(f"sharers {seed}"), torch.manual_seed(seed)
    talkers, others = _chosen(speech, chance.choice([2, 3]), chance)
    way, seconds = SHARING[seed % len(SHARING)], chance.uniform(50, 110)
    tracks, turns = _spoken(talkers, seconds, chance, is_relieved=way == SHARING[2])

    def seating(middle: Tensor, size: Tensor) -> Iterator[tuple[str, Tensor]]:
        seats = [_places("sits", a, middle, size, chance) for _, a in _seats(len(tracks), chance)]
        if way == SHARING[1]:
            seats[:2] = torch.cat(seats[:2]).roll(N_POSES // 2, 0).split(N_POSES)
        else:
            sideways = torch.linalg.cross(seats[0][0] - middle, torch.eye(3)[2])
            step = chance.uniform(0.3, 0.6) if way == SHARING[0] else 0.05
            seats[1] = seats[0].flip(0) + step * sideways / sideways.norm()
        habit = "changes seat" if way == SHARING[1] else "sits"
        return ((habit, _indoors(places, size)) for places in seats)

    return _recorded(tracks, seating, others, chance), turns


def _chosen(speech: Path, count: int, chance: Random) -> tuple[list[Path], list[Path]]:
    folders = sorted(folder for folder in speech.iterdir() if folder.is_dir())
    talkers = chance.sample(folders, count)
    return talkers, [one for one in folders if one not in talkers]


def _recorded(tracks: Tensor, seating: Seating, others: list[Path], chance: Random) -> Tensor:
    """Play dry (talker, time) in a room, with a hum or the babble of `others`."""
    size = torch.tensor([chance.uniform(5, 8), chance.uniform(4.5, 6), 2.8])
    angles = torch.arange(count := chance.choice([2, 2, 4, 6, 8])) * 2 * math.pi / count
    ring = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1) * chance.uniform(0.04, 0.1)
    microphones, decay = size * torch.tensor([0.45, 0.55, 0.3]) + ring, chance.uniform(0.25, 0.6)
    mixture = torch.zeros(count, tracks.shape[1])
    for track, (habit, places) in zip(tracks, seating(microphones[0], size), strict=True):
        taps = demo.room_responses(size, places, microphones, decay, SAMPLE_RATE)
        taps = torch.stack([tilted(one / one.norm(), chance.uniform(-1.2, 0.6)) for one in taps])
        mixture += demo.convolved(track * _poses(habit, len(track), chance), taps).sum(0)
    corners = torch.rand(6, 3) * size
    is_babble = chance.random() < 0.4
    sources = [
        _stock(talker, chance).tile(12)[: mixture.shape[1]]
        if is_babble
        else tilted(torch.randn(mixture.shape[1]), -4)
        for talker in others[: len(corners)]
    ]
    tails = demo.room_responses(size, corners, microphones, decay, SAMPLE_RATE)[..., 500:]
    noise = demo.convolved(torch.stack(sources), tails).sum(0)
    noise = noise / noise.std() + 0.03 * torch.randn_like(noise)
    mixture = mixture / mixture.std() + noise * 10 ** (-chance.choice(SNRS) / 20)
    return mixture / mixture.abs().max()


def tilted(audio: Tensor, slope: float) -> Tensor:
    """Colour (..., time) by so many dB for each octave above 500 Hz, as a turned head does."""
    hertz = torch.fft.rfftfreq(audio.shape[-1], 1 / SAMPLE_RATE)
    gains = (1 + hertz / 500) ** (slope / 6.02)
    return torch.fft.irfft(torch.fft.rfft(audio) * gains, audio.shape[-1])


def _stock(talker: Path, chance: Random) -> Tensor:
    """Join a talker's speech, with its long pauses cut out, as (time,)."""
    paths = chance.sample(sorted(talker.iterdir()), 8)
    whole = torch.cat([(audio := read(path)[0]) / audio.std() for path in paths])
    frames = whole.unfold(0, FRAME, FRAME)
    return frames[avg_pool1d(frames.std(1)[None], 3, 1, 1)[0] > 0.12].flatten()


def _spoken(
    talkers: list[Path], seconds: float, chance: Random, is_relieved: bool = False
) -> tuple[Tensor, list[Turn]]:
    """Let them take turns, with little overlap. Also returns their dry (talker, time).

    If the first `is_relieved`, the second speaks in their stead from half time on.
    """
    longest = chance.choice([3, 6, 12])
    stocks = [_stock(talker, chance).tile(3) for talker in talkers]
    tracks, start = torch.zeros(len(talkers), round((seconds + 16) * SAMPLE_RATE)), 0.5
    turns = list[Turn]()
    while start < seconds or len(turns) < len(talkers):
        who = len(turns) if len(turns) < len(talkers) else chance.randrange(len(talkers))
        who = int(start > seconds / 2) if is_relieved and who < 2 else who
        first, length = round(start * SAMPLE_RATE), round(chance.uniform(1, longest) * SAMPLE_RATE)
        length = min(length, tracks.shape[1] - first)
        tracks[who, first : first + length] = stocks[who][:length] * chance.uniform(0.6, 1.4)
        stocks[who] = stocks[who].roll(-length)
        turns.append(Turn(talkers[who].name, start, end := start + length / SAMPLE_RATE))
        start = end + chance.uniform(-0.4 * (len(talkers) > 1), 1.5)
    return tracks[:, : round((turns[-1].end + 1) * SAMPLE_RATE)], turns


def _seats(count: int, chance: Random) -> list[tuple[str, float]]:
    """Give each talker a habit and an angle. Only the first may leave their seat."""
    habits = [chance.choice(list(STRIDES)), *chance.choices(["sits", "leans"], k=count - 1)]
    first = chance.uniform(0, 2 * math.pi)
    return [(habit, first + n * chance.uniform(1.2, 2)) for n, habit in enumerate(habits)]


def _places(habit: str, angle: float, middle: Tensor, size: Tensor, chance: Random) -> Tensor:
    def seat(angle: float) -> Tensor:
        reach = chance.uniform(0.8, 1.8)
        return middle + torch.tensor([reach * math.cos(angle), reach * math.sin(angle), 0.4])

    steps = STRIDES[habit] * (2 * torch.rand(N_POSES, 3) - 1) * torch.tensor([1, 1, 0.2])
    places = seat(angle) + (steps.cumsum(0) if habit == "walks" else steps)
    if habit == "changes seat":
        places[N_POSES // 2 :] += seat(angle - 1.2) - places[0]
    return _indoors(places, size)


def _indoors(places: Tensor, size: Tensor) -> Tensor:
    return torch.minimum(places.clamp_min(0.3), size - 0.3)


def _poses(habit: str, length: int, chance: Random) -> Tensor:
    """Weigh the poses as (pose, time). Each is held for a while, and faded into the next."""
    if habit == "changes seat":
        held = torch.arange(N_POSES)
    elif habit == "walks":  # there and back
        held = (
            torch.arange(max(3, length // (2 * SAMPLE_RATE))) % (2 * N_POSES - 2) - N_POSES + 1
        ).abs()
    else:
        held = torch.tensor(chance.choices(range(N_POSES), k=1 + length // (3 * SAMPLE_RATE)))
    # A long fade would put one talker in two places at once.
    weights = torch.eye(N_POSES)[:, held.repeat_interleave(length // len(held) // FRAME)]
    return interpolate(weights[None], length, mode="linear")[0]
