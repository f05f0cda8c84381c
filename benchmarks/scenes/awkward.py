"""Flawed rigs, mishaps and odd files, from the scenes that `field` wrote to OUT.

rigs/     a flawed rig and its images; rigs.tsv names its sound twin and the channels to score
mishaps/  the first 40 s of a meeting, spoilt part of the way through, each with its RTTM
files/    eight seconds of stereo, saved in many ways; whole.wav is the plain one
cut/      files that have lost their end
"""

import json
import struct
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile
from pyroomacoustics.directivities import DirectionVector, FigureEight, Omnidirectional
from scipy.signal import resample

from benchmarks.scenes.materials import (
    RATE,
    Array,
    Materials,
    Said,
    ffmpeg,
    numbered,
    read,
    write,
    write_rttm,
    write_scene,
)

EXCERPT = 40  # seconds of a meeting


def make(out: Path, materials: Materials, seed: int) -> None:
    two, four = (_images(out / "clips", f"mild_{count}x3_sim") for count in (2, 4))
    write_rigs(out / "rigs", two, four, np.random.default_rng(seed))
    write_mishaps(out / "mishaps", out / "meetings", "mild_4x4")
    _write_files(out, two.sum(0)[:, : 8 * RATE])


def _images(folder: Path, prefix: str, length: int = -1) -> Array:
    if not (paths := sorted(folder.glob(f"{prefix}_?.wav"))):
        raise SystemExit(f"{folder} holds no {prefix}_1.wav; make the `field` scenes there first")
    return np.stack([read(path, frames=length) for path in paths])


def write_rigs(folder: Path, two: Array, four: Array, rng: np.random.Generator) -> None:
    """Spoil the images (source, channel, time) of a pair and of a ring of four."""

    def changed(images: Array, channels: list[int], new: Array | float) -> Array:
        images = images.copy()
        images[:, channels] = new
        return images

    def late(images: Array, least: float, most: float) -> Array:
        n_samples = round(rng.uniform(least, most) * RATE)
        return np.pad(images, ((0, 0), (0, 0), (n_samples, 0)))[..., :length]

    def drifting(images: Array) -> Array:
        slower = resample(images, round(length * (1 + rng.uniform(60, 120) * 1e-6)), axis=-1)
        return np.asarray(slower[..., :length])

    length = two.shape[-1]
    hiss = 0.3 * four.sum(0).std() * rng.standard_normal(length)
    beam = late(2 * four.mean(1, keepdims=True), 0.03, 0.06)
    rigs = {  # the images, the sound twin, and the channels to score
        "two": (two, "two", "0,1"),
        "three": (four[:, [0, 2, 3]], "three", "0,1,2"),
        "four": (four, "four", "0,1,2,3"),
        "inverted": (changed(two, [1], -two[:, 1:]), "two", "0,1"),
        "quiet": (changed(two, [1], two[:, 1:] * rng.uniform(0.05, 0.1)), "two", "0,1"),
        "mid-side": (np.stack([two.sum(1), two[:, 0] - two[:, 1]], 1) / 2, "two", "0,1"),
        "late": (changed(two, [1], late(two[:, 1:], 0.02, 0.05)), "two", "0,1"),
        "two-recorders": (changed(four, [2, 3], late(four[:, 2:], 0.3, 0.6)), "four", "0,1,2,3"),
        "drift": (changed(two, [1], drifting(two[:, 1:])), "two", "0,1"),
        "dead-first": (changed(four[:, [1, 0, 2, 3]], [0], 0), "three", "1,2,3"),
        "hiss-only": (changed(four, [1], 0), "three", "0,2,3"),
        # A USB array gives its own beam first, and its playback last.
        "usb-array": (np.concatenate([beam, four, 0 * beam], 1), "four", "1,2,3,4"),
        "b-format": (_ambisonic(four[:, 0], rng), "two", "0,1,2,3"),
    }
    for name, (images, *_) in rigs.items():
        mixture = images.sum(0)
        if name == "hiss-only":
            mixture[1] = hiss
        write_scene(folder / name, {"mix": mixture} | numbered("sim", images), "PCM_24")
    rows = [f"{name}\t{twin}\t{channels}\n" for name, (_, twin, channels) in rigs.items()]
    (folder / "rigs.tsv").write_text("rig\tcompare_with\tchannels\n" + "".join(rows))


