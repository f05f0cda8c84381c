"""Small calls, shows and videos with the faults that people report, and a band on stage.

Each case gets a folder, with its true turns in truth.json and any right tracks in truth/.

    late_audio        the sound of talk.mkv and talk.mp4 starts 4 s after the picture
    echo_both_ways    each side of a call also holds the other, 0.15 and 0.3 s late
    one_side_silent   one side of a call is all zeros
    two_rates         one track is at 48 kHz, and one at 44.1
    mix_track         a recorder's stereo mix, three microphones and nine empty tracks
    hold_music        14 s of music on one side of a call
    broken_sentences  turns that break off in mid-sentence
    two_languages     one track holds English, and then German
    band              three instruments that play throughout, each with a microphone
"""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import butter, oaconvolve, resample_poly, sosfilt

from benchmarks.scenes.materials import RATE, Array, Materials, faded, ffmpeg, listed, read, write

KINDS = (
    "late_audio",
    "echo_both_ways",
    "one_side_silent",
    "two_rates",
    "mix_track",
    "hold_music",
    "broken_sentences",
    "two_languages",
    "band",
)
NAMES, LEVEL = ["ada", "bo", "cy"], 0.05

Turns = list[dict[str, Any]]
Tracks = dict[str, Array]  # by name


def make(out: Path, materials: Materials, seed: int, kinds: Sequence[str] = KINDS) -> None:
    rng = np.random.default_rng(seed)
    for kind in kinds:
        (folder := out / kind).mkdir(parents=True, exist_ok=True)
        turns = getattr(_Cases(folder, materials, rng), kind)()
        (folder / "truth.json").write_text(json.dumps(turns, indent=1, ensure_ascii=False), "utf-8")


def _late(sound: Array, seconds: float) -> Array:
    return np.pad(sound, (round(seconds * RATE), 0))[: len(sound)]


