"""Remove bleed from a block of tracks: equalise their gains, cancel, and mask what is left."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.bleed import leakage
from torchsep.bleed.activity import Activity, Room, find_activity, held, room_of
from torchsep.bleed.survey import Survey
from torchsep.dsp import levels
from torchsep.dsp.levels import power_of
from torchsep.dsp.linalg import right_divided
from torchsep.dsp.stft import Grid, istft, stft
from torchsep.dsp.wpe import weighted_adjoint

FINE_BAND = 1500.0  # Hz; below it bleed is cancelled and masked in each bin, and above in bands


@dataclass(frozen=True)
class Equalised:
    room: Room
    spectra: list[Tensor]  # for each track, complex (batch, freq, frame)
    scales: Tensor  # (batch, track, 1), by which the samples were divided
    fine: Tensor  # complex (batch, freq, track, frame): the low bins, at equal gains
    to_fine: Tensor  # by which they were multiplied for that
    grid: Grid


def equalise(samples: Tensor, surveys: Sequence[Survey]) -> Equalised:
    """Transform (batch, track, time), which is on one clock."""
    grid = surveys[0].grid
    plain, bank = samples.detach(), leakage.filterbank(grid).to(samples.device)
    scales = torch.maximum(plain.amax(-1), -plain.amin(-1)).clamp_min(1e-30)[..., None]
    # A track at a time, since the temporaries of all would double the memory.
    rows = zip(samples.unbind(1), scales.unbind(1), strict=True)
    spectra = [stft((row / scale).float(), grid) for row, scale in rows]
    powers = torch.cat(
        [leakage.band_powers(spectrum.detach()[:, None], bank) for spectrum in spectra], 2
    )
    room, gains = room_of(powers, surveys)
    fine = torch.stack([spectrum[:, : grid.bins_below(FINE_BAND)] for spectrum in spectra], 2)
    to_fine = gains.rsqrt()[:, None, :, None]
    return Equalised(room, spectra, scales, fine * to_fine, to_fine, grid)


# Subtract the bleed that a short filter in each bin predicts from the other talkers' speech.
#
# Unlike a mask, this leaves a talker whole where another speaks in the same bins.
#
#     fine, speech  complex (batch, freq, track, frame)


BINS_AT_ONCE = 8


@dataclass(frozen=True)
class CancellationSettings:
    """Tuned on simulated lapels and podcasts."""

    n_taps: int = 5  # frames
    ridge: float = 0.02  # as a share of a talker's power in all frames


CANCELLATION = CancellationSettings()


def predicted_bleed(fine: Tensor, speech: Tensor, weights: Tensor, neighbours: Tensor) -> Tensor:
    """Regress each track on its neighbours' speech, with `weights` (batch, track, frame)."""
    size = BINS_AT_ONCE if fine.device.type == "cpu" else fine.shape[1] // 4 + 1
    pieces = zip(fine.split(size, 1), speech.split(size, 1), strict=True)
    return torch.cat([_predicted(*piece, weights, neighbours) for piece in pieces], 1)


def _predicted(fine: Tensor, speech: Tensor, weights: Tensor, neighbours: Tensor) -> Tensor:
    taps, (n_tracks, n_frames) = CANCELLATION.n_taps, speech.shape[2:]
    delayed = pad(speech, (taps - 1, 0)).unfold(-1, n_frames, 1)
    ridges = CANCELLATION.ridge * power_of(speech).sum(-1) + 1e-6
    rows = []
    for track in range(n_tracks):
        past = _without(delayed, track, 2).flatten(2, 3)
        allowed = _without(neighbours[:, track], track, 1).repeat_interleave(taps, 1)
        allowed = allowed[:, None, None]
        weighted = weighted_adjoint(past, weights[:, track, None, None])
        covariance = (past @ weighted) * (allowed & allowed.mT)
        covariance.diagonal(0, -2, -1).add_(_without(ridges, track, 2).repeat_interleave(taps, 2))
        cross = (fine[:, :, track, None] @ weighted) * allowed
        rows.append(right_divided(cross, covariance) @ past)
    return torch.cat(rows, 2)


def _without(values: Tensor, index: int, axis: int) -> Tensor:
    before, _, after = values.tensor_split([index, index + 1], axis)
    return torch.cat([before, after], axis)


