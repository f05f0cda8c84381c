"""Find the bleed in a block of tracks: fit the model, cancel what is coherent, and mask the rest.

Low frequencies are treated bin by bin, and higher ones in bands.

    fine  complex (batch, freq, path, frame): the low bins of the tracks, then of echoes' sources
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.bleed import leakage
from torchsep.bleed.leakage import Model, Paths, Tracks, smoothed, wiener
from torchsep.bleed.trust import trust_in
from torchsep.dsp.levels import power_of
from torchsep.dsp.linalg import right_divided
from torchsep.dsp.stft import Grid, istft, shifted, stft
from torchsep.dsp.wpe import weighted_adjoint

WINDOW = 0.128  # seconds; it resolves voices in harmony
FINE_BAND = 1500.0  # Hz
BANDS = (4000.0, 8), (8000.0, 16), (1e6, 256)  # up to so many Hz, a band has so many bins
N_SUBSONIC = 3  # bins, which hold any offset and are left alone
SILENT = 1e-7  # of a usual point's power; a whole frame with less is digital silence
BINS_AT_ONCE = 8


@dataclass(frozen=True)
class FilterSettings:
    """Tuned on simulated lapels, podcasts and bands."""

    n_iterations: int = 2
    width: int = 9  # frequencies that share each update of the leakage
    n_taps: int = 3  # frames
    ridge: float = 20.0  # how firmly the taps are held to the leakage's size; in points
    uncancelled: float = 0.05  # of the bleed, which is taken to be left in any case


FILTER = FilterSettings()


def grid_for(sample_rate: int) -> Grid:
    return Grid.from_seconds(sample_rate, WINDOW, WINDOW / 2)


def bleed_in(samples: Tensor, paths: Paths, grid: Grid, reduction: float) -> Tensor:
    """Estimate what to subtract from (batch, track, time), taking at most so many dB anywhere.

    Gradients pass through the filter, which counts as a constant.
    """
    # A track at a time, since the temporaries of all would double the memory.
    spectra = [stft(row, grid).mT for row in samples.unbind(1)]  # frames before bins, as in memory
    n_fine, most = grid.bins_below(FINE_BAND), 1 - 10 ** (-reduction / 20)
    ends = [n_fine, *(grid.bins_below(hertz) for hertz, _ in BANDS)]
    regions = [(slice(*pair), size) for pair, (_, size) in zip(pairwise(ends), BANDS, strict=True)]
    regions = [(bins, size) for bins, size in regions if bins.stop > bins.start]
    with torch.no_grad():
        fine = [spectrum[..., :n_fine].mT for spectrum in spectra]
        for source, delay in paths.echoes:
            late = shifted(samples[:, source], -round(delay * grid.sample_rate), samples.shape[-1])
            fine.append(stft(late, grid)[:, :n_fine])
        powers = torch.stack([_in_bands(spectrum, regions).mT for spectrum in spectra], 2)
        powers *= powers.sum(1, keepdim=True) > SILENT * grid.size
        low, high = _shares(torch.stack(fine, 2), powers, paths)
        low *= (most * (power_of(low) + 1e-12).rsqrt_()).clamp_max_(1)
        low[:, :N_SUBSONIC], high = 0, high.clamp_max_(most)
    removed = []
    for track, spectrum in enumerate(spectra):
        parts, bands = [spectrum[..., :n_fine] * low[:, :, track].mT], high[:, :, track].mT
        for bins, size in regions:
            n_bands = -(-(n_bins := bins.stop - bins.start) // size)
            shares = bands[..., :n_bands, None].expand(-1, -1, -1, size).flatten(-2)
            parts.append(spectrum[..., bins] * shares[..., :n_bins])
            bands = bands[..., n_bands:]
        removed.append(istft(torch.cat(parts, -1).mT, grid, samples.shape[-1]))
    return torch.stack(removed, 1)


def _in_bands(spectrum: Tensor, regions: list[tuple[slice, int]]) -> Tensor:
    power = power_of(spectrum)
    power[..., :N_SUBSONIC] = 0
    bands = [avg_pool1d(power[..., bins], size, ceil_mode=True) for bins, size in regions]
    return torch.cat([power[..., : regions[0][0].start], *bands], -1)


def _shares(fine: Tensor, powers: Tensor, paths: Paths) -> tuple[Tensor, Tensor]:
    """Find the share of each point that is bleed: complex in the fine bins, and in the bands."""
    tracks, n_fine = Tracks.of(powers, leakage.noise_floors(powers, 8)), fine.shape[1]
    model = leakage.fitted(tracks, paths, 3, FILTER.width, FILTER.n_iterations)
    low, high = slice(n_fine), slice(n_fine, None)
    trust = trust_in(model.at(low), fine, tracks.at(low), paths).repeat(1, 1, 1, 2)
    model.leakage[:, low] *= trust
    model.leakage[:, high] *= trust.mean(1, keepdim=True)
    bleed = model.bleed
    model = model._replace(pauses=leakage.pauses_in(tracks, bleed))
    kept = _cancelled_and_masked(fine, tracks.at(low), model.at(low), bleed[:, low], paths)
    heard = fine[:, :, : powers.shape[2]]
    shares = torch.sub(heard, kept, out=kept).mul_(heard.conj()).mul_(1 / (powers[:, low] + 1e-20))
    return shares, 1 - _mask(tracks.at(high), bleed[:, high], model.excess)


def _cancelled_and_masked(
    fine: Tensor, tracks: Tracks, model: Model, bleed: Tensor, paths: Paths
) -> Tensor:
    """Estimate each source by a mask, cancel its bleed with that, and mask what is left."""
    powers, noise = tracks.powers, tracks.noise
    own = wiener(powers, bleed, 2 * model.excess, 1e-3 * noise).mul_(powers)
    weights = tracks.is_sounding / smoothed(own).add_(noise).add_(bleed, alpha=0.3)
    sources = fine * paths.along(own.div_(powers + 3 * noise))
    size = BINS_AT_ONCE if fine.is_cpu else fine.shape[1] // 4 + 1
    planes = fine[:, :, : powers.shape[2]], sources, weights, FILTER.ridge / (model.gains + 1e-20)
    pieces = zip(*(plane.split(size, 1) for plane in planes), strict=True)
    left = torch.cat([_cancelled(*piece) for piece in pieces], 1)

    rest, most = Tracks.of(power_of(left), noise), model.leakage
    model = Model(most / 2, paths.with_past(power_of(sources)), model.pauses)
    model = model._replace(
        leakage=leakage.updated(model, rest, model.bleed, FILTER.width).minimum(most)
    )
    return left.mul_(_mask(rest, model.bleed.add_(bleed, alpha=FILTER.uncancelled), model.excess))


def _cancelled(fine: Tensor, sources: Tensor, weights: Tensor, ridges: Tensor) -> Tensor:
    """Subtract from each track what a few frames of the other sources predict, in each bin.

    Unlike a mask, this leaves a source whole where another sounds in the same bins.
    """
    taps, n_paths, rows = FILTER.n_taps, sources.shape[2], []
    # With the paths twice over, all but a track's own lie in a row.
    delayed = pad(sources.repeat(1, 1, 2, 1), (taps - 1, 0)).unfold(-1, sources.shape[-1], 1)
    delayed, ridges = delayed.flatten(2, 3), ridges.repeat(1, 1, 1, 2).repeat_interleave(taps, -1)
    for track, heard in enumerate(fine.split(1, 2)):
        others = slice(taps * (track + 1), taps * (track + n_paths))
        past = delayed[:, :, others]
        weighted = weighted_adjoint(past, weights[:, :, track, None])
        covariance = past @ weighted
        covariance.diagonal(0, -2, -1).mul_(1.0001).add_(ridges[:, :, track, others])
        rows.append(heard - right_divided(heard @ weighted, covariance) @ past)
    return torch.cat(rows, 2)


def _mask(tracks: Tracks, bleed: Tensor, excess: Tensor) -> Tensor:
    """Make a Wiener mask that never digs under the room tone."""
    least = (tracks.means / tracks.noise).clamp_min_(1).rsqrt_()
    return wiener(tracks.means, smoothed(bleed), excess, tracks.noise).clamp_min_(least)
