"""Conversations that are timed as real meetings are.

Who speaks when is copied from the AMI meetings, so two turns in five last under a second and three
people may speak at once. The words are read speech, cut to fit. Talkers turn, lean and vary in
loudness, a fan runs, and things are knocked on the table. Early images are mono.

    ring       8 microphones in a ring of 20 cm     puck      4 in a ring of 6.4 cm
    recorder   a pair 17 cm wide                    measured  8 microphones in a measured room
    scattered  6 devices of 4, on their own clocks  board     7 microphones and 8 talkers
    lapels     a microphone 20 cm below each mouth  podcast   a cardioid 12 cm before each of three

Only lapels and podcast have whole images. Microphone K is then talker K's.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyroomacoustics as pra
from pyroomacoustics.directivities import CardioidFamily, DirectionVector
from scipy.interpolate import make_interp_spline
from scipy.signal import butter, sosfilt

from benchmarks.scenes.materials import (
    NO_RUMBLE,
    RATE,
    Array,
    Materials,
    Said,
    faded,
    heard,
    heard_early,
    listed,
    numbered,
    responses_of,
    ring,
    seeded,
    shoebox,
    shuffled,
    speech,
    write_scene,
    write_turns,
)

KINDS = "ring", "puck", "recorder", "measured", "scattered", "board", "lapels", "podcast"
SECONDS, N_POSES = 240.0, 3
TABLE = 55, 125, 235, 305  # the seats' directions, in degrees

Room = tuple[Array, Array]  # responses (talker, pose, channel, tap), and the fan's (channel, tap)
Placing = Callable[[Array], Array]  # gives a vector for each microphone, from the talkers' mouths


class Cut(NamedTuple):
    word: str
    sound: Array
    lead: float  # seconds of the sound before the word


def make(
    out: Path,
    materials: Materials,
    seed: int,
    kinds: Sequence[str] = KINDS,
    seconds: float = SECONDS,
) -> None:
    for kind in kinds:
        maker = Maker(materials, seconds, seeded(seed, KINDS.index(kind)))
        maker.write(out, kind, maker.room(kind))


def towards(vector: Array, omni: float) -> Any:
    azimuth = np.arctan2(vector[1], vector[0])
    colatitude = np.arccos(vector[2] / np.linalg.norm(vector))
    return CardioidFamily(DirectionVector(azimuth, colatitude, degrees=False), p=omni)


def _inwards(mouths: Array) -> Array:
    return np.asarray(-mouths * [1, 1, 0] / np.linalg.norm(mouths[:, :2], axis=1, keepdims=True))


def _round_the_walls(_: Array) -> Array:
    middles = ring(6, 1) * [2.5, 2.1, 0] + [0, 0, 0.3]
    along = np.outer([-0.11, 0.04, 0.08, 0.11], [0.7, 0.7, 0])
    return np.asarray(middles[:, None] + along).reshape(-1, 3)


@dataclass
class Maker:
    materials: Materials
    seconds: float
    rng: np.random.Generator

    def room(self, kind: str) -> Room:
        match kind:
            case "ring":
                return self._simulated(0.55, TABLE, lambda _: ring(8, 0.1))
            case "puck":
                return self._simulated(0.4, TABLE, lambda _: ring(4, 0.032))
            case "recorder":
                pair = np.array([[-0.5, -0.085, 0.1], [-0.5, 0.085, 0.1]])
                return self._simulated(0.35, (80, 0, -80), lambda _: pair, (0.8, 1.1))
            case "measured":
                return self._measured(self.materials.responses("mild", range(0, 16, 2)), 4)
            case "scattered":
                return self._simulated(0.5, TABLE, _round_the_walls)
            case "board":
                seats = (0, 60, 85, 115, 180, 240, 270, 295)
                array = np.r_[[[0, 0, 0]], ring(6, 0.0425)]
                return self._simulated(0.45, seats, lambda _: array, (1.3, 2.0))
            case "lapels":
                below = np.array([0, 0, 0.2])
                return self._simulated(
                    0.5, TABLE, lambda m: m + 0.05 * _inwards(m) - below, (0.7, 1)
                )
        return self._simulated(
            0.3, (0, 110, 230), lambda m: m + 0.12 * _inwards(m), (0.5, 0.7), lambda m: -_inwards(m)
        )

    def write(self, out: Path, kind: str, room: Room) -> None:
        (responses, fan), rng, count = room, self.rng, len(room[0])
        tracks, said = self.spoken(self.real_turns(count), count)
        length, is_personal = tracks.shape[1], kind in ("lapels", "podcast")
        gains = np.ones((len(fan), 1))
        if is_personal or kind == "scattered":
            gains = 10 ** (rng.uniform(-6, 6, gains.shape) / 20)
        tracks = tracks * 10 ** (rng.uniform(-4, 4, (count, 1)) / 20)
        mixture, images, early, levels = np.zeros((len(fan), length), np.float32), [], [], []
        for dry, poses in zip(tracks, responses, strict=True):
            parts = dry * self._pose_weights(length)
            image = np.sum([heard(*pair, np.float32) for pair in zip(parts, poses, strict=True)], 0)
            mixture = mixture + image + heard(self.knocks(length), poses[0], np.float32)
            early.append(heard_early(parts, poses))
            levels.append(np.median(image[:, dry != 0].std(1)))
            if is_personal:
                images.append(gains * image)
        dull = butter(1, 400, fs=RATE, output="sos")
        hum = heard(sosfilt(dull, sosfilt(NO_RUMBLE, rng.standard_normal(length))), fan, np.float32)
        snr = {"recorder": 22, "podcast": 22, "scattered": 12}.get(kind, 18)
        noise = 10 ** (-snr / 20) * hum / hum.std() + 0.02 * rng.standard_normal(hum.shape, "f")
        mixture = gains * (mixture + np.median(levels) * noise)
        if kind == "scattered":
            self._drift(mixture, 6)
        stem = out / f"{kind}_{len(mixture)}x{count}"
        write_scene(stem, {"mix": mixture} | numbered("sim", images))
        for key, audio in numbered("early", early).items():
            write_scene(stem, {key: audio})
        write_turns(stem, said)

    def real_turns(self, count: int) -> list[tuple[int, float, float]]:
        """Draw (talker, start, duration) from a real meeting, with 5 s or more of each talker."""
        meetings, rng, seconds = defaultdict(list), self.rng, self.seconds
        for line in (self.materials.folder / "turns.rttm").read_text().splitlines():
            _, meeting, _, start, duration, _, _, name, *_ = line.split()
            meetings[meeting].append((name, float(start), float(duration)))
        for _ in range(10000):
            turns = meetings[rng.choice(sorted(meetings))]
            first = rng.uniform(0, turns[-1][1] - seconds)
            names = sorted({turn[0] for turn in turns})
            rows = []
            for name, begins, lasts in turns:
                if 0 <= begins - first < seconds - 1 and (talker := names.index(name)) < count:
                    talker += 4 * (count > 4 and rng.random() < 0.5)  # two share each real speaker
                    rows.append(
                        (talker, begins - first + 0.5, min(lasts, first + seconds - begins))
                    )
            totals = [sum(row[2] for row in rows if row[0] == talker) for talker in range(count)]
            if min(totals) >= 5 and len(rows) >= seconds / 5:
                return rows
        raise SystemExit("no meeting has such a stretch; try other --seconds")

    def _words_of(self, talker: Path) -> list[Cut]:
        """Cut a talker's speech into words, with long pauses shortened."""
        found = []
        for path in shuffled(listed(talker), self.rng):
            dry, (starts, ends) = speech(path), self.materials.times(path).T
            gaps = np.r_[1, starts[1:] - ends[:-1], 1]
            leads = np.minimum(0.4 * gaps[:-1], 0.08)
            ends = ends + np.minimum(0.6 * gaps[1:], 0.12)
            spans = zip(starts - leads, ends, leads, strict=True)
            for word, (start, end, lead) in zip(self.materials.words(path), spans, strict=True):
                sound = dry[max(0, round(start * RATE)) : round(end * RATE)]
                found.append(Cut(word, sound, lead + min(0, start)))
        return found

    def spoken(self, turns: list[tuple[int, float, float]], count: int) -> tuple[Array, list[Said]]:
        """Fill the turns with words. Returns a dry track for each talker, and what was said."""
        rng, said = self.rng, []
        stocks = list(map(self._words_of, shuffled(self.materials.talkers, rng)[:count]))
        tracks = np.zeros((count, round((self.seconds + 4) * RATE)))
        free_from, n_used = np.zeros(count), [0] * count
        for talker, start, duration in turns:
            stock, taken = stocks[talker], []
            if duration < 0.6:  # one clear word, as "yeah" or "right" is
                clear = [c for c in stock if len(c.word) > 3 and 0.25 < len(c.sound) / RATE < 0.6]
                taken.append(clear[rng.integers(len(clear))])
            while duration >= 0.6 and sum(len(c.sound) for c in taken) < (duration - 0.15) * RATE:
                taken.append(stock[n_used[talker] % len(stock)])
                n_used[talker] += 1
            dry = faded(np.concatenate([cut.sound for cut in taken]))
            start = round(max(start, free_from[talker] + 0.05), 2)
            decibels = rng.uniform(-3, 3) - (4 if duration < 1 else 0)
            tracks[talker, round(start * RATE) :][: len(dry)] = dry * 10 ** (decibels / 20)
            free_from[talker], words = start + len(dry) / RATE, " ".join(cut.word for cut in taken)
            places = np.cumsum([0, *(len(cut.sound) for cut in taken[:-1])]) / RATE
            onsets = np.round(start + places + [cut.lead for cut in taken], 3).tolist()
            end = round(free_from[talker], 2)
            said.append(Said(f"s{talker + 1}", start, end, words, onsets=onsets))
        return tracks, said

    def _simulated(
        self,
        t60: float,
        degrees: Sequence[int],
        placed: Placing,
        reach: tuple[float, float] = (1.0, 1.6),
        aimed: Placing | None = None,
    ) -> Room:
        """Simulate talkers round a table. Places count from its middle."""
        rng, count = self.rng, len(degrees)
        size = np.array([rng.uniform(6, 7), rng.uniform(5, 5.6), 2.8])
        middle = np.array([size[0] / 2 + 0.2, size[1] / 2 - 0.1, 0.8])
        angles = np.radians(degrees + rng.uniform(-5, 5, count))
        across = rng.uniform(*reach, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)]
        places = placed(mouths := np.c_[across, rng.uniform(0.35, 0.5, count)])
        lean = 0.03 if len(places) == count and abs(places - mouths).max() < 0.3 else 0.1

        def response(source: Array, facing: Any = None) -> Array:
            room = shoebox(size, t60, 45, use_rand_ism=True, max_rand_disp=0.05)
            room.add_source(middle + source, directivity=facing)
            patterns = [towards(aim, 0.5) for aim in aimed(mouths)] if aimed else None
            room.add_microphone_array(pra.MicrophoneArray((middle + places).T, RATE, patterns))
            return np.asarray(responses_of(room, t60)[0])

        def pose(mouth: Array, angle: float) -> Array:
            facing = angle + np.pi + rng.uniform(-1, 1)
            mouth = mouth + rng.uniform(-lean, lean, 3) * [1, 1, 0.4]
            return response(mouth, towards(np.array([np.cos(facing), np.sin(facing), 0]), 0.7))

        seats = zip(mouths, angles, strict=True)
        talkers = np.array([[pose(*seat) for _ in range(N_POSES)] for seat in seats])
        return talkers, response(np.array([0.9, 0.3, 1.6]))

    def _measured(self, responses: Array, count: int) -> Room:
        """Make each talker's poses as mixes of their position and the next."""
        seats = self.rng.permutation(np.linspace(0, len(responses) - 2, count).round().astype(int))
        shares = np.linspace(0, 0.3, N_POSES)[:, None, None]
        poses = [(1 - shares) * responses[seat] + shares * responses[seat + 1] for seat in seats]
        return np.array(poses), responses[-1]

    def _pose_weights(self, length: int) -> Array:
        """Weigh (pose, time). A pose is held for some seconds, and changed in half of one."""
        count = length // RATE
        knots = np.cumsum(np.c_[self.rng.uniform(1, 8, count), np.full(count, 0.5)])
        held = self.rng.integers(N_POSES, size=count + 1).repeat(2)[1:-1]
        times = np.arange(length) / RATE
        return np.stack([np.interp(times, knots, held == pose) for pose in range(N_POSES)])

    def knocks(self, length: int) -> Array:
        dry = np.zeros(length)
        for start in self.rng.integers(length - RATE, size=length // (40 * RATE) + 1):
            size = int(self.rng.integers(RATE // 20, RATE // 2))
            decay = np.exp(-5 * np.arange(size) / size)
            dry[start : start + size] += self.rng.standard_normal(size) * decay
        return dry

    def _drift(self, mixture: Array, n_devices: int) -> None:
        """Let each device but the first run up to 40 ppm fast or slow."""
        times = np.arange(mixture.shape[1])
        for rows in np.split(np.arange(len(mixture)), n_devices)[1:]:
            own = np.minimum(times * (1 + self.rng.uniform(-4e-5, 4e-5)), times[-1])
            mixture[rows] = make_interp_spline(times, mixture[rows], 5, axis=1)(own)
