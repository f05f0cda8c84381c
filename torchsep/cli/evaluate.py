"""`torchsep evaluate`: score files of estimates against files of true images."""

from argparse import Namespace
from pathlib import Path

import fast_bss_eval
import torch
from torch import Tensor

from torchsep.io.reader import read_named
from torchsep.io.terminal import printable
from torchsep.metrics import bss_eval_images


def run(args: Namespace) -> int:
    print_scores(args.reference, args.estimate)
    return 0


def print_scores(references: list[Path], estimates: list[Path]) -> None:
    count = len(references)
    if len(estimates) != count:
        raise ValueError(
            f"give one estimate for each reference, found {len(estimates)} for {count}"
        )
    reference, estimate = _read_alike(references + estimates).split(count)
    for path, image in zip(references, reference, strict=True):
        if not image.any():
            raise ValueError(f"{path} is silent, so nothing can be scored against it")
    *images, order = bss_eval_images(reference, estimate)
    table = torch.stack([*images, *_source_metrics(reference[:, 0], estimate[order, 0])], 1)
    pairs = zip(references, order.tolist(), strict=True)
    labels = [printable(f"{path.name} <- {estimates[index].name}") for path, index in pairs]
    width = max(map(len, labels))
    print(f"{'':{width}}  {'images (dB)':^28}{'first channel (dB)':^21}")
    names = "SDR", "ISR", "SIR", "SAR", "SDR", "SIR", "SAR"
    print(" " * width + "".join(f"{name:>7}" for name in names))
    for label, row in zip([*labels, "mean"], [*table, table.mean(0)], strict=True):
        print(f"{label:{width}}" + "".join(f" {value:6.2f}" for value in row))


def _source_metrics(reference: Tensor, estimate: Tensor) -> list[Tensor]:
    reference, estimate = (audio.double() / audio.abs().max() for audio in (reference, estimate))
    try:
        return list(fast_bss_eval.bss_eval_sources(reference, estimate, compute_permutation=False))
    except RuntimeError:  # a dead first channel, or fewer samples than filter taps
        return [torch.full_like(reference[:, 0], torch.nan)] * 3


def _read_alike(paths: list[Path]) -> Tensor:
    files = [read_named(path) for path in paths]
    kinds = [f"{len(x)} channels of {x.shape[-1]} samples at {rate} Hz" for x, rate in files]
    for path, kind in zip(paths, kinds, strict=True):
        if kind != kinds[0]:
            raise ValueError(f"{path} has {kind}, but {paths[0]} has {kinds[0]}")
    return torch.stack([audio for audio, _ in files])
