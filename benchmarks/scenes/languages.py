"""Meetings in three languages, in the rooms of `talk`.

Everyone has English turns, long ones and single words, but for the second talker, who is a guest
with a language of their own. The first changes to another for some turns, in another reader's
voice, and the third says one turn in the guest's. Foreign turns are cut from read speech, and have
no words. Seeds from 100 take other readers than those below, and partly other languages.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.scenes import talk
from benchmarks.scenes.materials import RATE, Array, Materials, Said, faded, seeded, speech

KINDS = "puck", "recorder", "measured", "podcast"
FOR_TUNING = {code: f"languages/{code}-*.flac" for code in ("de", "es", "fr", "pt")}
HELD_OUT = {code: f"prompts/{code}.flac" for code in ("it", "es", "fr", "ru")}
LONGEST = 150.0  # seconds, of a meeting
LENGTHS = 4.0, 7.0  # of a long turn, in seconds


def make(out: Path, materials: Materials, seed: int, kinds: Sequence[str] = KINDS) -> None:
    for kind in kinds:
        number, files = KINDS.index(kind), HELD_OUT if seed >= 100 else FOR_TUNING
        codes = [*files][number], [*files][(number + 1 + seed % 3) % 4]
        maker = _Maker(materials, LONGEST, seeded(seed, number), codes, files)
        maker.write(out, kind, maker.room(kind))


@dataclass
class _Maker(talk.Maker):
    codes: tuple[str, str]  # the guest's language, and the one that the first talker changes to
    files: dict[str, str]  # a pattern for each language

    def real_turns(self, count: int) -> list[tuple[int, float, float]]:
        """Go round the table. Now and then the next to speak first says a word."""
        turns, start = list[tuple[int, float, float]](), 0.5
        for number in range(int(self.seconds / (LENGTHS[1] + 1))):
            duration = self.rng.uniform(*LENGTHS)
            turns.append((number % count, start, duration))
            if (listener := (number + 2) % count) != 1 and self.rng.random() < 0.6:
                turns.append((listener, start + duration / 2, 0.4))
            start += duration + self.rng.uniform(0.3, 1)
        return turns

    def spoken(self, turns: list[tuple[int, float, float]], count: int) -> tuple[Array, list[Said]]:
        long = [[turn for turn in turns if turn[0] == n and turn[2] > 1] for n in range(3)]
        foreign = dict.fromkeys([*long[1], long[2][2]], self.codes[0])
        foreign |= dict.fromkeys(long[0][2:4], self.codes[1])
        tracks, said = super().spoken([turn for turn in turns if turn not in foreign], count)
        for (talker, start, duration), code in foreign.items():
            whole, length, start = self._read(code), round(duration * RATE), round(start, 2)
            first = self.rng.integers(len(whole) - length)
            tracks[talker, round(start * RATE) :][:length] = faded(whole[first : first + length])
            said.append(Said(f"s{talker + 1}", start, round(start + duration, 2), "", code))
        return tracks[:, : round((max(turn.end_time for turn in said) + 1) * RATE)], said

    def _read(self, code: str) -> Array:
        """Join a language's sentences, without the silence at their ends."""
        sounds = []
        for path in sorted(self.materials.data.glob(self.files[code])):
            dry = speech(path)
            levels = dry[: len(dry) // 4000 * 4000].reshape(-1, 4000).std(1)
            first, last = np.flatnonzero(levels > 0.5)[[0, -1]]
            sounds.append(faded(dry[4000 * max(0, first - 1) : 4000 * (last + 2)]))
        if not sounds:
            raise FileNotFoundError(f"{self.materials.data} lacks {self.files[code]}")
        return np.concatenate(sounds)
