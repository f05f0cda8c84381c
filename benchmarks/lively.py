"""Materials with livelier, simulated rooms: `python -m benchmarks.lively OUT`.

It copies a folder of materials and replaces its two measured rooms by image-source rooms of 0.5
and 0.8 s. The array is as in the RWCP recordings: a ring of 16 microphones and a line of 14, with
nine positions in a half circle about 2 m away.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile

from benchmarks.scenes import DATA, SAMPLE_RATE

ROOMS = {"mild": 0.5, "live": 0.8}


def responses(t60: float, rng: np.random.Generator) -> np.ndarray:
    """(position, tap, microphone)"""
    size = rng.uniform([7.0, 6.0, 3.0], [8.5, 7.0, 3.6])
    middle = np.array([size[0] * rng.uniform(0.45, 0.55), size[1] * rng.uniform(0.3, 0.4), 1.2])
    absorption, order = pra.inverse_sabine(t60, size)
    room = pra.ShoeBox(size, fs=SAMPLE_RATE, materials=pra.Material(absorption), max_order=order)
    for angle in np.radians(np.arange(10, 171, 20)):
        room.add_source(middle + np.array([2 * np.cos(angle), 2 * np.sin(angle), 0.4]))
    turn, along = 2 * np.pi * np.arange(16) / 16, 0.0283 * (np.arange(14) - 6.5)
    ring = 0.15 * np.stack([np.cos(turn), np.sin(turn), 0 * turn], 1)
    line = np.stack([along, 0 * along, 0 * along + 0.05], 1)
    room.add_microphone_array((middle + np.vstack([ring, line])).T)
    room.compute_rir()
    taps = round(t60 * SAMPLE_RATE)
    found = np.array([[np.pad(one, (0, taps))[:taps] for one in row] for row in room.rir])
    return found.transpose(1, 2, 0) * (0.9 / abs(found).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for kept in ("speech", "music"):
        shutil.copytree(args.data / "materials" / kept, args.out / kept, dirs_exist_ok=True)
    rng = np.random.default_rng(args.seed)
    for name, t60 in ROOMS.items():
        (folder := args.out / "rooms" / name).mkdir(parents=True, exist_ok=True)
        for index, response in enumerate(responses(t60, rng)):
            soundfile.write(folder / f"{index}.wav", response, SAMPLE_RATE, "FLOAT")


if __name__ == "__main__":
    main()
