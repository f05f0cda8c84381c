"""Find where a device loses samples, after which its channels are early by as many.

The cross-spectrum of two channels over a second is a signature of the talker's position. After a
drop no signature matches an earlier one, unless it is delayed by the samples that were lost.
Audio and lags are at the low rate of `health`.

    signatures  complex (..., second, freq), each against the reference and of unit length
"""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.levels import power_of
from torchsep.dsp.resampling import warped
from torchsep.dsp.stft import shifted, transformed_frames
from torchsep.rig.health import LowRate

# Frames last half a second, which is far longer than a drop or a room's early response.
FRAME, HOP, SECOND, LOWEST_BIN = 2048, 1024, 4096, 64


def signatures_of(audio: Tensor, reference: int) -> Tensor:
    """Compute them for each of (channel, time). The reference's own are zero."""
    count = audio.shape[-1] // SECOND

    def phases(row: Tensor) -> Tensor:
        frames = shifted(row, (HOP - FRAME) // 2, count * SECOND + FRAME - HOP)
        spectrum = transformed_frames(frames.unfold(0, FRAME, HOP))[:, : FRAME // 2]
        power = power_of(spectrum)
        power[:, :LOWEST_BIN] = torch.inf  # there every talker looks alike
        return spectrum * (power + 1e-20).rsqrt()

    known = phases(audio[reference]).conj().resolve_conj()
    sums = torch.stack([(phases(row) * known).unflatten(0, (count, -1)).sum(1) for row in audio])
    sums[reference] = 0
    return sums * (power_of(sums).sum(-1, keepdim=True) + 1e-20).rsqrt()


def delayed(signatures: Tensor, lag: float) -> Tensor:
    """Make them what they would be if the channel were later by a lag."""
    angles = torch.arange(FRAME // 2) * (-2 * math.pi * lag / FRAME)
    return signatures * torch.polar(torch.ones(()), angles)


def cosines(later: Tensor, earlier: Tensor) -> Tensor:
    return power_of(later @ earlier.mH).sqrt()


def best_cosines(later: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
    """For each lag, find the best cosine of any pair of seconds. Also returns the lags."""
    matches = torch.fft.ifft(later[:, None] * earlier.conj(), norm="forward")
    return power_of(matches).amax((0, 1)).sqrt(), 2 * torch.fft.fftfreq(FRAME // 2, 2 / FRAME)


# Check the lengths of several drops against each other.
#
# A drop between two talkers who are not heard on both sides of it is measured wrong by the
# difference of their TDOAs. Once all drops are undone, they may be heard again beyond the next one.


NEAREST = 32  # seconds of each stretch that are compared with another's


def lags_between(signatures: Tensor, cuts: list[int], largest: float, factor: int) -> list[int]:
    """Find how many samples later (channel, second, freq) is after each of the seconds `cuts`.

    The stretches between the cuts are joined by their best matches first, as a spanning tree.
    `largest` is a lag at the low rate, which is `factor` times slower than the samples.
    """
    starts, stops = [0, *(cut + 1 for cut in cuts)], [*cuts, signatures.shape[1]]
    parts = [signatures[:, start:stop] for start, stop in zip(starts, stops, strict=True)]
    matches = [
        (
            *_best_match(parts[early][:, -NEAREST:], parts[late][:, :NEAREST], largest, factor),
            early,
            late,
        )
        for early, late in combinations(range(len(parts)), 2)
        if len(cuts) > 1 and late - early <= 4 and parts[early].numel() and parts[late].numel()
    ]
    neighbours = [(0.0, 0, early, early + 1) for early in range(len(cuts))]
    trees, lags = list(range(len(parts))), [0] * len(parts)
    for _, lag, early, late in [*sorted(matches, reverse=True), *neighbours]:
        if (tree := trees[late]) != trees[early]:
            more = lags[early] + lag - lags[late]
            for part in [part for part, its in enumerate(trees) if its == tree]:
                trees[part], lags[part] = trees[early], lags[part] + more
    return [after - before for before, after in pairwise(lags)]


def _best_match(earlier: Tensor, later: Tensor, largest: float, factor: int) -> tuple[float, int]:
    """Find the best cosine of any two seconds, over lags, and its lag in samples."""
    tried = [float(lag) for lag in range(-int(largest), int(largest) + 1)]
    heights = torch.stack([cosines(later, delayed(earlier, lag)).mean(0) for lag in tried])
    _, late, early = torch.unravel_index(heights.argmax(), heights.shape)
    cross, reach = (later[:, late] * earlier[:, early].conj()).sum(0), round(largest * factor)
    correlation = torch.fft.irfft(cross, FRAME * factor).roll(reach)[: 2 * reach + 1]
    return float(heights.max()), int(correlation.argmax()) - reach


@dataclass(frozen=True)
class DropLimits:
    """The evidence that a drop needs, as cosines between signatures.

    Tuned on simulated meetings.
    """

    shortest: float = 0.005  # seconds; a talker who moves explains less
    past: int = 48  # seconds that a signature is compared with
    known: float = 0.4  # a signature this like an earlier one needs no explaining
    least: float = 0.2  # a match below this is chance
    margin: float = 1.5  # the factor by which a delayed match must beat an undelayed one
    same_talker: float = 0.7  # as a share of how well each side matches itself
    same_array: float = 0.35  # different talkers match this well only on close microphones
    most: int = 64  # drops in one stretch


DROPS = DropLimits()


class Drop(NamedTuple):
    channels: tuple[int, ...]
    at: int  # the sample, counted with those of earlier drops put back
    length: int  # in samples


def find_drops(audio: Tensor, low: LowRate, reference: int) -> list[Drop]:
    """Find the drops in `audio` (channel, time), which is at `low`'s rate and roughly aligned."""
    drops: list[Drop] = []
    audio, first = audio.clone(), 0
    if audio.shape[-1] < 4 * SECOND or len(audio) < 2:
        return drops
    signatures = signatures_of(audio, reference)
    while len(drops) < DROPS.most and (cut := _first_cut(signatures, first, low)) is not None:
        lag = _exact_lag(signatures[cut.moved], cut, low.factor)
        at = _exact_time(audio[reference], audio[cut.moved], signatures[cut.moved], cut, lag)
        # Channels cannot run late, so if they seem to, it is the reference that lost samples.
        channels = sorted(cut.moved if lag < 0 else [reference, *cut.unmoved])
        resumed = at + math.ceil(abs(lag))
        rest = warped(audio[channels], resumed - abs(lag), 0, max(0, audio.shape[-1] - resumed))
        audio[channels, at:resumed], audio[channels, resumed:] = 0, rest
        drops.append(Drop(tuple(channels), at * low.factor, round(abs(lag) * low.factor)))
        signatures, first = signatures_of(audio, reference), cut.second
    return _reconciled(drops, signatures, low, reference)


def _reconciled(drops: list[Drop], signatures: Tensor, low: LowRate, reference: int) -> list[Drop]:
    """Correct each device's drops by the lags that are left once all of them are undone."""
    drops = list(drops)
    for group in {drop.channels for drop in drops}:
        places = [place for place, drop in enumerate(drops) if drop.channels == group]
        rows = [row for row in range(len(signatures)) if (row in group) != (reference in group)]
        seconds = [drops[place].at // low.factor // SECOND for place in places]
        largest = DROPS.shortest * low.sample_rate / 2
        lags = lags_between(signatures[rows], seconds, largest, low.factor)
        for place, lag in zip(places, lags, strict=True):
            more = lag if reference in group else -lag
            drops[place] = drops[place]._replace(length=max(1, drops[place].length + more))
    return drops


class _Cut(NamedTuple):
    second: int  # the first one after the drop
    lag: float  # at the low rate; how much later the channels that moved are after it
    moved: list[int]
    unmoved: list[int]


def _first_cut(signatures: Tensor, first: int, low: LowRate) -> _Cut | None:
    """Look for the earliest new signature that is an old one delayed."""
    plain = cosines(signatures, signatures)
    # The neighbours are passed over, since the second that holds a drop matches both sides.
    known, own = plain.tril(-3).triu(-DROPS.past).amax(-1), _self_match(plain)
    is_new = (known < DROPS.known) & (known * DROPS.margin < own) & (own > DROPS.least)
    is_new[:, : max(first, 3)] = False
    for second, row in is_new.T.nonzero().tolist():
        earlier = signatures[row, max(0, second - DROPS.past) : second - 2]
        heights, lags = best_cosines(signatures[row, second, None], earlier)
        undelayed = heights[lags.abs() < DROPS.shortest * low.sample_rate].max()
        if heights.max() > max(DROPS.least, DROPS.margin * float(undelayed)):
            # Another talker's match is off by a TDOA. Someone heard on both sides gives the truth.
            rough = float(lags[heights.argmax()])
            heights, _ = best_cosines(signatures[row, second:][: DROPS.past], earlier)
            is_near = (lags - rough).abs() < DROPS.shortest * low.sample_rate / 2
            if cut := _confirmed(
                signatures, plain, row, second, (rough, float(lags[(heights * is_near).argmax()]))
            ):
                return cut
    return None


def _self_match(plain: Tensor) -> Tensor:
    """Find each second's best cosine with any other."""
    return (plain.tril(-1) + plain.triu(1)).amax(-1)


def _confirmed(
    signatures: Tensor, plain: Tensor, row: int, second: int, lags: tuple[float, float]
) -> _Cut | None:
    """Find the second at which a channel moved, and who moved with it, if it did move."""
    start, stop = max(0, second - DROPS.past), min(signatures.shape[1], second + 3)
    near, staying = signatures[:, start:stop], plain[:, start:stop, start:stop]
    moving = torch.maximum(*(cosines(near, delayed(near, lag)) for lag in lags))
    gains = (moving[row] ** 3 - staying[row] ** 3).tril(-1)
    across = gains.flip(0).cumsum(0).flip(0).cumsum(1).diagonal(-1)
    cut = int(across[: second - start].argmax()) + 1
    before, after = slice(max(1, cut - 1)), slice(min(cut + 1, second - start), None)
    moved, unmoved = (
        cosines_by_lag[:, after, before].amax((1, 2)) for cosines_by_lag in (moving, staying)
    )
    later, earlier = divmod(int(moving[row, after, before].argmax()), before.stop)
    own = _self_match(plain[row])[start:stop]
    if moved[row] < max(DROPS.least, DROPS.margin * float(unmoved[row])):
        return None
    if moved[row] < DROPS.same_talker * float(own[after][later] * own[earlier]) ** 0.5:
        ever = plain[row, start + cut + 1 :, : start + before.stop]
        if moved[row] < DROPS.same_array or (ever.numel() and ever.max() > moved[row]):
            return None
    is_clear = torch.maximum(moved, unmoved) > DROPS.least / 2
    groups = (is_clear & (moved > unmoved), is_clear & (unmoved > moved))
    return _Cut(start + cut, lags[1], *(group.nonzero()[:, 0].tolist() for group in groups))


def _exact_lag(signatures: Tensor, cut: _Cut, factor: int) -> float:
    """Refine a lag to one of the recording's samples, by the pairs of seconds that match best."""
    earlier = delayed(signatures[:, max(0, cut.second - DROPS.past) : cut.second], cut.lag)
    later = signatures[:, cut.second :][:, : DROPS.past]
    ages = torch.arange(later.shape[1])[:, None] + torch.arange(earlier.shape[1], 0, -1)
    weights = cosines(later, earlier) ** 8 / ages  # an SRO that is left over misleads far pairs
    cross = (later * (weights.to(earlier) @ earlier).conj()).sum((0, 1))
    correlation = torch.fft.irfft(cross, FRAME * factor).roll(4 * factor)[: 8 * factor + 1]
    return cut.lag + int(correlation.argmax()) / factor - 4


def _exact_time(reference: Tensor, moved: Tensor, signatures: Tensor, cut: _Cut, lag: float) -> int:
    """Predict the channels from the reference, and find the sample from which they need the lag."""
    first, length = (cut.second - 2) * SECOND, 4 * SECOND
    start = max(0, cut.second - DROPS.past)
    later = delayed(signatures[:, cut.second :][:, : DROPS.past], -lag)
    aligned = torch.cat([signatures[:, start : cut.second], later], 1)
    around = slice(max(0, cut.second - start - 1), cut.second - start + 1)
    weights = cosines(aligned[:, around], aligned).square().sum(1, keepdim=True)
    weights[..., around] = 0  # they would vouch for themselves
    responses = torch.fft.irfft((weights.to(aligned) @ aligned)[:, 0], FRAME).roll(FRAME // 2, -1)
    known, size = _whitened(shifted(reference, first, length)), length + FRAME
    predicted = torch.fft.irfft(torch.fft.rfft(known, size) * torch.fft.rfft(responses, size))
    predicted = predicted[:, FRAME // 2 :][:, :length]
    before, after = (
        (predicted * _whitened(warped(moved, first + late, 0, length))).sum(0).cumsum(0)
        for late in (0, lag)
    )
    gap = max(0, round(-lag))
    at = first + int((before[: length - gap] - after[gap:]).argmax())
    return min(max(at, 0), len(reference))


def _whitened(audio: Tensor) -> Tensor:
    window = torch.hann_window(128)
    spectrum = torch.stft(audio, 128, window=window, return_complex=True)
    return torch.istft(spectrum.sgn(), 128, window=window, length=audio.shape[-1])
