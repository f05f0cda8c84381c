"""Trained speakers: fit their bases and voiceprints, recognise them, and separate by voice."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.dsp import nmf, voice, voiceprints
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.stft import Grid, istft, stft, total_power
from torchsep.separation.model import Estimate
from torchsep.separation.observation import Observation, Recording
from torchsep.separation.settings import Settings
from torchsep.separation.sources import Target, extract, fresh_factors, random_bases


@dataclass
class Naming:
    picks: Tensor  # (batch, source): a speaker's index, none twice; -1 for an unknown voice
    scores: Tensor  # (batch, source, speaker)


@dataclass
class Voices:
    bases: Tensor  # (speaker, freq, basis)
    prints: Tensor  # (speaker, frame, band)
    grid: Grid
    all_present: bool  # the speakers were named by the caller, one for each source

    def bases_on(self, grid: Grid) -> Tensor:
        """Interpolate the bases at another grid's frequencies. Above their range they stay flat."""
        rows, ratio = self.bases.mT, grid.bin_width / self.grid.bin_width
        if (reach := round(ratio / 2)) > 0:
            rows = avg_pool1d(rows, 2 * reach + 1, 1, reach, count_include_pad=False)
        last = rows.shape[-1] - 1
        position = torch.arange(grid.n_bins, dtype=rows.dtype, device=rows.device) * ratio
        below = position.floor().clamp_max(last - 1)
        moved = torch.lerp(rows[..., below.long()], rows[..., below.long() + 1], position - below)
        top = rows[..., -last // 8 :].mean(-1, keepdim=True)
        moved = torch.where(position <= last, moved, top).clamp_min(0)
        return (moved + 1e-8 * moved.detach().amax(-1, keepdim=True)).mT.contiguous()

    @torch.no_grad()
    def identify(self, images: Tensor, sample_rate: int) -> Naming:
        scores = voiceprints.scores_of_images(voice.mel_powers(images, sample_rate), self.prints)
        choose = best_assignment if self.all_present else voiceprints.identified
        return Naming(choose(scores), scores)


def train_bases(
    speech: Tensor, grid: Grid, n_bases: int, beta: float, n_iterations: int, seed: int
) -> Tensor:
    """Train bases on speech (time,), by eq. 28 and eq. 29.

    The columns of the result (freq, basis) sum to one.
    """
    observation = Recording(speech[None, None], None, grid.sample_rate).on(grid)
    powers = (observation.power + observation.floor).unsqueeze(2)
    target = Target(observation, powers, seed)
    factors = fresh_factors(target, random_bases(target, n_bases))
    bases = extract(target, factors, n_iterations, beta).bases[0, 0]
    return bases / bases.sum(0)


def train_print(speech: Tensor, sample_rate: int) -> Tensor:
    mels = voice.reverberated(voice.mel_powers(speech[None], sample_rate))
    frames, loud = voice.loud_log_frames(mels)
    frames = frames[loud] if loud.any() else frames
    return frames[torch.linspace(0, len(frames) - 1, voice.N_FRAMES).long()]


# Supervised NMF: one channel, explained by the bases of all its speakers at once.
#
# It works on magnitudes. With no directions to hold the sources apart, powers give too much weight
# to the few loudest points, and a fitted gain per frequency lets one voice imitate another.


N_ITERATIONS = 20


def by_library(recording: Recording, voices: Voices, settings: Settings, seed: int) -> Estimate:
    """Separate a batch of single channels into the speakers that the caller named."""
    window = voices.grid.size / voices.grid.sample_rate
    observation = recording.view(window, window / 4)
    found = _explained(observation, voices.bases_on(observation.grid), settings, seed)
    picks = torch.arange(len(voices.bases), device=found.images.device)
    return replace(found, picks=picks.expand(found.images.shape[:2]))


@torch.no_grad()
def by_example(mixture: Tensor, examples: Tensor, sample_rate: int, settings: Settings) -> Tensor:
    """Separate (1, time), with bases trained on each source's (source, 1, other time)."""
    grid, peak = Grid.from_seconds(sample_rate, 0.128, 0.032), mixture.abs().max().clamp_min(1e-37)
    trained = [train_bases(example[0] / peak, grid, 32, 0.9, 25, 0) for example in examples]
    observation = Recording(mixture[None] / peak, None, sample_rate).on(grid)
    return _explained(observation, torch.stack(trained), settings, 0).images[0] * peak


def _explained(
    observation: Observation, trained: Tensor, settings: Settings, seed: int
) -> Estimate:
    """Fit the activations of fixed bases (source, freq, basis), and mask the mixture."""
    trained, floor = trained.sqrt(), observation.floor.sqrt()
    together = trained.transpose(0, 1).flatten(1)
    target = (observation.power + observation.floor).sqrt()
    activations = fresh_factors(Target(observation, target[:, :, None], seed), together).activations
    update = observation.fuse(nmf.update_activations)
    for left in range(N_ITERATIONS, 0, -1):
        with torch.set_grad_enabled(torch.is_grad_enabled() and left <= settings.grad_iterations):
            activations = update(target, together, activations, settings.beta_estimation, floor)
    activations = activations[:, 0].unflatten(1, (len(trained), -1))
    variances = trained @ activations + floor
    images = observation.masked(variances / variances.sum(1, keepdim=True))
    spatial = torch.ones_like(variances[:, :, None, None, :, :1])
    bases = trained.expand(len(variances), -1, -1, -1)
    return Estimate(images, observation.grid, variances, spatial, bases, activations)


SHARING_WINDOW = 0.128  # seconds


def shared_like(audio: Tensor, images: Tensor, sample_rate: int) -> Tensor:
    """Share (channel, time) among the sources as their images in other channels are shared."""
    grid = Grid.from_seconds(sample_rate, SHARING_WINDOW, SHARING_WINDOW / 4)
    powers = total_power(images / images.abs().max().clamp_min(1e-37), grid) + 1e-12
    masks = powers / powers.sum(0)
    return istft(masks[:, None] * stft(audio, grid), grid, audio.shape[-1])
