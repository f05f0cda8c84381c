"""From mixtures to images: a start, then for each run the outer loop on each stage's window."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.channels import dereverberation
from torchsep.algorithm.initialisation import first_images
from torchsep.algorithm.low_band import LowBand
from torchsep.algorithm.model import one_channel
from torchsep.algorithm.model.bases import Bases, Detected, Extracted, Given
from torchsep.algorithm.model.blend import blend
from torchsep.algorithm.model.loop import Fit, iterate
from torchsep.algorithm.model.regression import with_linear_estimates
from torchsep.algorithm.model.source_models import Factorised, Learned, SourceModel
from torchsep.algorithm.model.voices import Naming, Voices
from torchsep.algorithm.observation import Observation, Recording
from torchsep.algorithm.settings import Settings
from torchsep.ops.assignment import take_sources
from torchsep.ops.stft import Grid

# The earlier stages' part in the low band's mean with the last stage.
EARLIER_SHARE = 0.4


@dataclass
class Task:
    n_sources: int
    settings: Settings
    seed: int
    voices: Voices | None = None
    network: Callable[[Tensor], Tensor] | None = None
    keeps_model: bool = False
    keeps_costs: bool = False
    dereverberates: bool = False


@dataclass
class Start:
    """A caller's masks, or spatial covariances and their grid. With neither, the start is blind."""

    masks: Tensor | None = None
    spatial: Tensor | None = None
    grid: Grid | None = None

    @property
    def n_sources(self) -> int | None:
        """With the noise, where covariances were fitted to that too."""
        given = self.spatial if self.masks is None else self.masks
        return None if given is None else given.shape[1]


@dataclass
class Outcome:
    by_source: dict[str, Tensor]  # each (batch, source, ...)
    grid: Grid
    costs: Tensor | None  # (batch, iteration)

    def with_batch_shape(self, batch: torch.Size) -> "Outcome":
        def shaped(values: Tensor) -> Tensor:
            return values.reshape(batch + values.shape[1:])

        by_source = {name: shaped(values) for name, values in self.by_source.items()}
        return Outcome(by_source, self.grid, None if self.costs is None else shaped(self.costs))


@dataclass
class _History:
    costs: list[Tensor] = field(default_factory=list)  # one for each iteration
    scores: list[Tensor] = field(default_factory=list)  # one for each naming


@dataclass
class _Stage:
    observation: Observation
    bases: Bases
    model: SourceModel
    fit: Fit


def separate_in_pieces(recording: Recording, task: Task, given: Start, size: int) -> Outcome:
    """`separate`, over `size` items of the batch at a time."""
    if size >= len(recording.waveform):
        return separate(recording, task, given)
    parts = []
    for first in range(0, len(recording.waveform), size):
        valid, masks, spatial = (
            None if one is None else one[first : first + size]
            for one in (recording.valid, given.masks, given.spatial)
        )
        waveform = recording.waveform[first : first + size]
        piece = replace(recording, waveform=waveform, valid=valid)
        parts.append(separate(piece, task, Start(masks, spatial, given.grid)))
    by_source = {
        name: torch.cat([one.by_source[name] for one in parts]) for name in parts[0].by_source
    }
    costs = [one.costs for one in parts if one.costs is not None]
    return Outcome(by_source, parts[0].grid, torch.cat(costs) if costs else None)


def separate(recording: Recording, task: Task, given: Start) -> Outcome:
    settings, voices = task.settings, task.voices
    if voices is not None and recording.waveform.shape[1] == 1 and given.masks is None:
        return _separate_one_channel(recording, task, voices)
    # A start that needs a gradient gets one only through every iteration.
    unrolled = given.masks is not None and given.masks.requires_grad
    recording = replace(recording, most_channels=max(settings.most_channels, task.n_sources + 1))
    if task.dereverberates:
        recording = dereverberation.early_part(recording)
    with torch.set_grad_enabled(torch.is_grad_enabled() and unrolled):
        first = _start(recording, task, given)
    history, results = _History(), []
    for scale in settings.runs:
        scaled = replace(task, settings=settings.scaled(scale))
        if isinstance(first, first_images.Trial):
            images, last = _run_clustered(recording, scaled, first, history)
        else:
            images, last = _run_stages(recording, scaled, first, unrolled, history)
        results.append(images)
        recording.forget_views()
    images = blend(recording, results, [settings.window * scale for scale in settings.runs])
    images = _summing_to(recording.waveform, images, settings)

    if last.observation.basis is not None and not recording.is_moving:
        images = with_linear_estimates(recording, images)
    if task.dereverberates:
        images = dereverberation.without_tails(recording, images)

    naming, scores = None, history.scores
    if isinstance(last.bases, Detected) and last.bases.picks is not None:
        naming, scores = Naming(last.bases.picks, last.bases.scores[-1]), last.bases.scores
    elif voices is not None:
        naming = voices.identify(images[:, : task.n_sources], recording.sample_rate)
        scores.append(naming.scores)
    found = {"images": images} | (_parameters(last) if task.keeps_model else {})
    if voices is not None and naming is not None:
        found |= {"picks": naming.picks, "scores": torch.stack(scores, -1)}
        if voices.all_present:
            order = naming.picks.argsort(1)
            order = pad(order, (0, 1), value=task.n_sources)  # the noise stays last
            found = {
                name: take_sources(one, order[:, : one.shape[1]]) for name, one in found.items()
            }
    return Outcome(
        found, last.observation.grid, torch.stack(history.costs, -1) if history.costs else None
    )


