"""Clips in measured rooms, talkers who walk, read meetings, and music.

OUT gets clips/, moving/, meetings/ and music/. Another seed gives other talkers, seats and turns.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import butter, sosfilt

from benchmarks.scenes.materials import (
    EARLY,
    NO_RUMBLE,
    RATE,
    Array,
    Materials,
    Said,
    arrival,
    heard,
    listed,
    numbered,
    responses_of,
    ring,
    shoebox,
    shuffled,
    speech,
    write_scene,
    write_turns,
)

CLIP, MEETING = 10 * RATE, 120  # samples, and seconds
OVERLAP = 0.35  # scales how early a meeting's turn starts before the last has ended
# The measured rooms have a ring of 16 microphones, and then a line of 14.
PAIR = [20, 26]
FOUR = range(0, 16, 4)
SIX = range(0, 16, 3)
EIGHT = range(0, 16, 2)
LINE = range(17, 30, 4)

Noise = tuple[str, float] | None  # "hiss" or "babble", and the SNR in dB
Sources = list[list[tuple[Array, int]]]  # for each talker: dry signals, each with its position


def make(out: Path, materials: Materials, seed: int) -> None:
    maker, measured = _Maker(out, materials, np.random.default_rng(seed)), materials.responses
    for room in ("mild", "live"):
        pair, four = measured(room, PAIR), measured(room, FOUR)
        maker.clip(room, pair, 3)
        maker.clip(room, four, 3)
        maker.clip(f"{room}-hiss", pair, 2, ("hiss", 5))
        maker.clip(f"{room}-babble", four, 2, ("babble", 5))
        maker.clip(f"{room}-alone", four, 1, ("babble", 0))
        maker.walk(room, four)
    maker.walk("mild", measured("mild", PAIR))
    table = maker.simulated(0.35, np.vstack([np.zeros(3), ring(6, 0.0425)]), 8)
    maker.meeting("table", table, 6, ("hiss", 25))
    maker.meeting("live", measured("live", EIGHT), 4, ("hiss", 20))
    maker.meeting("mild", measured("mild", LINE), 4, ("hiss", 15))
    maker.meeting("stereo", measured("mild", PAIR), 3, ("hiss", 20))
    maker.meeting("cafe", measured("mild", SIX), 3, ("babble", 5))
    maker.meeting("seats", measured("mild", FOUR), 3, ("hiss", 20), changes_seat=True)
    devices = (ring(3, 0.9)[:, None] + [[-0.05, 0, 0], [0.05, 0, 0]]).reshape(-1, 3)
    maker.meeting("devices", maker.simulated(0.5, devices, 6, (1.4, 2.1)), 4, ("hiss", 20))
    for piece in listed(materials.folder / "music"):
        angles = np.radians(np.array([15, 45, 75]) + maker.rng.uniform(-8, 8, 3))
        maker.band("panned", np.stack([np.cos(angles), np.sin(angles)], 1)[..., None], piece)
        maker.band("mild", measured("mild", PAIR), piece)
        maker.band("live", measured("live", FOUR), piece)


@dataclass
class _Maker:
    """Responses are (position, channel, tap)."""

    out: Path
    materials: Materials
    rng: np.random.Generator

    def simulated(
        self, t60: float, microphones: Array, n_seats: int, reach: tuple[float, float] = (1, 2)
    ) -> Array:
        """Simulate seats all round a table. Microphones are placed from its middle."""
        rng = self.rng
        size = np.array([rng.uniform(5.5, 7), rng.uniform(5, 6), 2.8])
        room, middle = shoebox(size, t60), np.array([size[0] / 2 + 0.2, size[1] / 2 - 0.1, 0.8])
        for angle in 2 * np.pi * (np.arange(n_seats) + rng.uniform(-0.2, 0.2, n_seats)) / n_seats:
            across = rng.uniform(*reach) * np.array([np.cos(angle), np.sin(angle)])
            room.add_source(middle + np.append(across, rng.uniform(0.3, 0.5)))
        room.add_microphone_array((middle + microphones).T)
        return responses_of(room, t60)

    def clip(self, kind: str, responses: Array, count: int, noise: Noise = None) -> None:
        """Write ten seconds in which everyone speaks at once."""
        talkers, places, others = self._cast(responses, count)
        sources = [[(self._monologue(t, CLIP), at)] for t, at in zip(talkers, places, strict=True)]
        self._write(f"clips/{kind}", sources, responses, noise, others)

    def walk(self, kind: str, responses: Array) -> None:
        """Write twenty seconds. Talker 1 stays at one end, and talker 2 walks out and back."""
        (sitter, walker), _, others = self._cast(responses, 2)
        last, dry = len(responses) - 1, self._monologue(walker, 2 * CLIP)
        path = np.interp(np.linspace(0, 2, 2 * CLIP), [0, 1, 2], [last, 2, last])
        moving = [(dry * np.clip(1 - abs(path - at), 0, 1), at) for at in range(2, last + 1)]
        sources = [[(self._monologue(sitter, 2 * CLIP), 0)], moving]
        self._write(f"moving/{kind}", sources, responses, ("hiss", 30), others)

    def band(self, kind: str, responses: Array, piece: Path) -> None:
        stems = zip(listed(piece), self._cast(responses, 3)[1], strict=True)
        sources = [[(speech(stem)[:CLIP], at)] for stem, at in stems]
        self._write(f"music/{piece.name}-{kind}", sources, responses, None, [])

    def meeting(
        self, kind: str, responses: Array, count: int, noise: Noise, changes_seat: bool = False
    ) -> None:
        """Write read turns that often overlap. The first talker may change seat halfway."""
        talkers, places, others = self._cast(responses, count + changes_seat)
        turns, end = self._turns(talkers[:count])
        tracks, said = np.zeros((len(places), round((end + 1) * RATE))), []
        for talker, start, dry, words in turns:
            seat = count if changes_seat and talker == 0 and start > end / 2 else talker
            tracks[seat, round(start * RATE) :][: len(dry)] = dry
            said.append(Said(f"s{talker + 1}", start, round(start + len(dry) / RATE, 2), words))
        sources = [[(tracks[talker], places[talker])] for talker in range(count)]
        if changes_seat:
            sources[0].append((tracks[count], places[count]))
        write_turns(self._write(f"meetings/{kind}", sources, responses, noise, others), said)

    def _turns(self, talkers: list[Path]) -> tuple[list[tuple[int, float, Array, str]], float]:
        """Give each turn's talker, start, sound and words, and the last one's end."""
        rng, count, turns = self.rng, len(talkers), list[tuple[int, float, Array, str]]()
        unsaid = [shuffled(listed(talker), rng) for talker in talkers]
        free_from, n_turns, end, end_before = np.zeros(count), np.zeros(count), 0.5, 0.0
        while end < MEETING:
            talker = int(np.argmin(n_turns + rng.uniform(0, 1.5, count) + 99 * (free_from == end)))
            dry = speech(path := unsaid[talker].pop())
            seconds, pauses = len(dry) / RATE, rng.random() < 0.2
            shift = rng.uniform(0.2, 1.5) if pauses else -rng.uniform(0, 3) * OVERLAP * seconds
            # It starts after the turn before the last, so at most two speak at once.
            start = round(max(end + shift, end_before, free_from[talker] + 0.5), 2)
            turns.append((talker, start, dry, " ".join(self.materials.words(path))))
            free_from[talker], n_turns[talker] = start + seconds, n_turns[talker] + 1
            end_before, end = sorted([end, free_from[talker]])
        return turns, end

    def _cast(self, responses: Array, count: int) -> tuple[list[Path], list[int], list[Path]]:
        """Draw talkers, their evenly spread positions, and the talkers that are left."""
        talkers, last = shuffled(self.materials.talkers, self.rng), len(responses) - 1
        places = np.linspace(0, last, count).round().astype(int) if count > 1 else [(last + 1) // 2]
        return talkers[:count], list(self.rng.permutation(places)), talkers[count:]

    def _monologue(self, talker: Path, length: int) -> Array:
        utterances = shuffled(listed(talker), self.rng)
        return np.resize(np.concatenate(list(map(speech, utterances))), length)

    def _noise(self, kind: str, responses: Array, length: int, others: list[Path]) -> Array:
        """Make diffuse noise: hiss or other talkers, through the late part of each response."""
        total, dull = np.zeros((responses.shape[1], length)), butter(1, 300, fs=RATE, output="sos")
        for index, response in enumerate(responses):
            if kind == "babble":
                dry = self._monologue(others[index % len(others)], length)
            else:
                dry = sosfilt(NO_RUMBLE, sosfilt(dull, self.rng.standard_normal(length)))
            total += heard(dry, response[:, arrival(response) + EARLY // 2 :])
        return np.asarray(total / total.std() + 0.03 * self.rng.standard_normal(total.shape))

    def _write(
        self, name: str, sources: Sources, responses: Array, noise: Noise, others: list[Path]
    ) -> Path:
        images, early_images = [], []
        for parts in sources:
            image = np.sum([heard(dry, responses[at]) for dry, at in parts], 0)
            is_speaking = np.sum([dry for dry, _ in parts], 0) != 0
            gain = 10 ** (self.rng.uniform(-3, 3) / 20) / image[:, is_speaking].std()
            early = [
                heard(dry, responses[at, :, : arrival(responses[at]) + EARLY]) for dry, at in parts
            ]
            images.append(gain * image)
            early_images.append(gain * np.sum(early, 0))
        mixture = np.sum(images, 0)
        if noise:
            kind, snr = noise
            mixture += 10 ** (-snr / 20) * self._noise(kind, responses, mixture.shape[1], others)
        stem = self.out / f"{name}_{len(mixture)}x{len(sources)}"
        write_scene(
            stem, {"mix": mixture} | numbered("sim", images) | numbered("early", early_images)
        )
        return stem
