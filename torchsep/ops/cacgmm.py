"""The complex angular central Gaussian mixture model (cACGMM), and its fitting by EM.

Each frequency bin has a matrix B for each class. The mixture weights change with time and are
shared across bins, which keeps a source in the same class at every frequency. Frequency leads
here, so that the M step's sums and the E step's quadratic forms are both plain matrix products.

    directions  (batch, freq, channel * channel, frame): packed z z^H, with a mean diagonal of one
    posteriors  (batch, freq, class, frame)
    weights     broadcast against the posteriors, and need not sum to one
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.ops import hermitian
from torchsep.ops.inverses import unit_inverse
from torchsep.ops.locality import spread
from torchsep.ops.nmf import TINY

LOADING, LEAST_WEIGHT = 1e-3, 0.02
# The likelihood's exponent is the number of channels; with many, it would drown the weights.
LARGEST_EXPONENT = 4

# Gives the mixture weights, from the iteration and the posteriors without and with saliency.
WeightRule = Callable[[int, Tensor, Tensor], Tensor]
BayesRule = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class CACGMM:
    """The model's parameters."""

    weights: Tensor
    precisions: Tensor  # (batch, freq, class, channel * channel): B^-1, at a determinant of one


class Expectation(NamedTuple):
    """The result of an E step. Both tensors are (batch, freq, class, frame)."""

    posteriors: Tensor
    inverse_forms: Tensor  # the reciprocals of the quadratic forms z^H B^-1 z


@dataclass(frozen=True)
class Points:
    """The time-frequency points to cluster, with what every iteration needs of them."""

    directions: Tensor
    regulariser: Tensor  # added to each class's matrix; see `_pair_tables` for two channels
    exponent: int
    # (batch, freq, class or 1, channel * channel): added to each matrix, at a mean diagonal of one
    prior: Tensor | None = None

    @classmethod
    def of(cls, directions: Tensor, largest_exponent: int = LARGEST_EXPONENT) -> "Points":
        n_channels = n_channels_of(directions)
        eye = torch.eye(n_channels, dtype=directions.dtype, device=directions.device).flatten()
        regulariser = _pair_tables(eye) if n_channels == 2 else LOADING * eye
        return cls(directions, regulariser, min(n_channels, largest_exponent))

    def shrunk(self, shrinkage: float, n_frames: Tensor) -> "Points":
        """Add a share of the mean direction to each class's matrix.

        Many channels have too few frames to fit a matrix, and a class would memorise its points.
        """
        if not shrinkage:
            return self
        return self.drawn_to(self.directions.sum(-1).unsqueeze(-2) * (shrinkage / n_frames))

    def drawn_to(self, prior: Tensor) -> "Points":
        return replace(self, prior=prior if self.prior is None else self.prior + prior)

    def within(self, bins: slice) -> "Points":
        prior = None if self.prior is None else self.prior[:, bins]
        return replace(self, directions=self.directions[:, bins].contiguous(), prior=prior)


def bayes_rule(quadratic_forms: Tensor, weights: Tensor, exponent: int) -> tuple[Tensor, Tensor]:
    """Compute the fields of an `Expectation`. This is the elementwise part of the E step.

    The forms are overwritten. Their limits keep any exponent up to eight in float32's range.
    """
    inverse = quadratic_forms.clamp_(1e-3, 1e5 if exponent <= 4 else 1e4).reciprocal_()
    joint = whole_power(inverse, exponent)
    joint = joint * weights if joint is inverse else joint.mul_(weights)
    return joint.div_(joint.sum(-2, keepdim=True)), inverse


def e_step(points: Points, model: CACGMM, bayes: BayesRule = bayes_rule) -> Expectation:
    """Find each point's posteriors under the model. `bayes` may be a compiled `bayes_rule`."""
    forms = model.precisions @ points.directions
    if forms.ndim == 5:  # by block
        forms = forms.transpose(2, 3).flatten(-2)
    return Expectation(*bayes(forms, model.weights, points.exponent))


