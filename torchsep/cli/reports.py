"""What the reports of `separate` and `debleed` show."""

import io
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep import plots
from torchsep.io.pages import compressed_pair, playable, render
from torchsep.metrics import bss_eval_images
from torchsep.results import Separation
from torchsep.rig.findings import Rig


def can_report() -> bool:
    try:
        return find_spec("matplotlib") is not None
    except ImportError:
        return False


def separation_report(
    title: str,
    mixture: Tensor,
    result: Separation,
    settings: Mapping[str, object],
    reference: Tensor | None = None,
) -> str:
    labels, images = result.labelled()
    audio = torch.cat([mixture[None].to(images), images])
    return render(
        "separation",
        title=title,
        sounds=playable(["mixture", *labels], audio, result.sample_rate),
        findings=_findings(result.rig) if result.rig else [],
        scores=[] if reference is None else _scores(reference, result, labels),
        pictures=_pictures(mixture, result),
        settings=settings,
    )


def _findings(rig: Rig) -> list[str]:
    return list(dict.fromkeys([*rig.repairs, *rig.warnings])) or [str(rig)]


def _scores(reference: Tensor, result: Separation, labels: list[str]) -> list[list[object]]:
    *metrics, order = bss_eval_images(reference.cpu(), result.images.cpu())
    return [
        [row + 1, labels[index], *(f"{metric[row]:.2f}" for metric in metrics)]
        for row, index in enumerate(order.tolist())
    ]


def _pictures(mixture: Tensor, result: Separation) -> dict[str, bytes]:
    figures = {"spectrograms": plots.spectrograms(mixture, result)}
    if len(mixture) > 1:
        figures["delay spectrum"] = plots.delay_spectrum(mixture, result)
    if result.costs is not None:
        figures["cost per iteration"] = plots.costs(result)
    if result.model.bases is not None:
        figures["bases"] = plots.bases(result)
    if result.score_history is not None:
        figures["speaker scores"] = plots.speaker_scores(result)
    pictures = {}
    for name, figure in figures.items():
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the page's own text shows every script
            figure.savefig(file, format="png", dpi=100)
        pictures[name] = file.getvalue()
    return pictures


EXCERPT = 10  # seconds
SHORTEST_STEP, N_STEPS = 0.1, 940  # seconds between the levels that are drawn, and their number
SILENCE = -200.0  # dB


def decibels(powers: Tensor) -> Tensor:
    return (10 * powers.log10()).clamp_min(SILENCE)


def level_text(level: float) -> str:
    return f"{level:.1f} dB" if level > SILENCE else "silence"


class Track(NamedTuple):
    name: str
    curves: list[list[float]]  # its levels over time, before and after
    start: float  # of the excerpt from which most was removed
    sounds: list[bytes]  # the excerpt, before and after


class Listener:
    """Measures each track's level over time, and keeps the excerpt that lost the most."""

    def __init__(self, n_tracks: int, length: int, sample_rate: int) -> None:
        self._rate, self._duration = sample_rate, length / sample_rate
        self._step = max(round(SHORTEST_STEP * sample_rate), -(-length // N_STEPS))
        self._energies = torch.zeros(n_tracks, 2, -(-length // self._step), dtype=torch.float64)
        self._excerpts: dict[int, tuple[float, int, Tensor]] = {}

    def hear(self, start: int, before: Tensor, after: Tensor) -> None:
        """Take the next (track, time), which begins at that sample."""
        if start == 0:  # the tracks may be written twice
            self._energies.zero_()
        for first in range(0, before.shape[-1], size := EXCERPT * self._rate):
            pairs = torch.stack([audio[:, first : first + size] for audio in (before, after)], 1)
            steps = (torch.arange(pairs.shape[-1]) + start + first) // self._step
            self._energies.index_add_(2, steps, pairs.double().square())
            for track, lost in enumerate(pairs.diff(dim=1).norm(dim=(1, 2)).tolist()):
                if track not in self._excerpts or lost > self._excerpts[track][0]:
                    self._excerpts[track] = lost, start + first, pairs[track].clone()

    def page(
        self,
        title: str,
        levels: Mapping[str, Sequence[float]],
        findings: Sequence[str],
        settings: Mapping[str, object],
    ) -> str:
        """Make the page, given each track's name and its whole level before and after."""
        curves, tracks, rows = decibels(self._energies / self._step), [], []
        for track, (name, pair) in enumerate(levels.items()):
            _, start, (before, after) = self._excerpts[track]
            sounds = compressed_pair(before, after, self._rate)
            tracks.append(Track(name, curves[track].tolist(), start / self._rate, sounds))
            fall = float((curves[track, 0] - curves[track, 1]).max())
            rows.append([name, *map(level_text, pair), f"{max(0.0, fall):.1f} dB"])
        times = {"duration": self._duration, "step": self._step / self._rate}
        about = {"title": title, "findings": findings, "settings": settings}
        return render("tracks", tracks=tracks, rows=rows, **times, **about)