@dataclass
class _Cases:
    out: Path
    materials: Materials
    rng: np.random.Generator

    def late_audio(self) -> Turns:
        tracks, turns = self._talk(["ada", "bo"] * 4)
        picture = "-f", "lavfi", "-i", f"color=black:s=64x48:r=5:d={len(tracks['ada']) / RATE + 5}"
        codecs = "-c:v", "mpeg4", "-c:a", "aac", "-b:a", "96k"
        for name in ("talk.mkv", "talk.mp4"):
            sound = self._write("talk", self._close_microphones(tracks.values()))
            ffmpeg(*picture, "-itsoffset", "4", "-i", sound, *codecs, self.out / name)
            sound.unlink()
        return [turn | {key: turn[key] + 4 for key in ("start_time", "end_time")} for turn in turns]

    def echo_both_ways(self) -> Turns:
        tracks, turns = self._talk(["ada", "bo"] * 5)
        ada, bo = self._hissing(tracks["ada"]), tracks["bo"]
        self._write_all("truth", {"ada": ada, "bo": bo})
        of_bo, of_ada = self._in_room(bo, 4, 0, -6), self._in_room(tracks["ada"], 2, 8, -10)
        self._write_all("call", {"ada": ada + _late(of_bo, 0.15), "bo": bo + _late(of_ada, 0.3)})
        return turns

    def one_side_silent(self) -> Turns:
        tracks, turns = self._talk(["ada"] * 6)
        self._write_all("call", {"ada": self._hissing(tracks["ada"]), "bo": 0 * tracks["ada"]})
        return turns

    def two_rates(self) -> Turns:
        tracks, turns = self._talk(["ada", "bo"] * 4)
        microphones = self._close_microphones(tracks.values())
        for name, sound, rate in zip(tracks, microphones, (48000, 44100), strict=True):
            self._write(f"call/{name}", [sound], rate)
            self._write(f"truth/{name}", [tracks[name]], rate)
        return turns

    def mix_track(self) -> Turns:
        tracks, turns = self._talk(NAMES * 3)
        mix = np.sum(microphones := self._close_microphones(tracks.values()), 0)
        self._write("show", [mix, mix, *microphones, *[0 * mix] * 9])
        self._write("truth/show", [mix, mix, *tracks.values(), *[0 * mix] * 9])
        return turns

    def hold_music(self) -> Turns:
        tracks, turns = self._talk(["ada", "bo", "ada", "bo", 16, "bo", "ada", "bo", "ada"])
        first = round((turns[3]["end_time"] + 1) * RATE)
        tracks["bo"][first : first + 14 * RATE] += 0.6 * np.sum(self._stems("first", 14), 0)
        self._write_all("call", {name: self._hissing(sound) for name, sound in tracks.items()})
        return turns

    def broken_sentences(self) -> Turns:
        tracks, turns = self._talk(["ada", "bo"] * 4)
        self._write("talk", self._close_microphones(tracks.values()))
        return turns

    def two_languages(self) -> Turns:
        tracks, turns = self._talk([*["ada", "bo"] * 4, "ada de"])
        self._write_all("call", {name: self._hissing(sound, -55) for name, sound in tracks.items()})
        return turns

    def band(self) -> Turns:
        for piece in ("first", "second"):
            players = [f"player_{number}" for number in (1, 2, 3)]
            microphones = self._close_microphones(dry := self._stems(piece, 30), -12)
            self._write_all(piece, dict(zip(players, microphones, strict=True)))
            self._write_all(f"truth/{piece}", dict(zip(players, dry, strict=True)))
        return []

    def _talk(self, order: Sequence[str | int]) -> tuple[Tracks, Turns]:
        """Make dry tracks. An entry is a name, a name and a language, or a pause in seconds."""
        parts, turns, n_said, start = [], [], Counter[str](), 1.0
        for entry in order:
            if isinstance(entry, int):
                start += entry
                continue
            name, language, *_ = *entry.split(), "en"
            sound, words = self._sentence(name, language, n_said[entry])
            n_said[entry] += 1
            parts.append((name, round(start * RATE), sound))
            times = {"start_time": round(start, 2), "end_time": round(start + len(sound) / RATE, 2)}
            turns.append({"speaker": name, **times, "words": words, "language": language})
            start += len(sound) / RATE + 0.8
        tracks = {name: np.zeros(round(start + 1) * RATE) for name, *_ in parts}
        for name, first, sound in parts:
            tracks[name][first : first + len(sound)] += sound
        return tracks, turns

    def _sentence(self, name: str, language: str, number: int) -> tuple[Array, str]:
        """Give a foreign sentence, or the words in the first 4 s of an English one."""
        if language != "en":
            path = sorted((self.materials.data / "languages").glob(f"{language}-*.flac"))[number]
            sound = read(path)
            return LEVEL * sound / sound.std(), path.with_suffix(".txt").read_text("utf-8").strip()
        path = listed(self.materials.talkers[3 * NAMES.index(name)])[number]
        times = self.materials.times(path)
        count = max(1, int((times[:, 1] - times[0, 0] <= 4).sum()))
        first, last = round((times[0, 0] - 0.08) * RATE), round((times[count - 1, 1] + 0.08) * RATE)
        sound = sosfilt(butter(4, 60, "highpass", fs=RATE, output="sos"), read(path))
        sound = sound[max(0, first) : last]
        return LEVEL * faded(sound) / sound.std(), " ".join(self.materials.words(path)[:count])

    def _in_room(self, dry: Array, seat: int, microphone: int, decibels: float) -> Array:
        """Pass a sound through a measured room, and make it so much louder than it was."""
        response = read(listed(self.materials.folder / "rooms" / "mild")[seat])[microphone]
        wet = oaconvolve(dry, response[max(0, abs(response).argmax() - 64) :])[: len(dry)]
        return np.asarray(wet * dry.std() / wet.std() * 10 ** (decibels / 20))

    def _hissing(self, sound: Array, decibels: float = -66) -> Array:
        return np.asarray(sound + 10 ** (decibels / 20) * self.rng.standard_normal(len(sound)))

    def _close_microphones(self, sounds: Iterable[Array], bleed: float = -14) -> list[Array]:
        dry, microphones = dict(enumerate(sounds)), []
        for own, sound in dry.items():
            others = (self._in_room(dry[k], 2 * k, 4 * own, bleed) for k in dry if k != own)
            microphones.append(self._hissing(sound) + sum(others))
        return microphones

    def _stems(self, piece: str, seconds: int) -> list[Array]:
        sounds = map(read, listed(self.materials.folder / "music" / piece))
        return [LEVEL * np.resize(sound, seconds * RATE) / sound.std() for sound in sounds]

    def _write(self, name: str, channels: Sequence[Array], rate: int = RATE) -> Path:
        write(
            path := self.out / f"{name}.wav", resample_poly(channels, rate, RATE, 1), "PCM_24", rate
        )
        return path

    def _write_all(self, folder: str, tracks: Tracks) -> None:
        for name, sound in tracks.items():
            self._write(f"{folder}/{name}", [sound])
