"""What scenes are made of and saved as: dry speech, music, and the responses of rooms."""

import json
import subprocess
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyroomacoustics as pra
import soundfile
from scipy.signal import butter, oaconvolve, sosfilt

from benchmarks.data import SAMPLE_RATE as RATE

Item = TypeVar("Item")
Array = np.ndarray
EARLY = RATE // 20  # the samples of a response that count as early sound
NO_RUMBLE = butter(4, 50, "highpass", fs=RATE, output="sos")


class Materials:
    """The public recordings in a folder. docs/results.md gives its layout."""

    def __init__(self, data: Path) -> None:
        self.data, self.folder = data, data / "materials"
        if not (self.folder / "speech").is_dir():
            raise SystemExit(f"{self.folder} holds no speech; docs/results.md says what is needed")
        self.talkers = sorted(path for path in (self.folder / "speech").iterdir() if path.is_dir())

    def words(self, utterance: Path) -> list[str]:
        return self._tables["words"][utterance.stem].split()

    def times(self, utterance: Path) -> Array:
        """Give each word's start and end in seconds, as (word, 2)."""
        return np.array(self._tables["times"][utterance.stem].split(), float).reshape(-1, 2)

    def responses(self, room: str, channels: Sequence[int] | slice = slice(None)) -> Array:
        """Read a measured room as (position, channel, tap), with positions from left to right."""
        return np.stack([read(path)[channels] for path in listed(self.folder / "rooms" / room)])

    @cached_property
    def _tables(self) -> dict[str, dict[str, str]]:
        paths = {name: self.folder / "speech" / f"{name}.tsv" for name in ("words", "times")}
        return {
            name: dict(line.split("\t") for line in path.read_text().splitlines())
            for name, path in paths.items()
        }


class Said(NamedTuple):
    speaker: str
    start_time: float
    end_time: float
    words: str = ""
    language: str = "en"
    onsets: Sequence[float] = ()  # of the words, in seconds of the recording, where they are known


def listed(folder: Path) -> list[Path]:
    return sorted(folder.iterdir())


def shuffled(items: Sequence[Item], rng: np.random.Generator) -> list[Item]:
    return [items[index] for index in rng.permutation(len(items))]


def read(path: Path, **options: Any) -> Array:
    """Read (time,) or (channel, time)."""
    return np.asarray(soundfile.read(path, **options)[0].T)


def write(path: Path, audio: Array, subtype: str = "PCM_16", rate: int = RATE) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio.T, rate, subtype)


def write_scene(stem: Path, signals: dict[str, Array], subtype: str = "PCM_16") -> None:
    """Write STEM_KEY.wav for each signal, all at one gain."""
    gain = 0.8 / max(abs(audio).max() for audio in signals.values())
    for key, audio in signals.items():
        write(stem.with_name(f"{stem.name}_{key}.wav"), gain * audio, subtype)


def numbered(kind: str, signals: Iterable[Array]) -> dict[str, Array]:
    return {f"{kind}_{number}": audio for number, audio in enumerate(signals, 1)}


def write_rttm(path: Path, recording: str, turns: Iterable[Said]) -> None:
    line = "SPEAKER {} 1 {:.2f} {:.2f} <NA> <NA> {} <NA> <NA>\n"
    lines = (line.format(recording, start, end - start, name) for name, start, end, *_ in turns)
    path.write_text("".join(lines))


def write_turns(stem: Path, turns: Iterable[Said]) -> None:
    turns, recording = sorted(turns, key=lambda turn: turn.start_time), f"{stem.name}_mix"
    entries = [{"session_id": recording, **turn._asdict()} for turn in turns]
    stem.with_suffix(".json").write_text(json.dumps(entries, indent=1))
    write_rttm(stem.with_suffix(".rttm"), recording, turns)


def ffmpeg(*arguments: str | Path) -> bytes:
    command = ["ffmpeg", "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=True).stdout


def speech(path: Path) -> Array:
    """Read dry sound at unit power, without rumble."""
    dry = sosfilt(NO_RUMBLE, read(path))
    return np.asarray(dry / dry.std())


def faded(dry: Array) -> Array:
    """Fade a cut in and out, over 10 ms."""
    places = np.arange(len(dry))
    return np.asarray(dry * np.minimum(1, np.minimum(places, places[::-1]) / 160))


def heard(dry: Array, response: Array, dtype: type = np.float64) -> Array:
    """Pass (time,) through a response (channel, tap)."""
    wet = oaconvolve(dry[None].astype(dtype), response.astype(dtype), axes=1)
    return np.asarray(wet[:, : len(dry)])


def arrival(response: Array) -> int:
    """Find the tap at which the direct sound first reaches a microphone."""
    return int(abs(response).argmax(1).min())


def heard_early(parts: Iterable[Array], poses: Array) -> Array:
    """Pass the shares of a talker's poses through their early responses, to the nearest channel."""
    nearest = abs(poses[0]).argmax(1).argmin()
    early = (pose[nearest : nearest + 1, : abs(pose[nearest]).argmax() + EARLY] for pose in poses)
    return np.asarray(sum(heard(*pair, np.float32) for pair in zip(parts, early, strict=True)))


def ring(count: int, radius: float) -> Array:
    """Place microphones (count, 3) on a level circle."""
    angles = 2 * np.pi * np.arange(count) / count
    return np.asarray(radius * np.c_[np.cos(angles), np.sin(angles), np.zeros(count)])


def shoebox(size: Array, t60: float, most_order: int = 1000, **options: Any) -> Any:
    """Make an image-source room with that reverberation time."""
    absorption, order = pra.inverse_sabine(t60, size)
    walls = pra.Material(absorption)
    return pra.ShoeBox(size, fs=RATE, materials=walls, max_order=min(order, most_order), **options)


def responses_of(room: Any, t60: float) -> Array:
    """Simulate a room's responses (source, microphone, tap)."""
    room.compute_rir()
    taps = round(t60 * RATE)
    by_microphone = [[np.pad(rir, (0, taps))[:taps] for rir in row] for row in room.rir]
    return np.array(by_microphone).transpose(1, 0, 2).copy()


def seeded(*seed: int) -> np.random.Generator:
    """Make a generator, and seed with it the global ones that pyroomacoustics draws from."""
    rng = np.random.default_rng(seed)
    np.random.seed(rng.integers(2**31))
    pra.random.seed(int(rng.integers(2**31)))
    return rng
