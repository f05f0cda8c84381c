"""Fit the rule that counts sources, and print it.

    python -m benchmarks.fitting.counting WIDE ROOMS

The folders hold the `wide` and `rooms` sets of `benchmarks.scenes`. Only the tuning half is used.
"""

import argparse
from collections.abc import Iterator
from itertools import chain, islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from benchmarks.data import DATA, SAMPLE_RATE, load_scenes, read
from benchmarks.scenes.materials import Materials, heard
from benchmarks.scenes.rooms import speech
from benchmarks.scenes.wide import HALVES, LENGTH
from torchsep import Separator
from torchsep.separation.channels import levelled
from torchsep.separation.configuration import Guide
from torchsep.separation.counting import MOST_COUNTED, Features, features_of

SWAY = 0.35  # samples; the standard deviation of each channel's lag, drawn every two seconds
LONE_WEIGHT = 2.0  # of a lone talker's clip in the fit, since those are the commonest recordings


class Clip(NamedTuple):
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
        is_noisy = "quiet" not in name
        yield Clip(mixture, count, is_noisy)
        if "fan" not in name and rng.random() < 0.5:  # without the option, a fan is a source
            yield Clip(mixture, count, not is_noisy)
        if count == 2 and "fan" in name:
            yield Clip(mixture - scene.images[1], 1, True)
        if count == 3:
            yield Clip(scene.images[:2].sum(0), 2, False)
        if count == 1 and rng.random() < 0.6:
            mixture = mixture - scene.images[0] + _swaying(scene.images[0], rng)
            yield Clip(mixture, 1, is_noisy)


def reverb_clips(data: Path, rng: np.random.Generator) -> Iterator[Clip]:
    """Yield each measured place of `reverb`, heard by 2, 4 and 8 microphones."""
    talkers = Materials(data).talkers[::2]
    for path, step in product(sorted(data.glob("reverb/*/*.wav")), (4, 2, 1)):
        response = read(path).roll(int(rng.integers(8)), 0)[::step].numpy()
        image = heard(speech(talkers[rng.integers(len(talkers))], LENGTH, rng), response)
        yield Clip(torch.tensor(image).float(), 1, False)


def simulated_clips(folder: Path, rng: np.random.Generator) -> Iterator[Clip]:
    """Yield each scene whole, with fewer sources, and cut short."""
    for scene in load_scenes(folder):
        fewer, start = int(rng.integers(1, len(scene.images))), int(rng.integers(LENGTH // 2))
        yield Clip(scene.mixture, len(scene.images), False)
        yield Clip(scene.images[:fewer].sum(0), fewer, False)
        part = slice(start, start + round(4.5 * SAMPLE_RATE))
        is_heard = scene.images[..., part].std((1, 2)) > 0.15 * scene.mixture.std()
        yield Clip(scene.mixture[:, part], int(is_heard.sum()), False)


def fit(clips: Iterator[Clip]) -> str:
    """Each true source past the first is an example, and so is the first that is not there."""
    rows, labels, weights = list[Features](), [], []
    for clip in clips:
        config = Separator(None, SAMPLE_RATE, preset="fast", noise=clip.noise).configuration
        recording = levelled(clip.mixture, None, config, Guide()).recording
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
    parser.add_argument("rooms", type=Path)
    parser.add_argument("--data", type=Path, default=DATA)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    clips = wide_clips(args.wide / HALVES[0], rng), reverb_clips(args.data, rng)
    print(fit(chain(*clips, simulated_clips(args.rooms, rng))))


if __name__ == "__main__":
    main()