def m_step(points: Points, weighted: Tensor, weights: Tensor) -> CACGMM:
    """Fit each class's matrix. `weighted` is the posteriors over the last quadratic forms."""
    return CACGMM(weights, matrices_of(points, weighted))


def matrices_of(points: Points, weighted: Tensor) -> Tensor:
    directions, prior = points.directions, points.prior
    if directions.ndim == 4:
        return precisions(weighted @ directions.mT, points.regulariser, prior)
    sums = spread(by_block(weighted, directions.shape[2]) @ directions.mT, 2)
    return precisions(sums, points.regulariser, None if prior is None else prior.unsqueeze(2))


def fit(
    points: Points,
    posteriors: Tensor,
    weight_rule: WeightRule,
    n_iterations: int,
    saliency: Tensor | None = None,
) -> Expectation:
    """Run EM from the given posteriors, and return the last E step's result.

    `saliency` says how much each point counts in the M step.
    """
    if n_iterations == 0:
        return Expectation(posteriors, torch.ones_like(posteriors))
    inverse = None
    for iteration in range(n_iterations):
        weighted = posteriors if saliency is None else posteriors * saliency
        weights = weight_rule(iteration, posteriors, weighted)
        if inverse is not None:
            weighted = inverse * weighted if weighted.requires_grad else inverse.mul_(weighted)
        posteriors, inverse = expectation = e_step(points, m_step(points, weighted, weights))
    return expectation


def precisions(matrices: Tensor, regulariser: Tensor, prior: Tensor | None = None) -> Tensor:
    """Regularise and invert packed matrices, and scale each to a determinant of one."""
    n_channels = n_channels_of(matrices.mT)
    if n_channels == 2:
        if prior is not None:
            matrices = torch.addcmul(
                matrices, prior, matrices[..., :1] + matrices[..., 3:], value=0.5
            )
        # As planes, since an innermost axis of four defeats vectorisation.
        both = torch.addmm(regulariser[4, :, None], regulariser[:4].T, matrices.flatten(0, -2).T)
        loaded, adjugate = both[:4], both[4:]
        return (adjugate * (loaded * adjugate).sum(0).rsqrt_()).T.view_as(matrices)
    level = matrices[..., :: n_channels + 1].mean(-1, keepdim=True).clamp_min(TINY)
    loaded = torch.addcdiv(regulariser if prior is None else regulariser + prior, matrices, level)
    unpacked = hermitian.unpack(loaded.unflatten(-1, (n_channels, -1)), (-2, -1))
    return hermitian.pack(unit_inverse(unpacked)).flatten(-2)


def _pair_tables(eye: Tensor) -> Tensor:
    """Make the table that maps a 2 x 2 matrix to its loaded form and that form's adjugate.

    Both maps are linear, and take four rows. A fifth keeps an empty class's matrix from zero.
    """
    traces, same = torch.outer(eye, eye), torch.eye(4, dtype=eye.dtype, device=eye.device)
    loaded = torch.cat([torch.add(same, traces, alpha=LOADING / 2), 1e-12 * eye[None]])
    return torch.cat([loaded, loaded @ (traces - same)], -1)


def packed_outers(vectors: Tensor) -> Tensor:
    """Form x x^H of vectors (batch, 2, channel, freq, frame), laid out as directions."""
    return hermitian.outer(vectors.movedim(-2, 1).contiguous().unsqueeze(-2)).flatten(2, 4)


def n_channels_of(directions: Tensor) -> int:
    return math.isqrt(int(directions.shape[-2]))


def whole_power(values: Tensor, exponent: int) -> Tensor:
    if exponent <= 3:
        return values if exponent == 1 else values**exponent
    square = whole_power(values, exponent // 2).square_()
    return square.mul_(values) if exponent % 2 else square


def by_block(planes: Tensor, n_blocks: int) -> Tensor:
    """View (batch, freq, any, frame) as (batch, freq, block, any, frame)."""
    return planes.unflatten(-1, (n_blocks, -1)).transpose(2, 3)
