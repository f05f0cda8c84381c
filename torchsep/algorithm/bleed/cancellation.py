"""Subtract the bleed that a short filter in each bin predicts from the other talkers' speech.

Unlike a mask, this leaves a talker whole where another speaks in the same bins.

    fine, speech  complex (batch, freq, track, frame)
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.levels import power_of
from torchsep.dsp.linalg import right_divided
from torchsep.dsp.wpe import weighted_adjoint

BINS_AT_ONCE = 8


@dataclass(frozen=True)
class CancellationSettings:
    """Tuned as `levels.LEVELS` was."""

    n_taps: int = 5  # frames
    doubt: float = 0.02  # the ridge, as a share of a talker's power in all frames


CANCELLATION = CancellationSettings()


def predicted_bleed(fine: Tensor, speech: Tensor, weights: Tensor, neighbours: Tensor) -> Tensor:
    """Regress each track on its neighbours' speech, with `weights` (batch, track, frame)."""
    size = BINS_AT_ONCE if fine.device.type == "cpu" else fine.shape[1] // 4 + 1
    pieces = zip(fine.split(size, 1), speech.split(size, 1), strict=True)
    return torch.cat([_predicted(*piece, weights, neighbours) for piece in pieces], 1)


def _predicted(fine: Tensor, speech: Tensor, weights: Tensor, neighbours: Tensor) -> Tensor:
    taps, (n_tracks, n_frames) = CANCELLATION.n_taps, speech.shape[2:]
    delayed = pad(speech, (taps - 1, 0)).unfold(-1, n_frames, 1)
    ridges = CANCELLATION.doubt * power_of(speech).sum(-1) + 1e-6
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
