"""Reverberation in clips: WPE, and the model of late reverberation in `dsp.multiframe`.

That model is the last stage. It refines the lowest bins, where speech has most of its energy and
rooms ring longest. The other bins keep their images.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp import hermitian, levels, multiframe, nmf, wpe
from torchsep.dsp.multiframe import Stacking
from torchsep.dsp.stft import Grid, stft
from torchsep.runtime.pieces import count_of, piecewise
from torchsep.separation import model
from torchsep.separation.configuration import SeparatorConfig
from torchsep.separation.observation import Observation, Recording, n_filtered, synthesised
from torchsep.separation.settings import Settings
from torchsep.separation.sources import Extracted, Factors, Target

OVERLAP, LAG = 4, 2  # hops in a window, and between stacked frames
MOST_FRAMES = 3  # that are stacked


@dataclass(frozen=True)
class ReverberationModel:
    """How the model starts and steps.

    Tuned on simulated clips in noise and echo, and on SiSEC.
    """

    span: float = 1.125  # of the settings' window, which the stacked frames cover together
    n_bases: int = 32
    n_first_steps: int = 5  # of the NMF, on the images given
    decay: float = 0.15  # the first power of a delayed copy, over that of the one before
    diffuse: float = 0.5  # the mixture's part in a delayed copy's first covariance
    step: float = 0.3  # over a copy's share of the power, since EM moves a weak one slowly
    step_range: tuple[float, float] = (0.5, 4.0)  # of which the first is EM's own
    longest: float = 0.58  # the norm of one step
    momentum: float = 0.7
    overshoot: float = 1.5  # the exponent on EM's change of a variance
    least_change: float = 0.05  # the smallest factor by which a step multiplies a variance
    steadiness: float = 0.4  # of the noise: the exponent on its mean over time, against its NMF
    noise_weight: float = 1.3  # in the filter, since the talkers' copies learn some of the noise
    panned_share: float = 0.7  # of the change, which is not applied to a panned mixture


REVERBERATION = ReverberationModel()


@dataclass(frozen=True)
class _Parameters:
    factors: Factors
    variances: Tensor
    covariances: Tensor
    steps: Tensor  # (batch, freq, source, copy): the length of each covariance's steps
    change: Tensor | None = None  # the last step, for the momentum


def applies_to(recording: Recording, settings: Settings) -> bool:
    """Say whether to run it. It needs sources that stay put, and several channels."""
    is_possible = not recording.is_moving and recording.waveform.shape[1] > 1
    return is_possible and settings.n_late_iterations > 0


def refined(
    recording: Recording,
    images: Tensor,
    config: SeparatorConfig,
    depth: int,
    panned: Tensor | None = None,
) -> Tensor:
    """Improve images (batch, source, channel, time), or with `dereverberate` their early parts.

    Gradients pass through the last `depth` iterations. `panned` is each item's `pannedness`.
    """
    settings, n_sources = config.settings, images.shape[1]
    add_up = settings.mu == 0 and not config.dereverberate
    if add_up and n_sources == 1:
        return images
    model = _Model(recording, settings, config.seed)
    given = model.observation.analyse(images, add_up=settings.mu == 0)
    wants_gradient, count = torch.is_grad_enabled(), settings.n_late_iterations
    with torch.set_grad_enabled(wants_gradient and count < depth):
        parameters = model.first_parameters(given)
    for n_left in range(count, 0, -1):
        with torch.set_grad_enabled(wants_gradient and n_left <= depth):
            parameters = model.iterated(parameters, is_free=n_left == 1)
    n_early = (n_sources - config.noise) * config.dereverberate
    found = model.filtered(parameters, n_filtered(n_sources, add_up), n_early)
    changes = model.observation.lifted(found - given[:, : found.shape[1]])
    if panned is not None:
        changes = changes * (1 - REVERBERATION.panned_share * panned)
    return images + (torch.cat([changes, -changes.sum(1, keepdim=True)], 1) if add_up else changes)


class _Model:
    """The lowest bins of a batch, and the steps that fit them. Shapes are those of `multiframe`."""

    def __init__(self, recording: Recording, settings: Settings, seed: int) -> None:
        n_channels = recording.waveform.shape[1]
        n_channels = min(n_channels, recording.most_channels or n_channels)
        n_frames = max(1, min(MOST_FRAMES, settings.most_stacked // n_channels))
        span = 1 + (n_frames - 1) * LAG / OVERLAP
        window = settings.window * min(1, REVERBERATION.span / span)
        grid = Grid.from_seconds(recording.sample_rate, window, window / OVERLAP)
        low = stft(recording.waveform, grid)[..., : grid.bins_below(settings.late_band), :]
        self.observation = Observation(recording, low, grid)
        self._stacking, self._seed = Stacking(n_frames, LAG), seed
        self._stacked = self._stacking.stacked(self.observation.spectrum)
        self._n_pieces = count_of(self.observation.power, (n_frames * n_channels) ** 2)
        self._bases = Extracted(
            replace(settings, n_bases=REVERBERATION.n_bases, pool_channels=True, smoothing=False)
        )

    def first_parameters(self, images: Tensor) -> _Parameters:
        """Fit the model to images (batch, source, 2, channel, freq, frame), taken as certain."""
        observation, stacking, active = self.observation, self._stacking, self.observation.active
        powers = hermitian.powers(images).mean(2) + observation.floor
        factors, variances = self._factorised(powers, None, REVERBERATION.n_first_steps)
        weights = nmf.frame_weights(variances, 0.5, active)
        sums = hermitian.from_spatial(hermitian.sum_outers(stacking.stacked(images), weights))
        weights = active / (observation.n_active * (observation.power + observation.floor))
        mixture = hermitian.sum_outers(observation.spectrum.unsqueeze(1), weights)
        early = sums[..., : observation.n_channels, : observation.n_channels]
        diffuse = hermitian.from_spatial(mixture) * multiframe.levels_of(early)[..., None, None]
        late = early + REVERBERATION.diffuse * (diffuse - early)
        covariances = multiframe.first_covariances(sums, late, REVERBERATION.decay, stacking)
        powers = multiframe.powers_of(stacking.copies(variances), covariances).detach()
        weights = powers.sqrt() * active.unsqueeze(1)
        shares = (weights * (powers / powers.sum((1, 2), keepdim=True))).sum(-1)
        steps = REVERBERATION.step * weights.sum(-1) / (shares + nmf.TINY)
        steps = steps.clamp(*REVERBERATION.step_range).movedim(-1, 1)
        return _Parameters(factors, variances, covariances, steps)

    def iterated(self, old: _Parameters, is_free: bool) -> _Parameters:
        """Run one iteration. In a free one, the variances are not factorised."""
        # Frames are weighted as in eq. 23, with a beta of one half.
        roots = old.variances.sqrt() * self.observation.active
        planes = map(self._stacking.copies, (old.variances, roots * old.variances))
        spatial = hermitian.as_spatial(old.covariances)
        probes = multiframe.probes_of(old.covariances[:, :, :, 0])
        ratios, sums = piecewise(
            multiframe.expect,
            self._stacked,
            *planes,
            spatial,
            probes,
            axis=-2,
            count=self._n_pieces,
        )
        lengths = old.steps / (roots.sum(-1).mT.unsqueeze(-1) + 1e-12)
        gradients = hermitian.from_spatial(sums) * lengths[..., None, None]
        change = multiframe.change_of(old.covariances, gradients, REVERBERATION.longest)
        if old.change is not None:
            change = change.add(old.change, alpha=REVERBERATION.momentum)
        factors, ratios = old.factors, ratios.clamp_min(REVERBERATION.least_change)
        if is_free:
            variances = self._steadied(old.variances * ratios)
        else:
            powers = old.variances * nmf.power(ratios, REVERBERATION.overshoot)
            factors, variances = self._factorised(powers, factors, 1)
        covariances = multiframe.stepped(old.covariances, change)
        return _Parameters(factors, variances, covariances, old.steps, change)

    def filtered(self, parameters: _Parameters, count: int, n_early: int) -> Tensor:
        """Filter out the first `count` images. The first `n_early` lack their delayed copies."""
        copies = self._stacking.copies(model.blurred(parameters.variances))
        powers = multiframe.powers_of(copies, parameters.covariances) + 1e-20
        copies = copies * model.flattening(powers.flatten(1, 2)).view_as(copies)
        if self.observation.has_noise:
            copies[:, -1].mul_(REVERBERATION.noise_weight)
        wanted = copies[:, :count]
        if n_early:
            wanted = wanted.clone()
            wanted[:, :n_early, self._stacking.n_frames :].zero_()
        planes = self._stacked, copies, wanted, hermitian.as_spatial(parameters.covariances)
        images = piecewise(multiframe.filter_images, *planes, axis=-2, count=self._n_pieces)
        return self._stacking.unstacked(images)

    def _factorised(
        self, powers: Tensor, factors: Factors | None, n_steps: int
    ) -> tuple[Factors, Tensor]:
        target = Target(self.observation, powers.unsqueeze(2), self._seed)
        factors = self._bases(target, factors, n_steps)
        variances = (factors.bases @ factors.activations).add_(self.observation.floor)
        return factors, self._steadied(variances)

    def _steadied(self, variances: Tensor) -> Tensor:
        """Flatten the noise's variance in time, or it would follow the talkers' reverberation."""
        if not self.observation.has_noise:
            return variances
        noise = variances[:, -1:]
        steady = (self.observation.mean(noise) + self.observation.floor) / noise
        noise = noise * nmf.power(steady, REVERBERATION.steadiness)
        return torch.cat([variances[:, :-1], noise], 1)


class WPE(NamedTuple):
    """One use of WPE on clips. Tuned on simulated clips in noise and echo."""

    order: int  # taps times channels
    n_iterations: int
    window: float = 0.064  # seconds
    hop: float = 0.016  # seconds
    delay: int = 4  # frames
    stride: int = 2  # between the frames that are fitted
    floor: float = 1e-3  # of a bin's mean power


OF_MIXTURE, OF_IMAGES, OF_IMAGES_THOROUGH = WPE(40, 3), WPE(16, 1), WPE(32, 2)
# Its output only guides the masks, so few frames do. A high floor keeps noise from ruling the fit.
FOR_CLUSTERING = WPE(16, 1, window=0.128, hop=0.064, delay=1, stride=1, floor=0.3)


def early_part(recording: Recording, how: WPE = OF_MIXTURE) -> Recording:
    """Take from a batch of clips what their channels predict from over 50 ms before."""
    return replace(recording, waveform=_predicted_away(recording, recording.waveform, how))


def without_tails(recording: Recording, images: Tensor, is_thorough: bool) -> Tensor:
    """Dereverberate each image. Few microphones can predict one source's echoes, but not many."""
    return _predicted_away(recording, images, OF_IMAGES_THOROUGH if is_thorough else OF_IMAGES)


def _predicted_away(recording: Recording, audio: Tensor, how: WPE) -> Tensor:
    grid = Grid.from_seconds(recording.sample_rate, how.window, how.hop)
    spectrum, n_channels = stft(audio, grid).transpose(-3, -2), audio.shape[-2]
    n_taps = max(2, min(16, how.order // n_channels))
    # A short clip has too few frames to fit so many taps, and would lose speech.
    heard = levels.mean_power_of(spectrum.detach()[..., 4:5, :, :: how.stride])
    loading = 1e-4 + (n_taps * n_channels / heard.sign().sum(-1).clamp_min(1)) ** 4
    low, high = map(grid.bins_below, (wpe.SHORTER_ABOVE, wpe.NONE_ABOVE))
    lower = wpe.Prediction(n_taps, how.delay, how.n_iterations, how.stride, how.floor, loading)
    bands = (slice(low), lower), (slice(low, high), lower._replace(n_taps=n_taps // 2))
    spectrum = wpe.dereverberated(spectrum, bands).transpose(-3, -2)
    return synthesised(spectrum, grid, audio.shape[-1], recording.valid)