def _run_clustered(
    recording: Recording, task: Task, first: first_images.Trial, history: _History
) -> tuple[Tensor, _Stage]:
    """Cluster from a rough start, and run the stages: all but the last on the low band alone."""
    settings = task.settings
    with torch.no_grad():
        observation, masks = first_images.refined(recording, first, settings)
        needs_all_bins = task.voices is not None or task.network is not None
        if (
            needs_all_bins
            or len(settings.stages) == 1
            or not LowBand.fits(observation.grid, settings.low_band)
        ):
            images, earlier_share = observation.masked(masks), 0.0
        else:
            low = LowBand(recording, observation, settings.low_band)
            early = replace(
                task, settings=replace(settings, stages=settings.stages[:-1], n_averaged=1)
            )
            images, _ = _run_stages(low.recording, early, low.images(masks), False, history)
            images, earlier_share = (
                low.joined(images, masks),
                EARLIER_SHARE * (settings.n_averaged > 1),
            )
            task = replace(task, settings=settings.closing())
    return _run_stages(recording, task, images, False, history, earlier_share)


def _run_stages(
    recording: Recording,
    task: Task,
    images: Tensor,
    unrolled: bool,
    history: _History,
    earlier_share: float = 0.0,
) -> tuple[Tensor, _Stage]:
    """The mean images of the stages that are averaged, and the last stage."""
    settings, outputs = task.settings, []
    n_differentiated = 2**31 if unrolled else settings.grad_iterations
    costs = history.costs if task.keeps_costs else None
    grids = [
        Grid.from_seconds(recording.sample_rate, settings.window * scale, settings.hop * scale)
        for scale in settings.stages
    ]
    for index, grid in enumerate(grids):
        recording.forget_views(but=grids[index:])
        observation = recording.on(grid)
        is_output = index >= len(settings.stages) - settings.n_averaged
        with torch.set_grad_enabled(torch.is_grad_enabled() and (unrolled or is_output)):
            bases = _source_of_bases(task, observation.grid, images, history.scores)
            model: SourceModel = Factorised(bases, settings, task.seed + index)
            if task.network is not None:
                model = Learned(task.network)
            fit = iterate(
                observation, images, model, settings, n_differentiated, costs, earlier_share
            )
        images = fit.images
        if is_output:
            outputs.append(images)
    if len(outputs) > 1:
        images = sum(outputs[1:], outputs[0]) / len(outputs)
    return images, _Stage(observation, bases, model, fit)


def _separate_one_channel(recording: Recording, task: Task, voices: Voices) -> Outcome:
    window = voices.grid.size / voices.grid.sample_rate
    observation = recording.view(window, window / 4)
    found = one_channel.separate(
        observation, voices.bases_on(observation.grid), task.settings, task.seed
    )
    images = found["images"]
    picks = torch.arange(task.n_sources, device=images.device).expand(images.shape[:2])
    return Outcome(found | {"picks": picks}, observation.grid, None)


def _start(recording: Recording, task: Task, given: Start) -> Tensor | first_images.Trial:
    settings = task.settings
    if given.masks is not None:
        return first_images.from_masks(recording, given.masks, settings)
    if given.spatial is not None and given.grid is not None:
        return first_images.from_covariances(recording.on(given.grid), given.spatial, settings)
    if settings.n_passes:
        return first_images.by_directions(recording, task.n_sources, settings)
    return first_images.by_binary_clustering(recording, task.n_sources, settings)


def _source_of_bases(task: Task, grid: Grid, images: Tensor, scores: list[Tensor]) -> Bases:
    """The one place where blind, informed and detecting runs differ."""
    if task.voices is None:
        return Extracted(task.settings)
    if len(task.settings.stages) > 1 and task.voices.grid.bin_width > 2.5 * grid.bin_width:
        return Extracted(task.settings)  # the trained bases are too coarse for this stage
    library = task.voices.bases_on(grid)
    has_noise = images.shape[1] > task.n_sources
    if not (task.settings.voiceprints or task.voices.all_present or has_noise):
        return Detected(library, task.settings)
    naming = task.voices.identify(images[:, : task.n_sources], grid.sample_rate)
    scores.append(naming.scores)
    picks = pad(naming.picks, (0, int(has_noise)), value=-1)
    known = None if task.voices.all_present and not has_noise else picks >= 0
    return Given(library[picks], known, task.settings)


def _summing_to(mixture: Tensor, images: Tensor, settings: Settings) -> Tensor:
    """Share out what rounding lost. The smoothed filter is not meant to add up."""
    if settings.mu or len(settings.runs) == 1:
        return images
    return images + ((mixture - images.sum(1)) / images.shape[1]).unsqueeze(1)


def _parameters(stage: _Stage) -> dict[str, Tensor]:
    observation, n_frames = (
        stage.observation,
        stage.observation.grid.n_frames(stage.observation.length),
    )
    spatial = stage.fit.spatial.unflatten(-2, (-1, observation.n_blocks)).mean(-2)
    spatial = observation.projected_covariances(spatial, back=True)
    found = {"variances": stage.fit.variances[..., :n_frames], "spatial": spatial}
    if isinstance(stage.model, Factorised) and (factors := stage.model.factors) is not None:
        found |= {"bases": factors.coloured(), "activations": factors.activations[..., :n_frames]}
    return found
