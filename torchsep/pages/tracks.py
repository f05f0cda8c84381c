"""One self-contained HTML page about the bleed that was removed from some tracks."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.times import Turn
from torchsep.pages.players import compressed_pair, compressed_player
from torchsep.pages.report import findings, page, table
from torchsep.pages.timeline import clock, talk_of, timeline
from torchsep.rig.findings import Rig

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
