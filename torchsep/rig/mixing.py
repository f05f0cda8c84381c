"""Find the channels that are made of others: copies, sums, a device's own beam, and matrixed sets.

spectrum  complex (batch, channel, frame, freq), on one clock and at one level; it is zero in
          the channels that are not kept, and in the frames where any kept one is out
is_kept   (batch, channel)
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot

from torchsep.dsp.levels import power_of, quantile_where
from torchsep.dsp.linalg import right_divided
from torchsep.dsp.stft import irfft
from torchsep.rig.features import Effort
from torchsep.rig.thresholds import RIG

N_POINTS = 2000  # onsets that unmixing is fitted to
UPPER = slice(16, 64)  # 1 to 4 kHz, where even close microphones differ


def find_derived(
    spectrum: Tensor, is_kept: Tensor, is_late: Tensor, effort: Effort
) -> tuple[Tensor, Tensor]:
    """Mark (batch, channel) a device's own output, and the copies and sums. Two channels remain.

    A device's own output `is_late`, alone, since processing takes time.
    """
    rows = spectrum[..., UPPER].permute(0, 3, 1, 2).contiguous()
    coherence = correlation_of(rows @ rows.mH)
    is_processed = is_late & is_kept
    if effort.is_needed(is_processed):
        is_predicted = (unpredicted(coherence) < RIG.processed).float().mean(1) > 0.5
        is_stray = _strays(spectrum, is_kept & ~is_late)
        is_processed = _leaving_two(is_processed & (is_predicted | is_stray), is_kept)
    is_kept = is_kept & ~is_processed
    is_alike = (power_of(coherence) > 1 - RIG.copy).float().mean(1).tril(-1) > 0.5
    is_copy = _leaving_two((is_alike & _pairs(is_kept)).any(-1), is_kept)
    covariance = correlation_of(_real_covariance(spectrum[..., UPPER]))
    channels = torch.arange(is_kept.shape[1], device=is_kept.device)
    for _ in range(2):  # as a recorder's mix is a pair
        shares = unpredicted(covariance * _pairs(is_kept & ~is_copy))
        share, channel = (shares * (1 - 1e-3 * channels)).min(-1, keepdim=True)
        is_sum = (channels == channel) & (share < RIG.weighted_sum)
        is_copy = is_copy | _leaving_two(is_sum, is_kept & ~is_copy)
        if not effort.is_needed(is_sum):
            break
    return is_processed, is_copy


def _pairs(flags: Tensor) -> Tensor:
    return flags.unsqueeze(-1) & flags.unsqueeze(-2)


def _leaving_two(is_spare: Tensor, is_kept: Tensor) -> Tensor:
    return is_spare & (is_spare.flip(-1).cumsum(-1).flip(-1) <= is_kept.sum(-1, keepdim=True) - 2)


def correlation_of(covariance: Tensor) -> Tensor:
    scales = (covariance.diagonal(0, -2, -1).real + 1e-30).rsqrt()
    return covariance * scales.unsqueeze(-1) * scales.unsqueeze(-2)


def unpredicted(correlation: Tensor) -> Tensor:
    """Find the share of each channel that the others leave. A silent one's is all of it."""
    eye = torch.eye(correlation.shape[-1], device=correlation.device)
    loaded = (correlation * (1 - eye) + (1 + 2e-5) * eye).to(torch.cfloat)
    return (
        right_divided(eye.expand_as(loaded).to(loaded), loaded)
        .diagonal(0, -2, -1)
        .real.reciprocal()
    )


def _real_covariance(spectrum: Tensor) -> Tensor:
    """Average it over frequency, each at one level. High up, microphones' is nearly diagonal."""
    scales = (power_of(spectrum).sum((1, 2), keepdim=True) + 1e-20).rsqrt()
    rows = torch.view_as_real(spectrum * scales).flatten(2)
    return rows @ rows.mT


def _strays(spectrum: Tensor, is_plain: Tensor) -> Tensor:
    """Say whose level moves apart from the plain channels', as under gain control or denoising."""
    power = power_of(spectrum[..., : UPPER.stop])
    power = avg_pool1d((power / (power.mean(2, keepdim=True) + 1e-30)).mean(-1), 4)
    levels, is_common = 10 * (power + 1e-9).log10(), (power > 0).any(1, keepdim=True)
    shares = is_plain.unsqueeze(1) / is_plain.sum(-1)[:, None, None].clamp_min(1)
    low, high = (quantile_where(is_common, levels - shares @ levels, share) for share in (0.1, 0.9))
    swings = (high - low)[..., 0]
    return swings > RIG.stray * (swings * is_plain).amax(-1, keepdim=True).clamp_min(0.75)


