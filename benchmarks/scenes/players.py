"""Synthesised players who never pause: voices in harmony, a piano, a bass, and a lone cymbal.

They share their chords and their beat, and often their notes.
"""

from collections.abc import Iterator

import numpy as np
from scipy.signal import butter, sosfilt

from benchmarks.data import SAMPLE_RATE as RATE

Array = np.ndarray
SCALE = np.array([0, 2, 4, 5, 7, 9, 11])
LOWEST = {"soprano": 64, "alto": 57, "tenor": 52, "baritone": 45, "bass": 31, "piano": 48}  # MIDI
VOWELS = (730, 1090, 2440), (300, 870, 2240), (530, 1840, 2480), (570, 840, 2410)  # formants, Hz


class Piece:
    """Random triads of one key. Each player's part comes at unit power."""

    def __init__(self, rng: np.random.Generator, seconds: float) -> None:
        self._rng, self._length, beat = rng, round(seconds * RATE), rng.uniform(0.4, 0.8)
        self._starts = beat * np.r_[0, rng.choice([1, 1, 2, 4], int(seconds / beat)).cumsum()]
        degrees = rng.integers(6, size=(len(self._starts), 1)) + np.array([0, 2, 4])
        self._chords = SCALE[degrees % 7] + rng.integers(12)
        self._vowels = rng.choice(VOWELS, len(self._starts))

    def played_by(self, player: str) -> Array:
        sound = np.zeros(self._length + 8 * RATE)
        for start, note in self._cymbal() if player == "cymbal" else self._notes(player):
            sound[round(start * RATE) :][: len(note)] += note
        return np.asarray(sound[: self._length] / sound[: self._length].std())

    def _notes(self, player: str) -> Iterator[tuple[float, Array]]:
        rng, lowest = self._rng, LOWEST[player]
        for start, end, chord, vowel in zip(
            self._starts, self._starts[1:], self._chords, self._vowels, strict=False
        ):
            if start * RATE >= self._length:
                return
            times = np.arange(round((end - start + 0.08) * RATE)) / RATE
            fade = np.minimum(1, np.minimum(times / 0.01, times[::-1] / 0.08))
            keys = {"piano": chord, "bass": chord[:1]}.get(player, rng.choice(chord, 1))
            for key in lowest + (keys - lowest) % 12:
                pitch = 440 * 2 ** ((key - 69) / 12)
                if player in ("piano", "bass"):
                    note = self._string(pitch, times, 2.0 if player == "bass" else 1.2)
                else:
                    note = self._voice(pitch, times, vowel * rng.uniform(0.95, 1.05))
                yield start + rng.uniform(0, 0.04), rng.uniform(0.6, 1) * fade * note

    def _string(self, pitch: float, times: Array, slope: float) -> Array:
        """Strike a stiff string, whose higher partials are weaker and die sooner."""
        orders = np.arange(1, min(30, int(5000 / pitch)))[:, None]
        hertz = pitch * orders * np.sqrt(1 + 2e-4 * orders**2)
        phases = 2 * np.pi * (hertz * times + self._rng.random(orders.shape))
        return np.asarray(
            (np.sin(phases) * np.exp(-times * (1 + hertz / 800)) / orders**slope).sum(0)
        )

    def _voice(self, pitch: float, times: Array, formants: Array) -> Array:
        """Sing a vowel, a little out of tune and with vibrato."""
        rng, orders = self._rng, np.arange(1, int(7000 / pitch))[:, None]
        vibrato = rng.uniform(5, 30) * np.sin(
            2 * np.pi * (rng.uniform(5, 6.5) * times + rng.random())
        )
        cycles = (pitch * 2 ** ((rng.normal(0, 8) + vibrato) / 1200)).cumsum() / RATE
        gains = (1 / (1 + ((pitch * orders - formants) / 90) ** 2)).sum(1, keepdims=True) + 0.1
        sound = (gains / orders * np.sin(2 * np.pi * orders * (cycles + rng.random()))).sum(0)
        sound = sound / sound.std() + 0.01 * rng.standard_normal(len(times))
        return np.asarray(sound * np.minimum(1, times / 0.06))

    def _cymbal(self) -> Iterator[tuple[float, Array]]:
        bright, decay = butter(1, 500, "highpass", fs=RATE, output="sos"), np.arange(RATE) / RATE
        for start in self._starts[self._starts * RATE < self._length][2::8]:
            yield start, sosfilt(bright, self._rng.standard_normal(RATE)) * np.exp(-7 * decay)
