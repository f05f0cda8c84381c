"""How often sources are counted right: `python -m benchmarks.counting WIDE`.

WIDE is the output of benchmarks.wide_scenes, whose held-out half is counted. It exits with status 1
if a target is missed. With `--fit SIMULATED`, it fits the rule to the tuning half and to the output
of benchmarks.simulate instead, and prints it.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice, product
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from benchmarks.scenes import DATA, SAMPLE_RATE, load_scenes, read
from benchmarks.simulate import speech
from benchmarks.tables import markdown
from benchmarks.wide_scenes import HALVES, LENGTH, heard, talkers_of
from torchsep import Separator
from torchsep.separation.channels import prepare
from torchsep.separation.configuration import Guide
from torchsep.separation.counting import MOST_COUNTED, Features, features_of

NEAR_AND_FAR, IN_NOISE = "one talker, near or far in `reverb`", "one talker in noise at 5 dB"
TARGETS = {NEAR_AND_FAR: 0.9, IN_NOISE: 0.9}
SWAY = 0.35  # samples; the standard deviation of each channel's lag, drawn every two seconds
LONE_WEIGHT = 2.0  # of a lone talker's clip in the fit, since those are the commonest recordings


class Clip(NamedTuple):
    kind: str
    mixture: Tensor
    n_sources: int
    noise: bool  # the option


def _swaying(image: Tensor, rng: np.random.Generator) -> Tensor:
    times, knots = np.arange(LENGTH), np.linspace(0, LENGTH, 6)
    lags = CubicSpline(knots, rng.normal(0, SWAY, (len(image), len(knots))), 1)(times)
    rows = [CubicSpline(times, row)(times + lag) for row, lag in zip(image, lags, strict=True)]
    return torch.tensor(np.stack(rows), dtype=image.dtype)


def wide_clips(folder: Path, rng: np.random.Generator) -> Iterator[Clip]:
    for scene in load_scenes(folder):
        name, mixture, count = scene.name, scene.mixture, len(scene.images)
        talkers, is_noisy = (
            ("one talker", "two talkers", "three talkers")[count - 1],
            "quiet" not in name,
        )
        place = " in babble at 0 dB" if "crowd" in name else " in noise at 5 dB" * is_noisy
        yield Clip(talkers + place, mixture, count, is_noisy)
        if "fan" not in name and rng.random() < 0.5:  # without the option, a fan is a source
            option = "without" if is_noisy else "with"
            yield Clip(f"{talkers}{place}, {option} `noise`", mixture, count, not is_noisy)
        if count == 2 and "fan" in name:
            yield Clip(IN_NOISE, mixture - scene.images[1], 1, True)
        if count == 3:
            yield Clip("two talkers", scene.images[:2].sum(0), 2, False)
        if count == 1 and rng.random() < 0.6:
            mixture = mixture - scene.images[0] + _swaying(scene.images[0], rng)
            yield Clip("one talker who sways, in any of these", mixture, 1, is_noisy)


def reverb_clips(data: Path, half: int, rng: np.random.Generator) -> Iterator[Clip]:
    """Yield each measured place of `reverb`, heard by 2, 4 and 8 microphones."""
    talkers = talkers_of(data)[half::2]
    for path, step in product(sorted(data.glob("reverb/*/*.wav")), (4, 2, 1)):
        response = read(path).roll(int(rng.integers(8)), 0)[::step].numpy()
        image = heard(speech(talkers[rng.integers(len(talkers))], LENGTH, rng), response)
        yield Clip(NEAR_AND_FAR, torch.tensor(image).float(), 1, False)


def simulated_clips(folder: Path, rng: np.random.Generator) -> Iterator[Clip]:
    """Yield each scene whole, with fewer sources, and cut short."""
    for scene in load_scenes(folder):
        fewer, start = int(rng.integers(1, len(scene.images))), int(rng.integers(LENGTH // 2))
        yield Clip("whole", scene.mixture, len(scene.images), False)
        yield Clip("fewer", scene.images[:fewer].sum(0), fewer, False)
        part = slice(start, start + round(4.5 * SAMPLE_RATE))
        is_heard = scene.images[..., part].std((1, 2)) > 0.15 * scene.mixture.std()
        yield Clip("short", scene.mixture[:, part], int(is_heard.sum()), False)


def _counter(clip: Clip) -> Separator:
    return Separator(None, SAMPLE_RATE, preset="fast", noise=clip.noise)


def fit(clips: Iterator[Clip]) -> str:
    """Each true source past the first is an example, and so is the first that is not there."""
    rows, labels, weights = list[Features](), [], []
    for clip in clips:
        config = _counter(clip).configuration
        recording = prepare(clip.mixture, config, Guide()).recording
        rows += islice(
            features_of(recording, config.settings.max_delay, MOST_COUNTED), clip.n_sources
        )
        labels += [True] * (clip.n_sources - 1) + [False]
        weights += [LONE_WEIGHT] if clip.n_sources == 1 else [1.0] * clip.n_sources
    model = LogisticRegression(C=3, max_iter=1000).fit(rows, labels, weights)
    return (
        f"intercept {model.intercept_[0]:.2f}, slopes {Features(*model.coef_[0].round(2).tolist())}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wide", type=Path)
    parser.add_argument("--fit", type=Path, metavar="SIMULATED")
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    rng = np.random.default_rng(half := int(args.fit is None))
    clips = chain(wide_clips(args.wide / HALVES[half], rng), reverb_clips(args.data, half, rng))
    if args.fit:
        print(fit(chain(clips, simulated_clips(args.fit, rng))))
        return
    right = defaultdict(list)
    for clip in clips:
        right[clip.kind].append(len(_counter(clip)(clip.mixture)) == clip.n_sources)
    rows = [
        {"clips": kind, "right": f"{sum(right[kind])} of {len(right[kind])}"}
        for kind in sorted(right)
    ]
    print(markdown(rows))
    if missed := [kind for kind, least in TARGETS.items() if mean(right[kind]) < least]:
        raise SystemExit(f"Missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
