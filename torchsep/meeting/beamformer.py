"""The beamformer: one clean channel for each turn, at the caller's timing and level.

Each subsegment has a beam of its own, against those who speak in it and the noise. Tensors are
laid out as in `covariances`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.dsp import beamforming, hermitian, levels
from torchsep.dsp.levels import SPEECH_BAND
from torchsep.dsp.stft import istft
from torchsep.dsp.times import Span
from torchsep.meeting.covariances import Attention, Band, Subsegments, n_frames_of
from torchsep.meeting.masks import REFIT_BINS, SpeakerMasks, refitted_masks
from torchsep.meeting.segments import Channels
from torchsep.meeting.settings import MeetingSettings
from torchsep.meeting.spectrum import Analysis, dereverberated_subsets
from torchsep.runtime.devices import sent
from torchsep.runtime.memory import rows_at_once
from torchsep.runtime.pieces import count_of, large_empty, piecewise

NEARLY_ALL = 0.85  # of the subsegments; picking so many out takes longer than filtering the rest


class Outputs:
    """An output is a subsegment of a wanted turn, on that turn's rows of the spectrum.

    Attributes:
        subsegments: (output,), the place of each one's subsegment.
        contested: the subsegments of the outputs that need an inverse of their own.
        inverses: (output,), each one's place among those, counted from one. Zero is the noise's.
        is_chosen: (output, channel), one for the channels of its choice; None if all have all.
    """

    def __init__(
        self,
        analysis: Analysis,
        subsegments: Subsegments,
        wanted: Sequence[Span],
        choices: list[Channels],
    ) -> None:
        self._analysis, self._subsegments = analysis, subsegments
        self._wanted = list(zip(choices or [()] * len(wanted), wanted, strict=True))
        self._slots = {
            (choice, row): slot
            for choice, span in self._wanted
            for row, slot in zip(subsegments.of_turn(span), subsegments.slots_of(span), strict=True)
        }
        if not choices and len(self._slots) > NEARLY_ALL * len(subsegments):
            self._slots = {((), row): slot for row, slot in enumerate(subsegments.slots)}
        self._places = {key: place for place, key in enumerate(sorted(self._slots))}
        # Whoever is alone has only the noise against them, so those outputs share one inverse.
        contested = [key for key in self._places if choices or key[1] in subsegments.overlapped]
        numbers = {key: number for number, key in enumerate(contested, 1)}
        self.subsegments, self.contested, self.inverses = map(
            self._sent,
            (
                [row for _, row in self._places],
                [row for _, row in contested],
                [numbers.get(key, 0) for key in self._places],
            ),
        )
        self.is_chosen: Tensor | None = None
        if choices:
            channels = range(analysis.spectrum.shape[1])
            flags = [[channel in choice for channel in channels] for choice, _ in self._places]
            self.is_chosen = self._sent(flags).to(analysis.waveform.dtype)

    def __len__(self) -> int:
        return len(self._places)

    def of(self, values: Tensor) -> Tensor:
        """Pick (freq, output, ...) from (freq, subsegment, ...)."""
        is_all = self.is_chosen is None and len(self) == len(self._subsegments)
        return values if is_all else values.index_select(1, self.subsegments)

    def own_spectra(self, settings: MeetingSettings) -> Tensor:
        """Make complex (freq, output, channel, frame), each from its chosen channels alone."""
        analysis, size, slots = self._analysis, self._subsegments.size, defaultdict(list)
        n_bins, n_channels, n_frames = analysis.spectrum.shape
        for key in self._places:
            slots[key[0]].append(self._slots[key])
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

    def waveforms(self, beams: Tensor) -> list[Tensor]:
        """Turn complex (freq, output * frame) into each wanted turn, at the caller's level."""
        grid, subsegments, cuts = self._analysis.grid, self._subsegments, []
        # A turn's samples lie in its own frames alone, so one inverse serves all, end to end.
        whole = istft(beams, grid, beams.shape[-1] * grid.hop)
        for choice, span in self._wanted:
            first = choice, subsegments.of_turn(span).start
            shift = (self._slots[first] - self._places[first]) * subsegments.size * grid.hop
            cuts.append(whole[span.after(shift).samples])
        return list(torch._foreach_mul(cuts, self._analysis.peak))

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
    masks: SpeakerMasks,
    analysis: Analysis,
    settings: MeetingSettings,
    turns: Sequence[Span],
    wanted: Sequence[Span],
    choices: Sequence[Channels] = (),
) -> list[Tensor]:
    """Filter the spans that are `wanted`, of the `turns` that the masks were estimated by.

    With `choices`, each span is made from its own rows of the spectrum.
    """
    grid, n_bins, n_channels = analysis.grid, *analysis.spectrum.shape[:2]
    subsegments = Subsegments([*turns, *wanted], analysis, n_frames_of(settings, n_channels))
    outputs = Outputs(analysis, subsegments, wanted, list(choices))
    beamformer = _Beamformer(masks, analysis, subsegments, settings, outputs)
    beams = large_empty(analysis.spectrum, len(outputs) * subsegments.size, n_bins).T
    n_rows = n_channels + 2  # the masks and powers take as much room as two channels
    floats = REFIT_BINS * len(subsegments) * n_rows * (n_channels + subsegments.size)
    size = REFIT_BINS * rows_at_once(beams.device, floats)
    n_refitted = grid.bins_below(SPEECH_BAND) // REFIT_BINS * REFIT_BINS
    if settings.lightweight:
        n_refitted = 0
    for low, high in ((0, n_refitted), (n_refitted, n_bins)):
        for first in range(low, high, size):
            bins = slice(first, min(first + size, high))
            beams[bins] = beamformer.filtered(bins, refits=first < n_refitted).flatten(1)
    return outputs.waveforms(beams)


