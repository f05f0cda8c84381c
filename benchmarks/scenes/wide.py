"""Clips in noise and echo, over ten rooms and in two halves.

OUT/tuning and OUT/held-out share no talker, seed or simulated room. Both use the five measured
rooms, with microphones and places drawn for each clip. A clip is named KIND_MICSxTALKERS_ROOM, in
SiSEC's naming. One with three talkers has its early images too, as NAME_early_K.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
from scipy import signal

from benchmarks.data import SAMPLE_RATE
from benchmarks.scenes.materials import (
    EARLY,
    Materials,
    arrival,
    heard,
    read,
    responses_of,
    shoebox,
    write_scene,
)
from benchmarks.scenes.rooms import speech

HALVES = ("tuning", "held-out")
LENGTH = 10 * SAMPLE_RATE
DECAYS = (0.4, 0.5, 0.6, 0.7, 0.8)  # seconds, of the simulated rooms


class Kind(NamedTuple):
    noise: str
    n_channels: int
    n_talkers: int
    snr: float = 5.0  # dB, of each talker on average


CLIPS = (
    Kind("hiss", 2, 2),
    Kind("hiss", 4, 2),
    Kind("babble", 2, 2),
    Kind("babble", 4, 2),
    Kind("fan", 2, 2),
    Kind("fan", 4, 2),
    Kind("crowd", 4, 1, 0.0),
    Kind("quiet", 2, 3),
    Kind("quiet", 4, 3),
    # These are for counting.
    Kind("quiet", 2, 1),
    Kind("quiet", 4, 1),
    Kind("hiss", 2, 1),
    Kind("babble", 4, 1),
    Kind("traffic", 4, 1),
    Kind("fan", 2, 1),
)


class Room(NamedTuple):
    name: str
    responses: np.ndarray  # (place, microphone, tap), with the places in order of direction
    pairs: list[list[int]]  # of microphones
    fours: list[list[int]]


def _rwcp_room(folder: Path) -> Room:
    """Its microphones are a ring of 16, and then a line of 14."""
    responses = np.stack([read(path) for path in sorted(folder.iterdir())])
    pairs = [[first, first + gap] for first in range(16, 22) for gap in (4, 6, 8)]
    return Room(folder.name, responses, pairs, [list(range(k, 16, 4)) for k in range(4)])


def _reverb_room(folder: Path) -> Room:
    """Its ring of 8 was measured from two directions. Turning the ring gives more."""
    far = [read(folder / f"far_{side}.wav") for side in "AB"]
    responses = [np.roll(one, turn, 0) for turn in (0, 1, 4, 5) for one in far]
    # These pairs face both measured directions, and tell them apart.
    pairs = sorted(([k, k + 4] for k in range(4)), key=lambda p: -_tdoa_gap(far, p))[:1]
    return Room(folder.name, np.stack(responses), pairs, [[0, 2, 4, 6], [1, 3, 5, 7]])


def _tdoa_gap(two: list[np.ndarray], pair: list[int]) -> int:
    first, second = (_tdoa(response[pair]) for response in two)
    return abs(first - second)


def _tdoa(response: np.ndarray) -> int:
    arrivals = (abs(response) > 0.5 * abs(response).max(1, keepdims=True)).argmax(1)
    return int(arrivals[1] - arrivals[0])


def _simulated_room(decay: float, rng: np.random.Generator) -> Room:
    size = rng.uniform([5.5, 5.0, 2.6], [8.5, 7.0, 3.4])
    middle = np.array([size[0] * rng.uniform(0.45, 0.55), size[1] * rng.uniform(0.25, 0.4), 1.2])
    room = shoebox(size, decay, use_rand_ism=True)
    for angle in np.radians(np.linspace(20, 160, 7) + rng.uniform(-5, 5, 7)):
        reach = rng.uniform(1.5, 2.2)
        room.add_source(middle + np.array([reach * np.cos(angle), reach * np.sin(angle), 0.4]))
    turns = np.pi / 2 * np.arange(4)
    ring = rng.uniform(0.07, 0.15) * np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)
    room.add_microphone_array((middle + ring).T)
    pra.random.seed(int(rng.integers(2**31)))
    return Room(f"sim{round(1000 * decay)}", responses_of(room, decay), [[0, 2]], [[0, 1, 2, 3]])


def rooms(data: Path, rng: np.random.Generator) -> Iterator[Room]:
    yield from map(_rwcp_room, sorted((data / "materials" / "rooms").iterdir()))
    yield from map(_reverb_room, sorted((data / "reverb").iterdir()))
    yield from (_simulated_room(decay, rng) for decay in DECAYS)


def _rumble(corner: float, rng: np.random.Generator) -> np.ndarray:
    """Make noise that falls by 6 dB an octave above a corner in Hz."""
    sections = [
        signal.butter(1, corner, fs=SAMPLE_RATE, output="sos"),
        signal.butter(4, 50, "highpass", fs=SAMPLE_RATE, output="sos"),
    ]
    return np.asarray(signal.sosfilt(np.vstack(sections), rng.standard_normal(LENGTH)))


def noise_of(
    kind: str, responses: np.ndarray, free: list[int], others: list[Path], rng: np.random.Generator
) -> np.ndarray:
    """A fan is at one free place. The rest is diffuse: it comes through each place's late part."""
    corner = np.exp(rng.uniform(np.log(150), np.log(700)))
    if kind == "fan":
        total = heard(_rumble(2 * corner, rng), responses[rng.choice(free)])
    else:
        total = np.zeros((responses.shape[1], LENGTH))
        for response, other in zip(responses, others, strict=False):
            is_speech = kind in ("babble", "crowd")
            dry = speech(other, LENGTH, rng) if is_speech else _rumble(corner, rng)
            if kind == "traffic":  # each vehicle swells and fades
                times = np.linspace(0, 10, LENGTH) - rng.uniform(0, 10)
                dry = dry / (1 + (times / rng.uniform(0.7, 2)) ** 2)
            total += heard(dry / dry.std(), response[:, arrival(response) + EARLY // 2 :])
    return np.asarray(total / total.std() + 0.03 * rng.standard_normal(total.shape))


def _places(responses: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Draw places that the microphones can tell apart, or the best of many draws."""
    tdoas = np.array([[_tdoa(one[[0, k]]) for k in range(1, len(one))] for one in responses])

    def least_gap(places: np.ndarray) -> int:
        gaps = abs(tdoas[places, None] - tdoas[places]).max(-1)
        return min([3, *gaps[np.triu_indices(count, 1)]])

    return list(max((rng.permutation(len(responses))[:count] for _ in range(50)), key=least_gap))


def write_clip(
    kind: Kind, room: Room, own: list[Path], everyone: list[Path], stem: Path, seed: list[int]
) -> None:
    rng = np.random.default_rng(seed)
    responses = room.responses[:, rng.choice(room.pairs if kind.n_channels == 2 else room.fours)]
    talkers = [own[k] for k in rng.permutation(len(own))[: kind.n_talkers]]
    places, files = _places(responses, kind.n_talkers, rng), {}
    mixture = np.zeros((kind.n_channels, LENGTH))
    for number, (talker, response) in enumerate(zip(talkers, responses[places], strict=True), 1):
        image = heard(dry := speech(talker, LENGTH, rng), response)
        gain = 10 ** (rng.uniform(-3, 3) / 20) / image.std()
        files[f"sim_{number}"] = gain * image
        mixture += gain * image
        if kind.n_talkers == 3:
            files[f"early_{number}"] = gain * heard(dry, response[:, : arrival(response) + EARLY])
    if kind.noise != "quiet":
        others = [everyone[k] for k in rng.permutation(len(everyone)) if everyone[k] not in talkers]
        free = [place for place in range(len(responses)) if place not in places]
        mixture += 10 ** (-kind.snr / 20) * noise_of(kind.noise, responses, free, others, rng)
    write_scene(stem, files | {"mix": mixture})


def make(out: Path, materials: Materials, seed: int) -> None:
    everyone = materials.talkers
    for half, name in enumerate(HALVES):
        for index, room in enumerate(rooms(materials.data, np.random.default_rng([seed, half]))):
            for number, kind in enumerate(CLIPS):
                stem = out / name / f"{kind.noise}_{kind.n_channels}x{kind.n_talkers}_{room.name}"
                write_clip(
                    kind, room, everyone[half::2], everyone, stem, [seed, half, index, number]
                )
