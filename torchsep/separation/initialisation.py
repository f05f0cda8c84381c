"""The initialisations. Each gives waveform images (batch, source, channel, time), or posteriors."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchsep.dsp import cacgmm, hermitian
from torchsep.dsp.linalg import take_sources
from torchsep.dsp.nmf import TINY
from torchsep.dsp.stft import Grid
from torchsep.separation import directions
from torchsep.separation.clustering import Clustering, pull_of_room, refine, with_echoes
from torchsep.separation.directions import (
    QUICK,
    SEARCHES,
    Anchors,
    Candidates,
    Search,
    match,
    pannedness,
    propose,
    steered,
    winners,
)
from torchsep.separation.model import Masks
from torchsep.separation.observation import Observation, Recording
from torchsep.separation.settings import Settings

# Directions are compared on a short window; masks are refined on the settings' longer one.
TRIAL_WINDOW, TRIAL_BAND = 0.128, 6000.0  # seconds, and Hz
STARTS = tuple(SEARCHES[index] for index in (0, 2, 1, 3))  # the first two seldom fail together
# Bins that vote on each binary decision: one bin's phase is ambiguous for a wide array.
BINARY_BINS = 9
CLUSTER_SCALE = 1.125  # of the window: masks want a slightly longer one than the model


class Trial(NamedTuple):
    """The result of a brief clustering, which each run refines on its own window."""

    posteriors: Tensor
    grid: Grid
    anchors: Anchors | None
    pull: Tensor | None = None  # see `Clustering`
    early: Recording | None = None  # what was clustered, if that is not the mixture itself


def refined(recording: Recording, trial: Trial, settings: Settings) -> tuple[Observation, Masks]:
    """Cluster in full on the settings' window, and return that observation and its masks."""
    own = settings.coarser().scaled(CLUSTER_SCALE) if len(settings.stages) > 1 else settings
    observation = recording.view(own.window, own.hop)  # one stage shares its grid
    heard = observation if trial.early is None else trial.early.on(observation.grid)
    clustering = Clustering.of(heard).anchored(trial.anchors)
    if trial.pull is not None:
        clustering = replace(clustering, pull=trial.pull)
    masks = refine(clustering, heard.regridded(trial.posteriors, trial.grid), settings, reseed=True)
    if trial.early is None:
        return observation, Masks(masks, clustering.points.directions)
    trial.early.forget_views()
    return observation, Masks(with_echoes(masks, heard, observation))


