"""Short clips of talkers who sway or walk, in which the room, the rig and the timing are drawn.

Rigs are as in `varied`, and rooms ring for 0.2 to 0.9 s. A talker sways among three responses from
up to 12 cm around their seat. All speak at once, overlap in part, or take turns. Each room gives:

    sway   one, two and three talkers, for 5 to 10 s
    noisy  one and two, in hiss, babble, traffic or the noise of a fan, at 5 to 15 dB
    walk   one who walks, alone and beside one who sits, for 10 to 20 s
"""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyroomacoustics as pra
from scipy.signal import butter, resample_poly, sosfilt

from benchmarks.scenes import interviews, rooms, talk, varied, wide
from benchmarks.scenes.materials import (
    EARLY,
    RATE,
    Array,
    Materials,
    arrival,
    faded,
    heard,
    listed,
    numbered,
    responses_of,
    seeded,
    shoebox,
    shuffled,
    speech,
    write_scene,
)

RIGS = "pair", "ring", "pair", "measured", "line", "pair", "spread", "crossed", "measured", "ring"
NOISES = "hiss", "babble", "traffic", "fan"
N_ROOMS, N_PLACES, N_POSES = 20, 11, 3
HOLDING = 0.4  # the chance that one who sways holds their poses
N_KNOWN = 8  # utterances of each talker, which are kept for a library


class Cast(NamedTuple):
    n_sources: int
    seconds: float
    sway: float = 1.0  # the chance that a talker sways
    walks: bool = False  # the first source does
    noise: str = "hiss"
    snr: float = 30.0  # dB, of each source on average
    n_instruments: int = 0  # of the sources
    overlap: float | None = None  # the share by which each turn is widened; drawn if not given
    is_far: bool = False  # the walker passes every place that is clear of the seats
    is_known: bool = False  # talkers keep their speed, and say none of their first `N_KNOWN`


class Clip(NamedTuple):
    cast: Cast
    mixture: Array
    images: Array
    early: Array  # the same, with 50 ms of the room
    talkers: list[str]


class Room:
    def __init__(self, materials: Materials, seed: int, index: int) -> None:
        rig, self.materials, self.rng = RIGS[index % len(RIGS)], materials, seeded(seed, index, 8)
        # Each place's responses (pose, channel, tap), in order of direction.
        self.places = (
            _measured(materials, self.rng) if rig == "measured" else _simulated(rig, self.rng)
        )
        self._noises: dict[str, Array] = {}

    def noise(self, kind: str, length: int) -> Array:
        """Each kind is made once. A fan stands between two seats."""
        if kind not in self._noises:
            responses = np.array([poses[0] for poses in self.places])
            crowd = shuffled(self.materials.talkers, self.rng)[: self.rng.integers(5, 12)]
            free = [1, 3, 5, 7]
            self._noises[kind] = wide.noise_of(kind, responses, free, crowd, self.rng)
        start = self.rng.integers(wide.LENGTH)
        return np.pad(self._noises[kind], ((0, 0), (0, length)), "reflect")[:, start:][:, :length]


