"""The complex angular central Gaussian mixture model (cACGMM), and its fitting by EM.

Each frequency bin has a matrix B for each class. The mixture weights change with time and are
shared across bins, which keeps a source in the same class at every frequency. Frequency leads
here, so that the M step's sums and the E step's quadratic forms are both plain matrix products.

    directions  (batch, freq, channel * channel, frame): packed z z^H, with a mean diagonal of one
    posteriors  (batch, freq, class, frame)
    weights     broadcast against the posteriors, and need not sum to one
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp import hermitian
from torchsep.dsp.linalg import unit_inverse
from torchsep.dsp.nmf import TINY
from torchsep.runtime import pieces
from torchsep.runtime.pieces import large_empty

LOADING, LEAST_WEIGHT = 1e-3, 0.02
# The likelihood's exponent is the number of channels; with many, it would drown the weights.
LARGEST_EXPONENT, MEETING_EXPONENT = 4, 8  # in clips, and in the far longer blocks of meetings

BayesRule = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]
Weights = Callable[[slice], Tensor]  # gives the mixture weights of some bins


class CACGMM(NamedTuple):
    """The model's parameters."""

    precisions: Tensor  # (batch, freq, class, channel * channel): B^-1, at a determinant of one
    weights: Weights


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
    scatter: Tensor | None = None  # shaped likewise: the M step's sums over earlier points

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

    def by_block(self, n_blocks: int) -> "Points":
        """Give each block of frames matrices of its own, for sources that move."""
        if n_blocks == 1:
            return self
        return replace(self, directions=by_block(self.directions, n_blocks).contiguous())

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


def e_step(
    points: Points, precisions: Tensor, weights: Tensor, bayes: BayesRule = bayes_rule
) -> Expectation:
    """Find each point's posteriors. `bayes` may be a compiled `bayes_rule`."""
    forms = precisions @ points.directions
    if forms.ndim == 5:  # by block
        forms = forms.transpose(2, 3).flatten(-2)
    return Expectation(*bayes(forms, weights, points.exponent))


def m_step(points: Points, weighted: Tensor) -> Tensor:
    """Fit each class's precision. `weighted` is the posteriors over the last quadratic forms."""
    directions, prior = points.directions, points.prior
    if directions.ndim == 5:  # by block
        sums = spread(by_block(weighted, directions.shape[2]) @ directions.mT, 2)
        return precisions(sums, points.regulariser, None if prior is None else prior.unsqueeze(2))
    sums = weighted @ directions.mT
    sums = sums if points.scatter is None else sums + points.scatter
    return precisions(sums, points.regulariser, prior)


@dataclass(frozen=True)
class SharedWeights:
    """A rule for the mixture weights, by which all bins share them.

    They are given as a tensor, or learnt by a function of the mean posteriors.
    """

    source: Tensor | Callable[[Tensor], Tensor]

    def pieces(self, posteriors: Tensor) -> list[slice]:
        return [slice(0, posteriors.shape[1])]

    def sums(self, posteriors: Tensor, salient: Tensor) -> Tensor:
        return (
            self.source
            if isinstance(self.source, Tensor)
            else self.source(posteriors.mean(1, True))
        )

    def weights(self, sums: list[Tensor]) -> Weights:
        return lambda bins: sums[0]


@dataclass(frozen=True)
class BandWeights:
    """A rule for the mixture weights, by which each bin takes them from a band around it.

    Bins are summed in groups of a third of the half-width. The band is a triangle over five groups.
    """

    half_width: float  # in bins
    factors: Tensor | None = None  # multiply the weights

    @property
    def size(self) -> int:
        return max(1, round(self.half_width / 3))

    def pieces(self, posteriors: Tensor) -> list[slice]:
        return list(
            pieces.slices_of(posteriors.shape[1], pieces.count_of(posteriors, 2), self.size)
        )

    def sums(self, posteriors: Tensor, salient: Tensor) -> Tensor:
        return _sums(salient, self.size)

    def weights(self, sums: list[Tensor]) -> Weights:
        padded = pad(torch.cat(sums, 1) if len(sums) > 1 else sums[0], (0, 0, 0, 0, 2, 3))

        def weights_in(bins: slice) -> Tensor:
            weights = _for_bins(_smoothed(padded, self.size, bins, LEAST_WEIGHT), self.size, bins)
            return (
                weights
                if self.factors is None
                else weights * pieces.part_of(self.factors, -3, bins)
            )

        return weights_in