def find_unmixing(spectrum: Tensor, is_kept: Tensor, effort: Effort) -> tuple[Tensor, Tensor]:
    """Find the matrix that turns matrixed channels back into spaced microphones, and if they are.

    Spaced microphones hear an onset at about one level, and differ in phase. Their sums and
    differences differ in level. So: whiten, then rotate to where the levels agree best.
    """
    power = power_of(spectrum).sum(1)
    mean = power.sum(1, keepdim=True) / power.count_nonzero(1).clamp_min(1).unsqueeze(1)
    onsets = power > 3 * power.roll(1, 1) + 0.1 * mean
    onsets[..., : onsets.shape[-1] // 16].zero_()
    counts = onsets.flatten(1).cumsum(-1)
    ranks = torch.arange(N_POINTS, device=counts.device) * counts[:, -1:] // N_POINTS
    places = torch.searchsorted(counts, ranks + 1).clamp_max(counts.shape[-1] - 1)
    parts = torch.view_as_real(spectrum).flatten(2, 3).movedim(-1, 0)
    points = parts.gather(-1, places.unsqueeze(1).expand(*parts.shape[:-1], -1))

    covariance = _real_covariance(spectrum[..., spectrum.shape[-1] // 8 :])
    levelling = (covariance.diagonal(0, 1, 2) + 1e-30).rsqrt().diag_embed()
    whitening = matrix = _inverse_root(covariance, is_kept)
    before = _imbalance(_unit(levelling @ points, is_kept), is_kept)
    points = _unit(whitening @ points, is_kept)
    whitened = _imbalance(points, is_kept)
    wanted = (1 - RIG.balancing) * torch.minimum(before, whitened)
    gains, angles, _ = _rotations(points, is_kept)
    # Rotating every pair in turn gains little more than each would by itself.
    is_matrixed = (
        whitened - gains.sum((1, 2)) * (0.26 if is_kept.shape[1] == 2 else 0.5) / is_kept.sum(-1)
        < wanted
    )
    is_matrixed &= counts[:, -1] >= N_POINTS // 8
    if not effort.is_needed(is_matrixed):
        return matrix, is_matrixed
    for _ in range(3 * is_kept.shape[1] - 5):
        best = one_hot(gains.argmax(-1), gains.shape[-1])
        angles = angles * best * best.mT
        rotation = angles.sin() + angles.sum(-1).cos().diag_embed()
        points, matrix = rotation @ points, rotation @ matrix
        gains, angles, imaginary = _rotations(points, is_kept)
    is_matrixed &= (_imbalance(points, is_kept) < wanted) & (imaginary > RIG.out_of_phase)
    if not effort.is_needed(is_matrixed):
        return matrix, is_matrixed
    flat, rotated = (_skews(mixing, spectrum, onsets) for mixing in (whitening, matrix))
    is_matrixed &= rotated.abs().sum((1, 2)) > RIG.skew * flat.abs().sum((1, 2))
    first = one_hot(is_kept.float().argmax(-1, keepdim=True), is_kept.shape[1]).float()
    return torch.where((first @ rotated).mT < 0, -matrix, matrix), is_matrixed


def _inverse_root(covariance: Tensor, is_kept: Tensor) -> Tensor:
    """Whiten with the least rotation, by Newton and Schulz's iteration. It waits for nothing."""
    eye = torch.eye(covariance.shape[-1], device=covariance.device).expand_as(covariance)
    trace = covariance.diagonal(0, 1, 2).sum(-1)[:, None, None] + 1e-30
    root, inverse = torch.where(_pairs(is_kept), covariance / trace, eye), eye
    for _ in range(11):
        step = torch.baddbmm(eye, inverse, root, beta=1.5, alpha=-0.5)
        root, inverse = root @ step, step @ inverse
    return inverse


def _unit(points: Tensor, is_kept: Tensor) -> Tensor:
    """Scale (2, batch, channel, point), real and imaginary, to a mean power of one."""
    total = points.square().sum((0, 2), keepdim=True) / is_kept.sum(-1)[:, None, None].clamp_min(1)
    return points * (total + 1e-30).rsqrt()


def _imbalance(points: Tensor, is_kept: Tensor) -> Tensor:
    errors = (points.square().sum(0) - 1).square().mean(-1)
    return (errors * is_kept).sum(-1) / is_kept.sum(-1).clamp_min(1)


def _rotations(points: Tensor, is_kept: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each pair of channels, find what a rotation can gain in balance, and its angle.

    It turns their (difference in power, product) twice as far, so it aims at the narrowest axis of
    those. Also return the mean square of the products' imaginary parts.
    """
    (real, imag), power = points, points.square().sum(0)
    fourths = power @ power.mT / N_POINTS
    own = fourths.diagonal(0, 1, 2)
    differences = own.unsqueeze(1) + own.unsqueeze(2) - 2 * fourths
    skewed = ((points * power) @ points.mT).sum(0) / N_POINTS
    squares = torch.cat([real.square(), imag.square(), 2**0.5 * real * imag], -1)
    products = squares @ squares.mT / N_POINTS
    mixed, half = 2 * (skewed - skewed.mT), differences / 2 - 2 * products
    is_pair = _pairs(is_kept).triu(1)
    gains = (half + torch.hypot(half, mixed)) * is_pair
    angles = torch.atan2(-mixed, -half) / 4 * is_pair
    imaginary = ((fourths - products) * is_pair).sum((1, 2)) / is_pair.sum((1, 2)).clamp_min(1)
    return gains + gains.mT, angles - angles.mT, imaginary


def _skews(matrix: Tensor, spectrum: Tensor, onsets: Tensor) -> Tensor:
    """Measure the skew of the correlation of each pair of mixed channels.

    Plain TDOAs give peaks of one sign; a sum against a difference gives as many of the other.
    """
    mixed = (matrix @ torch.view_as_real(spectrum).flatten(2)).view(*spectrum.shape, 2)
    rows = torch.view_as_complex(mixed)
    rows = (rows * (onsets.unsqueeze(1) * (power_of(rows) + 1e-20).rsqrt())).permute(0, 3, 1, 2)
    crosses = (rows.contiguous() @ rows.mH).movedim(1, -1)
    return irfft(crosses, 4 * crosses.shape[-1]).pow(3).sum(-1).triu(1)