def _simulated(rig: str, rng: np.random.Generator) -> list[Array]:
    """Every second place is a seat, and has several poses."""
    size, t60 = rng.uniform([4.3, 3.8, 2.5], [7.5, 6, 3.2]), 0.9 - 0.7 * rng.random() ** 1.2
    middle = np.r_[size[:2] / 2 + rng.uniform(-0.3, 0.3, 2), rng.uniform(0.6, 1.1)]
    microphones, sway = varied.microphones_of(rig, rng), rng.uniform(0.02, 0.12)
    patterns = [talk.towards(np.array([1, side, 0]), 0.5) for side in (-1, 1)]
    arc = np.pi * (rng.uniform(1, 1.8) if rig in ("ring", "spread") else rng.uniform(0.7, 0.95))
    angles = arc * (np.linspace(-0.5, 0.5, N_PLACES) + rng.uniform(-0.02, 0.02, N_PLACES))
    reaches = np.interp(range(N_PLACES), np.linspace(0, N_PLACES, 4), rng.uniform(0.7, 1.8, 4))

    is_rough = rng.random() < 0.7  # or else its walls are mirrors, with sharper echoes

    def response(mouth: Array) -> Array:
        room = shoebox(size, t60, 40, use_rand_ism=is_rough, max_rand_disp=0.05)
        room.add_source(np.clip(middle + mouth + rng.uniform(-sway, sway, 3), 0.1, size - 0.1))
        directed = patterns if rig == "crossed" else None
        room.add_microphone_array(pra.MicrophoneArray((middle + microphones).T, RATE, directed))
        return np.asarray(responses_of(room, t60)[0], np.float32)

    mouths = np.c_[reaches * np.cos(angles), reaches * np.sin(angles), np.full(N_PLACES, 0.45)]
    counts = np.resize([N_POSES, 1], N_PLACES)
    return [np.array([*map(response, [m] * n)]) for m, n in zip(mouths, counts, strict=True)]


