"""Schedules of spatial clustering, which turn rough masks into good soft ones."""

import torch
from torch import Tensor

from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.ops import clustering

# Half-widths in Hz of the band that shares class weights, from a phase's first iteration to its
# last. Narrow bands from the outset would swap sources between bands.
TRIAL_BAND = (2200.0, 560.0)
RESEED_BAND = 840.0
WIDE_BAND = (560.0, 280.0)
NARROW_BAND = (280.0, 45.0)
FINE_BAND = (90.0, 11.0)


def try_starts(
    seen: Observation, directions: Tensor, masks: Tensor, n_iterations: int
) -> tuple[Tensor, Tensor]:
    """Shares fitted from masks (batch, start, source, freq, frame), and each start's mean
    log-likelihood."""
    weights = seen.salience[:, None, :, : directions.shape[-2]]
    shares, misfit = cluster(seen, directions, masks + 1e-3, TRIAL_BAND, n_iterations, weights)
    prior = clustering.band_prior(shares * weights, TRIAL_BAND[1] / seen.grid.bin_width)
    likelihood = clustering.log_likelihood(misfit, prior, seen.n_channels) * weights[:, 0]
    return shares, likelihood.sum((-2, -1)) / (weights[:, 0].sum((-2, -1)) + 1e-9)


def refine(
    seen: Observation, shares: Tensor, settings: Settings, reseed: bool, gate: Tensor | None = None
) -> Tensor:
    """Images from clustering with an ever narrower band, from shares (batch, source, freq, frame).

    `reseed` first tilts each pass towards the activity of a wide band, which mends bins whose
    classes are swapped. A `gate` (batch, source, 1, frame) says who may be speaking.
    """
    directions, salience = seen.directions(), seen.salience.unsqueeze(1)
    count, shares = settings.n_cluster_iterations, shares.unsqueeze(1)
    for _ in range(max(1, settings.n_passes)):
        if reseed:
            wide = clustering.band_prior(shares * salience, RESEED_BAND / seen.grid.bin_width)
            shares = shares * wide.square()
        shares, _ = cluster(seen, directions, shares, WIDE_BAND, count, salience, gate)
    shares, _ = cluster(seen, directions, shares, NARROW_BAND, count, None, gate)
    # The round trip through the waveform lets overlapping frames and bins correct each other.
    shares = seen.shares_of(seen.masked(shares[:, 0])).unsqueeze(1)
    shares, _ = cluster(seen, directions, shares, FINE_BAND, count, None, gate)
    return seen.masked(shares[:, 0])


def cluster(
    seen: Observation,
    directions: Tensor,
    shares: Tensor,
    band: tuple[float, float],
    n_iterations: int,
    weights: Tensor | None,
    gate: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Run EM while the band narrows. Returns the shares and their misfits."""
    widest, narrowest = band
    common = clustering.common_part(directions, seen.n_active.unsqueeze(1))
    misfit = torch.ones_like(shares[..., :1, :1, :1])
    for iteration in range(n_iterations):
        half_width = widest * (narrowest / widest) ** (iteration / max(1, n_iterations - 1))
        weighted = shares if weights is None else shares * weights
        prior = clustering.band_prior(weighted, half_width / seen.grid.bin_width)
        shares, misfit = seen.fuse(clustering.step)(directions, weighted / misfit, prior, common)
        if gate is not None:
            shares = shares * gate.unsqueeze(1)
            shares = shares / shares.sum(-3, keepdim=True)
    return shares, misfit
