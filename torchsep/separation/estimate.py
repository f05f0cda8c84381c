"""Estimate: from the method's channels to a model and its images.

Count, initialise, run the stages, blend the runs, and name the sources. Values are read from the
device only for one clip whose count, or whose movement, is not yet known.
"""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.linalg import take_sources
from torchsep.runtime.checks import Lengths, valid_samples
from torchsep.runtime.cores import gradients_for, spread
from torchsep.runtime.memory import free_one_large_block
from torchsep.runtime.precision import full_precision
from torchsep.separation import initialisation, movement, postfilter, reverberation
from torchsep.separation.channels import Levelled, levelled
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.counting import count_sources
from torchsep.separation.model import Estimate
from torchsep.separation.observation import Recording
from torchsep.separation.sources import Detected, Factorised
from torchsep.separation.stages import (
    Run,
    Stage,
    blend,
    run_from_trial,
    run_stages,
    with_linear_estimates,
)
from torchsep.separation.voices import Voices, by_library

# Samples, over all channels, that a CPU works through at once without leaving its cache.
CPU_PIECE = 200_000
TYPICAL_SOURCES = 4  # for which memory is estimated, when they have yet to be counted

Detail = Literal["images", "model", "costs"]  # how much to return; each includes those before it


def estimate_images(
    mixture: Tensor,
    config: SeparatorConfig,
    guide: Guide,
    lengths: Lengths = None,
    detail: Detail = "images",
) -> Estimate:
    """Separate (..., channel, time) as it is. The result has the same batch shape."""
    valid = None if lengths is None else valid_samples(lengths, mixture)
    free_one_large_block()
    recorded = gradients_for(mixture, guide.masks, guide.spatial, guide.bases)
    with full_precision(mixture.device):
        # A caller's network may be learning, and compiled kernels are built for one mode.
        with nullcontext() if config.compiler or guide.source_model is not None else recorded:
            batch = levelled(mixture, valid, config, guide)
            found = _estimate(batch, config, guide, detail)
        images = batch.levels.restored(found.images)
    if (valid := batch.recording.valid) is not None:
        images = torch.where(valid.unsqueeze(1), images, 0)  # even in an item that holds NaN
    found = replace(found, images=images.to(mixture.dtype))
    found = found.map(lambda values: values.clone() if values.is_inference() else values)
    return found.map(lambda values: values.reshape(mixture.shape[:-2] + values.shape[1:]))


