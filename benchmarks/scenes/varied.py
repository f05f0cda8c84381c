"""Talks of a minute, in which the room, the rig, the sway, the noise and the processing are drawn.

One to four people talk as in `talk` or as in `interviews`, in rooms of 0.2 to 1 s. They sway by up
to 20 cm and turn their heads. There is a fan, babble, or music from a loudspeaker, and knocks.
The channels may be processed or gated, as in `interviews`. There are no images.

    pair      two microphones, 4 to 80 cm apart     crossed   two cardioids in one place
    ring      3 to 8, in a ring of 6 to 20 cm       line      4 in a line of 10 to 40 cm
    spread    2 to 6, anywhere on a large table     measured  2 to 8 in a measured room
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyroomacoustics as pra
from scipy.signal import butter, sosfilt

from benchmarks.scenes import interviews, talk
from benchmarks.scenes.materials import (
    NO_RUMBLE,
    RATE,
    Array,
    Materials,
    Said,
    heard,
    listed,
    responses_of,
    ring,
    seeded,
    shoebox,
    speech,
    write_scene,
    write_turns,
)

KINDS = "pair", "ring", "spread", "crossed", "line", "measured"
SECONDS, N_POSES = 60.0, 4
PAUSE = 8  # seconds at the end, in which only the noise is heard


def make(
    out: Path,
    materials: Materials,
    seed: int,
    kinds: Sequence[str] = KINDS,
    seconds: float = SECONDS,
) -> None:
    for kind in kinds:
        rng = seeded(seed, KINDS.index(kind), 7)
        maker = talk.Maker(materials, seconds, rng)
        count = rng.choice([1, 2, 2, 2, 3, 3] + [4, 4, 4] * (kind in ("ring", "spread")))
        room = _measured(materials, count, rng) if kind == "measured" else _room(kind, count, rng)
        tracks, said = _spoken(maker, count)
        mixture = _recorded(maker, tracks, *room)
        stem = out / f"{kind}-{seed}_{len(mixture)}x{count}"
        write_scene(stem, {"mix": mixture})
        write_turns(stem, said)


def _spoken(maker: talk.Maker, count: int) -> tuple[Array, list[Said]]:
    if count > 1 and maker.rng.random() < 0.6:
        tracks, said = maker.spoken(maker.real_turns(count), count)
    else:
        tracks, said = interviews.spoken(maker.materials, count, maker.seconds, maker.rng)
    gains = 10 ** (maker.rng.uniform(-4, 4, (count, 1)) / 20)
    return np.pad(tracks * gains, ((0, 0), (0, PAUSE * RATE))), said


def microphones_of(kind: str, rng: np.random.Generator) -> Array:
    across = np.array([0, 1, 0])
    match kind:
        case "pair":
            return np.outer([-0.5, 0.5], across) * 0.04 * 20 ** rng.random()
        case "crossed":
            return np.outer([-0.005, 0.005], across)
        case "ring":
            return ring(int(rng.integers(3, 9)), rng.uniform(0.03, 0.1))
        case "line":
            return np.outer([-0.5, -0.2, 0.1, 0.5], across) * rng.uniform(0.1, 0.4)
    return rng.uniform(-1, 1, (rng.choice([2, 2, 3, 4, 6]), 3)) * [0.7, 0.9, 0.1]


def _room(kind: str, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Simulate the talkers (talker, pose, channel, tap), and two noises (noise, channel, tap)."""
    size = np.array([rng.uniform(4.4, 8), rng.uniform(4.2, 6), rng.uniform(2.5, 3.2)])
    middle, t60 = np.r_[size[:2] / 2 + rng.uniform(-0.2, 0.2, 2), 0.75], rng.uniform(0.2, 1)
    places, sway = microphones_of(kind, rng), rng.uniform(0.03, 0.2)
    patterns = [talk.towards(np.array([1, side, 0]), 0.5) for side in (-1, 1)]
    # A straight rig cannot tell front from back, so people sit before it.
    arc = 2 * np.pi if kind in ("ring", "spread") else rng.uniform(0.7, 1.1) * np.pi
    angles = arc * ((np.arange(count) + rng.uniform(0.25, 0.75, count)) / count - 0.5)

    def response(source: Array, facing: Any = None) -> Array:
        room = shoebox(size, t60, 30, use_rand_ism=True, max_rand_disp=0.05)
        room.add_source(np.clip(middle + source, 0.1, size - 0.1), directivity=facing)
        directed = patterns if kind == "crossed" else None
        room.add_microphone_array(pra.MicrophoneArray((middle + places).T, RATE, directed))
        return np.asarray(responses_of(room, t60)[0])

    def poses(angle: float) -> list[Array]:
        mouth = np.r_[rng.uniform(0.9, 1.8) * np.array([np.cos(angle), np.sin(angle)]), 0.45]
        turns, omni = angle + np.pi + rng.uniform(-1.2, 1.2, N_POSES), rng.uniform(0.65, 1)
        facings = [talk.towards(np.array([np.cos(t), np.sin(t), 0]), omni) for t in turns]
        return [response(mouth + sway * rng.uniform(-1, 1, 3) * [1, 1, 0.5], f) for f in facings]

    noises = [response(rng.uniform(-2, 2, 3) * [1, 1, 0.3] + [0, 0, 0.5]) for _ in range(2)]
    return np.array([poses(angle) for angle in rng.permutation(angles)]), np.array(noises)


