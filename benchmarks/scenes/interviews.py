"""Talks in small, lively rooms, as consumer devices record them.

People take long turns and seldom overlap, but they never hold still: each sways among three
responses from up to 10 cm apart. Early images are mono.

    table     two microphones 45 cm apart
    wireless  as table, processed; 4 ms late, and then 8
    clipon    a microphone on each chest, processed
    handheld  a pair 17 cm wide; three talkers
    puck      4 in a ring of 6.4 cm; three talkers
    gated     as puck, with a gate on each channel

Processing is noise suppression and automatic gain on each channel, and then AAC.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import istft, lfilter, stft

from benchmarks.scenes.materials import (
    RATE,
    Array,
    Materials,
    Said,
    faded,
    ffmpeg,
    heard,
    heard_early,
    listed,
    read,
    responses_of,
    seeded,
    shoebox,
    shuffled,
    speech,
    write,
    write_scene,
    write_turns,
)

KINDS = "table", "handheld", "wireless", "puck", "clipon", "gated"
SECONDS, N_POSES = 120.0, 3
SEATS = np.array([[-1, 0.2], [0.6, 0.7], [0.5, -0.8]])
PAIR = np.array([[-0.5, 0, 0], [0.5, 0, 0]])
PUCK = 0.032 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])


def make(
    out: Path,
    materials: Materials,
    seed: int,
    kinds: Sequence[str] = KINDS,
    seconds: float = SECONDS,
) -> None:
    for kind in kinds:
        _interview(kind, out, materials, seconds, seeded(seed, KINDS.index(kind)))


def _interview(
    kind: str, out: Path, materials: Materials, seconds: float, rng: np.random.Generator
) -> None:
    count, is_clipon = 2 if kind in ("table", "wireless", "clipon") else 3, kind == "clipon"
    across = rng.uniform(1.3, 1.6) * SEATS[:count] * (0.6 if is_clipon else 1)
    mouths = np.c_[across, np.full(count, 0.6)]
    rigs = {"table": 0.45 * PAIR, "wireless": 0.45 * PAIR, "handheld": 0.17 * PAIR[:, [1, 0, 2]]}
    microphones = mouths - [0, 0, 0.25] if is_clipon else rigs.get(kind, PUCK)
    room = _responses(rng.uniform(0.6, 0.9), mouths, microphones, 0.04 if is_clipon else 0.1, rng)
    tracks, said = spoken(materials, count, seconds, rng)
    stem = out / f"{kind}_{len(microphones)}x{count}"
    mixture: Array = np.zeros((len(microphones), tracks.shape[1]), np.float32)
    for number, (dry, poses) in enumerate(zip(tracks, room, strict=True), 1):
        parts = _swaying(dry, rng)
        mixture += np.sum([heard(*pair, np.float32) for pair in zip(parts, poses, strict=True)], 0)
        write_scene(stem, {f"early_{number}": heard_early(parts, poses)})
    mixture = mixture / mixture.std() + 0.02 * rng.standard_normal(mixture.shape)
    if kind == "wireless":
        jump = round(rng.uniform(0.4, 0.6) * mixture.shape[1])
        mixture[1] = np.r_[np.roll(mixture[1], 64)[:jump], np.roll(mixture[1], 128)[jump:]]
    if kind in ("wireless", "clipon"):
        mixture = processed(mixture)
    write_scene(stem, {"mix": gated(mixture) if kind == "gated" else mixture})
    write_turns(stem, said)


def spoken(
    materials: Materials, count: int, seconds: float, rng: np.random.Generator
) -> tuple[Array, list[Said]]:
    """Make a dry track for each talker. The first talks most, and the next may put in a word."""
    stocks = [shuffled(listed(talker), rng) for talker in shuffled(materials.talkers, rng)[:count]]
    tracks, said = np.zeros((count, round((seconds + 60) * RATE))), []

    def say(talker: int, start: float, is_one_word: bool = False) -> float:
        stocks[talker].append(path := stocks[talker].pop(0))
        times, words = materials.times(path), materials.words(path)
        longest = int(np.argmax(times[:, 1] - times[:, 0]))
        first, last = (longest, longest) if is_one_word else (0, len(words) - 1)
        begins, ends = round((times[first, 0] - 0.05) * RATE), round((times[last, 1] + 0.1) * RATE)
        dry = faded(speech(path)[max(0, begins) : ends])
        tracks[talker, round(start * RATE) :][: len(dry)] += dry
        end, text = start + len(dry) / RATE, " ".join(words[first : last + 1])
        said.append(Said(f"s{talker + 1}", round(start, 2), round(end, 2), text))
        return end

    now, talker = 0.5, 0
    while now < seconds:
        for _ in range(rng.integers(1, 4) if talker == 0 else 1):
            start, now = now, say(talker, now) + 0.3
            if now - start > 5 and rng.random() < 0.3 and count > 1:
                say((talker + 1) % count, rng.uniform(start + 1, now - 2.5), is_one_word=True)
        talker = (talker + 1) % count
    return tracks[:, : round((now + 1) * RATE)], said


def _responses(
    t60: float, mouths: Array, microphones: Array, sway: float, rng: np.random.Generator
) -> Array:
    """Simulate (talker, pose, channel, tap). Places count from the middle of a low table."""
    size = np.array([rng.uniform(4.4, 5), rng.uniform(3.8, 4.2), 2.7])
    middle = np.array([size[0] / 2, size[1] / 2 - 0.1, 0.6])

    def response(mouth: Array) -> Array:
        room = shoebox(size, t60, 40, use_rand_ism=True, max_rand_disp=0.05)
        room.add_source(middle + mouth + rng.uniform(-sway, sway, 3))
        room.add_microphone_array((middle + microphones).T)
        return np.asarray(responses_of(room, t60)[0])

    return np.array([[response(mouth) for _ in range(N_POSES)] for mouth in mouths])


def _swaying(dry: Array, rng: np.random.Generator) -> list[Array]:
    """Share a track among the poses."""
    knots, times = np.arange(0, len(dry) / RATE + 3, 1.2), np.arange(len(dry)) / RATE
    shares = rng.dirichlet(np.full(N_POSES, 0.4), len(knots)).T
    return [dry * np.interp(times, knots, share) for share in shares]


def processed(sound: Array) -> Array:
    spectrum, length = stft(sound, nperseg=512)[2], sound.shape[1]
    power = abs(spectrum) ** 2 + 1e-20
    mask = np.clip(1 - 3 * np.quantile(power, 0.3, -1, keepdims=True) / power, 0.05, 1)
    sound, pole = istft(spectrum * mask, nperseg=512)[1][:, :length], np.exp(-1 / (0.15 * RATE))
    level = lfilter([1 - pole], [1, -pole], sound**2) / (sound**2).mean(-1, keepdims=True)
    sound = sound * (level + 0.01) ** -0.35
    with tempfile.TemporaryDirectory() as folder:
        plain, coded, decoded = (Path(folder, name) for name in ("in.wav", "coded.m4a", "out.wav"))
        write(plain, 0.5 * sound / abs(sound).max())
        ffmpeg("-i", plain, "-c:a", "aac", "-b:a", "64k", coded)
        ffmpeg("-i", coded, decoded)
        return read(decoded, always_2d=True)[:, :length]


def gated(sound: Array) -> Array:
    level = np.sqrt(uniform_filter1d(sound**2, RATE // 50).clip(0))
    is_loud = level > 0.18 * np.quantile(level, 0.95, -1, keepdims=True)
    is_open = maximum_filter1d(is_loud, RATE // 10)
    return np.asarray(sound * uniform_filter1d(is_open.astype(float), RATE // 200))
