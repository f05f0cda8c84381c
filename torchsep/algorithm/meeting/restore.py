"""Step 3 of a meeting: one clean channel for each turn, at the caller's timing and level.

Each segment has a beamformer of its own, against those who speak in it and the noise. Tensors are
laid out as in `poses`.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.meeting.estimate import EVEN, REFIT_BINS, Masks, refitted_by_pose
from torchsep.algorithm.meeting.poses import Poses
from torchsep.algorithm.meeting.prepare import Prepared
from torchsep.algorithm.meeting.segments import N_FRAMES, Band, Segments
from torchsep.algorithm.observation import SPEECH_BAND
from torchsep.algorithm.times import Span
from torchsep.ops import beamforming, wpe
from torchsep.ops.stft import istft
from torchsep.runtime.memory import large_empty, rows_at_once
from torchsep.runtime.transfers import sent

POSE_BAND, POSE_STEP = (400.0, 6000.0), 6  # Hz, and bins; these tell poses apart
# A beam of more channels has removed the others already, and a mask would cut holes in the speech.
MASKED_CHANNELS = 4
LEAST_NOISE = 1e-8  # of the speaker's power


@dataclass(frozen=True)
class ReferenceLimits:
    """Which channel is the beamformer's reference, from which the beam takes its level.

    `loudness` was tuned on seeds 0 and 1 of the simulated meetings; `power` has no set on record.
    """

    power: float = 0.01  # of the speaker's in the best channel; below it, one is dropping out
    loudness: float = 0.25  # the worth of a dB of level in dB of SNR, so that ties go one way


REFERENCE = ReferenceLimits()


def restore(
    masks: Masks,
    prepared: Prepared,
    config: EnhancerConfig,
    turns: Sequence[Span],
    wanted: Sequence[Span],
) -> list[Tensor]:
    """Filter the spans that are `wanted`, of the `turns` that the masks were estimated by."""
    grid, n_bins, n_channels = prepared.grid, *prepared.spectrum.shape[:2]
    saves_work = config.settings.saves_work(n_channels)
    segments = Segments([*turns, *wanted], prepared, N_FRAMES * (1 + saves_work))
    rows = sorted({row for span in wanted for row in segments.of_turn(span)})
    beamformer = _Beamformer(masks, prepared, segments, config, rows)
    beams = large_empty(prepared.spectrum, len(rows) * segments.size, n_bins).T
    floats = REFIT_BINS * len(segments) * n_channels * (n_channels + segments.size)
    size = REFIT_BINS * rows_at_once(beams.device, floats)
    n_refitted = grid.bins_below(SPEECH_BAND) // REFIT_BINS * REFIT_BINS
    n_refitted *= config.settings.follows_poses
    for low, high in ((0, n_refitted), (n_refitted, n_bins)):
        for first in range(low, high, size):
            bins = slice(first, min(first + size, high))
            beams[bins] = beamformer.filtered(bins, refits=first < n_refitted).flatten(1)
    # A turn's samples lie in its own frames alone, so one inverse serves all, end to end.
    whole, cuts = istft(beams, grid, beams.shape[-1] * grid.hop), []
    for span in wanted:
        shift = segments.slots_of(span).start - bisect_left(rows, segments.of_turn(span).start)
        cuts.append(whole[span.after(shift * segments.size * grid.hop).samples])
    return list(torch._foreach_mul(cuts, prepared.peak))


class _Beamformer:
    """What a subset of the bins says of all: the poses, the references, and who is loud when."""

    def __init__(
        self,
        masks: Masks,
        prepared: Prepared,
        segments: Segments,
        config: EnhancerConfig,
        rows: list[int],
    ) -> None:
        assert masks.speakers == segments.speakers, "a turn is wanted that did not guide"
        self._masks, device = masks.values, masks.values.device
        # Whoever is alone has only the noise against them, so those segments share one inverse.
        contested = [row for row in rows if row in segments.overlapped]
        places = {row: place for place, row in enumerate(contested, 1)}
        self._rows, self._contested, self._places = (
            sent(torch.tensor(indices, dtype=torch.long), device)
            for indices in (rows, contested, [places.get(row, 0) for row in rows])
        )
        self._spectrum, self._segments = prepared.spectrum, segments
        self._n_turnings = 1 if config.settings.saves_work(prepared.spectrum.shape[1]) else 2
        self._has_noise = config.settings.noise_class
        strength = min(1, MASKED_CHANNELS / prepared.spectrum.shape[1]) ** 2
        self._floor = 1 - strength * (1 - config.settings.mask_floor)
        low, high = map(prepared.grid.bins_below, POSE_BAND)
        spectrum, _, own, noise = self._band(slice(min(low, high - 1), high, POSE_STEP))
        self._poses, self._weights = Poses(spectrum, own, segments), own.mean(0)
        self._references = _references(spectrum, own, noise, segments)[self._rows]

    def filtered(self, bins: slice, refits: bool) -> Tensor:
        """Beamform and mask some bins of the wanted segments, to complex (freq, segment, frame)."""
        segments = self._segments
        spectrum, power, masks, noise = band = self._band(bins)
        if refits:
            masks = refitted_by_pose(band, self._poses, segments, self._weights, self._has_noise)
        left = (1 - masks - segments.of_rivals(masks)).clamp_min(0)
        own_power, noise_power = (segments.smoothed((m * power).sum(-1)) for m in (masks, left))
        target = self._poses.covariances(spectrum, masks)
        rest = segments.of_rivals(beamforming.scaled(target, own_power), self._contested)
        level = (noise_power + LEAST_NOISE * own_power)[:, self._contested]
        rest.addcmul_(noise, level.to(noise)[..., None, None])
        precisions = beamforming.noise_precisions(torch.cat([noise, rest], 1))
        if len(self._rows) < len(segments):
            spectrum, masks, target = (
                values.index_select(1, self._rows) for values in (spectrum, masks, target)
            )
        precisions = precisions.index_select(1, self._places)
        beam = beamforming.steered(target, precisions, self._references, self._n_turnings)
        beam = (beam.mH @ spectrum)[:, :, 0]
        return beam * torch.lerp(masks, masks.new_ones(()), self._floor)

    def _band(self, bins: slice) -> Band:
        """Cut some bins into segments, and estimate the noise's one covariance."""
        spectrum, masks = self._spectrum[bins], self._masks[bins]
        power, segments = wpe.power_of(spectrum), self._segments
        # Every point counts alike, so that a knock does not rule.
        left = (1 - masks[..., EVEN].sum(1, keepdim=True)).clamp_min(1e-6)
        weighted = spectrum[..., EVEN] * (left / (power[..., EVEN] + 1e-20)).sqrt()
        noise = beamforming.normalised(weighted @ weighted.mH)
        power = segments.cut(power)[:, :, 0] + 1e-20
        return Band(segments.cut(spectrum), power, segments.own(masks), noise[:, None])


def _references(spectrum: Tensor, masks: Tensor, noise: Tensor, segments: Segments) -> Tensor:
    """Mark (segment, channel) the channel that hears each speaker best, and lasts through a run."""
    doubled = masks.unsqueeze(-1).expand(-1, -1, -1, 2).flatten(-2)
    heard = (torch.view_as_real(spectrum).square().flatten(-2) @ doubled.unsqueeze(-1))[..., 0]
    in_all = segments.steps.isfinite().to(heard) @ heard + 1e-20
    in_run = (segments.runs[:, None] == segments.runs).to(heard) @ heard.sum(0)
    snr = (in_all / (noise.diagonal(0, -2, -1).real + 1e-6)).log().mean(0)
    merit = snr + REFERENCE.loudness * in_all.sum(0).log()
    merit = merit.where(in_run >= REFERENCE.power * in_run.amax(-1, keepdim=True), -torch.inf)
    return torch.eye(merit.shape[-1], dtype=merit.dtype, device=merit.device)[merit.argmax(-1)]