def _measured(materials: Materials, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Make each talker's poses as mixes of their position and the next."""
    first, most = rng.choice([(0, 16), (16, 14)])
    channels = first + np.sort(rng.choice(most, rng.choice([2, 2, 3, 4, 8]), replace=False))
    responses = materials.responses(rng.choice(["mild", "live", "live"]), channels)
    shares = np.linspace(0, rng.uniform(0.1, 0.45), N_POSES)[:, None, None]
    seats = rng.permutation(np.arange(0, 7, 3) + rng.integers(2))[:count]
    poses = [(1 - shares) * responses[seat] + shares * responses[seat + 1] for seat in seats]
    return np.array(poses), responses[rng.choice(len(responses), 2)]


def _recorded(maker: talk.Maker, tracks: Array, talkers: Array, noises: Array) -> Array:
    rng, length = maker.rng, tracks.shape[1]
    mixture: Array = np.zeros((talkers.shape[2], length), np.float32)
    for dry, poses in zip(tracks, talkers, strict=True):
        knots = np.arange(0, length + 5 * RATE, rng.uniform(0.8, 4) * RATE)
        shares = rng.dirichlet(np.full(N_POSES, 0.25), len(knots)).T
        for share, pose in zip(shares, poses, strict=True):
            mixture += heard(dry * np.interp(np.arange(length), knots, share), pose, np.float32)
        mixture += heard(maker.knocks(length), poses[0], np.float32)
    mixture = mixture / mixture.std() + _noise(maker, noises, length)
    mixture *= 10 ** (rng.uniform(-2, 2, (len(mixture), 1)) / 20)
    treatment = rng.choice(["none", "none", "none", "processed", "gated", "telephone"])
    if treatment == "processed":
        pairs = np.array_split(mixture, -(-len(mixture) // 2))
        return np.concatenate([interviews.processed(pair) for pair in pairs])
    if treatment == "telephone":
        return np.asarray(sosfilt(butter(10, 3700, fs=RATE, output="sos"), mixture))
    return interviews.gated(mixture) if treatment == "gated" else mixture


def _noise(maker: talk.Maker, responses: Array, length: int) -> Array:
    """Make a fan and hiss, and perhaps babble or music, against speech of unit power."""
    rng, materials = maker.rng, maker.materials

    def at(decibels: float, dry: Array, response: Array) -> Array:
        wet = heard(dry, response, np.float32)
        return np.asarray(wet / wet.std() * 10 ** (decibels / 20))

    dull = butter(1, rng.uniform(200, 2000), fs=RATE, output="sos")
    hum = sosfilt(dull, sosfilt(NO_RUMBLE, rng.standard_normal(length)))
    noise = at(-rng.uniform(10, 35), hum, responses[0])
    noise += 10 ** (-rng.uniform(28, 50) / 20) * rng.standard_normal(noise.shape)
    if (draw := rng.random()) < 0.2:
        level = -rng.uniform(13, 27)
        for talker in materials.talkers[:8]:  # backwards, and by the late echoes alone
            dry = np.resize(np.concatenate([speech(path) for path in listed(talker)[:3]]), length)
            noise += at(level, dry[::-1], responses[rng.integers(2), :, rng.integers(500, 900) :])
    elif draw < 0.45:
        piece = listed(materials.folder / "music")[rng.integers(2)]
        dry = np.sum([rng.random() * np.resize(speech(p), length) for p in listed(piece)], 0)
        is_talk = np.arange(length) < length - PAUSE * RATE
        noise += at(-6, dry * np.where(is_talk, rng.choice([0, 0.1, 0.3]), 1), responses[1])
    return noise
