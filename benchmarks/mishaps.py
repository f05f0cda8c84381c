"""Rigs that fail part of the way through: `python -m benchmarks.mishaps FOLDER`.

FOLDER holds meetings, as for `benchmarks.meetings`. Each is spoilt in each way, at random times and
channels, and compared with its twin. `--stream` separates them with `Separator.stream`, and scores
the images in the untouched channels. It exits with status 1 if a limit is missed.
"""

import argparse
import random
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.meeting_scenes import Meeting
from benchmarks.scenes import SAMPLE_RATE, read
from benchmarks.tables import Row, markdown
from torchsep import Enhancer, Separator
from torchsep.metrics import image_sdr

LARGEST_LOSS, LARGEST_LOSS_IN_PIECES, LARGEST_FALL = 1.5, 1.0, 6.0  # dB
Spoil = Callable[[Tensor, list[int], list[int]], None]  # in place, by channels and sorted samples
Compare = Callable[[Any, Any, list[int]], tuple[float, float]]  # a result and its twin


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


def spoilt(meeting: Meeting, seed: int) -> Iterator[tuple[str, list[int], Tensor]]:
    """Yield each mishap's name, the channels that it spares, and the audio in 16 bits."""
    (n_channels, length), chance = meeting.mixture.shape, random.Random(f"{meeting.name} {seed}")
    for name, spoil in MISHAPS.items():
        first = chance.choice([0, chance.randrange(n_channels)])
        rows = list(range(n_channels))[first : first + chance.randint(1, n_channels // 2)]
        times = sorted(chance.randrange(length // 20, length * 19 // 20) for _ in range(6))
        spared = [row for row in range(n_channels) if row not in rows]
        if name not in OUTAGES or len(spared) > 1:
            spoil(audio := meeting.mixture.clone(), rows, times)
            yield name, spared, (audio * 2**15).round() / 2**15


def outcomes(
    run: Callable[[Tensor], Any], compare: Compare, meeting: Meeting, seed: int
) -> dict[str, Outcome]:
    sound, found, every = run(meeting.mixture), {}, range(len(meeting.mixture))
    for name, spared, audio in spoilt(meeting, seed):
        twin = run(meeting.mixture[spared]) if name in OUTAGES else sound
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = run(audio)
        named = f" {', '.join(str(row) for row in every if row not in spared)} "
        is_reported = any(named in str(warning.message) for warning in caught)
        found[name] = Outcome(*compare(result, twin, spared), is_reported)
    return found


def enhanced(meeting: Meeting, preset: str, seed: int) -> dict[str, Outcome]:
    def compare(found: list[Tensor], twin: list[Tensor], _: list[int]) -> tuple[float, float]:
        falls = [20 * (a.norm() / b.norm()).log10() for a, b in zip(twin, found, strict=True)]
        return meeting.sdr(twin) - meeting.sdr(found), float(max(falls))

    run = partial(enhancer := Enhancer(SAMPLE_RATE, preset), turns=meeting.turns)
    pieces = Outcome(*compare(in_pieces(enhancer, meeting), run(meeting.mixture), []), False)
    return {"pieces of 0.3 s": pieces} | outcomes(run, compare, meeting, seed)


def streamed(meeting: Meeting, preset: str, seed: int) -> dict[str, Outcome]:
    paths = sorted(meeting.folder.glob(f"{meeting.name}_sim_?.wav"))
    true = torch.stack([read(path)[:, : meeting.mixture.shape[-1]] for path in paths])
    separator = Separator(len(true), SAMPLE_RATE, preset=preset)

    def compare(found: Tensor, twin: Tensor, spared: list[int]) -> tuple[float, float]:
        pair = twin if twin.shape[1] == len(spared) else twin[:, spared], found[:, spared]
        before, after = (float(image_sdr(true[:, spared], images).mean()) for images in pair)
        return before - after, 0.0  # the images add up, so nothing can fall silent

    return outcomes(lambda x: torch.cat(list(separator.stream([x])), -1), compare, meeting, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=int, default=120, help="of each meeting")
    parser.add_argument("--preset", default="balanced")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--stream", action="store_true")
    args, by_mishap = parser.parse_args(), defaultdict(list)
    torch.manual_seed(args.seed)
    for path in sorted(args.folder.glob("*.json")):
        meeting, end = Meeting(path.stem, args.folder), args.seconds
        meeting.mixture = meeting.mixture[:, : end * SAMPLE_RATE]
        meeting.turns = [
            t._replace(end=min(t.end, end)) for t in meeting.turns if t.start < end - 1
        ]
        measure = streamed if args.stream else enhanced
        for name, one in measure(meeting, args.preset, args.seed).items():
            by_mishap[name].append(one)
    rows, missed = list[Row](), []
    for name, each in by_mishap.items():
        losses, falls, reported = zip(*each, strict=True)
        row = {"mishap": name, "mean SDR lost": mean(losses), "most lost": max(losses)}
        row |= {} if args.stream else {"most that a turn fell": max(falls)}
        rows.append(row | {"reported": f"{sum(reported)} of {len(each)}"})
        limit = LARGEST_LOSS if name in MISHAPS else LARGEST_LOSS_IN_PIECES
        missed += [name] * (max(losses) > limit or max(falls) > LARGEST_FALL)
    print(markdown(rows))
    if missed:
        raise SystemExit(f"Missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()
