"""Step 2 of a meeting: masks from a cACGMM that the turns guide, as in guided source separation.

The mixture weights change with time and are shared by all frequencies. They are learnt on a subset
of the bins. Each band then needs only a few iterations, and stays in the cache.

    spectrum       complex (freq, channel, frame)
    activity mask  (class, frame), one where a class may sound; noise is the last class
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.meeting.poses import Poses
from torchsep.algorithm.meeting.prepare import Prepared, frequency_subset
from torchsep.algorithm.meeting.segments import Band, Segments
from torchsep.algorithm.observation import SPEECH_BAND
from torchsep.algorithm.times import Span
from torchsep.ops import beamforming, cacgmm, hermitian, wpe
from torchsep.runtime.memory import rows_at_once

BAND_BINS, REFIT_BINS = 8, 16  # that share weights of their own
LARGEST_EXPONENT = 8  # see `ops.cacgmm`
FEW_CHANNELS = 4  # up to which all the iterations are run
LEAST_GIVEN = 0.1  # of the weight, for a class that the activity mask allows
TAKEN = 0.25  # of the noise class's power in a turn; sound turns have over 0.5, lost ones far less


def estimate(
    prepared: Prepared, config: EnhancerConfig, turns: Sequence[Span]
) -> dict[str, Tensor]:
    """Find a mask (freq, frame) for each speaker of the turns. Nothing is read from the device."""
    spectrum, grid, settings = prepared.spectrum, prepared.grid, config.settings
    speakers, (n_bins, n_channels, n_frames) = sorted({t.speaker for t in turns}), spectrum.shape
    active = _activity_mask(turns, speakers, prepared, settings.noise_class)
    subset = spectrum[frequency_subset(grid)]
    count = _fewer(settings.n_iterations, n_channels)
    weights = _fit(directions_of(subset), active, active, count).mean((0, 1))
    masks = active.new_empty(n_bins, len(speakers), n_frames)
    n_fitted = grid.bins_below(SPEECH_BAND) // BAND_BINS * BAND_BINS
    floats = BAND_BINS * n_frames * (n_channels**2 + 5 * len(active))
    size = BAND_BINS * rows_at_once(spectrum.device, floats)
    # The last may be `refitted_by_pose`, which needs the poses that these masks give.
    count = _fewer(settings.n_band_iterations - settings.follows_poses, n_channels)
    for first in range(0, n_fitted, size):
        bins = slice(first, min(first + size, n_fitted))
        directions = directions_of(spectrum[bins])[0].unflatten(0, (-1, BAND_BINS))
        posteriors = _fit(directions, weights, active, count, kept=0.5)
        masks[bins] = posteriors.flatten(0, 1)[:, :-1]
    masks[n_fitted:] = masks[n_fitted * 3 // 4 : n_fitted].mean(0)
    return dict(zip(speakers, masks.unbind(1), strict=True))


def refitted_by_pose(
    band: Band, poses: Poses, segments: Segments, given: Tensor, has_noise: bool
) -> Tensor:
    """Run one iteration in which each segment has its pose's matrix, and return the new masks.

    The band's own mixture weights count as much as those `given`, which are (segment, frame).
    """
    spectrum, power, masks, noise = band
    own_forms, noise_forms = (
        beamforming.quadratic_forms(beamforming.precisions(each, cacgmm.LOADING), spectrum)
        for each in (poses.covariances(spectrum, masks / power), noise)
    )
    exponent = min(spectrum.shape[2], LARGEST_EXPONENT)
    odds = cacgmm.whole_power((noise_forms / own_forms).clamp(1e-3, 1e3), exponent)
    weights = (masks.unflatten(0, (-1, REFIT_BINS)).mean(1) + given) / 2
    least = (LEAST_GIVEN + cacgmm.LEAST_WEIGHT) / 2
    left = (1 - weights - segments.of_rivals(weights)).clamp_min(0) + least
    weights = (weights + least) * segments.active / (left if has_noise else 1e-10)
    odds = odds * weights.repeat_interleave(REFIT_BINS, 0)
    return odds / (1 + odds + segments.of_rivals(odds))


def reclaim(masks: dict[str, Tensor], prepared: Prepared, turn: Span) -> None:
    """Give a turn back to its speaker if the noise class has taken it.

    That happens when they speak only briefly from a new place, since their class fits the old one.
    """
    bins, frames = frequency_subset(prepared.grid), prepared.frames_of(turn)
    own = masks[turn.speaker][:, frames]
    noise = (1 - torch.stack([mask[:, frames] for mask in masks.values()]).sum(0)).clamp_min(0)
    power = wpe.power_of(prepared.spectrum[bins, :, frames])[:, 0]
    own.addcmul_(noise, (own[bins] * power).sum() < TAKEN * (noise[bins] * power).sum())


def directions_of(spectrum: Tensor) -> Tensor:
    """Form the directions that `ops.cacgmm` clusters, as a batch of one."""
    power = wpe.power_of(spectrum)
    scale = (power + (1e-7 * power.mean(-1, keepdim=True) + 1e-20)).rsqrt()
    vectors = torch.stack([spectrum.real * scale, spectrum.imag * scale], 1)
    return hermitian.outer(vectors.unsqueeze(-2)).flatten(1, 3)[None]


def _fewer(n_iterations: int, n_channels: int) -> int:
    """Run fewer iterations on many channels, where a class soon learns whoever overlaps it."""
    return min(n_iterations, max(2, round(n_iterations * FEW_CHANNELS / n_channels)))


def _activity_mask(
    turns: Sequence[Span], speakers: list[str], prepared: Prepared, has_noise: bool
) -> Tensor:
    """Mark each speaker's frames. Without noise, the last class has those where nobody speaks."""
    mask = pad(prepared.activity_of(turns, speakers), (0, 0, 0, 1))
    mask[-1] = 1 if has_noise else 1 - mask.amax(0) + 1e-6
    return mask.to(prepared.spectrum.real)


def _fit(directions: Tensor, given: Tensor, mask: Tensor, count: int, kept: float = 0.0) -> Tensor:
    """Fit the cACGMM within the activity mask, and return posteriors (group, freq, class, frame).

    The bins of a group learn their mixture weights together, but keep a part of those `given`.
    """
    given = (given + LEAST_GIVEN) * mask

    def rule(iteration: int, posteriors: Tensor, _: Tensor) -> Tensor:
        if iteration == 0:
            return given
        learnt = (posteriors.mean(1, keepdim=True) + cacgmm.LEAST_WEIGHT) * mask
        return torch.lerp(learnt, given, kept)

    first = (given / given.sum(-2, keepdim=True)).expand(*directions.shape[:2], -1, -1)
    return cacgmm.fit(cacgmm.Points.of(directions, LARGEST_EXPONENT), first, rule, count).posteriors