def fit(
    points: Points,
    start: Tensor,
    rules: Sequence[SharedWeights | BandWeights],
    saliency: Tensor | None = None,
    bayes: BayesRule = bayes_rule,
) -> CACGMM:
    """Run EM from some posteriors, with an M step for each rule. It ends before the last E step.

    `saliency` says how much each point counts. A CPU takes both steps on a few bins at a time.
    """
    model = None
    for rule in rules:
        matrices, sums = [], []
        for bins in rule.pieces(start):
            some, posteriors, inverse = points.within(bins), start[:, bins], None
            if model:
                posteriors, inverse = e_step(
                    some, model.precisions[:, bins], model.weights(bins), bayes
                )
            own = pieces.part_of(saliency, -3, bins)
            weighted = posteriors if own is None else posteriors * own
            sums.append(rule.sums(posteriors, weighted))
            if inverse is not None:
                weighted = inverse * weighted if weighted.requires_grad else inverse.mul_(weighted)
            matrices.append(m_step(some, weighted))
        model = CACGMM(
            torch.cat(matrices, 1) if len(matrices) > 1 else matrices[0], rule.weights(sums)
        )
    assert model, "there must be at least one rule"
    return model


def expectation(
    points: Points, model: CACGMM, n_pieces: int = 1, bayes: BayesRule = bayes_rule
) -> Expectation:
    """Run the E step on all bins, in so many pieces."""
    parts = list(pieces.slices_of(points.directions.shape[1], n_pieces))
    steps = (
        e_step(points.within(b), model.precisions[:, b], model.weights(b), bayes) for b in parts
    )
    return Expectation(*pieces.joined(steps, parts, -3))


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


def directions_of(spectrum: Tensor) -> Tensor:
    """Form the directions of complex (..., channel, frame). Silent frames change no other."""
    vectors = hermitian.to_vectors(spectrum.unsqueeze(-2))
    power = vectors.square().mean((-4, -3), keepdim=True)  # half that of a channel
    mean = power.sum(-1, keepdim=True) / power.count_nonzero(-1).unsqueeze(-1).clamp_min(1)
    gains = torch.add(2e-7 * mean + 1e-20, power, alpha=2).rsqrt_()
    *leading, n_channels, n_frames = spectrum.shape
    out = large_empty(vectors, *leading, n_channels, n_channels, 1, n_frames)
    return hermitian.outer(vectors.mul_(gains), out).flatten(-4, -2)


NEIGHBOUR, WHOLE = 0.5, 0.01


def spread(sums: Tensor, axis: int) -> Tensor:
    """Add to each block's sums a part of its neighbours', and of all.

    The second keeps the place of a source that is silent for a while.
    """
    count = sums.shape[axis]
    total = torch.add(sums, sums.sum(axis, keepdim=True), alpha=WHOLE)
    total.narrow(axis, 1, count - 1).add_(sums.narrow(axis, 0, count - 1), alpha=NEIGHBOUR)
    total.narrow(axis, 0, count - 1).add_(sums.narrow(axis, 1, count - 1), alpha=NEIGHBOUR)
    return total


def shares(posteriors: Tensor, half_width: float, least: float = 0.0, power: int = 1) -> Tensor:
    """Find each class's share of the posteriors in the band around each bin, to some power.

    Every class first gets `least` of the total, so that none dies out.
    """
    size, bins = BandWeights(half_width).size, slice(0, posteriors.shape[1])
    weights = _smoothed(pad(_sums(posteriors, size), (0, 0, 0, 0, 2, 3)), size, bins, least)
    return _for_bins(whole_power(weights / weights.sum(2, keepdim=True), power), size, bins)


def _sums(posteriors: Tensor, size: int) -> Tensor:
    """Sum groups of bins. Those left over join none, and take the weights past the last group."""
    whole = posteriors[:, : posteriors.shape[1] // size * size]
    return whole.unflatten(1, (-1, size)).sum(2) if size > 1 else whole


def _smoothed(padded: Tensor, size: int, bins: slice, least: float) -> Tensor:
    """Find the weights of the groups that hold some bins. The sums have two zeros before them."""
    sums = padded[:, bins.start // size : (bins.stop - 1) // size + 5]
    sums = sums.unfold(1, 3, 1).sum(-1).unfold(1, 3, 1).sum(-1)
    return sums.add_(sums.sum(-2, keepdim=True), alpha=least)


def _for_bins(groups: Tensor, size: int, bins: slice) -> Tensor:
    if size == 1:
        return groups
    rows = groups.unsqueeze(2).expand(-1, -1, size, -1, -1).flatten(1, 2)
    return rows[:, bins.start % size :][:, : bins.stop - bins.start]
