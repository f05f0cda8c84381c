"""Schedules of spatial clustering, which turn rough masks into good soft ones."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.ops import clustering
from torchsep.ops.nmf import TINY

# Half-widths in Hz of the band that shares class weights, from a phase's first iteration to its
# last. Narrow bands from the outset would swap sources between bands.
TRIAL_BAND = (2200.0, 560.0)
RESEED_BAND = 840.0
WIDE_BAND = (560.0, 280.0)
NARROW_BAND = (280.0, 45.0)
FINE_BAND = (90.0, 11.0)
# In Hz. Bins below the first are clustered again, in the company of those below the second.
LOW_BAND = (1200.0, 2000.0)
# The power to which the low band's shares are raised, so that a wrong order can be overturned.
FORGETTING = 0.15
# Half-width in Hz of the band that votes between a bin's old and new shares.
VOTING_BAND = 150.0


def trial(
    seen: Observation, directions: Tensor, masks: Tensor, n_iterations: int
) -> tuple[Tensor, Tensor]:
    """Shares and their misfits, from the masks of freshly found directions."""
    weights = seen.salience[..., : directions.shape[-2], :]
    return cluster(seen, directions, masks + 1e-3, TRIAL_BAND, n_iterations, weights)


def refine(
    seen: Observation, shares: Tensor, settings: Settings, reseed: bool, gate: Tensor | None = None
) -> Tensor:
    """Images from clustering with an ever narrower band, from shares (batch, source, freq, frame).

    `reseed` tilts the shares towards the activity of a wide band, which mends bins whose classes
    are swapped. A `gate` (batch, source, 1, frame) says who may be speaking.
    """
    directions, count = seen.directions(), settings.n_cluster_iterations
    if reseed:
        shares = shares * _wide_activity(seen, shares).square()
    shares = _wide_then_narrow(seen, directions, shares, count, gate)
    for _ in range(settings.n_passes - 1 if reseed else 0):
        shares = _mend_low_band(seen, directions, shares, count)
    # The round trip through the waveform lets overlapping frames and bins correct each other.
    shares = seen.shares_of(seen.masked(shares))
    shares, _ = cluster(seen, directions, shares, FINE_BAND, count, None, gate)
    return seen.masked(shares)


def _wide_activity(seen: Observation, shares: Tensor) -> Tensor:
    return clustering.band_prior(shares * seen.salience, RESEED_BAND / seen.grid.bin_width)


def _wide_then_narrow(
    seen: Observation, directions: Tensor, shares: Tensor, count: int, gate: Tensor | None = None
) -> Tensor:
    weights = seen.salience[..., : shares.shape[-2], :]
    shares, _ = cluster(seen, directions, shares, WIDE_BAND, count, weights, gate)
    return cluster(seen, directions, shares, NARROW_BAND, count, None, gate)[0]


def _mend_low_band(seen: Observation, directions: Tensor, shares: Tensor, count: int) -> Tensor:
    """Reverberation and noise mislead the directions at low frequencies, where most of the energy
    is. Start those bins again from the activity above them, and keep what is likelier."""
    n_mended, n_bins = map(seen.grid.bins_below, LOW_BAND)
    rows = torch.arange(n_bins, device=shares.device).clamp_min(n_mended - 1)
    activity = _wide_activity(seen, shares).index_select(-2, rows)
    old, directions = shares[..., :n_bins, :], directions[..., :n_bins, :].contiguous()
    new = _wide_then_narrow(seen, directions, (old + TINY) ** FORGETTING * activity.square(), count)
    before, after = (
        likelihoods(seen, *cluster(seen, directions, one, (NARROW_BAND[1],) * 2, 1, None))
        for one in (old, new)
    )
    reach = round(VOTING_BAND / seen.grid.bin_width)
    gain = avg_pool1d((after - before).unsqueeze(1), 2 * reach + 1, 1, reach).unsqueeze(-1)
    low = torch.where(gain > 0, new, old)
    return torch.cat([low[..., :n_mended, :], shares[..., n_mended:, :]], -2)


def likelihoods(seen: Observation, shares: Tensor, misfit: Tensor) -> Tensor:
    """Each bin's log-likelihood (batch, freq), weighted by salience, under a wide band's prior."""
    weights = seen.salience[..., : shares.shape[-2], :]
    prior = clustering.band_prior(shares * weights, WIDE_BAND[0] / seen.grid.bin_width)
    return (clustering.log_likelihood(misfit, prior, seen.n_channels) * weights[:, 0]).sum(-1)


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
            shares = shares * gate
            shares = shares / shares.sum(-3, keepdim=True)
    return shares, misfit
