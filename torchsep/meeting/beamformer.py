"""The beamformer: one clean channel for each turn, at the caller's timing and level.

Each subsegment has a beam of its own, against those who speak in it and the noise. Tensors are
laid out as in `covariances`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, repeat

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp import beamforming, hermitian, levels
from torchsep.dsp.beamforming import LEAST_POWER
from torchsep.dsp.levels import SPEECH_BAND
from torchsep.dsp.stft import istft
from torchsep.meeting.covariances import Attention, Band, Subsegments, n_frames_of
from torchsep.meeting.guidance import Guidance
from torchsep.meeting.masks import REFIT_BINS, refitted_masks
from torchsep.meeting.settings import MeetingSettings
from torchsep.meeting.spectrum import Analysis, dereverberated_subsets
from torchsep.runtime.cores import spread
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import rows_at_once
from torchsep.runtime.pieces import count_of, joined, large_empty, piecewise

NEARLY_ALL = 0.85  # of the subsegments; picking so many out takes longer than filtering the rest


class Outputs:
    """An output is a subsegment of a wanted turn, on that turn's rows of the spectrum.

    Attributes:
        subsegments: (output,), the place of each one's subsegment.
        contested: the subsegments of the outputs that need an inverse of their own.
        inverses: (output,), each one's place among the noises' of all blocks, and then those.
        is_chosen: (output, channel), one for the channels of its choice; None if all have all.
    """

    def __init__(self, analysis: Analysis, subsegments: Subsegments, guidance: Guidance) -> None:
        self._analysis, self._subsegments, self._guidance = analysis, subsegments, guidance
        choices = [choice for excerpt in guidance.excerpts for choice in excerpt.choices]
        n_items, n_speakers, _ = guidance.is_active.shape
        assert n_items == 1 or not choices, "a block whose turns choose channels comes alone"
        self._wanted = [
            (item, choice, span, subsegments.of_turn(item, span))
            for item, excerpt in enumerate(guidance.excerpts)
            for choice, span in zip(choices or repeat(()), excerpt.wanted, strict=False)
        ]
        keys = {(choice, row) for _, choice, _, rows in self._wanted for row in rows}
        if not choices and len(keys) > NEARLY_ALL * len(subsegments):
            keys = {((), row) for row in range(len(subsegments))}
        self._places = {key: place for place, key in enumerate(sorted(keys))}
        # Whoever is alone has only the noise against them, so those outputs share one inverse.
        contested = [key for key in self._places if choices or key[1] in subsegments.overlapped]
        numbers = {key: number for number, key in enumerate(contested, n_items)}
        items = [owner // n_speakers for owner, _ in subsegments.keys]
        self.subsegments, self.contested, self.inverses = map(
            self._sent,
            (
                [row for _, row in self._places],
                [row for _, row in contested],
                [numbers.get(key, items[key[1]]) for key in self._places],
            ),
        )
        self.is_chosen: Tensor | None = None
        if choices:
            channels = range(analysis.spectrum.shape[2])
            flags = [[channel in choice for channel in channels] for choice, _ in self._places]
            self.is_chosen = self._sent(flags).to(analysis.waveforms.dtype)

    def __len__(self) -> int:
        return len(self._places)

    def of(self, values: Tensor) -> Tensor:
        """Pick (freq, output, ...) from (freq, subsegment, ...)."""
        is_all = self.is_chosen is None and len(self) == len(self._subsegments)
        return values if is_all else values.index_select(1, self.subsegments)

    def own_spectra(self, settings: MeetingSettings) -> Tensor:
        """Make complex (freq, output, channel, frame), each from its chosen channels alone."""
        analysis, size, slots = self._analysis, self._subsegments.size, defaultdict(list)
        n_bins, _, n_channels, n_frames = analysis.spectrum.shape
        for choice, row in self._places:
            slots[choice].append(self._subsegments.keys[row][1])
        steps = torch.arange(size, device=analysis.spectrum.device)
        parts = [
            (self._sent(choice), (size * self._sent(some)[:, None] + steps).clamp_max(n_frames - 1))
            for choice, some in slots.items()
        ]
        spectra = dereverberated_subsets(analysis, settings, parts)
        whole = large_empty(analysis.spectrum, n_bins, len(self), n_channels, size).zero_()
        places = whole.split([len(some) for some in slots.values()], 1)
        for place, (channels, _), spectrum in zip(places, parts, spectra, strict=True):
            place.index_copy_(2, channels, spectrum.transpose(1, 2))
        return whole

    def turns(self, beams: Tensor) -> list[list[Tensor]]:
        """Cut each block's wanted turns out of the beams (output, time)."""
        cuts: list[list[Tensor]] = [[] for _ in self._guidance.excerpts]
        for item, choice, span, rows in self._wanted:
            shift = self._subsegments.keys[rows.start][1] - self._places[choice, rows.start]
            cuts[item].append(beams.flatten()[span.after(shift * beams.shape[1]).samples])
        return cuts

    def tracks(self, beams: Tensor) -> Tensor:
        """Lay the beams out as (batch, speaker, time). Only the wanted turns in it have meaning."""
        n_items, n_speakers, _ = self._guidance.is_active.shape
        length = self._analysis.waveforms.shape[-1]
        places = np.zeros((n_items * n_speakers, self._subsegments.n_slots), int)
        for (_, row), place in self._places.items():
            places[self._subsegments.keys[row]] = place
        tracks = beams.index_select(0, self._sent(places.flatten().tolist()))
        return tracks.view(n_items, n_speakers, -1)[..., :length]

    def _sent(self, indices: Sequence[object]) -> Tensor:
        return sent(torch.tensor(indices, dtype=torch.long), self._analysis.spectrum.device)


