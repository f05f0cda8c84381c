"""The beta-divergence and its multiplicative updates.

    target       (..., freq, frame)
    bases        (..., freq, basis)
    activations  (..., basis, frame)

`floor` is added to the model, bases @ activations, so that its negative powers stay finite.
"""

import torch
from torch import Tensor

from torchsep.runtime import pieces

# Updates drive unused values towards denormals, which are slow on a CPU.
SMALLEST_FACTOR = 1e-12
TINY = 1e-30
N_GROUPINGS, GROUPING_SHARPNESS = 2, 9


def power(positive: Tensor, exponent: float) -> Tensor:
    """Raise to a power. The general power is avoided, since it costs twice a log and an exp."""
    if exponent == -0.5:
        return positive.rsqrt()  # a compiler would not spot it
    if exponent == -0.25:
        root = positive.rsqrt()
        return root * root.rsqrt()
    if exponent in (-2, -1, 0, 0.5, 1, 2, 3):
        return positive**exponent
    return positive.log2().mul_(exponent).exp2_()


def gradient_parts(
    target: Tensor, bases: Tensor, activations: Tensor, beta: float, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """Compute target * model^(beta - 2) and model^(beta - 1), from one power of the plane."""
    model = (bases @ activations).add_(floor)
    positive = power(model, beta - 1)
    return (target / model).mul_(positive), positive


def scaled(factor: Tensor, negative: Tensor, positive: Tensor) -> Tensor:
    return (factor * (negative / positive.clamp_min(TINY))).clamp_min(SMALLEST_FACTOR)


def update_activations(
    target: Tensor,
    bases: Tensor,
    activations: Tensor,
    beta: float,
    floor: Tensor,
    weights: Tensor | None = None,
) -> Tensor:
    """Update the activations by eq. 29.

    With weights (..., freq, 1) from `pool_channels`, it is eq. 22.
    """
    negative, positive = gradient_parts(target, bases, activations, beta, floor)
    weighted = (bases if weights is None else bases * weights).mT
    return scaled(activations, weighted @ negative, weighted @ positive)


def update_bases(
    target: Tensor, bases: Tensor, activations: Tensor, beta: float, floor: Tensor, active: Tensor
) -> Tensor:
    """Update the bases by eq. 28, over the frames where `active` (..., 1, frame) is one."""
    negative, positive = gradient_parts(target, bases, activations, beta, floor)
    weighted = (activations * active).mT
    return scaled(bases, negative @ weighted, positive @ weighted)


def update_both(
    target: Tensor, bases: Tensor, activations: Tensor, beta: float, floor: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """Update the activations and then the bases. Return the bases and the activations."""
    activations = update_activations(target, bases, activations, beta, floor)
    return update_bases(target, bases, activations, beta, floor, active), activations


def update_jointly(
    target: Tensor, bases: Tensor, activations: Tensor, beta: float, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """Update both factors from one pass over the plane.

    The bases' denominator has the new activations, so that the two updates do not both correct one
    error. Frames to ignore must start with activations of about zero.
    """
    parts = list(pieces.slices_of(target.shape[-1], pieces.count_of(target)))
    moved, sums = list[Tensor](), list[Tensor]()
    for frames in parts:
        own = activations[..., frames]
        negative, positive = gradient_parts(target[..., frames], bases, own, beta, floor)
        # No denominator can be zero, since the factors have a floor.
        ratio = (bases.mT @ negative).div_(bases.mT @ positive)
        moved.append((own * ratio).clamp_min_(SMALLEST_FACTOR))
        more = negative @ own.mT, positive @ moved[-1].mT
        sums = (
            [total.add_(part) for total, part in zip(sums, more, strict=True)] if sums else [*more]
        )
    bases = (bases * sums[0].div_(sums[1])).clamp_min_(SMALLEST_FACTOR)
    return bases, pieces.joined(iter(moved), parts, -1)


def typical_frames(target: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """Make factors from a soft k-means of the frames' magnitudes.

    They fit as well as many updates of random ones. `members` (..., basis, frame) is the first
    grouping.
    """
    magnitudes = pieces.piecewise(torch.sqrt, target, axis=-2, count=pieces.count_of(target))
    is_heard = members.sign()
    for _ in range(N_GROUPINGS):
        centres = magnitudes @ members.mT
        lengths = torch.linalg.vecdot(centres, centres, dim=-2).add_(TINY).rsqrt_()
        cosines = (centres.mT @ magnitudes).mul_(lengths.unsqueeze(-1)).add_(TINY)
        cosines = (cosines / cosines.amax(-2, keepdim=True)).clamp_min_(0.36)
        members = cosines.pow_(GROUPING_SHARPNESS).mul_(is_heard)
    bases = (magnitudes @ members.mT).square_().add_(SMALLEST_FACTOR)
    members = members / members.sum(-1, keepdim=True).add_(TINY)
    level = target.sum(-2, keepdim=True) / members.sum(-2, keepdim=True).add_(1e-9)
    return bases / bases.sum(-2, keepdim=True), (members * level).add_(SMALLEST_FACTOR)


def pool_channels(powers: Tensor, levels: Tensor, beta: float) -> tuple[Tensor, Tensor]:
    """Reduce eq. 22 to one plane: (r v)^beta splits, so the sum over channels can come first.

    powers (..., channel, freq, frame) and levels (..., channel, freq, 1) give the target and
    the weights for `update_activations`.
    """
    tilted = power(levels, beta - 1)
    weights = (tilted * levels).sum(-3)
    return (powers * (tilted / weights.unsqueeze(-3))).sum(-3), weights


def frame_weights(variance: Tensor, beta: float, active: Tensor) -> Tensor:
    """Compute the weights with which Rc sums to R: eq. 23 and eq. 24 in closed form."""
    weights = power(variance, beta - 1) * active
    return weights / (weights * variance).sum(-1, keepdim=True).clamp_min(TINY)


def update_detection(
    powers: Tensor, library: Tensor, gains: Tensor, activations: Tensor, beta: float, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """Update by eq. 32 and then eq. 33, for powers (..., channel, freq, frame).

    The library is (freq, basis), its gains D (..., channel, basis, 1), and the activations
    (..., 1, basis, frame), which are zero in frames to ignore.
    """
    parts = gradient_parts(powers, library, gains * activations, beta, floor)
    gains = scaled(gains, *((library.mT @ p * activations).sum(-1, keepdim=True) for p in parts))
    parts = gradient_parts(powers, library, gains * activations, beta, floor)
    sums = ((library.mT @ p * gains).sum(-3, keepdim=True) for p in parts)
    return gains, scaled(activations, *sums) * (activations > 0)


# Random initial values that depend only on a seed and on each element's position.
#
# A generator's values change with the shape drawn and with the device. These do not, so an item
# gets the same values alone or in a padded batch, on any device, and no global state is touched.


_MASK = 2**31 - 1


def positive_noise(shape: tuple[int, int, int], seed: int, like: Tensor) -> Tensor:
    """Draw values spread evenly over [0.1, 1.1)."""
    first, second, third = (torch.arange(size, device=like.device) for size in shape)
    state = (first * 1_000_000_007 + seed * 668_265_263 % _MASK)[:, None] + second * 374_761_393
    state = _scramble(_scramble(state & _MASK)[..., None] + third)
    return _scramble(state).to(like.dtype) / 2**31 + 0.1


def scattered(shape: tuple[int, int], seed: int, like: Tensor) -> Tensor:
    """Draw mostly small values with a few near one, in few operators."""
    groups, frames = (torch.arange(size, device=like.device) for size in shape)
    state = torch.add(frames, groups[:, None], alpha=1_000_003) + seed * 668_265_263 % _MASK
    return (_scramble(_scramble(state)).to(like.dtype) / 2**31) ** 8 + 1e-8


def _scramble(state: Tensor) -> Tensor:
    return ((state ^ (state >> 15)) * 1_274_126_177) & _MASK