def _estimate(batch: Levelled, config: SeparatorConfig, guide: Guide, detail: Detail) -> Estimate:
    """Fit the model to a batch, and filter it. A CPU takes a few items at a time."""
    recording, waveform = batch.recording, batch.recording.waveform
    config = replace(config, settings=config.settings.for_channels(waveform.shape[1]))
    config = replace(config, n_sources=(n_sources := _n_sources(batch, config, guide)))
    if movement.is_noticed(config, guide, waveform.shape[1]):
        is_moving = bool(movement.moves(batch.reverberant.waveform, n_sources, config))
        recording = replace(recording, is_moving=is_moving)
    voices, size = _voices(config, guide, waveform), len(waveform)
    if waveform.device.type == "cpu":
        # Compiled kernels differ for one item and for several; one size compiles once.
        size = 1 if config.compiler else max(1, CPU_PIECE // waveform[0].numel())
    if size >= len(waveform):
        return _estimate_piece(recording, config, guide, voices, detail)
    starts = range(0, len(waveform), size)
    works = (
        partial(
            _estimate_piece,
            recording.of_items(items),
            config,
            guide.of_items(items),
            voices,
            detail,
        )
        for items in (slice(start, start + size) for start in starts)
    )
    may_share = not config.compiler and guide.source_model is None  # among threads
    n_bytes = bytes_per_sample(config, waveform.shape[1]) * waveform[:size, 0].numel()
    first, *rest = spread(works, waveform.device, len(starts) if may_share else 1, n_bytes)
    return first.joined_with(rest)


def bytes_per_sample(config: SeparatorConfig, n_channels: int) -> int:
    """Bound the peaks of memory that were measured with `balanced`."""
    n_sources = config.n_sources or TYPICAL_SOURCES
    n_modelled = min(n_channels, max(config.settings.most_channels, n_sources + 1))
    return 20 * n_modelled**2 + 100 * n_channels * (n_sources + config.noise) + 400


def _n_sources(batch: Levelled, config: SeparatorConfig, guide: Guide) -> int:
    if config.n_sources is not None:
        return config.n_sources
    if guide.masks is not None:
        return guide.masks.shape[1]
    if guide.spatial is not None:
        return guide.spatial.shape[1] - config.noise
    return count_sources(batch.reverberant, config.settings.max_delay)


def _voices(config: SeparatorConfig, guide: Guide, like: Tensor) -> Voices | None:
    if guide.bases is None or guide.voiceprints is None or config.library_grid is None:
        return None
    bases, prints = (
        (torch.stack([held[row] for row in config.rows]) if config.rows else held).to(like)
        for held in (guide.bases, guide.voiceprints)
    )
    return Voices(bases, prints, config.library_grid, config.speakers is not None)


def _estimate_piece(
    recording: Recording,
    config: SeparatorConfig,
    guide: Guide,
    voices: Voices | None,
    detail: Detail,
) -> Estimate:
    settings, n_sources = config.settings, config.n_sources or 0
    if voices is not None and recording.waveform.shape[1] == 1 and guide.masks is None:
        return by_library(recording, voices, settings, config.seed)
    # Masks that need a gradient get one only through every iteration.
    is_unrolled = guide.masks is not None and guide.masks.requires_grad
    costs: list[Tensor] | None = [] if detail == "costs" else None
    run = Run(n_sources, settings, config.seed, voices, guide.source_model, is_unrolled, costs)
    recording = replace(recording, most_channels=max(settings.most_channels, n_sources + 1))
    with torch.set_grad_enabled(torch.is_grad_enabled() and run.is_unrolled):
        first = _initialise(recording, run, guide, config)
    images, last = _blended_runs(recording, run, first)
    if models_echoes := reverberation.applies_to(recording, settings):
        anchors = first.anchors if isinstance(first, initialisation.Trial) else None
        panned = None if anchors is None else anchors.strength
        if settings.postfilter and n_sources > 1 and recording.waveform.shape[1] == 2:
            # A pair's low band may be swapped between talkers. The model then learns it anew.
            images = postfilter.filtered(recording, images, replace(config, dereverberate=False))
        images = reverberation.refined(recording, images, config, run.depth, panned)
    if last.observation.basis is not None and not recording.is_moving:
        images = with_linear_estimates(recording, images)
    if config.dereverberate:
        images = reverberation.without_tails(recording, images, is_thorough=models_echoes)
    if settings.postfilter and recording.waveform.shape[1] > 1:
        images = postfilter.filtered(recording, images, config)
    found = Estimate(images, last.observation.grid, is_moving=recording.is_moving)
    found = found if detail == "images" else _with_model(found, last)
    found = found if voices is None else _named(found, voices, run, last)
    return replace(found, costs=torch.stack(costs, -1) if costs else None)


def _initialise(
    recording: Recording, run: Run, guide: Guide, config: SeparatorConfig
) -> Tensor | initialisation.Trial:
    if guide.masks is not None:
        return initialisation.from_masks(recording, guide.masks, run.settings)
    if guide.spatial is not None and guide.grid is not None:
        return initialisation.from_covariances(
            recording.on(guide.grid), guide.spatial, run.settings
        )
    if not run.settings.n_passes:
        return initialisation.by_binary_clustering(recording, run.n_sources, run.settings)
    early = None
    if config.noise and not (config.dereverberate or recording.is_moving):
        early = reverberation.early_part(recording, reverberation.FOR_CLUSTERING)
    return initialisation.by_directions(
        recording, run.n_sources, run.settings, early, guide.searched
    )


def _blended_runs(
    recording: Recording, run: Run, first: Tensor | initialisation.Trial
) -> tuple[Tensor, Stage]:
    """Run the stages on each run's windows, from one initialisation, and blend the images."""
    settings, results = run.settings, []
    for scale in settings.runs:
        scaled = replace(run, settings=settings.scaled(scale))
        if isinstance(first, initialisation.Trial):
            images, last = run_from_trial(recording, scaled, first)
        else:
            images, last = run_stages(recording, scaled, first)
        results.append(images)
        recording.forget_views()
    if len(results) > 1:
        images = blend(recording, results, [settings.window * scale for scale in settings.runs])
        if not settings.mu:  # share out what rounding lost; the smoothed filter does not add up
            images = images + ((recording.waveform - images.sum(1)) / images.shape[1]).unsqueeze(1)
    return images, last


def _with_model(found: Estimate, stage: Stage) -> Estimate:
    observation, n_frames = stage.observation, found.grid.n_frames(stage.observation.length)
    spatial = stage.fit.spatial.unflatten(-2, (-1, observation.n_blocks)).mean(-2)
    spatial = observation.projected_covariances(spatial, back=True)
    found = replace(found, variances=stage.fit.variances[..., :n_frames], spatial=spatial)
    if not isinstance(stage.model, Factorised) or (factors := stage.model.factors) is None:
        return found
    return replace(found, bases=factors.coloured(), activations=factors.activations[..., :n_frames])


def _named(found: Estimate, voices: Voices, run: Run, last: Stage) -> Estimate:
    """Say whose voice each image is. If the caller named the speakers, sort by their order."""
    if isinstance(last.bases, Detected) and last.bases.picks is not None:
        picks, scores = last.bases.picks, last.bases.scores
    else:
        naming = voices.identify(found.images[:, : run.n_sources], found.grid.sample_rate)
        picks, scores = naming.picks, [*run.scores, naming.scores]
    found = replace(found, picks=picks, scores=torch.stack(scores, -1))
    if not voices.all_present:
        return found
    order = pad(picks.argsort(1), (0, 1), value=run.n_sources)  # the noise stays last
    return found.map(lambda values: take_sources(values, order[:, : values.shape[1]]))
