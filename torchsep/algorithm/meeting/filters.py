"""One clean channel for a turn: a beamformer fitted to the turn's own frames, then its mask."""

import torch
from torch import Tensor

from torchsep.ops import beamforming


def enhanced(spectrum: Tensor, mask: Tensor, floor: float) -> Tensor:
    """Complex (freq, frame), from complex (freq, channel, frame) and a mask (freq, frame)."""
    spectrum = spectrum.contiguous()
    target = beamforming.masked_covariance(spectrum, mask)
    noise = beamforming.masked_covariance(spectrum, 1 - mask)
    weights = beamforming.souden(target, noise)
    signal, rest = (beamforming.passed_power(weights, one).sum(0) for one in (target, noise))
    # The beam takes its level from the reference, which must be neither noisy nor dropping out.
    heard, hidden = (one.diagonal(0, -2, -1).real.sum(0) for one in (target, noise))
    clarity = heard / (hidden + 1e-20) * (heard >= 0.01 * heard.amax())
    reference = (signal / (rest + 1e-20) * (clarity >= 0.7 * clarity.amax())).argmax()[None]
    beam = beamforming.principal(weights, target, reference)
    return (beam.mH @ spectrum)[:, 0] * torch.lerp(mask, mask.new_ones(()), floor)
