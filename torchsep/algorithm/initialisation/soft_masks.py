"""Schedules of spatial clustering, which turn rough masks into good soft ones.

Shares are (batch, freq, source, frame), as in `ops.cacgmm`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.algorithm.initialisation.anchors import Anchors
from torchsep.algorithm.observation import Observation
from torchsep.algorithm.settings import Settings
from torchsep.ops import cacgmm
from torchsep.ops.nmf import TINY

# Half-widths in Hz of the band that shares class weights, from a phase's first iteration to its
# last. Narrow bands from the outset would swap sources between bands.
TRIAL_BAND = (2200.0, 560.0)
RESEED_BAND = 840.0
WIDE_BAND = (560.0, 280.0)
NARROW_BAND = (280.0, 45.0)
FINE_BAND = (90.0, 11.0)
# Bins above this many Hz hold little energy, and get fewer iterations with the band below.
PATIENT_BAND, UPPER_BAND = 3500.0, (400.0, 150.0)
# In Hz. Bins below the first are clustered again, in the company of those below the second.
LOW_BAND = (1200.0, 2000.0)
# The power to which the low band's shares are raised, so that a wrong order can be overturned.
FORGETTING = 0.15
# Half-width in Hz of the band that votes between a bin's old and new shares.
VOTING_BAND = 150.0
NOISE_PULL = 8.0


@dataclass
class Clusters:
    """The points of some neighbouring bins, ready for EM."""

    observation: Observation
    directions: Tensor
    saliency: Tensor
    common: Tensor
    gate: Tensor | None = None  # (batch, freq or 1, source, frame): factors for the prior

    @classmethod
    def of(
        cls, observation: Observation, n_bins: int | None = None, gate: Tensor | None = None
    ) -> "Clusters":
        directions = observation.directions(n_bins)
        is_large = observation.unscaled.shape[1] > 4
        common = cacgmm.common_part(
            directions, observation.n_active, cacgmm.SHRINKAGE * (1 + is_large)
        )
        return cls(observation, directions, observation.saliency[:, :n_bins], common, gate)

    def within(self, first: int, last: int | None) -> "Clusters":
        directions, saliency = self.directions[:, first:last], self.saliency[:, first:last]
        common = self.common[:, first:last] if self.common.ndim > 2 else self.common
        gate = (
            self.gate if self.gate is None or self.gate.shape[1] == 1 else self.gate[:, first:last]
        )
        return Clusters(self.observation, directions.contiguous(), saliency, common, gate)

    def anchor(self, anchors: Anchors | None) -> None:
        if anchors is not None:
            self.gate = anchors.gate(self.directions, self.observation.has_noise)

    @property
    def exponent(self) -> int:
        return min(self.observation.n_channels, cacgmm.LARGEST_EXPONENT)

    def _favouring_noise(self, n_sources: int) -> Tensor:
        """Factors for the prior. A talker's class would widen to take in noise too, the more so
        the fewer talkers there are, the more noise, and the more channels."""
        pull = NOISE_PULL * (self.exponent / 4) / (n_sources - 1) ** 2.2
        bias = 0.9 + pull * self.observation.noise_share
        return pad(bias, (0, 0, n_sources - 1, 0), value=1.0)

    def fit(
        self, shares: Tensor, band: tuple[float, float], n_iterations: int, by_saliency: bool
    ) -> tuple[Tensor, Tensor]:
        """Run EM while the band narrows. Returns the shares and their closeness."""
        widest, narrowest = band
        step, directions, closeness = cacgmm.step, self.directions, None
        if self.observation.n_blocks > 1:
            step, directions = (
                cacgmm.local_step,
                cacgmm.by_block(directions, self.observation.n_blocks).contiguous(),
            )
        gate = self.gate
        if self.observation.has_noise:
            gate = self._favouring_noise(shares.shape[2]) * (1 if gate is None else gate)
        for iteration in range(n_iterations):
            half_width = widest * (narrowest / widest) ** (iteration / max(1, n_iterations - 1))
            weighted = shares * self.saliency if by_saliency else shares
            prior = cacgmm.band_prior(weighted, half_width / self.observation.grid.bin_width)
            prior = prior if gate is None else prior * gate
            weighted = weighted if closeness is None else weighted * closeness
            shares, closeness, _ = step(
                directions,
                weighted,
                prior,
                self.common,
                self.exponent,
                self.observation.fuse(cacgmm.posterior),
            )
        return shares, torch.ones_like(shares) if closeness is None else closeness

    def activity(self, shares: Tensor, half_width: float, least: float = 0.0) -> Tensor:
        """Each source's share of the salient points in a band."""
        width = half_width / self.observation.grid.bin_width
        prior = cacgmm.band_prior(shares * self.saliency, width, least)
        return prior / prior.sum(2, keepdim=True)

    def likelihoods(self, shares: Tensor, closeness: Tensor) -> Tensor:
        """Each bin's log-likelihood (batch, freq), weighted by salience, under a wide prior."""
        prior = self.activity(shares, WIDE_BAND[0], cacgmm.LEAST_PRIOR)
        total = (cacgmm.whole_power(closeness, self.exponent) * prior).sum(2, keepdim=True)
        return (total.log() * self.saliency).sum((2, 3))

    def trial(self, masks: Tensor, n_iterations: int) -> tuple[Tensor, Tensor]:
        """From the masks of freshly found directions."""
        return self.fit(masks + 1e-3, TRIAL_BAND, n_iterations, True)

    def wide_then_narrow(self, shares: Tensor, count: int) -> tuple[Tensor, Tensor]:
        return self.fit(self.fit(shares, WIDE_BAND, count, True)[0], NARROW_BAND, count, False)


