"""One run: the paper's outer loop on each stage's window, from the first images to the last.

Stages hand each other waveforms, so each is free to choose its grid.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.initialisation import first_images
from torchsep.algorithm.low_band import LowBand
from torchsep.algorithm.model.bases import Bases, Detected, Extracted, Given
from torchsep.algorithm.model.loop import Fit, iterate
from torchsep.algorithm.model.posterior import Masks
from torchsep.algorithm.model.source_models import Factorised, Learned, SourceModel
from torchsep.algorithm.model.voices import Voices
from torchsep.algorithm.observation import Observation, Recording
from torchsep.algorithm.settings import Settings
from torchsep.dsp.stft import Grid

# The earlier stages' part in the low band's mean with the last stage.
EARLIER_SHARE = 0.5


@dataclass(frozen=True)
class Run:
    """What steers the stages, and the lists in which they record."""

    n_sources: int
    settings: Settings
    seed: int
    voices: Voices | None
    source_model: Callable[[Tensor], Tensor] | None
    is_unrolled: bool  # gradients pass through every iteration, not just the last few
    costs: list[Tensor] | None  # of each iteration, if they are wanted
    scores: list[Tensor] = field(default_factory=list)  # of each naming of the sources

    @property
    def depth(self) -> int:
        """The number of a stage's last iterations through which gradients pass."""
        return 2**31 if self.is_unrolled else self.settings.grad_iterations


@dataclass(frozen=True)
class Stage:
    observation: Observation
    bases: Bases
    model: SourceModel
    fit: Fit


def run_from_trial(
    recording: Recording, run: Run, trial: first_images.Trial
) -> tuple[Tensor, Stage]:
    """Cluster in full, and then run the stages: all but the last on the low band, if it serves."""
    with torch.no_grad():
        images, has_opened = _opening_images(recording, run, trial)
    if not has_opened:
        return run_stages(recording, run, images)
    earlier_share = EARLIER_SHARE * (run.settings.n_averaged > 1)
    return run_stages(
        recording, replace(run, settings=run.settings.closing()), images, earlier_share
    )


def _opening_images(
    recording: Recording, run: Run, trial: first_images.Trial
) -> tuple[Tensor | Masks, bool]:
    """Cluster, and say whether the stages before the last have been run too."""
    settings = run.settings
    observation, clustered = first_images.refined(recording, trial, settings)
    recording.forget_views(but=[observation.grid])
    # A library names the images by their waveforms, and unpooled channels need a power each.
    if settings.stages == (1.0,) and run.voices is None and settings.pool_channels:
        return clustered, False
    masks = clustered.values
    del clustered  # its directions are large
    needs_all_bins = run.voices or run.source_model is not None or len(settings.stages) == 1
    if needs_all_bins or not LowBand.fits(observation.grid, settings.low_band):
        return observation.masked(masks), False
    low = LowBand(recording, observation, settings.low_band)
    images, _ = run_stages(
        low.recording, replace(run, settings=settings.opening()), low.images(masks)
    )
    return low.joined(images, masks), True


def run_stages(
    recording: Recording, run: Run, first: Tensor | Masks, earlier_share: float = 0.0
) -> tuple[Tensor, Stage]:
    """Return the mean images of the stages that are averaged, and the last stage."""
    settings, rate, outputs = run.settings, recording.sample_rate, []
    window, hop = settings.window, settings.hop
    grids = [Grid.from_seconds(rate, window * scale, hop * scale) for scale in settings.stages]
    for index, grid in enumerate(grids):
        recording.forget_views(but=grids[index:])
        observation = recording.on(grid)
        is_output = index >= len(grids) - settings.n_averaged
        with torch.set_grad_enabled(torch.is_grad_enabled() and (run.is_unrolled or is_output)):
            bases = _source_of_bases(run, grid, first)
            model: SourceModel = Factorised(bases, settings, run.seed + index)
            if run.source_model is not None:
                model = Learned(run.source_model)
            fit = iterate(observation, first, model, settings, run.depth, run.costs, earlier_share)
        first = images = fit.images
        outputs += [images] * is_output
    if len(outputs) > 1:
        images = sum(outputs[1:], outputs[0]) / len(outputs)
    return images, Stage(observation, bases, model, fit)


def _source_of_bases(run: Run, grid: Grid, images: Tensor | Masks) -> Bases:
    """Choose where the bases come from. Blind, informed and detecting runs differ only here."""
    settings, voices = run.settings, run.voices
    if voices is None or isinstance(images, Masks):
        return Extracted(settings)
    if len(settings.stages) > 1 and voices.grid.bin_width > 2.5 * grid.bin_width:
        return Extracted(settings)  # the trained bases are too coarse for this stage
    library, has_noise = voices.bases_on(grid), images.shape[1] > run.n_sources
    if not (settings.voiceprints or voices.all_present or has_noise):
        return Detected(library, settings)
    naming = voices.identify(images[:, : run.n_sources], grid.sample_rate)
    run.scores.append(naming.scores)
    picks = pad(naming.picks, (0, int(has_noise)), value=-1)
    known = None if voices.all_present and not has_noise else picks >= 0
    return Given(library[picks], known, settings)
