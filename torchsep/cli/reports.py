"""What the reports of `separate` and `debleed` show."""

import base64
import io
import math
import warnings
from collections.abc import Mapping, Sequence
from html import escape
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep import plots
from torchsep.dsp.times import Turn
from torchsep.io.pages import (
    clock,
    compressed_pair,
    compressed_player,
    findings,
    page,
    players,
    table,
    talk_of,
    timeline,
)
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
    sections = {"Listen": players(["mixture", *labels], audio, result.sample_rate)}
    sections |= findings(result.rig)
    if reference is not None:
        sections["Scores (dB)"] = _scores(reference, result, labels)
    sections["Plots"] = _figures(mixture, result)
    sections["Settings"] = table(["setting", "value"], settings.items())
    return page(title, sections)


def _scores(reference: Tensor, result: Separation, labels: list[str]) -> str:
    *metrics, order = bss_eval_images(reference.cpu(), result.images.cpu())
    rows = [
        [row + 1, labels[index], *(f"{metric[row]:.2f}" for metric in metrics)]
        for row, index in enumerate(order.tolist())
    ]
    return table(["reference", "output", "SDR", "ISR", "SIR", "SAR"], rows)


def _figures(mixture: Tensor, result: Separation) -> str:
    figures = {"spectrograms": plots.spectrograms(mixture, result)}
    if len(mixture) > 1:
        figures["delay spectrum"] = plots.delay_spectrum(mixture, result)
    if result.costs is not None:
        figures["cost per iteration"] = plots.costs(result)
    if result.model.bases is not None:
        figures["bases"] = plots.bases(result)
    if result.score_history is not None:
        figures["speaker scores"] = plots.speaker_scores(result)
    images = []
    for name, figure in figures.items():
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the page's own text shows every script
            figure.savefig(file, format="png", dpi=100)
        data = base64.b64encode(file.getvalue()).decode()
        images.append(f'<img alt="{name}" src="data:image/png;base64,{data}">')
    return "\n".join(images)


EXCERPT = 10  # seconds


class Track(NamedTuple):
    name: str
    removed: float  # the share of its energy
    start: float  # of the excerpt from which most was removed
    before: str  # its players
    after: str


class Listener:
    """Measures what was removed from each track, and keeps the excerpt that lost the most."""

    def __init__(self, n_tracks: int, sample_rate: int) -> None:
        self._rate, self._energies = sample_rate, torch.zeros(2, n_tracks, dtype=torch.float64)
        self._excerpts: dict[int, tuple[float, int, Tensor, Tensor]] = {}

    def hear(self, start: int, before: Tensor, after: Tensor) -> None:
        """Take the next (track, time), which begins at that sample."""
        for first in range(0, before.shape[-1], size := EXCERPT * self._rate):
            raw, clean = (each[:, first : first + size] for each in (before, after))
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
            pair = map(compressed_player, compressed_pair(before, after, self._rate))
            tracks.append(Track(name, shares[track], start / self._rate, *pair))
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
    names = [track.name for track in tracks]
    talk = [[*talk_of(name, turns, duration), _level(removed)] for name, removed, *_ in tracks]
    players = "".join(
        f"<tr><td>{escape(name)}</td><td>{clock(start)}</td><td>{before}</td><td>{after}</td></tr>"
        for name, _, start, before, after in tracks
    )
    header = "".join(f"<th>{heading}</th>" for heading in ("track", "from", "before", "after"))
    sections = {"Timeline": timeline(names, turns, duration)} if turns else {}
    sections["Tracks"] = table(["track", "turns", "spoke for", "of the time", "removed"], talk)
    sections["Listen where most was removed"] = f"<table><tr>{header}</tr>{players}</table>"
    sections |= findings(rig) | {"Settings": table(["setting", "value"], settings.items())}
    return page(title, sections)


def _level(share: float) -> str:
    return f"{10 * math.log10(share):.1f} dB of the track" if share > 0 else "nothing"
