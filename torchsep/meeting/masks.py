"""Masks from a cACGMM that the turns guide, as in guided source separation.

The mixture weights change with time and are shared by all frequencies. They are learnt on a subset
of the bins. Each band then needs only a few iterations, and stays in the cache.

    spectrum       complex (freq, batch, channel, frame)
    activity mask  (batch, class, frame), zero where a class is silent; noise is the last class
    masks          (freq, batch, speaker, frame)

For gradients, the classes' likelihoods are constants. They pass through the priors of the last E
step alone, so their memory does not grow with the iterations.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import beamforming, cacgmm, levels
from torchsep.dsp.cacgmm import MEETING_EXPONENT, SharedWeights, directions_of
from torchsep.dsp.levels import SPEECH_BAND
from torchsep.meeting.covariances import Attention, Band, Subsegments
from torchsep.meeting.guidance import Guidance, frames_of
from torchsep.meeting.settings import MeetingSettings
from torchsep.meeting.spectrum import Analysis, frequency_subset
from torchsep.runtime.cores import spread
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import rows_at_once
from torchsep.runtime.pieces import joined

BAND_BINS, REFIT_BINS = 8, 16  # neighbouring bins that share mixture weights
KEPT = 0.5  # the share of a band's weights that stays as the subset gave it
QUICK_BAND = 6000.0  # Hz; where work is saved, the bins above it take the masks from below
EVEN, ODD = slice(0, None, 2), slice(1, None, 2)
FEW_CHANNELS = 4  # up to which all the iterations are run
LEAST_GIVEN = 0.1  # of the weight, for a class that the activity mask allows
TAKEN = 0.25  # of the noise class's power in a turn; sound turns have over 0.5, lost ones far less


def guided_masks(analysis: Analysis, settings: MeetingSettings, guidance: Guidance) -> Tensor:
    """Find a mask for each speaker. Nothing is read from the device."""
    if guidance.masks is not None and not guidance.fits_masks:
        return guidance.masks
    spectrum, grid = analysis.spectrum.detach(), analysis.grid
    n_bins, _, n_channels, _ = spectrum.shape
    active = _activity_mask(guidance.activity, settings.noise_class)
    n_fitted = grid.bins_below(QUICK_BAND if settings.lightweight else SPEECH_BAND)
    n_fitted -= n_fitted % BAND_BINS
    floats = BAND_BINS * active[:, 0].numel() * (n_channels**2 + 5 * active.shape[1]) // 2
    size = BAND_BINS * rows_at_once(spectrum.device, floats)
    parts = [slice(first, min(first + size, n_fitted)) for first in range(0, n_fitted, size)]
    if guidance.masks is None:
        # A pair's bins each say less of who speaks, so it needs them all.
        subset = spectrum[frequency_subset(grid)][:: 1 + (settings.lightweight and n_channels > 2)]
        count = _fewer(settings.n_iterations, n_channels)
        starts = [_mixture_weights(subset, active, count)] * len(parts)
    else:
        rest = (1 - guidance.masks.sum(2, keepdim=True)).clamp_min(0)
        starts = list(map(_by_band, torch.cat([guidance.masks, rest], 2)[:n_fitted].split(size)))
    count = settings.n_band_iterations
    if not settings.lightweight:  # the last is `refitted_masks`, which needs these masks first
        count = max(1, count - 1)
    count = _fewer(count, n_channels)

    def in_all_bins() -> Iterator[Tensor]:
        sums, first = [], n_fitted * 3 // 4
        pieces = zip(spectrum[:n_fitted].split(size), starts, strict=True)
        works = (partial(_fit_bands, *piece, active, count) for piece in pieces)
        for part, masks in zip(parts, spread(works, spectrum.device, len(parts)), strict=True):
            yield masks
            if part.stop > first:
                sums.append(masks[max(0, first - part.start) :].sum(0))
        yield (sum(sums[1:], sums[0]) / (n_fitted - first)).expand(n_bins - n_fitted, -1, -1, -1)

    masks: Tensor = joined(in_all_bins(), [*parts, slice(n_fitted, n_bins)], -4)
    return _reclaimed(masks, analysis, guidance)


def refitted_masks(
    band: Band, attention: Attention, subsegments: Subsegments, given: Tensor, has_noise: bool
) -> Tensor:
    """Run one iteration in which each subsegment has a matrix of its own, for new masks.

    The band's own mixture weights count as much as those `given`, which are (subsegment, frame).
    """
    masks, odds = band.masks, _likelihood_ratios(band, attention, subsegments)
    weights = (masks.unflatten(0, (-1, REFIT_BINS)).mean(1) + given) / 2
    least = (LEAST_GIVEN + cacgmm.LEAST_WEIGHT) / 2
    left = (1 - weights - subsegments.of_rivals(weights)).clamp_min(0) + least
    weights = (weights + least) * subsegments.active / (left if has_noise else 1e-10)
    odds = odds * weights.repeat_interleave(REFIT_BINS, 0)
    return odds / (1 + odds + subsegments.of_rivals(odds))


@torch.no_grad()
def _likelihood_ratios(band: Band, attention: Attention, subsegments: Subsegments) -> Tensor:
    """Compare each subsegment's own class with the noise, as (freq, subsegment, frame)."""
    whole, spectrum, power, masks, noise = band
    own, others = (
        beamforming.precisions(covariances, cacgmm.LOADING)
        for covariances in (attention.covariances(spectrum, masks / power), noise)
    )
    forms = subsegments.cut(beamforming.quadratic_forms(others, whole).unsqueeze(-2))[:, :, 0]
    ratios = (forms / beamforming.quadratic_forms(own, spectrum)).clamp(1e-3, 1e3)
    return cacgmm.whole_power(ratios, min(spectrum.shape[2], MEETING_EXPONENT))


