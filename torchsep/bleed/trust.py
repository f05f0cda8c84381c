"""Check the leakage that the powers suggest, mostly by the phases.

Two who play one note look like bleed by their powers. So does a source that only one of two
microphones is near, which either track could be taken to own.

    sums, counts  (batch, freq, stretch, track, path): of the phase differences between a track and
                  a path's source, over the points that its bleed explains, and of those points
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.bleed.leakage import Model, Paths, Tracks, pooled
from torchsep.dsp.levels import power_of


@dataclass(frozen=True)
class TrustLimits:
    """Tuned on simulated lapels, podcasts and bands. A pair is the two ends of a ramp."""

    stretch: int = 64  # frames, which outlast most notes
    width: int = 33  # bins over which the coherence between stretches is pooled
    coherent: float = 0.3  # the least that true bleed has
    coherent_echo: float = 0.1  # less, since a call's delay wanders
    mirrored: tuple[float, float] = 0.02, 0.06  # two ways that agree so far carry one source,
    acausal: tuple[float, float] = 0.4, 0.2  # if either is no more causal than this, from -1 to 1
    count_vote: float = 0.5  # for each nat by which one way explains more points
    noise_vote: float = 0.4  # for each nat by which its source's track has less noise, up to one
    decided: float = 0.5  # the votes that let a way count in full
    pure: tuple[float, float] = 0.45, 0.18  # the share of a source's track that may be the other's
    purity_width: int = 9  # bins


TRUST = TrustLimits()


def trust_in(model: Model, fine: Tensor, tracks: Tracks, paths: Paths) -> Tensor:
    """Find how much (batch, freq, track, path) of the leakage holds, given the paths' spectra."""
    n_tracks, n_frames = tracks.powers.shape[2:]
    size = max(1, min(TRUST.stretch, n_frames // 4))

    def cut(plane: Tensor) -> Tensor:
        return plane[..., : n_frames // size * size].unflatten(-1, (-1, size)).transpose(2, 3)

    bleed, phases = model.bleed, fine * power_of(fine).add_(1e-20).rsqrt_()
    explained, sources = bleed + tracks.noise, model.sources.chunk(2, -2)[0]
    weights = bleed.div_(explained).div_(explained.clamp_min_(tracks.means))
    gains = model.gains[:, :, None]
    sums = cut(phases[:, :, :n_tracks] * weights) @ cut(phases * sources).mH * gains
    counts = cut(weights) @ cut(sources).mT * gains
    least = torch.where(paths.is_echo, TRUST.coherent_echo, TRUST.coherent)
    trust = _coherence(sums, counts, least)
    sums, counts = (each[..., :n_tracks].sum(2) for each in (sums, counts))
    trust[..., :n_tracks] *= _rightly_directed(sums, counts, tracks.noise)[:, None]
    trust[..., :n_tracks] *= _purity(model, tracks)
    return trust


def _coherence(sums: Tensor, counts: Tensor, least: Tensor) -> Tensor:
    """Only bleed keeps its phase against its source from one stretch to the next."""

    def kept(values: Tensor) -> Tensor:
        products = (values[:, :, 1:] * values[:, :, :-1].conj()).real.sum(2)
        return pooled(products, TRUST.width) + 0.3 * products.mean(1, keepdim=True)

    return ((kept(sums) / least + 1e-3) / (kept(counts) + 1e-3)).clamp(0, 1)


def _rightly_directed(sums: Tensor, counts: Tensor, noise: Tensor) -> Tensor:
    """Weigh each (batch, track, other), given the totals of all stretches.

    Bleed never comes before its source. Where the two ways between two tracks mirror each other,
    and one is early, they carry one source. It belongs to the track that hears it first, explains
    more, and has less noise. In doubt, neither way counts.
    """
    spectra = sums * (power_of(sums) + 1e-18) ** -0.25
    energies = power_of(spectra).sum(1) + 1e-9
    agreement = (spectra * spectra.mT).real.sum(1) / (energies * energies.mT).sqrt()
    lags = power_of(torch.fft.ifft(spectra, 4 * sums.shape[1], 1, "ortho"))
    causality = 1 - 2 * lags[:, lags.shape[1] // 2 : -1].sum(1) / energies
    is_one = _ramp(agreement, *TRUST.mirrored) * _ramp(
        causality.minimum(causality.mT), *TRUST.acausal
    )

    floors = noise.log().mean(1)
    votes = causality + TRUST.count_vote * (counts.sum(1) + 1e-3).log()
    votes = votes - votes.mT + (TRUST.noise_vote * (floors - floors.mT)).clamp(-1, 1)
    return 1 - is_one * _ramp(votes, TRUST.decided, 0)


def _purity(model: Model, tracks: Tracks) -> Tensor:
    """Where a track holds mostly another's source, it is no guide to what leaks back into that."""
    n_tracks = tracks.powers.shape[2]
    bleed = model.gains[..., :n_tracks] * model.sources[:, :, None, :n_tracks].sum(-1)
    shares = bleed / (tracks.powers.sum(-1, keepdim=True) + 1e-9)
    return _ramp(pooled(shares, TRUST.purity_width).mT, *TRUST.pure)


def _ramp(values: Tensor, start: float, end: float) -> Tensor:
    """Go from zero at one value to one at another."""
    return ((values - start) / (end - start)).clamp(0, 1)
