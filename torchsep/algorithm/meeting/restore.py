"""Step 3 of a meeting: one clean channel for a turn, at the caller's timing and level."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.meeting.prepare import Prepared
from torchsep.algorithm.times import Span
from torchsep.ops import beamforming
from torchsep.ops.stft import istft


@dataclass(frozen=True)
class ReferenceLimits:
    """Which channels may be the beamformer's reference, from which the beam takes its level.

    `loudness` was tuned on seeds 0 and 1 of the simulated meetings; the rest have no set on record.
    """

    power: float = 0.01  # of the speaker's in the best channel; below it, one is dropping out
    snr: float = 0.7  # of the best channel's
    loudness: float = 0.25  # the worth of a dB of level in dB of SNR, so that ties go one way


REFERENCE = ReferenceLimits()


def restore(mask: Tensor, prepared: Prepared, config: EnhancerConfig, turn: Span) -> Tensor:
    """Filter a turn by an MVDR beamformer fitted to its own frames, then by its speaker's mask."""
    grid, frames = prepared.grid, prepared.frames_of(turn)
    spectrum, mask = prepared.spectrum[..., frames].contiguous(), mask[:, frames]
    beam = (_beamformer(spectrum, mask).mH @ spectrum)[:, 0]
    beam = beam * torch.lerp(mask, mask.new_ones(()), config.settings.mask_floor)
    lead = turn.start - frames.start * grid.hop
    return istft(beam, grid, lead + turn.length)[lead:] * prepared.peak


def _beamformer(spectrum: Tensor, mask: Tensor) -> Tensor:
    target = beamforming.masked_covariance(spectrum, mask)
    noise = beamforming.masked_covariance(spectrum, 1 - mask)
    weights = beamforming.souden(target, noise)
    signal, rest = (beamforming.passed_power(weights, part).sum(0) for part in (target, noise))
    heard, hidden = (part.diagonal(0, -2, -1).real.sum(0) for part in (target, noise))
    snr = heard / (hidden + 1e-20) * (heard >= REFERENCE.power * heard.amax())
    merit = signal / (rest + 1e-20) * (heard / (heard.amax() + 1e-20)) ** REFERENCE.loudness
    reference = (merit * (snr >= REFERENCE.snr * snr.amax())).argmax()
    return beamforming.principal(weights, target, reference[None])