def by_binary_clustering(recording: Recording, n_sources: int, settings: Settings) -> Tensor:
    """Initialise as the paper does: TDOAs by GCC-PHAT, then binary masks from the phases alone."""
    observation = recording.view(settings.window, settings.hop)
    tdoas, levels = propose(recording, SEARCHES[1], settings.max_delay).choose(n_sources)
    matches = match(observation, observation.directions(), tdoas, levels.sign()).transpose(1, 2)
    voted = avg_pool2d(matches, (BINARY_BINS, 1), 1, (BINARY_BINS // 2, 0)).transpose(1, 2)
    return observation.masked(observation.with_noise(winners(voted)).transpose(1, 2))


def by_directions(
    recording: Recording,
    n_sources: int,
    settings: Settings,
    early: Recording | None = None,
    searched: Candidates | None = None,
) -> Trial:
    """Find the sources' directions, and cluster briefly from them.

    Where searches for the directions disagree, the likeliest clustering is kept. If the
    recording's `early` part is given, that is clustered instead. The quick search may have been
    `searched` already.
    """
    trials = _Trials(early or recording, n_sources, settings)
    first = trials.tried(QUICK, searched) if trials.is_plain else trials.tried(STARTS[0])
    trial = _likeliest(
        trials.clustering, [first, *map(trials.tried, STARTS[1 : settings.n_searches])]
    )
    trial, n_bins = trial._replace(early=early), trial.posteriors.shape[1]
    if not (n_above := trial.grid.n_bins - n_bins):
        return trial
    top = trial.posteriors[:, -n_bins // 4 :].mean(1, keepdim=True).expand(-1, n_above, -1, -1)
    return trial._replace(posteriors=torch.cat([trial.posteriors, top], 1))


class _Trials:
    """What the trials from all searches share."""

    def __init__(self, recording: Recording, n_sources: int, settings: Settings) -> None:
        self._n_sources, self._settings = n_sources, settings
        self._few = few = directions.searched_channels(recording)
        # Panning, noise and movement want finer bins, and a fuller search.
        self.is_plain = not (settings.anchors or recording.has_noise or recording.is_moving)
        window = QUICK.window if self.is_plain else TRIAL_WINDOW
        self._observation = observation = few.view(window, window / 2)
        self._has_all, n_bins = few is recording, observation.grid.bins_below(TRIAL_BAND)
        panned = pannedness(observation) if settings.anchors and self._has_all else None
        is_known_plain = panned is not None and panned.is_cpu and not panned.any()  # with no wait
        self._panned = None if is_known_plain else panned
        self.clustering = Clustering.of(recording.on(observation.grid), n_bins)
        own = self.clustering.points.directions
        self._points = own if self._has_all else observation.directions(n_bins)

    def tried(
        self, search: Search, known: Candidates | None = None
    ) -> tuple[cacgmm.Expectation, Trial]:
        observation, points, panned = self._observation, self._points, self._panned
        candidates = known or propose(self._few, search, self._settings.max_delay, panned)
        anchors = None
        if observation.n_blocks == 1:
            tdoas, levels = candidates.choose(self._n_sources)
            aimed = steered(tdoas, levels, points.shape[1], observation.grid.bin_width)
            matches, prior = aimed @ points, aimed if self._has_all else None
            anchors = None if panned is None else Anchors(levels, panned)
        else:
            matches = directions.match_tracks(observation, points, candidates, self._n_sources)
            prior = None
        count = self._settings.n_cluster_iterations
        fitted = self.clustering.anchored(anchors).trial(winners(matches), count, prior)
        posteriors, pull = fitted.posteriors * observation.active, None
        is_lone = observation.has_noise and self._n_sources == 1 and observation.n_channels > 2
        if is_lone and not observation.is_moving:
            pull = pull_of_room(posteriors, matches, observation)
        return fitted, Trial(posteriors, observation.grid, anchors, pull)


def _likeliest(clustering: Clustering, results: list[tuple[cacgmm.Expectation, Trial]]) -> Trial:
    """Choose for each item of the batch."""
    trials = [trial for _, trial in results]
    if len(trials) == 1:
        return trials[0]
    totals = torch.stack([clustering.likelihoods(fitted).sum(1) for fitted, _ in results], 1)
    picks = totals.argmax(1, keepdim=True)

    def picked(values: list[Tensor]) -> Tensor:
        return take_sources(torch.stack(values, 1), picks)[:, 0]

    anchors = [trial.anchors for trial in trials if trial.anchors is not None]
    pulls = [trial.pull for trial in trials if trial.pull is not None]
    return Trial(
        picked([trial.posteriors for trial in trials]),
        trials[0].grid,
        replace(anchors[0], levels=picked([anchor.levels for anchor in anchors]))
        if anchors
        else None,
        picked(pulls) if pulls else None,
    )


def from_masks(recording: Recording, masks: Tensor, settings: Settings) -> Tensor:
    """Initialise from a caller's masks (batch, source, freq, frame), stretched over the grid.

    With one row they are activity masks, which say who speaks when, and clustering finds the rest.
    """
    observation = recording.view(settings.window, settings.hop)
    grid, is_activity = observation.grid, masks.shape[-2] == 1
    size = 1 if is_activity else grid.n_bins, grid.n_frames(observation.length)
    if masks.shape[-2:] != size:
        masks = interpolate(masks, size, mode="bilinear")
    masks = pad(masks, (0, observation.power.shape[-1] - size[1]))
    masks = (masks / (masks.detach().amax((1, 2, 3), keepdim=True) + TINY) + 1e-12).transpose(1, 2)
    posteriors = (masks / masks.sum(2, keepdim=True)).expand(-1, grid.n_bins, -1, -1)
    posteriors = observation.with_noise(posteriors)
    if not is_activity or observation.n_channels == 1:
        return observation.masked(posteriors.transpose(1, 2))
    activity = masks / masks.amax(2, keepdim=True) + 1e-3
    if observation.has_noise:
        activity = pad(masks + 1e-3, (0, 0, 0, 1), value=1.0)
    clustering = replace(Clustering.of(observation), activity_mask=activity)
    return observation.masked(refine(clustering, posteriors, settings, reseed=False))


def from_covariances(observation: Observation, spatial: Tensor, settings: Settings) -> Tensor:
    """Initialise from complex spatial covariances (batch, source, freq, channel, channel)."""
    clustering = Clustering.of(observation)
    points = cacgmm.Points.of(clustering.points.directions)  # given matrices need no shrinking
    if observation.basis is not None:
        spatial = observation.basis.mH.unsqueeze(1) @ spatial @ observation.basis.unsqueeze(1)
    matrices = hermitian.pack(spatial).flatten(-2).transpose(1, 2)
    precisions = cacgmm.precisions(matrices, points.regulariser)
    posteriors, _ = cacgmm.e_step(points, precisions, matrices.new_ones(()))
    return observation.masked(refine(clustering, posteriors, settings, reseed=False))
