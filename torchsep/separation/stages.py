"""Run the paper's outer loop on each stage's window, and blend runs on different windows.

Stages hand each other waveforms, so each is free to choose its grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import levels, wpe
from torchsep.dsp.linalg import best_assignment, take_sources
from torchsep.dsp.nmf import TINY
from torchsep.dsp.stft import Grid, nearest_quick_size, stft, total_power
from torchsep.separation import initialisation
from torchsep.separation.model import Fit, Masks, iterate
from torchsep.separation.observation import (
    Observation,
    Recording,
    all_but_last,
    images_from,
    masked_spectra,
    synthesised,
)
from torchsep.separation.settings import Settings
from torchsep.separation.sources import (
    Bases,
    Detected,
    Extracted,
    Factorised,
    Given,
    Learned,
    SourceModel,
)
from torchsep.separation.voices import Voices

# The last bins below the edge are aliased, and are not taken back.
GUARD = 0.02


class LowBand:
    def __init__(self, recording: Recording, observation: Observation, edge: float) -> None:
        self._observation, full, valid = observation, observation.grid, observation.valid
        hop = nearest_quick_size(round(2 * edge * full.hop / full.sample_rate))
        rate, length = round(full.sample_rate * hop / full.hop), observation.length * hop
        self._grid, length = Grid(rate, full.size // full.hop * hop, hop), -(-length // full.hop)
        if valid is not None:
            places = torch.arange(length, device=valid.device) * full.hop // hop
            valid = valid.index_select(-1, places)
        spectra = observation.unscaled[:, :, : self._grid.n_bins]
        low = synthesised(spectra, self._grid, length, valid)
        self.recording = replace(recording, waveform=low, valid=valid, sample_rate=rate)

    @staticmethod
    def fits(grid: Grid, edge: float) -> bool:
        return 0 < edge < 0.4 * grid.sample_rate and grid.size % grid.hop == 0 and grid.n_bins > 64

    def images(self, masks: Tensor) -> Tensor:
        low, n_bins = self.recording, self._grid.n_bins
        planes = all_but_last(masks)[:, :, :n_bins], self._observation.unscaled[:, :, :n_bins]
        return images_from(
            masked_spectra, planes, self._grid, low.waveform, low.valid, masks.shape[1]
        )

    def joined(self, images: Tensor, masks: Tensor) -> Tensor:
        """Make waveforms at the whole rate, from the low band's images and the masks above it."""
        edge, n_frames = round((1 - GUARD) * self._grid.n_bins), masks.shape[-1]
        low = stft(all_but_last(images), self._grid)[..., :edge, :n_frames]
        if missing := n_frames - low.shape[-1]:
            low = pad(low, (0, missing))

        def spectra(low: Tensor, masks: Tensor, mixture: Tensor) -> Tensor:
            return torch.cat([low.mT, masked_spectra(masks, mixture).mT], -1).mT

        above = (x[:, :, edge:] for x in (all_but_last(masks), self._observation.unscaled))
        return self._observation.waveforms(spectra, low, *above, n_sources=masks.shape[1])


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
    recording: Recording, run: Run, trial: initialisation.Trial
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
    recording: Recording, run: Run, trial: initialisation.Trial
) -> tuple[Tensor | Masks, bool]:
    """Cluster, and say whether the stages before the last have been run too."""
    settings = run.settings
    observation, clustered = initialisation.refined(recording, trial, settings)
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
        if is_output:
            outputs.append(images)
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


# Blend the results of runs on different windows, with no knowledge of the true sources.
#
# A reverberant room wants a long window and a dry one a short window. Real sources seldom overlap
# in time and frequency, so the run whose images overlap least is most likely the best.


JUDGING_WINDOW = 0.256  # seconds


@dataclass(frozen=True)
class BlendWeights:
    """How a run's overlap turns into its weight. Tuned on simulated clips."""

    tolerance: float = 0.011  # a run with this much more overlap gets 1/e of the weight
    # The overlap added for a window as long as the clip: few frames split cleanly but wrongly.
    overfitting: float = 0.3


BLEND = BlendWeights()


def blend(recording: Recording, runs: Sequence[Tensor], windows: Sequence[float]) -> Tensor:
    """Take a weighted mean of images (batch, source, channel, time), in the last run's order."""
    observation = recording.view(JUDGING_WINDOW, JUDGING_WINDOW / 2)
    duration = observation.n_active.flatten() * JUDGING_WINDOW / 2
    penalty = BLEND.overfitting * observation.n_channels**0.5 / duration
    faults = [
        _overlap(images.detach(), observation.grid) + penalty * window
        for images, window in zip(runs, windows, strict=True)
    ]
    shares = (torch.stack(faults) / -BLEND.tolerance).softmax(0)
    *weights, last_weight = shares[..., None, None, None]
    last = runs[-1].detach().flatten(-2)
    total = last_weight * runs[-1]
    for images, weight in zip(runs[:-1], weights, strict=True):
        order = best_assignment(last @ images.detach().flatten(-2).mT)
        total = torch.addcmul(total, weight, take_sources(images, order))
    return total


def _overlap(images: Tensor, grid: Grid) -> Tensor:
    """Measure how much the images share their points. It is one if they share none."""
    power = total_power(images, grid)
    return power.sqrt().sum((1, 2, 3)) / (power.sum(1).sqrt().sum((1, 2)) + TINY)


# Put the microphones that the projection left out to use.
#
# With many more microphones than sources, a fixed long filter nearly inverts the room. The filter
# that best makes each image from the mixture has other errors than the image, so their mean is
# better than either.


REGRESSION_WINDOW, HIGHEST = 1.024, 4000.0  # seconds, and Hz
REGRESSION_SHARE, LOADING = 0.45, 1e-4


def with_linear_estimates(recording: Recording, images: Tensor) -> Tensor:
    """Improve images (batch, source, channel, time). They still add up to the mixture."""
    if images.shape[1] == 1:  # a lone image is the mixture itself
        return recording.waveform.unsqueeze(1)
    grid = Grid.from_seconds(recording.sample_rate, REGRESSION_WINDOW, REGRESSION_WINDOW / 2)
    n_bins = grid.bins_below(HIGHEST)
    mixture, spectra = (
        stft(audio, grid)[..., :n_bins, :].transpose(-3, -2).contiguous()
        for audio in (recording.waveform.unsqueeze(1), images[:, :-1])
    )
    # Loud points hold the largest errors, so they count for less.
    power = levels.mean_power_of(mixture.detach())
    typical = power.sum(-1, keepdim=True) / power.sign().sum(-1, keepdim=True).clamp_min(1)
    weights = (power + 1e-2 * typical + 1e-12) ** -0.5
    fitted = wpe.predictor(mixture, spectra, weights, LOADING) @ mixture
    changes = (fitted - spectra).transpose(-3, -2)
    changes = REGRESSION_SHARE * synthesised(changes, grid, images.shape[-1], recording.valid)
    return images + torch.cat([changes, -changes.sum(1, keepdim=True)], 1)
