"""Rigs that fail part of the way through: `python -m benchmarks.mishaps FOLDER`.

FOLDER holds meetings, as for `benchmarks.meetings`. Each is spoilt in each way, at random times and
channels, and compared with its twin. It exits with status 1 if a limit is missed.
"""

import argparse
import random
import warnings
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.meeting_scenes import Meeting
from benchmarks.scenes import SAMPLE_RATE
from benchmarks.tables import Row, markdown
from torchsep import Enhancer

LARGEST_LOSS, LARGEST_LOSS_IN_PIECES, LARGEST_FALL = 1.5, 1.0, 6.0  # dB
Spoil = Callable[[Tensor, list[int], list[int]], None]  # in place, by channels and sorted samples


def dies(audio: Tensor, rows: list[int], times: list[int]) -> None:
    audio[rows, times[2] :] = 0


def dies_to_hiss(audio: Tensor, rows: list[int], times: list[int]) -> None:
    audio[rows, times[2] :] = 0.003 * audio.std() * torch.randn_like(audio[rows, times[2] :])


def wakes(audio: Tensor, rows: list[int], times: list[int]) -> None:
    audio[rows, : times[2]] = 0


def comes_and_goes(audio: Tensor, rows: list[int], times: list[int]) -> None:
    for start, stop in zip(times[::2], times[1::2], strict=True):
        audio[rows, start:stop] = 0


def _dropping(*milliseconds: int) -> Spoil:
    def spoil(audio: Tensor, rows: list[int], times: list[int]) -> None:
        for at, lost in zip(times[-2::-1], milliseconds, strict=False):
            count = lost * SAMPLE_RATE // 1000
            audio[rows, at:] = pad(audio[rows, at + count :], (0, count))

    return spoil


def turned_down(audio: Tensor, rows: list[int], times: list[int]) -> None:
    audio[rows, times[2] :] *= 0.1


OUTAGES = {
    "dies": dies,
    "dies to hiss": dies_to_hiss,
    "wakes": wakes,
    "comes and goes": comes_and_goes,
}
MISHAPS: dict[str, Spoil] = OUTAGES | {
    "drops 10 ms": _dropping(10),
    "drops 64 ms": _dropping(64),
    "drops four times": _dropping(64, 10, 32, 20),
    "turned down 20 dB": turned_down,
}


class Outcome(NamedTuple):
    loss: float  # of mean SDR, beside the twin
    fall: float  # of the level of the turn that fell the most
    is_reported: bool


def in_pieces(enhancer: Enhancer, meeting: Meeting) -> list[Tensor]:
    """Enhance the turns in pieces of 0.3 s, and join each turn's again."""
    cut = []
    for who, start, end in meeting.turns:
        edges = [*torch.arange(start, end - 0.01, 0.3, dtype=torch.float64).tolist(), end]
        cut.append([(who, *ends) for ends in pairwise(edges)])
    pieces = iter(enhancer(meeting.mixture, [piece for turn in cut for piece in turn]))
    return [torch.cat([next(pieces) for _ in turn]) for turn in cut]


def outcomes(enhancer: Enhancer, meeting: Meeting, seed: int) -> dict[str, Outcome]:
    def compared(found: list[Tensor], twin: list[Tensor], is_reported: bool) -> Outcome:
        falls = [20 * (a.norm() / b.norm()).log10() for a, b in zip(twin, found, strict=True)]
        return Outcome(meeting.sdr(twin) - meeting.sdr(found), float(max(falls)), is_reported)

    (n_channels, length), chance = meeting.mixture.shape, random.Random(f"{meeting.name} {seed}")
    sound = enhancer(meeting.mixture, meeting.turns)
    found = {"pieces of 0.3 s": compared(in_pieces(enhancer, meeting), sound, False)}
    for name, spoil in MISHAPS.items():
        first = chance.choice([0, chance.randrange(n_channels)])
        rows = list(range(n_channels))[first : first + chance.randint(1, n_channels // 2)]
        times = sorted(chance.randrange(length // 20, length * 19 // 20) for _ in range(6))
        twin, audio = sound, meeting.mixture.clone()
        if name in OUTAGES:
            if len(others := [row for row in range(n_channels) if row not in rows]) < 2:
                continue
            twin = enhancer(audio[others], meeting.turns)
        spoil(audio, rows, times)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            waveforms = enhancer((audio * 2**15).round() / 2**15, meeting.turns)
        named = f" {', '.join(map(str, rows))} "
        found[name] = compared(waveforms, twin, any(named in str(w.message) for w in caught))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=int, default=120, help="of each meeting")
    parser.add_argument("--preset", default="balanced")
    parser.add_argument("--seed", type=int, default=0)
    args, by_mishap = parser.parse_args(), defaultdict(list)
    torch.manual_seed(args.seed)
    for path in sorted(args.folder.glob("*.json")):
        meeting, end = Meeting(path.stem, args.folder), args.seconds
        meeting.mixture = meeting.mixture[:, : end * SAMPLE_RATE]
        meeting.turns = [
            t._replace(end=min(t.end, end)) for t in meeting.turns if t.start < end - 1
        ]
        for name, one in outcomes(Enhancer(SAMPLE_RATE, args.preset), meeting, args.seed).items():
            by_mishap[name].append(one)
    rows, missed = list[Row](), []
    for name, each in by_mishap.items():
        losses, falls, reported = zip(*each, strict=True)
        row = {"mishap": name, "mean SDR lost": mean(losses), "most lost": max(losses)}
        row |= {"most that a turn fell": max(falls), "reported": f"{sum(reported)} of {len(each)}"}
        rows.append(row)
        limit = LARGEST_LOSS if name in MISHAPS else LARGEST_LOSS_IN_PIECES
        missed += [name] * (max(losses) > limit or max(falls) > LARGEST_FALL)
    print(markdown(rows))
    if missed:
        raise SystemExit(f"Missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
