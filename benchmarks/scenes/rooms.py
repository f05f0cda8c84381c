"""Clips of 2 to 5 talkers or instruments in simulated rooms, at spacings from 3 cm to 1 m.

Speech comes from the training utterances in the data folder, which occur in none of its scenes.
"""

from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile
from scipy import signal

from benchmarks.data import SAMPLE_RATE
from benchmarks.scenes.materials import Materials

LAYOUTS = (
    "pair",
    "far",
    "array",
    "pair",
    "noisy",
    "pauses",
    "panned",
    "array",
    "music",
    "cardioid",
)
N_SCENES = 48  # for each seed


def speech(folder: Path, length: int, rng: np.random.Generator) -> np.ndarray:
    files = sorted(folder.glob("*.flac"))
    audio = np.concatenate([soundfile.read(files[i])[0] for i in rng.permutation(len(files))])
    audio = signal.sosfilt(signal.butter(2, 60, "high", fs=SAMPLE_RATE, output="sos"), audio)
    return np.resize(np.roll(audio, -rng.integers(len(audio))), length)


def instrument(kind: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """Synthesised notes: drums for kind 0, otherwise a harmonic line in the octave `kind`."""
    audio = np.zeros(length + SAMPLE_RATE)
    time = np.arange(SAMPLE_RATE) / SAMPLE_RATE
    onset = 0
    while onset < length:
        if kind == 0:
            edge = rng.choice([100, 600, 3000])
            band = signal.butter(1, [edge, 2.5 * edge], "band", fs=SAMPLE_RATE, output="sos")
            note = signal.sosfilt(band, rng.standard_normal(SAMPLE_RATE)) * np.exp(-20 * time)
        else:
            pitch = 55 * 2 ** (kind + rng.choice([0, 2, 4, 5, 7, 9, 11]) / 12)
            orders = np.arange(1, min(20, int(7000 / pitch)))[:, None]
            partials = np.sin(2 * np.pi * pitch * orders * time + rng.uniform(0, 6, orders.shape))
            note = (partials / orders).sum(0) * np.exp(-5 * time) * (1 - np.exp(-200 * time))
        audio[onset : onset + SAMPLE_RATE] += rng.uniform(0.5, 1) * note
        onset += rng.choice([1, 2, 2, 4]) * SAMPLE_RATE // 5
    return audio[:length]


def with_pause(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    pause = int(len(audio) * rng.uniform(0.3, 0.55))
    gate = np.roll(np.arange(len(audio)) >= pause, rng.integers(len(audio)))
    return audio * signal.fftconvolve(gate, np.hanning(400) / 200, "same")


def in_room(dry: np.ndarray, kind: str, n_mics: int, rng: np.random.Generator) -> np.ndarray:
    """Images (source, channel, time) of dry sources placed in a random shoebox room."""
    size = rng.uniform([4.5, 4.0, 2.5], [7.5, 6.0, 3.2])
    rt60 = rng.uniform(0.35, 0.6) if kind == "far" else rng.uniform(0.15, 0.42)
    absorption, order = pra.inverse_sabine(rt60, size)
    room = pra.ShoeBox(
        size, fs=SAMPLE_RATE, materials=pra.Material(absorption), max_order=min(order, 40)
    )
    centre = np.array([size[0] * rng.uniform(0.4, 0.6), size[1] * rng.uniform(0.2, 0.4), 1.4])
    width = np.exp(rng.uniform(np.log(0.03), np.log(1.0)))
    if n_mics > 2 and rng.random() < 0.5:
        turn = 2 * np.pi * np.arange(n_mics) / n_mics
        offsets = max(width, 0.06) / 2 * np.stack([np.cos(turn), np.sin(turn), 0 * turn])
    else:
        line = np.linspace(-0.5, 0.5, n_mics) * max(width, 0.03 * (n_mics - 1))
        offsets = np.stack([line, 0 * line, 0 * line])
    patterns = None
    if kind == "cardioid":
        offsets *= rng.choice([0.01, 0.17]) / width
        aims = [pra.directivities.DirectionVector(azimuth, 90) for azimuth in (140, 40)]
        patterns = [pra.directivities.Cardioid(aim) for aim in aims]
    room.add_microphone_array(pra.MicrophoneArray(centre[:, None] + offsets, SAMPLE_RATE, patterns))
    angles = np.cumsum(rng.uniform(22, min(55, 150 / max(1, len(dry) - 1)), len(dry)))
    angles += 15 - angles[0] + rng.uniform(0, 150 - np.ptp(angles))
    for angle in np.radians(angles):
        distance = rng.uniform(1.4, 2.4) if kind == "far" else rng.uniform(0.8, 1.5)
        step = [distance * np.cos(angle), distance * np.sin(angle), rng.uniform(-0.1, 0.2)]
        room.add_source(np.clip(centre + step, 0.3, size - 0.3))
    room.compute_rir()
    images = [
        [signal.fftconvolve(audio, responses[n])[: len(audio)] for responses in room.rir]
        for n, audio in enumerate(dry)
    ]
    return np.array(images) * 10 ** (rng.uniform(-1.5, 1.5, (n_mics, 1)) / 20)


def panned(dry: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    angles = (np.arange(len(dry)) + rng.uniform(0.25, 0.75, len(dry))) / len(dry) * np.pi / 2
    return np.stack([np.cos(angles), np.sin(angles)], 1)[..., None] * dry[:, None]


def write_scene(index: int, speakers: list[Path], out: Path) -> str:
    """Write one scene in SiSEC's naming and return its line of `talkers.tsv`."""
    rng = np.random.default_rng(index)
    kind, length = LAYOUTS[index % len(LAYOUTS)], 10 * SAMPLE_RATE
    n_mics = int(rng.choice([3, 4, 4, 6, 8])) if kind == "array" else 2
    n_sources = int(rng.choice([2, 3, 3, 4, 5] if kind == "array" else [2, 2, 3, 3, 3, 4]))
    talkers = [speakers[i] for i in rng.permutation(len(speakers))[:n_sources]]
    if kind == "music":
        talkers = []
        dry = np.stack([instrument(n, length, rng) for n in rng.permutation(4)[:n_sources]])
    else:
        dry = np.stack([speech(folder, length, rng) for folder in talkers])
    if kind == "pauses":
        dry = np.stack([with_pause(audio, rng) for audio in dry])
    without_room = kind == "panned" or (kind == "music" and rng.random() < 0.4)
    images = panned(dry, rng) if without_room else in_room(dry, kind, n_mics, rng)
    spread_db = 5 if index % 3 == 0 else 1.5
    images /= images.std((1, 2), keepdims=True)
    images *= 0.02 * 10 ** (rng.uniform(-spread_db, spread_db, (n_sources, 1, 1)) / 20)
    mixture = images.sum(0)
    if kind == "noisy":
        noise = signal.lfilter([1], [1, -0.9], rng.standard_normal(mixture.shape))
        mixture += noise * mixture.std() / noise.std() * 10 ** (-rng.uniform(12, 25) / 20)
    name = f"{kind}_{n_mics}x{n_sources}_{index:02}"
    soundfile.write(out / f"{name}_mix.flac", mixture.T, SAMPLE_RATE, "PCM_24")
    for number, image in enumerate(images, 1):
        soundfile.write(out / f"{name}_sim_{number}.flac", image.T, SAMPLE_RATE, "PCM_24")
    return f"{name}\t{' '.join(folder.name for folder in talkers)}\n"


def make(out: Path, materials: Materials, seed: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    speakers = sorted(path for path in (materials.data / "speakers").iterdir() if path.is_dir())
    indices = range(seed * N_SCENES, (seed + 1) * N_SCENES)
    lines = [write_scene(index, speakers, out) for index in indices]
    (out / "talkers.tsv").write_text("scene\ttalkers\n" + "".join(lines))
