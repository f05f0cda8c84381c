"""The local Gaussian model with diagonal covariances: each source's power leaks into each track.

    power[track] = own source + noise + sum over paths of (direct * source + late * its past)

Every track has a source. The leakage of each frequency is fitted by multiplicative updates of the
β-divergence, at the points where a track's own source is weak. Speech and music both have many.

    powers   (batch, freq, track, frame)
    leakage  (batch, freq, track, 2 * path): the direct ones, and then the late ones
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.dsp.levels import noise_floor
from torchsep.dsp.stft import shifted


@dataclass(frozen=True)
class LeakageSettings:
    """Tuned on simulated lapels, podcasts and bands."""

    decay: float = 0.08  # seconds in which a source's past falls to 1/e
    edge: float = 0.1  # the quantile of two tracks' ratio from which the fit starts
    echo_edge: float = 0.75  # higher, since the echo that a source's track holds does not come back
    excess: float = 2.0  # times the bleed; a track's own source is what lies above that
    excess_in_pauses: float = 8.0
    audible: float = 25.0  # times the bleed and the noise, before a point tells against a pause
    evidence: float = 0.025  # the mean log of that, at which a pause is as likely as not


LEAKAGE = LeakageSettings()


class Echo(NamedTuple):
    source: int
    delay: float  # seconds


class Paths(NamedTuple):
    """The ways into each track: from every track's source at once, and then from any echoes."""

    limits: Tensor  # (batch, track, path): the most power that may leak, or zero
    echoes: list[Echo]
    hop: float  # seconds between frames

    @property
    def is_echo(self) -> Tensor:
        _, n_tracks, n_paths = self.limits.shape
        return torch.arange(n_paths, device=self.limits.device) >= n_tracks

    def along(self, sources: Tensor) -> Tensor:
        """Turn the powers (..., track, frame) into (..., path, frame)."""
        rows, n_frames = [sources], sources.shape[-1]
        for source, delay in self.echoes:
            whole, part = divmod(delay / self.hop, 1)
            early, late = (
                shifted(sources[..., source, None, :], -int(whole) - lag, n_frames)
                for lag in (0, 1)
            )
            rows.append(early.lerp(late, part))
        return torch.cat(rows, -2) if self.echoes else sources

    def with_past(self, powers: Tensor) -> Tensor:
        """Append the decaying mean of the earlier frames: (..., path, frame) to twice the paths."""
        kept, n_paths = math.exp(-self.hop / LEAKAGE.decay), powers.shape[-2]
        both = pad(powers, (0, 0, 0, n_paths))
        for lag in range(1, round(3 * LEAKAGE.decay / self.hop) + 1):
            both[..., n_paths:, lag:].add_(powers[..., :-lag], alpha=(1 - kept) * kept ** (lag - 1))
        return both


FLOOR_QUANTILE, FLOOR_BIAS = 0.05, 1.5  # steady noise has a mean this far above that quantile
LOWEST_FLOOR = 1e-7  # of a track's mean power


def noise_floors(powers: Tensor, n_frames: int = 3) -> Tensor:
    """Estimate the steady noise (..., freq, track, 1), from means of so many sounding frames."""
    groups = pad(powers, (0, -powers.shape[-1] % n_frames)).unflatten(-1, (-1, n_frames))
    is_sounding = groups.sum(-4, keepdim=True).amin(-1) > 0
    floors = noise_floor((groups.mean(-1) + 1e-30) * is_sounding, FLOOR_QUANTILE)
    return FLOOR_BIAS * floors + LOWEST_FLOOR * powers.mean((-3, -1), keepdim=True) + 1e-15


N_RATIOS, RATIO_STEP = 401, 0.5  # a histogram's bins, and their width in dB


def ratio_counts(tracks: Tensor, others: Tensor) -> Tensor:
    """Make histograms (..., track, other, ratio) of the powers (..., row, point), in dB.

    A point counts by the other's amplitude, since its own source rules where it is loud.
    """
    places, bases = ((p + 1e-30).log10() * (10 / RATIO_STEP) for p in (tracks, others))
    counts, is_sounding = [], tracks > 1e-25
    for base, weight in zip(bases.split(1, -2), others.sqrt().split(1, -2), strict=True):
        bins = (places - (base - N_RATIOS / 2)).clamp_(0, N_RATIOS - 1).long()
        empty = places.new_zeros(*places.shape[:-1], N_RATIOS)
        counts.append(empty.scatter_add_(-1, bins, weight * is_sounding))
    return torch.stack(counts, -2)


def edges_of(counts: Tensor, is_echo: Tensor, edge: float) -> Tensor:
    """Find the low edge of each histogram in dB, which bounds the leakage from above."""
    totals = counts.cumsum(-1)
    wanted = torch.where(is_echo, LEAKAGE.echo_edge, edge)[..., None] * totals[..., -1:]
    below = ((wanted - totals + counts) / (counts + 1e-30)).clamp(0, 1).sum(-1)
    return RATIO_STEP * (below - N_RATIOS / 2)


