"""The first estimate of the images, as waveforms (batch, source, channel, time)."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchsep.algorithm.observation import Observation, Recording
from torchsep.algorithm.settings import Settings
from torchsep.algorithm.start.directions import SEARCHES, match, propose, winners
from torchsep.algorithm.start.soft_masks import refine, trial
from torchsep.ops import clustering, hermitian
from torchsep.ops.nmf import TINY

# Directions are compared on a short window; masks are refined on the settings' longer one.
TRIAL_WINDOW = 0.128
# Bins that vote on each binary decision: one bin's phase is ambiguous for a wide array.
BINARY_BINS = 9


def blind_start(recording: Recording, n_sources: int, settings: Settings) -> Tensor:
    if settings.n_passes == 0:
        return binary_start(recording, n_sources, settings)
    return rough_start(recording, n_sources, settings)


def refined(recording: Recording, images: Tensor, settings: Settings) -> Tensor:
    """A rough start, clustered in full on the settings' window."""
    seen = recording.view(settings.window, settings.hop)
    return refine(seen, seen.shares_of(images), settings, reseed=True)


def binary_start(recording: Recording, n_sources: int, settings: Settings) -> Tensor:
    """The paper's start: GCC-PHAT delays, then binary clustering by phase alone."""
    seen = recording.view(settings.window, settings.hop)
    delays, levels = propose(recording, SEARCHES[1], settings.max_delay).choose(n_sources)
    matches = match(seen, seen.directions(), delays, torch.ones_like(levels))
    kernel = (BINARY_BINS, 1)
    return seen.masked(winners(avg_pool2d(matches, kernel, 1, (BINARY_BINS // 2, 0))))


def rough_start(recording: Recording, n_sources: int, settings: Settings) -> Tensor:
    """Find the directions, and cluster briefly from them over the speech band."""
    seen = recording.view(TRIAL_WINDOW, TRIAL_WINDOW / 2)
    found = propose(recording, SEARCHES[0], settings.max_delay).choose(n_sources)
    directions = seen.directions(seen.n_speech_bins)  # after the search, whose peak is high
    masks = winners(match(seen, directions, *found))
    shares, _ = trial(seen, directions, masks, settings.n_cluster_iterations)
    top = shares[..., -seen.n_speech_bins // 4 :, :].mean(-2, keepdim=True)
    above = top.expand(-1, -1, seen.grid.n_bins - seen.n_speech_bins, -1)
    return seen.masked(torch.cat([shares, above], -2))


def start_from_masks(recording: Recording, masks: Tensor, settings: Settings) -> Tensor:
    """A caller's masks (batch, source, freq, frame) of any size, stretched over the grid.

    With one row they say only who speaks when, and clustering finds the rest.
    """
    seen = recording.view(settings.window, settings.hop)
    activity_only = masks.shape[-2] == 1
    if masks.shape[-2:] != seen.power.shape[-2:]:
        masks = interpolate(
            masks, (1 if activity_only else seen.grid.n_bins, seen.power.shape[-1]), mode="bilinear"
        )
    masks = masks / (masks.detach().amax((1, 2, 3), keepdim=True) + TINY) + 1e-12
    shares = masks / masks.sum(1, keepdim=True)
    if not activity_only or seen.n_channels == 1:
        return seen.masked(shares)
    gate = masks / masks.amax(1, keepdim=True) + 1e-3
    return refine(seen, shares.expand(-1, -1, seen.grid.n_bins, -1), settings, False, gate)


def start_from_spatial(seen: Observation, spatial: Tensor, settings: Settings) -> Tensor:
    """Start from spatial covariances fitted earlier to the same sources, keeping their order."""
    directions = seen.directions()
    common = clustering.LOADING * hermitian.identity(directions)
    misfit = clustering.misfits(directions, spatial, common)
    joint, _ = clustering.joint_likelihoods(misfit, torch.ones_like(misfit), seen.n_channels)
    return refine(seen, joint / joint.sum(-3, keepdim=True), settings, reseed=False)
