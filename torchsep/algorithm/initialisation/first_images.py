"""The first estimate of the images, as waveforms (batch, source, channel, time)."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchsep.algorithm.initialisation.anchors import Anchors, pannedness
from torchsep.algorithm.initialisation.directions import (
    SEARCHES,
    Candidates,
    match,
    propose,
    winners,
)
from torchsep.algorithm.initialisation.soft_masks import Clusters, refine
from torchsep.algorithm.initialisation.tracks import follow
from torchsep.algorithm.observation import Observation, Recording
from torchsep.algorithm.settings import Settings
from torchsep.ops import cacgmm
from torchsep.ops.nmf import TINY
from torchsep.ops.stft import Grid
from torchsep.ops.tdoa import steering

# Directions are compared on a short window; masks are refined on the settings' longer one.
TRIAL_WINDOW = 0.128
# Bins that vote on each binary decision: one bin's phase is ambiguous for a wide array.
BINARY_BINS = 9
CLUSTER_SCALE = 1.125  # of the window: masks want a slightly longer one than the model
MOST_SEARCHED = 6


class Rough(NamedTuple):
    shares: Tensor  # on the trial's grid
    anchors: Anchors | None


def refined(recording: Recording, rough: Rough, settings: Settings) -> tuple[Observation, Tensor]:
    """Masks from the shares of a rough start, clustered in full on the settings' window."""
    scale = CLUSTER_SCALE if len(settings.stages) > 1 else 1  # one stage shares its grid
    observation = recording.view(settings.window * scale, settings.hop * scale)
    trial = Grid.from_seconds(recording.sample_rate, TRIAL_WINDOW, TRIAL_WINDOW / 2)
    return observation, refine(
        observation,
        observation.regridded(rough.shares, trial),
        settings,
        True,
        anchors=rough.anchors,
    )


def binary_start(recording: Recording, n_sources: int, settings: Settings) -> Tensor:
    """The paper's start: GCC-PHAT delays, then binary clustering by phase alone."""
    observation = recording.view(settings.window, settings.hop)
    delays, levels = propose(recording, SEARCHES[1], settings.max_delay).choose(n_sources)
    matches = match(observation, observation.directions(), delays, levels.sign()).transpose(1, 2)
    voted = avg_pool2d(matches, (BINARY_BINS, 1), 1, (BINARY_BINS // 2, 0)).transpose(1, 2)
    masks = observation.with_noise(winners(voted)) if observation.has_noise else winners(voted)
    return observation.masked(masks.transpose(1, 2))


def rough_start(recording: Recording, n_sources: int, settings: Settings) -> Rough:
    """Find the directions, and cluster briefly from them."""
    few = searched_channels(recording)
    observation, panned, anchors = few.view(TRIAL_WINDOW, TRIAL_WINDOW / 2), None, None
    if settings.anchors and few is recording:
        panned = pannedness(observation)
    candidates = propose(few, SEARCHES[0], settings.max_delay, panned)
    speech = Clusters.of(recording.on(observation.grid), observation.n_speech_bins)
    directions = (
        speech.directions if few is recording else observation.directions(observation.n_speech_bins)
    )
    if observation.n_blocks == 1:
        delays, levels = candidates.choose(n_sources)
        matches = match(observation, directions, delays, levels)
        anchors = None if panned is None else Anchors(levels, panned)
        speech.anchor(anchors)
    else:
        matches = _match_tracks(observation, directions, candidates, n_sources)
    masks = winners(matches)
    if observation.has_noise:
        masks = observation.with_noise(masks)
    shares, _ = speech.trial(masks, settings.n_cluster_iterations)
    shares = shares * observation.active
    if n_above := observation.grid.n_bins - observation.n_speech_bins:
        top = shares[:, -observation.n_speech_bins // 4 :].mean(1, keepdim=True)
        shares = torch.cat([shares, top.expand(-1, n_above, -1, -1)], 1)
    return Rough(shares, anchors)


def _match_tracks(
    observation: Observation, directions: Tensor, candidates: Candidates, count: int
) -> Tensor:
    """`match`, with each block's own directions."""
    picks = follow(candidates, count)
    blocks = torch.arange(observation.n_blocks, device=picks.device).clamp_max(picks.shape[-1] - 1)
    chosen = picks[..., blocks].mT.flatten(1).unsqueeze(1).expand(-1, observation.n_channels, -1)
    delays, levels = (one.gather(-1, chosen) for one in (candidates.delays, candidates.levels))
    aimed = cacgmm.packed_outers(
        steering(delays, levels, directions.shape[1], observation.grid.bin_width)
    )
    matches = aimed.mT.unflatten(2, (-1, count)) @ cacgmm.by_block(directions, observation.n_blocks)
    return matches.transpose(2, 3).flatten(-2)


def searched_channels(recording: Recording) -> Recording:
    """Delays are those of microphones, so a projection will not do. A few of many are enough."""
    n_channels = recording.waveform.shape[1]
    if n_channels <= (recording.most_channels or n_channels):
        return recording
    count = min(n_channels, MOST_SEARCHED)
    rows = [recording.waveform[:, index * n_channels // count] for index in range(count)]
    return replace(recording, waveform=torch.stack(rows, 1), most_channels=None)


def start_from_masks(recording: Recording, masks: Tensor, settings: Settings) -> Tensor:
    """A caller's masks (batch, source, freq, frame) of any size, stretched over the grid.

    With one row they say only who speaks when, and clustering finds the rest.
    """
    observation = recording.view(settings.window, settings.hop)
    activity_only = masks.shape[-2] == 1
    size = (
        1 if activity_only else observation.grid.n_bins,
        observation.grid.n_frames(observation.length),
    )
    if masks.shape[-2:] != size:
        masks = interpolate(masks, size, mode="bilinear")
    masks = pad(masks, (0, observation.power.shape[-1] - size[1]))
    masks = (masks / (masks.detach().amax((1, 2, 3), keepdim=True) + TINY) + 1e-12).transpose(1, 2)
    shares = (masks / masks.sum(2, keepdim=True)).expand(-1, observation.grid.n_bins, -1, -1)
    gate = masks / masks.amax(2, keepdim=True) + 1e-3
    if observation.has_noise:
        shares, gate = observation.with_noise(shares), pad(masks + 1e-3, (0, 0, 0, 1), value=1.0)
    if not activity_only or observation.n_channels == 1:
        return observation.masked(shares.transpose(1, 2))
    return observation.masked(refine(observation, shares, settings, False, gate))


def start_from_spatial(observation: Observation, spatial: Tensor, settings: Settings) -> Tensor:
    """Start from spatial covariances fitted earlier to the same sources, keeping their order."""
    directions = observation.directions()
    common = cacgmm.common_part(directions, 1, shrinkage=0.0)
    matrices = observation.projected_covariances(spatial).flatten(2, 3)[..., 0].permute(0, 3, 1, 2)
    misfit = cacgmm.precisions(matrices, common) @ directions
    exponent = min(observation.n_channels, cacgmm.LARGEST_EXPONENT)
    shares, _, _ = cacgmm.posterior(misfit, torch.ones_like(misfit[:, :1]), exponent)
    return observation.masked(refine(observation, shares, settings, reseed=False))