def smoothed(powers: Tensor) -> Tensor:
    """Average each frame with its two neighbours."""
    means = 0.5 * powers
    means[..., 1:].add_(powers[..., :-1], alpha=0.25)
    means[..., :-1].add_(powers[..., 1:], alpha=0.25)
    return means


def pooled(values: Tensor, width: int) -> Tensor:
    """Average (batch, freq, row, any) over so many neighbouring frequencies."""
    rows = avg_pool1d(values.flatten(2).mT, width, 1, width // 2, count_include_pad=False)
    return rows.mT.unflatten(2, values.shape[2:])


def wiener(powers: Tensor, bleed: Tensor, excess: Tensor, least: Tensor) -> Tensor:
    """Find the own source's share of each point, if its variance is what exceeds the bleed."""
    own = torch.addcmul(powers, excess, bleed, value=-1).clamp_min_(least)
    return own.div_(own + bleed)


class Tracks(NamedTuple):
    """What the model is fitted to."""

    powers: Tensor
    means: Tensor  # `smoothed`
    noise: Tensor  # (batch, freq, track, 1)
    is_sounding: Tensor  # (batch, 1, track, frame): zero in digital silence

    @classmethod
    def of(cls, powers: Tensor, noise: Tensor) -> "Tracks":
        return cls(powers, smoothed(powers), noise, powers.sum(1, keepdim=True).sign())

    def at(self, freqs: slice) -> "Tracks":
        return Tracks(
            self.powers[:, freqs], self.means[:, freqs], self.noise[:, freqs], self.is_sounding
        )


class Model(NamedTuple):
    leakage: Tensor
    sources: Tensor  # the variances along each path, `with_past`
    pauses: Tensor  # (batch, 1, track, frame): the probability that a track's source is silent

    def at(self, freqs: slice) -> "Model":
        return Model(self.leakage[:, freqs], self.sources[:, freqs], self.pauses)

    @property
    def gains(self) -> Tensor:
        """The whole leakage of each (batch, freq, track, path)."""
        direct, late = self.leakage.chunk(2, -1)
        return direct + late

    @property
    def bleed(self) -> Tensor:
        return self.leakage @ self.sources

    @property
    def excess(self) -> Tensor:
        return LEAKAGE.excess + (LEAKAGE.excess_in_pauses - LEAKAGE.excess) * self.pauses


def fitted(tracks: Tracks, paths: Paths, patch: int, width: int, n_iterations: int) -> Model:
    """Fit the sources and the leakage in turn, from the edges of the tracks' ratios.

    Those are taken in patches of `patch` frequencies, and `width` of them share each update.
    """
    powers, noise = tracks.powers, tracks.noise
    patches = [patches_of(rows, patch) for rows in (powers, paths.along(powers))]
    edges = edges_of(ratio_counts(*patches), paths.is_echo, LEAKAGE.edge)
    first = paths.limits.minimum(10 ** (edges / 10))
    leakage, limits = (rows.repeat(1, 1, 2)[:, None] for rows in (first / 2, paths.limits))
    model = Model(leakage, powers, torch.zeros_like(tracks.is_sounding))
    for step in range(n_iterations):
        bleed = model.bleed if step else first[:, None] / 2 @ paths.along((powers - noise).relu_())
        own = wiener(powers, bleed, model.excess, noise).mul_(powers).sub_(2 * noise).relu_()
        model = model._replace(sources=paths.with_past(paths.along(own)))
        model = model._replace(pauses=pauses_in(tracks, bleed := model.bleed))
        model = model._replace(leakage=updated(model, tracks, bleed, width).minimum(limits))
    return model


def patches_of(powers: Tensor, size: int) -> Tensor:
    """Pool into (batch, row, point), three frames at a time."""
    n_freqs, n_frames = powers.shape[1] // size * size, powers.shape[-1]
    groups = pad(powers[:, :n_freqs].unflatten(1, (-1, size)).sum(2), (0, -n_frames % 3))
    return (groups[..., ::3] + groups[..., 1::3] + groups[..., 2::3]).transpose(1, 2).flatten(2)


def pauses_in(tracks: Tracks, bleed: Tensor) -> Tensor:
    """Judge each frame by how far its points rise above the bleed. A sound's end is held."""
    ratios = (tracks.means / (bleed + tracks.noise)).clamp_min_(LEAKAGE.audible)
    evidence = (ratios.log_().mean(1, keepdim=True) - math.log(LEAKAGE.audible)) / LEAKAGE.evidence
    return 1 / (1 + torch.maximum(evidence, 0.3 * pad(evidence, (1, -1))).square())


def updated(model: Model, tracks: Tracks, bleed: Tensor, width: int) -> Tensor:
    """Update the leakage with β = 1/2. A point counts as far as bleed and noise explain it."""
    explained = bleed + tracks.noise
    variances = torch.addcmul(tracks.means, bleed, 1 - model.excess).clamp_min_(explained)
    falling = explained.div_(variances).mul_(variances.rsqrt()).mul_(tracks.is_sounding)
    rising = (falling * tracks.powers).div_(variances)
    negative, positive = (pooled(part @ model.sources.mT, width) for part in (rising, falling))
    return model.leakage * (negative + 1e-12) / (positive + 1e-12)