@dataclass(frozen=True)
class MaskSettings:
    """Tuned on simulated lapels and podcasts."""

    oversubtraction: float = 2.0  # of the bleed's power, in estimating the talker's
    floor: float = 0.1  # of the mask, in a turn that is given


MASKS = MaskSettings()


@dataclass(frozen=True)
class BleedFilter:
    activity: Activity
    bleed: Tensor  # complex, to subtract from `Equalised.fine`
    fine_mask: Tensor  # for what that leaves
    band_mask: Tensor  # (batch, band, track, frame), for the bins above


@torch.no_grad()
def find_filter(equalised: Equalised, guide: Tensor | None = None) -> BleedFilter:
    """Estimate each talker by a mask, cancel their bleed with that, and mask what is left.

    With a `guide` of turns (batch, track, frame), nothing is muted and knocks stay.
    """
    room, fine = equalised.room, equalised.fine.detach()
    activity = find_activity(room, guide)
    bank = leakage.filterbank(equalised.grid)[:, : fine.shape[1]]
    bank = bank[: int(bank.any(1).sum())].to(fine.device)  # the bands that reach the fine bins
    to_bands, to_bins = bank / bank.sum(1, keepdim=True), bank.T
    presence, quiet = activity.presence[:, None], room.quiet(activity.presence)

    power = levels.power_of(fine)
    shares = _wiener(room.powers, activity.bleed + activity.noise) * presence
    sources = leakage.with_echoes(power * _across(to_bins, shares))
    others = _across(to_bins, activity.leakage) @ sources + _across(to_bins, activity.noise)
    speech = fine * (_wiener(power, others) * presence)
    bleed = predicted_bleed(fine, speech, quiet, room.neighbours) * room.is_sounding[:, None]

    power, sources = levels.power_of(fine - bleed), leakage.with_echoes(levels.power_of(speech))
    pooled = _across(to_bands, power), _across(to_bands, sources)
    left = leakage.fit_leakage(*pooled, activity.noise[:, : len(bank)], quiet, room.neighbours)
    others = _across(to_bins, left) @ sources
    if guide is not None:
        masks = _wiener(power, others), _wiener(room.powers, activity.bleed)
        return BleedFilter(activity, bleed, *(mask.clamp_min(MASKS.floor) for mask in masks))
    gate = held(activity.speech)[:, None]
    fine_mask = _wiener(power, others + activity.knocks) * gate
    band_mask = _wiener(room.powers, activity.bleed + activity.knocks) * gate
    return BleedFilter(activity, bleed, fine_mask, band_mask)


def _wiener(power: Tensor, others: Tensor) -> Tensor:
    own = torch.sub(power, others, alpha=MASKS.oversubtraction).clamp_min_(0)
    return own.div_((own + others).add_(1e-12))


def _across(matrix: Tensor, values: Tensor) -> Tensor:
    """Apply a matrix along the first bands or bins of (batch, freq, track, any)."""
    return (matrix @ values[:, : matrix.shape[1]].flatten(2)).unflatten(2, values.shape[2:])


def apply_filter(found: BleedFilter, equalised: Equalised, samples: Tensor) -> Tensor:
    """Filter (batch, track, time). A track that shares a room with none comes back as it is."""
    fine = (equalised.fine - found.bleed) * found.fine_mask / equalised.to_fine
    bank = leakage.filterbank(equalised.grid).to(samples.device)
    n_fine, n_bands = fine.shape[1], bank.shape[1]
    has_neighbours, restored = equalised.room.neighbours.any(-1, keepdim=True), samples.clone()
    for track, spectrum in enumerate(equalised.spectra):
        mask = found.band_mask[:, :, track].mT  # frames before bins, as in the FFT's memory
        middle = spectrum.mT[..., n_fine:n_bands] * (mask @ bank[:, n_fine:])
        top = spectrum.mT[..., n_bands:] * mask[..., -1:]
        filtered = torch.cat([fine[:, :, track].mT, middle, top], -1).mT
        waveform = istft(filtered, equalised.grid, samples.shape[-1]) * equalised.scales[:, track]
        restored[:, track] = torch.where(has_neighbours[:, track], waveform, samples[:, track])
    return restored