class _Beamformer:
    """What a subset of the bins says of all: attention, references, and who is loud when."""

    def __init__(
        self,
        masks: SpeakerMasks,
        analysis: Analysis,
        subsegments: Subsegments,
        settings: MeetingSettings,
        outputs: Outputs,
    ) -> None:
        assert masks.speakers == subsegments.speakers, "a turn is wanted that did not guide"
        self._masks, self._outputs, self._own_spectra = masks.values, outputs, None
        if outputs.is_chosen is not None and settings.dereverberate:
            self._own_spectra = outputs.own_spectra(settings)
        self._spectrum, self._subsegments = analysis.spectrum, subsegments
        lightweight = settings.lightweight
        self._n_turnings = 1 if lightweight else 2
        self._noise_frames = slice(None, None, 4 if lightweight else 2)
        self._has_noise = settings.noise_class
        strength = min(1, MASKED_CHANNELS / analysis.spectrum.shape[1]) ** 2
        self._floor = 1 - strength * (1 - settings.mask_floor)
        low, high = map(analysis.grid.bins_below, POSITION_BAND)
        spectrum, _, own, noise = self._band(slice(min(low, high - 1), high, POSITION_STEP))
        few = slice(None, None, 1 + lightweight)
        self._attention, self._weights = (
            Attention(spectrum[few], own[few], subsegments),
            own.mean(0),
        )
        self._references = _references(spectrum, own, noise, subsegments, outputs)

    def filtered(self, bins: slice, refits: bool) -> Tensor:
        """Beamform and mask some bins of the outputs, to complex (freq, output, frame)."""
        subsegments, outputs = self._subsegments, self._outputs
        spectrum, power, masks, noise = band = self._band(bins)
        if refits:
            masks = refitted_masks(
                band, self._attention, subsegments, self._weights, self._has_noise
            )
        left = (1 - masks - subsegments.of_rivals(masks)).clamp_min(0)
        own_power, noise_power = (subsegments.smoothed((m * power).sum(-1)) for m in (masks, left))
        target = self._attention.packed_covariances(spectrum, masks)
        rest = subsegments.of_rivals(target * own_power[..., None, None], outputs.contested)
        level = (noise_power + LEAST_NOISE * own_power)[:, outputs.contested]
        rest.addcmul_(hermitian.pack(noise), level[..., None, None])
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

    def _band(self, bins: slice) -> Band:
        """Cut some bins into subsegments, and estimate the noise's one covariance."""
        spectrum, masks = self._spectrum[bins], self._masks[bins]
        power, subsegments = levels.mean_power_of(spectrum), self._subsegments
        # Every point counts alike, so that a knock does not rule.
        few = self._noise_frames
        left = (1 - masks[..., few].sum(1)).clamp_min(1e-6) / (power[:, 0, few] + 1e-20)
        noise = beamforming.masked_covariance(spectrum[..., few].contiguous(), left)
        noise = beamforming.normalised(noise)
        power = subsegments.cut(power)[:, :, 0] + 1e-20
        return Band(subsegments.cut(spectrum), power, subsegments.own(masks), noise[:, None])


def _references(
    spectrum: Tensor, masks: Tensor, noise: Tensor, subsegments: Subsegments, outputs: Outputs
) -> Tensor:
    """Find for each output the channel that hears each speaker best, and lasts through a run."""
    masks, count = masks.unsqueeze(-2), count_of(spectrum, 2)
    heard = piecewise(_masked_powers, spectrum, masks, axis=-4, count=count, out_axis=-3)
    in_all = subsegments.steps.isfinite().to(heard) @ heard + 1e-20
    in_run = (subsegments.runs[:, None] == subsegments.runs).to(heard) @ heard.sum(0)
    snr = (in_all / (noise.diagonal(0, -2, -1).real + 1e-6)).log().mean(0)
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