def refine(
    observation: Observation,
    shares: Tensor,
    settings: Settings,
    reseed: bool,
    gate: Tensor | None = None,
    anchors: Anchors | None = None,
) -> Tensor:
    """Masks (batch, source, freq, frame) from clustering with an ever narrower band.

    `reseed` tilts the shares towards the activity of a wide band, which mends bins whose classes
    are swapped.
    """
    clusters, count = Clusters.of(observation, gate=gate), settings.n_cluster_iterations
    clusters.anchor(anchors)
    if reseed:
        shares = shares * clusters.activity(shares, RESEED_BAND).square()
    edge = observation.grid.bins_below(PATIENT_BAND)
    low, above = clusters.within(0, edge), shares[:, edge:]
    shares, closeness = low.wide_then_narrow(shares[:, :edge], count)
    for _ in range(settings.n_passes - 1 if reseed else 0):
        shares, closeness = _mend_low_band(low, shares, closeness, min(count, 4))
    if above.shape[1]:
        if count >= 4 or observation.n_channels > 2:
            above, _ = clusters.within(edge, None).fit(above, UPPER_BAND, max(1, count // 4), False)
        shares = torch.cat([shares, above], 1)
    return clusters.fit(shares, FINE_BAND, min(count, 4), False)[0].transpose(1, 2)


def _mend_low_band(
    clusters: Clusters, shares: Tensor, closeness: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Reverberation and noise mislead the directions at low frequencies, where most of the energy
    is. Start those bins again from the activity above them, and keep what is likelier."""
    grid = clusters.observation.grid
    n_mended, n_bins = map(grid.bins_below, LOW_BAND)
    rows = torch.arange(n_bins, device=shares.device).clamp_min(n_mended - 1)
    activity = clusters.activity(shares, RESEED_BAND).index_select(1, rows)
    low, old = clusters.within(0, n_bins), (shares[:, :n_bins], closeness[:, :n_bins])
    new = low.wide_then_narrow((old[0] + TINY) ** FORGETTING * activity.square(), count)
    reach = round(VOTING_BAND / grid.bin_width)
    gain = (low.likelihoods(*new) - low.likelihoods(*old)).unsqueeze(1)
    is_better = avg_pool1d(gain, 2 * reach + 1, 1, reach)[:, 0, :n_mended, None, None] > 0
    shares, closeness = (
        torch.cat(
            [torch.where(is_better, one[:, :n_mended], was[:, :n_mended]), was[:, n_mended:]], 1
        )
        for one, was in zip(new, (shares, closeness), strict=True)
    )
    return shares, closeness