def _ambisonic(signals: Array, rng: np.random.Generator) -> Array:
    """Record first-order W, X, Y and Z at one point of a simulated room."""
    room = pra.ShoeBox([6, 5, 2.8], fs=RATE, materials=pra.Material(0.45), max_order=12)
    axes = [FigureEight(DirectionVector(*way, degrees=True)) for way in ((0, 90), (90, 90), (0, 0))]
    for pattern in (Omnidirectional(), *axes):
        room.add_microphone([3.1, 2.4, 1.2], directivity=pattern)
    for index, signal in enumerate(signals):
        angle = 2 * np.pi * (index + rng.uniform(-0.2, 0.2)) / len(signals)
        room.add_source([3.1 + 1.3 * np.cos(angle), 2.4 + 1.3 * np.sin(angle), 1.5], signal=signal)
    return np.asarray(room.simulate(return_premix=True)[..., : signals.shape[-1]])


def write_mishaps(folder: Path, meetings: Path, name: str) -> None:
    early = _images(meetings, f"{name}_early", EXCERPT * RATE)
    sound = read(meetings / f"{name}_mix.wav", frames=EXCERPT * RATE)
    turns = [
        Said(turn["speaker"], turn["start_time"], min(turn["end_time"], EXCERPT))
        for turn in json.loads((meetings / f"{name}.json").read_text())
        if turn["start_time"] < EXCERPT - 1
    ]
    dies, wakes, drops, n_lost = sound.copy(), sound.copy(), sound.copy(), round(0.064 * RATE)
    dies[0, 20 * RATE :] = 0
    wakes[2:, : 15 * RATE] = 0
    drops[2:, 20 * RATE :] = np.pad(sound[2:, 20 * RATE + n_lost :], ((0, 0), (0, n_lost)))

    def personal(bleed: float) -> Array:
        """Let channel K hear talker K, and the others by `bleed`."""
        weights = np.where(np.eye(len(early)), 1, bleed)[..., None]
        hiss = 3e-4 * np.random.default_rng(0).standard_normal(early[:, 0].shape)
        return np.asarray((weights * early[:, : len(early)]).sum(0) + hiss)

    mixtures = {"sound": sound, "dies": dies, "wakes": wakes, "drops": drops, "pieces": sound}
    mixtures |= {"copies": sound[[0, 0]], "tracks": personal(0), "headsets": personal(0.03)}
    pieces = [
        Said(speaker, float(at), min(float(at) + 0.3, end))
        for speaker, start, end, *_ in turns
        for at in np.arange(start, end - 0.01, 0.3)
    ]
    for kind, mixture in mixtures.items():
        write(folder / f"{kind}.wav", mixture)
        write_rttm(folder / f"{kind}.rttm", kind, pieces if kind == "pieces" else turns)


def _write_files(out: Path, mixture: Array) -> None:
    files, cut = out / "files", out / "cut"
    write(whole := files / "whole.wav", mixture)
    wav, variable = whole.read_bytes(), ("-f", "mp3", "-q:a", "2")

    def piped(*options: str) -> bytes:
        """Write to a pipe, in which ffmpeg cannot go back to fill in a length."""
        return ffmpeg("-i", whole, *options, "-")

    def joined(*options: str) -> bytes:
        return piped("-t", "3", *options) + piped("-ss", "3", *options)

    def with_length(size: int) -> bytes:
        at = wav.index(b"data") + 4
        total, own = struct.pack("<I", size + at - 4), struct.pack("<I", size)
        return wav[:4] + total + wav[8:at] + own + wav[at + 4 :]

    for name, data in {
        "piped.wav": piped("-f", "wav"),
        "piped-by-sox.wav": with_length(0x7FFFF000),
        "length-never-written.wav": with_length(0),
        "length-stale.wav": with_length(4 * RATE),  # the recorder died before its next update
        "piped-flac.flac": piped("-f", "flac"),
        "piped-vbr.mp3": piped(*variable),
        "joined-mp3.mp3": joined(*variable),
        "joined-ogg.ogg": joined("-f", "ogg"),
        "ambisonic-suffix.amb": wav,
    }.items():
        (files / name).write_bytes(data)
    tags = [
        part
        for key in ("title", "artist", "comment")
        for part in ("-metadata", f"{key}={'x ' * 450}")
    ]
    picture = "color=size=64x64:rate=5:duration=8"
    cut.mkdir(exist_ok=True)
    for path, options in {
        files / "float.w64": ["-c:a", "pcm_f32le"],
        files / "phone.m4a": ["-b:a", "128k"],
        files / "really-m4a.mp3": ["-f", "ipod", "-b:a", "128k"],
        files / "camera.mp4": ["-f", "lavfi", "-i", picture, "-b:a", "128k"],
        files / "browser.webm": ["-b:a", "128k"],
        cut / "long-metadata.wav": tags,
        cut / "lossless.flac": [],
    }.items():
        ffmpeg("-i", whole, *options, path)
    soundfile.write(cut / "sphere.sph", mixture.T, RATE, "PCM_16", format="NIST")
    for path in cut.iterdir():
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
