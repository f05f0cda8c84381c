"""Bands and panels with a microphone each, in simulated rooms, where nobody pauses.

NAME_mix.wav has the tracks. NAME_own.wav has what should be left of each: its own source as that
microphone hears it, its hiss and any guest. Levels differ by up to 8 dB, and gains by up to 30 dB.

    choir    four synthesised voices in harmony, a piano, and a bass with no microphone but a cable
    quartet  the four voices alone, in a live hall
    stems    six real instruments, from two pieces at once
    trio     three of those, with microphones half a metre away
    cymbal   a piano, a bass, a voice, and a cymbal that is seldom struck
    quarrel  three people who all talk at once
    guest    two of them, and one with no microphone
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.scenes.materials import (
    RATE,
    Array,
    Materials,
    heard,
    listed,
    responses_of,
    ring,
    seeded,
    shoebox,
    shuffled,
    speech,
    write_scene,
)
from benchmarks.scenes.players import Piece


class Stage(NamedTuple):
    players: list[str]
    t60: tuple[float, float] = 0.3, 0.7  # seconds
    reach: tuple[float, float] = 0.1, 0.25  # metres from each source to its microphone


VOICES = ["soprano", "alto", "tenor", "baritone"]
KINDS = {
    "choir": Stage([*VOICES, "piano", "bass"]),
    "quartet": Stage(VOICES, t60=(0.8, 1.1)),
    "stems": Stage(["stem"] * 6),
    "trio": Stage(["stem"] * 3, reach=(0.4, 0.55)),
    "cymbal": Stage(["piano", "bass", "alto", "cymbal"]),
    "quarrel": Stage(["talker"] * 3),
    "guest": Stage(["talker"] * 3),
}
SECONDS = 40.0
SWAY = 0.02  # metres, between the two poses of each player


def make(
    out: Path, materials: Materials, seed: int, kinds: Sequence[str] = (), seconds: float = SECONDS
) -> None:
    for number, (kind, stage) in enumerate(KINDS.items()):
        if kind in (kinds or KINDS):
            rng = seeded(seed, number)
            dry = _played(stage.players, materials, rng, seconds)
            write_scene(out / kind, recorded(kind, dry, rng), "PCM_24")


def _played(
    players: list[str], materials: Materials, rng: np.random.Generator, seconds: float
) -> Array:
    piece, length, parts = Piece(rng, seconds), round(seconds * RATE), []
    stems = shuffled(sorted((materials.folder / "music").glob("*/*")), rng)
    talkers = shuffled(materials.talkers, rng)
    for player in players:
        if player == "stem":
            sound = speech(stems.pop())
            parts.append(np.resize(sound[: len(sound) - rng.integers(2 * RATE)], length))
        elif player == "talker":
            parts.append(np.resize(np.concatenate([*map(speech, listed(talkers.pop()))]), length))
        else:
            parts.append(piece.played_by(player))
    return np.stack(parts)


def recorded(kind: str, dry: Array, rng: np.random.Generator) -> dict[str, Array]:
    """Stand the sources (source, time) in a ring, and let each sway between two poses."""
    stage, count = KINDS[kind], len(dry)
    size, t60 = rng.uniform([7, 6, 3], [11, 9, 5]), rng.uniform(*stage.t60)
    places = (
        size * [0.45, 0.55, 0] + [0, 0, 1.4] + ring(count, rng.uniform(0.8, 1.2) * count**0.5 / 2)
    )
    away = rng.normal(size=(count, 3)) * [1, 1, 0.3]
    away *= rng.uniform(*stage.reach, (count, 1)) / np.linalg.norm(away, axis=1, keepdims=True)
    room = shoebox(size, t60, 40, use_rand_ism=True, max_rand_disp=0.05)
    for place in np.r_[places, places + rng.normal(0, SWAY / 3**0.5, places.shape)]:
        room.add_source(place)
    room.add_microphone_array((places + away).T)
    responses, images = responses_of(room, t60), []
    for sound, *poses in zip(dry, responses[:count], responses[count:], strict=True):
        lean = np.sin(np.arange(len(sound)) / RATE * rng.uniform(0.1, 0.5)) ** 2
        sound = sound * 10 ** (rng.uniform(-4, 4) / 20)
        images.append(heard(lean * sound, poses[0]) + heard((1 - lean) * sound, poses[1]))
    own, mix = np.stack([image[n] for n, image in enumerate(images)]), np.sum(images, 0)
    if kind == "choir":
        own[-1] = mix[-1] = dry[-1] * own[-1].std()
    if kind == "guest":
        own, mix = (own + images[-1])[:-1], mix[:-1]
    hiss = 3e-3 * own.std() * rng.standard_normal(own.shape)
    gains = 10 ** (rng.uniform(-15, 15, (len(own), 1)) / 20)
    return {"mix": gains * (mix + hiss), "own": gains * (own + hiss)}