def _reclaimed(masks: Tensor, analysis: Analysis, guidance: Guidance) -> Tensor:
    """Give each turn back to its speaker if the noise class has taken it, in place.

    That happens when they speak only briefly from a new place, since their class fits the old one.
    """
    grid, n_frames = analysis.grid, masks.shape[-1]
    turns = [
        (item, guidance.owner_of(item, turn), *frames_of(turn, grid).indices(n_frames)[:2])
        for item, claimed in enumerate(guidance.claimed)
        for turn in claimed
    ]
    if not turns:
        return masks
    items, owners, first, last = sent(torch.tensor(turns).T, masks.device)
    frames, bins = torch.arange(n_frames, device=masks.device), frequency_subset(grid)
    inside = ((frames >= first[:, None]) & (frames < last[:, None])).to(masks)
    noise = (1 - masks.sum(2, keepdim=True)).clamp_min_(0)
    power = levels.mean_power_of(analysis.spectrum.detach()[bins])
    own, taken = ((x.detach()[bins] * power).sum(0).flatten(0, 1) for x in (masks, noise))
    is_lost = ((own[owners] - TAKEN * taken[items]) * inside).sum(-1, keepdim=True) < 0
    claims = torch.zeros_like(own).index_add_(0, owners, inside * is_lost).clamp_max_(1)
    claims = claims.view_as(guidance.activity) * guidance.activity
    return masks.addcmul_(noise, claims / claims.sum(1, keepdim=True).clamp_min(1))


def _fewer(n_iterations: int, n_channels: int) -> int:
    """Run fewer iterations on many channels, where a class soon learns whoever overlaps it."""
    return min(n_iterations, max(2, round(n_iterations * FEW_CHANNELS / n_channels)))


def _activity_mask(activity: Tensor, has_noise: bool) -> Tensor:
    """Add the last class. Without noise, it has the frames where nobody speaks."""
    if has_noise:
        return pad(activity, (0, 0, 0, 1), value=1.0)
    return torch.cat([activity, 1 - activity.amax(1, keepdim=True) + 1e-6], 1)


@torch.no_grad()
def _mixture_weights(spectrum: Tensor, mask: Tensor, count: int) -> Tensor:
    """Learn weights (batch, 1, class, frame) that some bins share."""
    points, mask = _points(directions_of(spectrum.transpose(0, 1))), mask.unsqueeze(1)
    given = (1 + LEAST_GIVEN) * mask
    learnt = SharedWeights(lambda mean: (mean + cacgmm.LEAST_WEIGHT) * mask)
    model = cacgmm.fit(
        points, _shares(given, points), [SharedWeights(given), *[learnt] * (count - 1)]
    )
    return cacgmm.expectation(points, model).posteriors.mean(1, keepdim=True)


def _by_band(values: Tensor) -> Tensor:
    """View (freq, batch, ...) as (band, batch, freq, ...), in bands of `BAND_BINS`."""
    return values.unflatten(0, (-1, BAND_BINS)).transpose(1, 2)


def _fit_bands(spectrum: Tensor, weights: Tensor, mask: Tensor, count: int) -> Tensor:
    """Fit each band, from weights that broadcast `_by_band`, and give the speakers' posteriors.

    Frames overlap so much that the even ones are enough to fit the matrices of an array.
    """
    n_bins, n_items, n_channels, n_frames = spectrum.shape
    fitted, *others = (EVEN, ODD) if n_channels > 2 else (slice(None),)
    bands, mask = _by_band(spectrum), mask.unsqueeze(1)
    # Each band of each item is one of the cACGMM's batch.
    given, mask = (
        x.expand(len(bands), -1, -1, -1, -1).flatten(0, 1)
        for x in ((weights + LEAST_GIVEN) * mask, mask)
    )

    def points_of(frames: slice) -> cacgmm.Points:
        return _points(directions_of(bands[..., frames]).flatten(0, 1))

    def blended(mean: Tensor, frames: slice = fitted) -> Tensor:
        learnt = (mean + cacgmm.LEAST_WEIGHT) * mask[..., frames]
        return torch.lerp(learnt, given[..., frames], KEPT)

    points, first = points_of(fitted), SharedWeights(given[..., fitted])
    rules = [first, *[SharedWeights(blended)] * (count - 2), SharedWeights(lambda mean: mean)]
    with torch.no_grad():
        model = cacgmm.fit(points, _shares(given[..., fitted], points), rules[:count])
    masks = mask.new_empty(n_bins, n_items, mask.shape[-2] - 1, n_frames)
    for frames in (fitted, *others):
        mean, own = model.weights(slice(None)), given[..., frames]
        if frames is not fitted:
            # Past the end there is only noise, as in the padding of a batch.
            beyond = torch.eye(mean.shape[-2], dtype=mean.dtype, device=mean.device)[:, -1:]
            later = torch.cat([mean[..., 1:], beyond.expand_as(mean[..., :1])], -1)
            mean = (mean + later)[..., : n_frames // 2] / 2
            points = points_of(frames)
        own = blended(mean, frames) if count > 1 else own.contiguous()
        posteriors = cacgmm.e_step(points, model.precisions, own).posteriors
        _by_band(masks)[..., frames] = posteriors.unflatten(0, (-1, n_items))[..., :-1, :]
    return masks


def _points(directions: Tensor) -> cacgmm.Points:
    return cacgmm.Points.of(directions, cacgmm.MEETING_EXPONENT)


def _shares(weights: Tensor, points: cacgmm.Points) -> Tensor:
    """Make the first posteriors (batch, freq, class, frame) of some weights."""
    return (weights / weights.sum(-2, keepdim=True)).expand(*points.directions.shape[:2], -1, -1)