def _measured(materials: Materials, rng: np.random.Generator) -> list[Array]:
    """A pose has some of the next place's response, and slightly other lags."""
    first, most, count = rng.choice([(0, 16, 8), (0, 16, 4), (16, 14, 4), (16, 14, 2), (16, 14, 2)])
    step = rng.integers(most // count // 2 + 1, most // count + 1)
    channels = first + rng.integers(most - step * (count - 1)) + step * np.arange(count)
    spectra = np.fft.rfft(materials.responses(rng.choice(["mild", "live"]), channels))
    turn = -1j * np.linspace(0, np.pi, spectra.shape[-1])
    places = []
    for own, other in zip(spectra, [*spectra[1:], spectra[-2]], strict=True):
        shares = np.r_[0, rng.uniform(0, 0.3, N_POSES - 1)][:, None, None]
        lags = shares * rng.normal(0, 1.5, (N_POSES, count, 1))
        places.append(np.fft.irfft((own + shares * (other - own)) * np.exp(turn * lags)))
    return [poses.astype(np.float32) for poses in places]


def clip_of(cast: Cast, room: Room) -> Clip:
    materials, places, rng = room.materials, room.places, room.rng
    length, count = round(cast.seconds * RATE), cast.n_sources
    talkers, both = shuffled(materials.talkers, rng)[: count - cast.n_instruments], []
    path, seats = _path(len(places), cast, rng) if cast.walks else ([], range(0, len(places), 2))
    seats, band = list(rng.permutation(seats)), playing(materials, length, rng)
    for index, (start, stop) in enumerate(_spans(cast, length, rng)):
        source = talkers[index] if index < len(talkers) else None
        if source:
            dry = faded(talking(source, stop - start, rng, cast.is_known))
            dry = np.pad(dry, (start, length - stop))
        else:
            dry = next(band)
        if path and not index:
            poses, shares = [places[place][0] for place in path], _walking(len(path), length, rng)
        else:
            poses = list(
                places[seats.pop()][: N_POSES if source and rng.random() < cast.sway else 1]
            )
            shares = _swaying(len(poses), length, rng)
        parts = [(dry * share, pose) for share, pose in zip(shares, poses, strict=True)]
        whole, early = (
            np.sum([heard(part, pose[:, :taps], np.float32) for part, pose in parts], 0)
            for taps in (None, arrival(poses[0]) + EARLY)
        )
        both.append(
            np.array([whole, early]) * 10 ** (rng.uniform(-4, 4) / 20) / whole[:, dry != 0].std()
        )
    noise = room.noise(cast.noise, length) * 10 ** (-cast.snr / 20)
    gains = 10 ** (rng.uniform(-1.5, 1.5, (len(noise), 1)) / 20)
    images, early = (gains * np.stack(both, 1)).astype(np.float32)
    mixture = (images.sum(0) + gains * noise).astype(np.float32)
    return Clip(cast, mixture, images, early, [talker.name for talker in talkers])


def _path(n_places: int, cast: Cast, rng: np.random.Generator) -> tuple[list[int], Sequence[int]]:
    """Draw a walker's places, and give the seats that are clear of them."""
    if cast.is_far:
        first = 2 * (cast.n_sources - 1)
        return list(range(first, n_places)), range(0, first, 2)
    first = 2 * (cast.n_sources - 1 + int(rng.integers(2)))
    path, seats = range(min(first, n_places - 3), n_places), range(0, first, 2)
    return list(path[: rng.integers(max(3, len(path) // 2), len(path) + 1)]), seats


def _spans(cast: Cast, length: int, rng: np.random.Generator) -> list[tuple[int, int]]:
    """Draw when each speaks."""
    count = cast.n_sources
    edges = np.linspace(0, 1, count + 1) + np.r_[0, rng.uniform(-0.1, 0.1, count - 1) / count, 0]
    overlap = rng.choice([1, 1, 1, rng.uniform(0.1, 0.4), rng.uniform(0, 0.05)])
    overlap = overlap if cast.overlap is None else cast.overlap
    spans = np.clip(np.c_[edges[:-1] - overlap, edges[1:] + overlap], 0, 1)
    return [(round(a * length), round(b * length)) for a, b in rng.permutation(spans)]


@cache
def utterances_of(talker: Path) -> list[Array]:
    return [speech(path).astype(np.float32) for path in listed(talker)]


def talking(talker: Path, length: int, rng: np.random.Generator, is_known: bool = False) -> Array:
    """Speak up to a tenth faster or slower, which makes more voices of few."""
    utterances = utterances_of(talker)[N_KNOWN if is_known else 0 :]
    stock = np.concatenate([utterances[index] for index in rng.permutation(len(utterances))])
    while True:
        cut = np.resize(np.roll(stock, -rng.integers(len(stock))), round(1.2 * length))
        speed = 20 if is_known else rng.integers(18, 23)
        if (dry := resample_poly(cut, speed, 20)[:length]).std() > 0.6:
            return np.asarray(dry)


def playing(materials: Materials, length: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield a band's parts: synthesised notes, or stems of the first piece at another speed.

    In half of all bands the stems keep time, so that their onsets fall together.
    """
    stems = shuffled(utterances_of(listed(materials.folder / "music")[0]), rng)

    def at_any_speed(dry: Array) -> Array:
        dry = np.roll(dry, rng.integers(dry.shape[-1]), -1)
        dry = resample_poly(dry, rng.integers(14, 27), 20, axis=-1)
        return np.take(dry, range(length), -1, mode="wrap")

    if rng.random() < 0.5:
        yield from at_any_speed(np.array(stems))
    while True:
        if rng.random() < 0.4:
            yield rooms.instrument(int(rng.integers(4)), length, rng)
        else:
            yield at_any_speed(np.sum(shuffled(stems, rng)[: rng.choice([1, 1, 3])], 0))


def _swaying(n_poses: int, length: int, rng: np.random.Generator) -> list[Array]:
    """Drift among the poses, or hold each for a while."""
    step = rng.uniform(0.8, 2.5) * RATE
    knots = np.arange(-rng.random() * step, length + 3 * RATE, step)
    shares = rng.dirichlet(np.full(n_poses, 0.4), len(knots)).T
    if rng.random() < HOLDING:
        knots = (knots[:, None] + [0, rng.uniform(0.4, 0.95) * step]).flatten()
        shares = (shares == shares.max(0)).repeat(2, 1)
    return [np.interp(np.arange(length), knots, share) for share in shares]


def _walking(n_places: int, length: int, rng: np.random.Generator) -> list[Array]:
    """Walk the path, or there and back."""
    ends = np.resize(rng.permutation([0, n_places - 1]), rng.integers(2, 4))
    where = np.interp(np.arange(length), np.linspace(0, length, len(ends)), ends)
    return [np.clip(1 - abs(where - place), 0, 1) for place in range(n_places)]


def still_images(
    materials: Materials, count: int, seconds: float, rng: np.random.Generator
) -> Array:
    """Put talkers or instruments before a pair as `rooms` does, which is drier, or pan them."""
    kind = str(rng.choice(["pair"] * 4 + ["far", "cardioid", "panned"]))
    length = round(seconds * RATE)
    music = 0.7 if kind == "panned" else rng.choice([0, 0, 0, 0.3, 1])
    band = playing(materials, length, rng)
    dry = np.stack(
        [
            next(band) if rng.random() < music else talking(talker, length, rng)
            for talker in shuffled(materials.talkers, rng)[:count]
        ]
    )
    images = rooms.panned(dry, rng) if kind == "panned" else rooms.in_room(dry, kind, 2, rng)
    gains = 10 ** (rng.uniform(-3, 3, (count, 1, 1)) / 20)
    return np.asarray(images / images.std((1, 2), keepdims=True) * gains)


def with_rumble(mixture: Array, rng: np.random.Generator) -> Array:
    """More often than not, add what a real room holds below 100 Hz."""
    band = rng.uniform(5, 30), rng.uniform(40, 110)
    sections = butter(rng.integers(1, 4), band, "band", fs=RATE, output="sos")
    rumble = sosfilt(sections, rng.standard_normal(mixture.shape))
    rumble = rumble.mean(0) + rng.uniform(0.02, 1) * rumble
    level = (rng.random() < 0.6) * 10 ** (-rng.uniform(12, 32) / 20)
    return np.asarray(mixture + rumble / rumble.std() * mixture.std() * level)


def any_clips(room: Room) -> Iterator[Clip]:
    """Draw clips of all kinds, to fit to."""
    rng = room.rng
    while True:
        count = int(rng.choice([1, 2, 3, 4, 5], p=[0.28, 0.33, 0.28, 0.08, 0.03]))
        walks, is_noisy, is_long = (
            count < 4 and rng.random() < 0.16,
            *(rng.random(2) < [0.35, 0.08]),
        )
        seconds = rng.uniform(10, 24) if is_long or (walks and rng.random() < 0.5) else None
        cast = Cast(
            count,
            seconds or rng.uniform(3 + count / 2, 10.5),
            sway=rng.choice([0, 0.7, 1]),
            walks=walks,
            noise=str(rng.choice(NOISES)) if is_noisy else "hiss",
            snr=rng.uniform(-1 + count, 18) if is_noisy else rng.uniform(20, 50),
            n_instruments=0 if walks else int(rng.choice([0, 1, count], p=[0.88, 0.08, 0.04])),
        )
        yield clip_of(cast, room)


def treated(mixture: Array, rng: np.random.Generator) -> Array:
    """Now and then, process a mixture as a device would."""
    treatment = rng.choice(["none", "processed", "gated", "telephone"], p=[0.85, 0.05, 0.04, 0.06])
    if treatment == "processed" and len(mixture) == 2:
        return interviews.processed(mixture)
    if treatment == "telephone":
        return np.asarray(sosfilt(butter(10, 3700, fs=RATE, output="sos"), mixture))
    return interviews.gated(mixture) if treatment == "gated" else mixture


def make(out: Path, materials: Materials, seed: int) -> None:
    for index in range(N_ROOMS):
        rng = (room := Room(materials, seed, index)).rng
        casts = [("sway", Cast(count, rng.uniform(5, 10))) for count in (1, 2, 3) * 2]
        for count in (1, 2):
            noise, snr = NOISES[(index + count) % len(NOISES)], rng.uniform(5, 15)
            casts.append(("noisy", Cast(count, rng.uniform(5, 10), noise=noise, snr=snr)))
            casts.append(("walk", Cast(count, rng.uniform(10, 20), walks=True)))
        for number, (kind, cast) in enumerate(casts):
            clip = clip_of(cast, room)
            stem = out / f"{kind}_{len(clip.mixture)}x{cast.n_sources}_{index:02}{number}"
            write_scene(stem, {"mix": clip.mixture} | numbered("sim", clip.images))
