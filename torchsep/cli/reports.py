"""What the reports of `separate` and `debleed` show."""

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep import plots
from torchsep.dsp.times import Turn
from torchsep.io.pages import compressed_pair, playable, render, talk_of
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


class Track(NamedTuple):
    name: str
    removed: float  # the share of its energy
    start: float  # of the excerpt from which most was removed
    sounds: list[bytes]  # the excerpt, before and after


class Listener:
    """Measures what was removed from each track, and keeps the excerpt that lost the most."""

    def __init__(self, n_tracks: int, sample_rate: int) -> None:
        self._rate, self._energies = sample_rate, torch.zeros(2, n_tracks, dtype=torch.float64)
        self._excerpts: dict[int, tuple[float, int, Tensor, Tensor]] = {}

    def hear(self, start: int, before: Tensor, after: Tensor) -> None:
        """Take the next (track, time), which begins at that sample."""
        for first in range(0, before.shape[-1], size := EXCERPT * self._rate):
            raw, clean = (audio[:, first : first + size] for audio in (before, after))
            energies = torch.stack([(raw - clean).norm(dim=-1), raw.norm(dim=-1)]).double() ** 2
            self._energies += energies
            for track, lost in enumerate(energies[0].tolist()):
                if track not in self._excerpts or lost > self._excerpts[track][0]:
                    pair = raw[track].clone(), clean[track].clone()
                    self._excerpts[track] = lost, start + first, *pair

    def tracks(self, names: Sequence[str]) -> list[Track]:
        shares, tracks = (self._energies[0] / self._energies[1].clamp_min(1e-300)).tolist(), []
        for track, name in enumerate(names):
            _, start, before, after = self._excerpts[track]
            sounds = compressed_pair(before, after, self._rate)
            tracks.append(Track(name, shares[track], start / self._rate, sounds))
        return tracks


def render_tracks(
    title: str,
    duration: float,
    tracks: Sequence[Track],
    turns: Sequence[Turn],
    rig: Rig,
    settings: Mapping[str, object],
) -> str:
    """Make the page. The turns are in order of time, and their speakers are the tracks' names."""
    talk = [[*talk_of(name, turns, duration), _level(removed)] for name, removed, *_ in tracks]
    about = {"title": title, "duration": duration, "findings": _findings(rig), "settings": settings}
    return render("tracks", tracks=tracks, turns=turns, talk=talk, **about)


def _level(share: float) -> str:
    return f"{10 * math.log10(share):.1f} dB of the track" if share > 0 else "nothing"