POSITION_BAND, POSITION_STEP = (400.0, 6000.0), 6  # Hz, and bins; these tell positions apart
# A beam of more channels has removed the others already, and a mask would cut holes in the speech.
MASKED_CHANNELS = 4
LEAST_NOISE = 1e-8  # of the speaker's power


@dataclass(frozen=True)
class ReferenceLimits:
    """Which channel is the beamformer's reference, from which the beam takes its level."""

    power: float = 0.01  # of the speaker's in the best channel; below it, one is dropping out
    loudness: float = 0.25  # the worth of a dB of level in dB of SNR, so that ties go one way


REFERENCE = ReferenceLimits()


def beamform(
    masks: Tensor, analysis: Analysis, settings: MeetingSettings, guidance: Guidance
) -> tuple[Outputs, Tensor]:
    """Filter the turns that are wanted, to beams (output, time) at the caller's level."""
    grid, (n_bins, _, n_channels, _) = analysis.grid, analysis.spectrum.shape
    subsegments = Subsegments(guidance, n_frames_of(settings, n_channels))
    outputs = Outputs(analysis, subsegments, guidance)
    beamformer = _Beamformer(masks, analysis, subsegments, settings, outputs)
    n_rows = n_channels + 2  # the masks and powers take as much room as two channels
    floats = REFIT_BINS * len(subsegments) * n_rows * (n_channels + subsegments.size)
    size = REFIT_BINS * rows_at_once(masks.device, floats)
    n_refitted = grid.bins_below(SPEECH_BAND) // REFIT_BINS * REFIT_BINS
    if settings.lightweight or not guidance.fits_masks:
        n_refitted = 0
    edges = [*range(0, n_refitted, size), *range(n_refitted, n_bins, size), n_bins]
    parts, sizes = [slice(*ends) for ends in pairwise(edges)], np.diff(edges).tolist()

    def filtered(spectrum: Tensor, own: Tensor, bins: slice) -> Tensor:
        return beamformer.filtered(spectrum, own, bins, bins.start < n_refitted).flatten(1).T

    pieces = zip(analysis.spectrum.split(sizes), masks.split(sizes), parts, strict=True)
    works = (partial(filtered, *piece) for piece in pieces)
    # A turn's samples lie in its own frames alone, so one inverse serves all, end to end.
    beams = joined(spread(works, masks.device, len(parts)), parts, -1).T
    samples = istft(beams, grid, beams.shape[-1] * grid.hop).view(len(outputs), -1)
    return outputs, samples * analysis.peaks[subsegments.items[outputs.subsegments], None]


