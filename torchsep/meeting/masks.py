"""Masks from a cACGMM that the turns guide, as in guided source separation.

The mixture weights change with time and are shared by all frequencies. They are learnt on a subset
of the bins. Each band then needs only a few iterations, and stays in the cache.

    spectrum       complex (freq, channel, frame)
    activity mask  (class, frame), one where a class may sound; noise is the last class
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import beamforming, cacgmm, levels
from torchsep.dsp.cacgmm import MEETING_EXPONENT, SharedWeights, directions_of
from torchsep.dsp.levels import SPEECH_BAND
from torchsep.dsp.times import Span
from torchsep.meeting.covariances import Attention, Band, Subsegments
from torchsep.meeting.settings import MeetingSettings
from torchsep.meeting.spectrum import Analysis, frequency_subset
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import rows_at_once
from torchsep.runtime.pieces import large_empty

BAND_BINS, REFIT_BINS = 8, 16  # neighbouring bins that share mixture weights
KEPT = 0.5  # the share of a band's weights that stays as the subset gave it
QUICK_BAND = 6000.0  # Hz; where work is saved, the bins above it take the masks from below
EVEN, ODD = slice(0, None, 2), slice(1, None, 2)
FEW_CHANNELS = 4  # up to which all the iterations are run
LEAST_GIVEN = 0.1  # of the weight, for a class that the activity mask allows
TAKEN = 0.25  # of the noise class's power in a turn; sound turns have over 0.5, lost ones far less


class SpeakerMasks(NamedTuple):
    speakers: list[str]  # sorted
    values: Tensor  # (freq, speaker, frame)


def guided_masks(
    analysis: Analysis, settings: MeetingSettings, turns: Sequence[Span]
) -> SpeakerMasks:
    """Find a mask for each speaker of the turns. Nothing is read from the device."""
    spectrum, grid = analysis.spectrum, analysis.grid
    speakers, (n_bins, n_channels, n_frames) = sorted({t.speaker for t in turns}), spectrum.shape
    active = _activity_mask(turns, speakers, analysis, settings.noise_class)
    count = _fewer(settings.n_iterations, n_channels)
    # A pair's bins each say less of who speaks, so it needs them all.
    subset = spectrum[frequency_subset(grid)][:: 1 + (settings.lightweight and n_channels > 2)]
    weights = _mixture_weights(subset, active, count)
    masks = large_empty(active, n_bins, len(speakers), n_frames)
    n_fitted = grid.bins_below(QUICK_BAND if settings.lightweight else SPEECH_BAND)
    n_fitted -= n_fitted % BAND_BINS
    floats = BAND_BINS * n_frames * (n_channels**2 + 5 * len(active)) // 2
    size = BAND_BINS * rows_at_once(spectrum.device, floats)
    count = settings.n_band_iterations
    if not settings.lightweight:  # the last is `refitted_masks`, which needs these masks first
        count = max(1, count - 1)
    count = _fewer(count, n_channels)
    for first in range(0, n_fitted, size):
        bins = slice(first, min(first + size, n_fitted))
        _fit_bands(spectrum[bins], weights, active, count, masks[bins])
    masks[n_fitted:] = masks[n_fitted * 3 // 4 : n_fitted].mean(0)
    return SpeakerMasks(speakers, masks)


def refitted_masks(
    band: Band, attention: Attention, subsegments: Subsegments, given: Tensor, has_noise: bool
) -> Tensor:
    """Run one iteration in which each subsegment has a matrix of its own, for new masks.

    The band's own mixture weights count as much as those `given`, which are (subsegment, frame).
    """
    spectrum, power, masks, noise = band
    own_forms, noise_forms = (
        beamforming.quadratic_forms(beamforming.precisions(covariances, cacgmm.LOADING), spectrum)
        for covariances in (attention.covariances(spectrum, masks / power), noise)
    )
    exponent = min(spectrum.shape[2], MEETING_EXPONENT)
    odds = cacgmm.whole_power((noise_forms / own_forms).clamp(1e-3, 1e3), exponent)
    weights = (masks.unflatten(0, (-1, REFIT_BINS)).mean(1) + given) / 2
    least = (LEAST_GIVEN + cacgmm.LEAST_WEIGHT) / 2
    left = (1 - weights - subsegments.of_rivals(weights)).clamp_min(0) + least
    weights = (weights + least) * subsegments.active / (left if has_noise else 1e-10)
    odds = odds * weights.repeat_interleave(REFIT_BINS, 0)
    return odds / (1 + odds + subsegments.of_rivals(odds))


def reclaim(masks: SpeakerMasks, analysis: Analysis, turns: Sequence[Span]) -> None:
    """Give each turn back to its speaker if the noise class has taken it.

    That happens when they speak only briefly from a new place, since their class fits the old one.
    """
    bins, values = frequency_subset(analysis.grid), masks.values
    edges = np.array([analysis.frames_of(turn).indices(values.shape[-1])[:2] for turn in turns])
    owners = [masks.speakers.index(turn.speaker) for turn in turns]
    first, last, owners = sent(torch.tensor(np.c_[edges, owners].T), values.device)
    frames = torch.arange(values.shape[-1], device=values.device)
    inside = ((frames >= first[:, None]) & (frames < last[:, None])).to(values)
    noise = (1 - values.sum(1, keepdim=True)).clamp_min_(0)
    power = levels.mean_power_of(analysis.spectrum[bins])
    own, taken = ((planes[bins] * power).sum(0) for planes in (values, noise))
    is_lost = ((own[owners] - TAKEN * taken) * inside).sum(-1, keepdim=True) < 0
    claims = torch.zeros_like(own).index_add_(0, owners, inside * is_lost).clamp_max_(1)
    values.addcmul_(noise, claims / claims.sum(0).clamp_min(1))


def _fewer(n_iterations: int, n_channels: int) -> int:
    """Run fewer iterations on many channels, where a class soon learns whoever overlaps it."""
    return min(n_iterations, max(2, round(n_iterations * FEW_CHANNELS / n_channels)))


def _activity_mask(
    turns: Sequence[Span], speakers: list[str], analysis: Analysis, has_noise: bool
) -> Tensor:
    """Mark each speaker's frames. Without noise, the last class has those where nobody speaks."""
    mask = pad(analysis.activity_of(turns, speakers), (0, 0, 0, 1))
    mask[-1] = 1 if has_noise else 1 - mask.amax(0) + 1e-6
    return sent(mask.to(analysis.spectrum.real.dtype), analysis.spectrum.device)


