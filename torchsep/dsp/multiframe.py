"""Late reverberation in the local Gaussian model, as delayed copies of each source's variance.

What a source emits in one frame is heard again a `lag` of frames later, from other directions. So
each source has several copies of its variance, shifted in time, each with a covariance of its own.
If frames a lag apart are stacked as channels, those covariances also hold how the earlier frame
predicts the later. After Sawada and others, "Multi-frame full-rank spatial covariance analysis",
but with the copies' covariances untied, and fitted by steps with momentum.

    stacked      (batch, 2, channel, freq, frame), with the channels of all stacked frames
    variances    (batch, source, freq, frame)
    copies       (batch, source, copy, freq, frame); the first is not shifted
    covariances  complex (batch, freq, source, copy, channel, channel)
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import hermitian, wiener
from torchsep.dsp.linalg import right_divided
from torchsep.dsp.stft import shifted

# Of a covariance's mean diagonal, and of a first one's. They keep the inverse accurate in float32.
LOADING, LEAST_LEVEL = 1e-4, 1e-6
PREDICTOR_LOADING = 0.1


@dataclass(frozen=True)
class Stacking:
    n_frames: int  # the frames in a stack
    lag: int  # frames between them

    @property
    def delays(self) -> list[int]:
        """Each copy's delay in lags: first what sounds in each stacked frame, then the echoes."""
        return [*range(0, -self.n_frames, -1), *range(1, max(2, self.n_frames))]

    def stacked(self, vectors: Tensor) -> Tensor:
        return torch.cat([self._delayed(vectors, -step) for step in range(self.n_frames)], -3)

    def unstacked(self, vectors: Tensor) -> Tensor:
        """Average the estimates of each frame, which lies in several stacks."""
        parts = enumerate(vectors.chunk(self.n_frames, -3))
        first, *others = (self._delayed(part, step) for step, part in parts)
        frames = torch.arange(vectors.shape[-1], device=vectors.device)
        return sum(others, first) / (frames // self.lag + 1).clamp_max(self.n_frames)

    def copies(self, variances: Tensor) -> Tensor:
        return torch.stack([self._delayed(variances, delay) for delay in self.delays], 2)

    def _delayed(self, planes: Tensor, n_lags: int) -> Tensor:
        return shifted(planes, -n_lags * self.lag, planes.shape[-1]) if n_lags else planes


def first_covariances(sums: Tensor, late: Tensor, decay: float, stacking: Stacking) -> Tensor:
    """Make covariances from those of the stacked images, complex (batch, freq, source, ...).

    A source's sound in a later frame is what the first predicts of it, and a `late` part that
    falls by `decay` with each lag.
    """
    size = late.shape[-1]
    early = sums[..., :size, :size]
    if stacking.n_frames == 1:
        return loaded(torch.stack([early, decay * late], 3))
    columns = sums[..., :size]
    whole = right_divided(columns, loaded(early, PREDICTOR_LOADING)) @ columns.mH

    def moved(matrices: Tensor, before: int, after: int) -> Tensor:
        return pad(matrices, (before * size, after * size) * 2)

    blocks = [early - whole[..., :size, :size]]
    blocks += [decay**step * late for step in range(1, stacking.n_frames)]
    whole = sum((moved(x, step, len(blocks) - 1 - step) for step, x in enumerate(blocks)), whole)
    return loaded(torch.stack([moved(whole, -delay, delay) for delay in stacking.delays], 3))


def levels_of(covariances: Tensor) -> Tensor:
    """Average the diagonal of each."""
    return covariances.diagonal(0, -2, -1).real.mean(-1)


def powers_of(copies: Tensor, covariances: Tensor) -> Tensor:
    return copies * levels_of(covariances).movedim(1, -1).unsqueeze(-1)


def loaded(covariances: Tensor, share: float = LOADING) -> Tensor:
    loads = (share * levels_of(covariances) + LEAST_LEVEL).unsqueeze(-1)
    return covariances + torch.diag_embed(loads.expand(covariances.shape[:-1]))


def probes_of(covariances: Tensor) -> Tensor:
    """Make R D^-1 R over the channels, where D is the diagonal. See `wiener.expect`."""
    diagonal = covariances.diagonal(0, -2, -1).real.unsqueeze(-2)
    return hermitian.as_spatial((covariances / (covariances.shape[-1] * diagonal)) @ covariances)


def expect(
    stacked: Tensor, copies: Tensor, weights: Tensor, spatial: Tensor, probes: Tensor
) -> tuple[Tensor, Tensor]:
    """Run the E step. Return each source's posterior power over its variance, and the gradients.

    Those are the sums of `wiener`'s excess with `weights`, shaped as `spatial`.
    """
    excess = wiener.excess_of(wiener.prepared(stacked), copies.flatten(1, 2), spatial.flatten(1, 2))
    ratios = (hermitian.trace_with(probes, excess) * copies[:, :, 0]).add_(1)
    return ratios, hermitian.sum_over_frames(excess, weights.flatten(1, 2)).view(spatial.shape)


def change_of(covariances: Tensor, gradients: Tensor, longest: float) -> Tensor:
    """Find the U of `stepped`, with a capped norm. Half of EM's gradients give EM's step."""
    change = covariances @ gradients
    squares = torch.view_as_real(change).square().sum((-3, -2, -1), keepdim=True)[..., 0]
    return change * (1 + squares / longest**2).rsqrt()


def stepped(covariances: Tensor, change: Tensor) -> Tensor:
    """Form (I + U) R (I + U)^H, which stays positive semidefinite for a step of any length."""
    half = covariances + change @ covariances
    return loaded(half + half @ change.mH)


def filter_images(stacked: Tensor, copies: Tensor, wanted: Tensor, spatial: Tensor) -> Tensor:
    """Filter out the stacked images of the first sources, each the sum of its `wanted` copies."""
    covariance = hermitian.mix(spatial.flatten(1, 2), copies.flatten(1, 2))
    solved = hermitian.apply(hermitian.inverse(covariance)[0], stacked)
    own = hermitian.mix(spatial[:, : wanted.shape[1]], wanted)
    return hermitian.apply(own, solved.unsqueeze(1))