class _Beamformer:
    """What a subset of the bins says of all: attention, references, and who is loud when."""

    def __init__(
        self,
        masks: Tensor,
        analysis: Analysis,
        subsegments: Subsegments,
        settings: MeetingSettings,
        outputs: Outputs,
    ) -> None:
        self._outputs, self._subsegments, self._own_spectra = outputs, subsegments, None
        if outputs.is_chosen is not None and settings.dereverberate:
            self._own_spectra = outputs.own_spectra(settings)
        lightweight = settings.lightweight
        self._n_turnings = 1 if lightweight else 2
        self._noise_frames = slice(None, None, 4 if lightweight else 2)
        self._has_noise = settings.noise_class
        strength = min(1, MASKED_CHANNELS / analysis.spectrum.shape[2]) ** 2
        self._floor = 1 - strength * (1 - settings.mask_floor)
        low, high = map(analysis.grid.bins_below, POSITION_BAND)
        bins = slice(min(low, high - 1), high, POSITION_STEP)
        _, spectrum, _, own, noise = self._band(analysis.spectrum[bins], masks[bins])
        few = slice(None, None, 1 + lightweight)
        self._attention = Attention(spectrum[few], own[few], subsegments)
        self._weights = own.mean(0)
        self._references = _references(spectrum, own, noise, subsegments, outputs)
        self._contested_items = subsegments.items[outputs.contested]

    def filtered(self, spectrum: Tensor, masks: Tensor, bins: slice, refits: bool) -> Tensor:
        """Beamform and mask some bins of the outputs, to complex (freq, output, frame)."""
        subsegments, outputs = self._subsegments, self._outputs
        _, spectrum, power, masks, noise = band = self._band(spectrum, masks)
        if refits:
            masks = refitted_masks(
                band, self._attention, subsegments, self._weights, self._has_noise
            )
        left = (1 - masks - subsegments.of_rivals(masks)).clamp_min(0)
        own_power, noise_power = (subsegments.smoothed((m * power).sum(-1)) for m in (masks, left))
        target = self._attention.packed_covariances(spectrum, masks)
        rest = subsegments.of_rivals(target * own_power[..., None, None], outputs.contested)
        level = (noise_power + LEAST_NOISE * own_power)[:, outputs.contested]
        rest.addcmul_(
            hermitian.pack(noise).index_select(1, self._contested_items), level[..., None, None]
        )
        target, rest = (
            hermitian.unpack(matrices, (-2, -1)) for matrices in (outputs.of(target), rest)
        )
        if outputs.is_chosen is not None:  # the other channels then get a weight of zero
            pairs = outputs.is_chosen.unsqueeze(-1) * outputs.is_chosen.unsqueeze(-2)
            target, rest = beamforming.normalised(target * pairs), rest * pairs
        precisions = beamforming.noise_precisions(torch.cat([noise, rest], 1))
        precisions = precisions.index_select(1, outputs.inverses)
        beam = beamforming.steered(target, precisions, self._references, self._n_turnings)
        heard = outputs.of(spectrum) if self._own_spectra is None else self._own_spectra[bins]
        gains = torch.lerp(outputs.of(masks), masks.new_ones(()), self._floor)
        return (beam.mH @ heard)[:, :, 0] * gains

    def _band(self, spectrum: Tensor, masks: Tensor) -> Band:
        """Cut some bins into subsegments, and estimate each block's one covariance of the noise."""
        power, subsegments = levels.mean_power_of(spectrum), self._subsegments
        # Every point counts alike, so that a knock does not rule.
        few = self._noise_frames
        left = (1 - masks[..., few].sum(2)).clamp_min(1e-6) / (power[:, :, 0, few] + LEAST_POWER)
        noise = beamforming.masked_covariance(spectrum[..., few].contiguous(), left)
        power = subsegments.cut(power)[:, :, 0] + LEAST_POWER
        cut, own = subsegments.cut(spectrum), subsegments.own(masks)
        return Band(spectrum, cut, power, own, beamforming.normalised(noise))


@torch.no_grad()
def _references(
    spectrum: Tensor, masks: Tensor, noise: Tensor, subsegments: Subsegments, outputs: Outputs
) -> Tensor:
    """Find for each output the channel that hears each speaker best, and lasts through a run."""
    masks, count = masks.unsqueeze(-2), count_of(spectrum, 2)
    heard = piecewise(_masked_powers, spectrum, masks, axis=-4, count=count, out_axis=-3)
    in_all = subsegments.pooled([some.is_same for some in subsegments.speakers], heard) + 1e-20
    in_run = subsegments.pooled(
        [some.in_one_run() for some in subsegments.speakers], heard.sum(0, keepdim=True)
    )[0]
    floors = noise.diagonal(0, -2, -1).real.index_select(1, subsegments.items)
    snr = (in_all / (floors + 1e-6)).log().mean(0)
    merit = (snr + REFERENCE.loudness * in_all.sum(0).log())[outputs.subsegments]
    in_run = in_run[outputs.subsegments]
    if outputs.is_chosen is not None:
        in_run = (in_run + 1e-30) * outputs.is_chosen
    merit = merit.where(in_run >= REFERENCE.power * in_run.amax(-1, keepdim=True), -torch.inf)
    return merit.argmax(-1)


def _masked_powers(spectrum: Tensor, masks: Tensor) -> Tensor:
    """Sum each channel's power over the frames, to (freq, subsegment, channel)."""
    doubled = torch.view_as_real(torch.complex(masks, masks))
    return torch.view_as_real(spectrum).square().mul_(doubled).sum((-2, -1))