def _mixture_weights(spectrum: Tensor, mask: Tensor, count: int) -> Tensor:
    """Learn weights (class, frame) that some bins share."""
    points, given = _points(directions_of(spectrum)), (1 + LEAST_GIVEN) * mask
    learnt = SharedWeights(lambda mean: (mean + cacgmm.LEAST_WEIGHT) * mask)
    model = cacgmm.fit(
        points, _shares(given, points), [SharedWeights(given), *[learnt] * (count - 1)]
    )
    return cacgmm.expectation(points, model).posteriors.mean((0, 1))


def _fit_bands(spectrum: Tensor, weights: Tensor, mask: Tensor, count: int, out: Tensor) -> None:
    """Fit bands of `BAND_BINS`, and write the speakers' posteriors to (freq, speaker, frame).

    Frames overlap so much that the even ones are enough to fit the matrices of an array.
    """
    fitted, *others = (EVEN, ODD) if spectrum.shape[1] > 2 else (slice(None),)
    given = (weights + LEAST_GIVEN) * mask

    def points_of(frames: slice) -> cacgmm.Points:
        return _points(directions_of(spectrum[..., frames])[0].unflatten(0, (-1, BAND_BINS)))

    def blended(mean: Tensor, frames: slice = fitted) -> Tensor:
        return torch.lerp((mean + cacgmm.LEAST_WEIGHT) * mask[:, frames], given[:, frames], KEPT)

    def in_all_frames(mean: Tensor) -> Tensor:
        if others:
            odd = (mean + pad(mean[..., 1:], (0, 1))) / 2
            mean = torch.stack([mean, odd], -1).flatten(-2)[..., : mask.shape[-1]]
        return blended(mean, slice(None))

    rules = [SharedWeights(given)]
    if count > 1:
        first, last = SharedWeights(given[:, fitted]), SharedWeights(in_all_frames)
        rules = [first, *[SharedWeights(blended)] * (count - 2), last]
    points = points_of(fitted)
    model = cacgmm.fit(points, _shares(given[:, fitted], points), rules)
    for frames in (fitted, *others):
        points = points if frames is fitted else points_of(frames)
        own = model.weights(slice(None))[..., frames].contiguous()
        out[..., frames] = cacgmm.e_step(points, model.precisions, own)[0].flatten(0, 1)[:, :-1]


def _points(directions: Tensor) -> cacgmm.Points:
    return cacgmm.Points.of(directions, cacgmm.MEETING_EXPONENT)


def _shares(weights: Tensor, points: cacgmm.Points) -> Tensor:
    """Make first posteriors (group, freq, class, frame) of weights (class, frame)."""
    return (weights / weights.sum(-2, keepdim=True)).expand(*points.directions.shape[:2], -1, -1)
