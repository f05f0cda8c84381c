"""Step 1 of removing bleed: from a block of tracks to spectra at equal gains."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.bleed import bands
from torchsep.algorithm.bleed.levels import levels_of
from torchsep.algorithm.bleed.survey import Survey
from torchsep.dsp.stft import Grid, stft
from torchsep.dsp.times import Span
from torchsep.io.audio import Read
from torchsep.rig import clocks

FINE_BAND = 1500.0  # Hz; below it bleed is cancelled and masked in each bin, and above in bands


@dataclass(frozen=True)
class Room:
    """A batch of blocks, as far as is needed to tell who speaks."""

    powers: Tensor  # (batch, band, track, frame), as if the gains were equal
    neighbours: Tensor  # (batch, track, other): whether they may bleed into each other
    has_talker: Tensor  # (batch, track)
    is_sounding: Tensor  # (batch, track, frame): false in digital silence

    def quiet(self, presence: Tensor) -> Tensor:
        """Weigh the frames in which a track holds only bleed and noise."""
        return (1 - presence) ** 4 * self.is_sounding


@dataclass(frozen=True)
class Prepared:
    room: Room
    spectra: list[Tensor]  # for each track, complex (batch, freq, frame)
    scales: Tensor  # (batch, track, 1), by which the samples were divided
    fine: Tensor  # complex (batch, freq, track, frame): the low bins, at equal gains, on one clock
    to_fine: Tensor  # complex, by which they were multiplied for that
    grid: Grid


def read_aligned(read: Read, span: Span, offsets: Sequence[int]) -> Tensor:
    """Read a span of the reference's clock from tracks that are so many samples late."""
    first = min(offsets)
    samples = read(span.start + first, span.stop + max(offsets))
    if first == max(offsets):
        return samples
    rows = zip(samples, offsets, strict=True)
    return torch.stack([row[late - first :][: span.length] for row, late in rows])


def room_of(powers: Tensor, surveys: Sequence[Survey]) -> tuple[Room, Tensor]:
    """Even out the gains of (batch, band, track, frame). Also return them, as (batch, track)."""
    each = zip(powers.cpu(), surveys, strict=True)
    gains = torch.stack([levels_of(item, survey.owners.is_linked).gains for item, survey in each])
    gains = gains.to(powers.device)
    neighbours = torch.stack([survey.owners.neighbours for survey in surveys]).to(powers.device)
    has_talker = torch.stack([survey.owners.has_talker for survey in surveys]).to(powers.device)
    return Room(powers / gains[:, None, :, None], neighbours, has_talker, powers.sum(1) > 0), gains


def prepare(samples: Tensor, surveys: Sequence[Survey]) -> Prepared:
    """Transform (batch, track, time), which is on one clock but for an SRO within the block."""
    grid = surveys[0].grid
    plain, bank = samples.detach(), bands.filterbank(grid).to(samples.device)
    scales = torch.maximum(plain.amax(-1), -plain.amin(-1)).clamp_min(1e-30)[..., None]
    # A track at a time, since the temporaries of all would double the memory.
    rows = zip(samples.unbind(1), scales.unbind(1), strict=True)
    spectra = [stft((row / scale).float(), grid) for row, scale in rows]
    powers = torch.cat([bands.band_powers(each.detach()[:, None], bank) for each in spectra], 2)
    room, gains = room_of(powers, surveys)
    fine = torch.stack([each[:, : grid.bins_below(FINE_BAND)] for each in spectra], 2)
    to_fine = gains.rsqrt()[:, None, :, None] * _without_sros(fine.detach(), surveys, grid)
    return Prepared(room, spectra, scales, fine * to_fine, to_fine, grid)


def _without_sros(fine: Tensor, surveys: Sequence[Survey], grid: Grid) -> Tensor:
    """Make the phases that undo each track's SRO against the first in its room."""
    sros = torch.zeros(len(fine), 1, fine.shape[2], 1)
    for item, (phases, survey) in enumerate(zip(fine.sgn().cpu(), surveys, strict=True)):
        for track, links in enumerate(survey.owners.is_linked.tolist()):
            if True in links[:track]:
                pair = phases[:, track], phases[:, links.index(True)]
                sros[item, 0, track] = clocks.sro_between(*pair, grid)
    if not sros.any():
        return fine.new_ones(())
    hertz = torch.arange(fine.shape[1], device=fine.device)[:, None, None] * grid.bin_width
    seconds = torch.arange(fine.shape[3], device=fine.device) * grid.hop / grid.sample_rate
    angles = 2 * torch.pi * sros.to(fine.device) * hertz * seconds
    return torch.polar(torch.ones_like(angles), angles)
