"""Find where a device loses samples, after which its channels are early by as many.

After it no signature matches an earlier one, unless it is delayed by the samples that were lost.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.algorithm.changes.low_rate import LowRate
from torchsep.algorithm.changes.residual_lags import lags_between
from torchsep.algorithm.changes.signatures import (
    FRAME,
    SECOND,
    best_cosines,
    cosines,
    delayed,
    signatures_of,
)
from torchsep.dsp.resampling import warped
from torchsep.dsp.stft import shifted


@dataclass(frozen=True)
class DropLimits:
    """The evidence that a drop needs, as cosines between signatures.

    Tuned on seeds 0 and 1 of the simulated meetings.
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
    moved, unmoved = (one[:, after, before].amax((1, 2)) for one in (moving, staying))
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
