"""Find in which segments a speaker holds the same pose, so that those can share a covariance.

Someone who leans by 10 cm has other echoes, which one covariance for the meeting blurs. One for
each turn has too few frames, and too much of whoever speaks at the same time. So each segment's is
a weighted sum over its speaker's segments, as in Ochiai and others, "Mask-based neural beamforming
for moving speakers with self-attention-based tracking" (2023), but with no network.

    spectrum     complex (freq, segment, channel, frame)
    masks        (freq, segment, frame)
    covariances  complex (freq, segment, channel, channel)
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.algorithm.meeting.segments import Segments
from torchsep.dsp import beamforming, cacgmm, hermitian, levels
from torchsep.dsp.linalg import cosines_of


@dataclass(frozen=True)
class PoseLimits:
    """How segments are weighted. Tuned on seeds 0 to 2 of the simulated conversations."""

    n_nearest: int = 3  # segments, whose mean cosine similarity counts in full
    near: int = 2  # steps; such segments share their frames' sound, and are not among those
    least_cosine: float = 0.05  # that counts in full
    sharpness: int = 4  # the power of a share of that
    any_pose: float = 0.005  # the weight of a segment that is nothing alike
    overlapped: float = 0.03  # the factor for one in which others speak, whose masks leak


POSES = PoseLimits()


class Poses:
    """Learns the weights from a few bins, and applies them to any."""

    def __init__(self, spectrum: Tensor, masks: Tensor, segments: Segments) -> None:
        self._counts = segments.counts
        cosines = _cosines(spectrum, masks.square(), segments)
        distant = cosines * (segments.steps > POSES.near)
        nearest = distant.topk(min(POSES.n_nearest, len(segments))).values
        full = nearest.mean(-1, keepdim=True).clamp_min(POSES.least_cosine)
        weights = (cosines / full).clamp(0, 1).masked_fill(segments.steps == 0, 1)
        weights = weights**POSES.sharpness + POSES.any_pose
        weights = weights.where(segments.is_alone, POSES.overlapped * weights)
        rows = weights.split(self._counts)
        self._weights = [own.split(self._counts, 1)[n] for n, own in enumerate(rows)]

    def covariances(self, spectrum: Tensor, masks: Tensor) -> Tensor:
        """Estimate each segment's spatial covariance, at a trace of one."""
        return hermitian.unpack(self.packed_covariances(spectrum, masks), (-2, -1))

    def packed_covariances(self, spectrum: Tensor, masks: Tensor) -> Tensor:
        """Do the same, packed as in `ops.hermitian`. Sums of these move half the bytes."""
        own = hermitian.packed_covariance(spectrum, masks.unsqueeze(-2))
        parts = zip(self._weights, own.flatten(2).split(self._counts, 1), strict=True)
        pooled = torch.cat([weights.expand(len(own), -1, -1) @ sums for weights, sums in parts], 1)
        traces = pooled[..., :: own.shape[-1] + 1].sum(-1, keepdim=True)
        return (pooled * (traces + 1e-30).reciprocal()).view_as(own)


def _cosines(spectrum: Tensor, masks: Tensor, segments: Segments) -> Tensor:
    """Compare how each (segment, other) strays from its speaker's mean, whitened by that mean."""
    is_same = segments.steps.isfinite().to(masks)
    power = levels.mean_power_of(spectrum)[:, :, 0] + 1e-20
    speakers = torch.eye(len(segments.speakers), dtype=spectrum.dtype, device=spectrum.device)
    speakers = speakers[:, segments.owners]

    def by_speaker(sums: Tensor) -> Tensor:
        return (speakers @ sums.flatten(2)).unflatten(2, sums.shape[2:])

    sums = beamforming.masked_covariance(spectrum, masks / power)
    means = beamforming.normalised(by_speaker(sums))
    precisions = beamforming.precisions(means, 10 * cacgmm.LOADING)[:, segments.owners]
    forms = beamforming.quadratic_forms(precisions, spectrum)
    sums, counts = beamforming.masked_covariance(spectrum, masks / forms), masks.sum(-1)
    totals = by_speaker(sums)[:, segments.owners]
    shares = counts / (counts @ is_same + 1e-9)
    strays = (sums - shares[..., None, None] * totals) * (counts + 1).rsqrt()[..., None, None]
    plain, whitened = (
        hermitian.pack(each).transpose(0, 1).flatten(1)
        for each in (strays, precisions @ strays @ precisions)
    )
    products = segments.neighbours @ (plain @ whitened.T * is_same) @ segments.neighbours
    return cosines_of(products)
