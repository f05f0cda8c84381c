"""Fit each link's lag over time: an offset (STO), a drift (SRO) and steps.

The lag is the one whose removal makes the cross-spectra of all seconds agree. They are compared by
their echoes. A delay alone turns one talker's direct sound into any other's, or into their own
after a move, but it restores their echoes only if it was the clock that stepped.

    cross    complex (batch, link, window, freq): a channel's phases against its parent's
    echoes   the same, with the direct sound's peak cut off in its cross-correlation

Window 0 holds what is remembered of earlier audio, and is zero if there was none. Lags are in
samples. A cross-spectrum knows them only modulo a frame's size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize, pad

from torchsep.dsp.levels import power_of, quantile_where
from torchsep.dsp.stft import Grid, irfft
from torchsep.rig.features import N_BINS, POOL, Effort, Features, picked
from torchsep.rig.links import REACH, Links
from torchsep.rig.thresholds import RIG

LARGEST_DRIFT = 260e-6
N_LAGS = 4 * N_BINS  # of a cross-correlation
CHANCE = 2.0  # sigmas that some lag gains with no cause
KNOWN_WEIGHT = 2.0  # in windows


class Lags(NamedTuple):
    """Of each (batch, link). Its lag is `offsets + drifts * time`, and the steps so far."""

    offsets: Tensor
    drifts: Tensor
    times: Tensor  # (batch, link, step), on the parent's clock
    sizes: Tensor  # likewise; zero where there is no step
    splices: Tensor  # likewise: evidence that the child's samples were cut, and not the parent's
    skews: Tensor  # of the direct sound's peaks: near one, or minus one if a channel is inverted

    def at(self, times: Tensor) -> Tensor:
        """Evaluate them at samples (..., n), as (batch, link, n)."""
        is_past = times.unsqueeze(-2) >= self.times.unsqueeze(-1)
        stepped = (self.sizes.unsqueeze(-1) * is_past).sum(-2)
        return self.offsets.unsqueeze(-1) + self.drifts.unsqueeze(-1) * times + stepped


def fit_lags(
    features: Features, links: Links, effort: Effort, known: Tensor, is_drifting: Tensor
) -> tuple[Lags, Tensor]:
    """Also return each window's echoes, without the lag.

    `known` (batch, link, freq) is the sum of each link's earlier echoes.
    A link that `is_drifting` needs no new evidence to have its drift corrected.
    """
    grid, phases = features.grid, features.phases
    frames = torch.arange(phases.shape[2], device=phases.device).expand(*links.parents.shape, -1)
    later = links.lags.repeat_interleave(POOL, -1) if effort.is_needed(links.lags) else None
    cross = _crosses(phases, links, frames, later)
    cross = _unshifted(cross.unflatten(2, (-1, POOL)).sum(3), links.lags)
    cross = _unit(pad(cross, (0, 0, 1, 0)) * ~links.is_idle[..., None, None])
    echoes, dryness = _echoes(cross)
    echoes[:, :, 0] = KNOWN_WEIGHT * _unit(known) * ~links.is_idle.unsqueeze(-1)
    is_known = power_of(echoes[:, :, 0]).sum(-1) > 0
    rough = torch.cat([links.lags[..., :1] * ~is_known.unsqueeze(-1), links.lags], -1)
    windows = torch.arange(rough.shape[-1], device=phases.device)
    times = (POOL * windows - (POOL + 1) / 2).clamp_min(0) * grid.hop

    drifts, gains = _drifts(echoes[:, :, 1:], grid)
    is_drifting = (gains > RIG.drift) | (is_drifting & ~links.is_idle)
    drifts = drifts * (gains > RIG.drift)
    if effort.is_needed(is_drifting):
        drifts = _refined(drifts, echoes[:, :, 1:], times[1:], grid) * is_drifting
        drifted = drifts.unsqueeze(-1) * times
        echoes, cross = turned(echoes, drifted, grid), turned(cross, drifted, grid)
    jumps = pad(rough.diff().abs(), (1, 0))
    weights = _side_weights(windows, grid)
    # Where the place may have changed, another talker's direct sound matches, more so if it is dry.
    handicaps = RIG.dry * dryness * (1 - _same_place(features.logs, links, frames, later, weights))
    echoes, steps, is_step = _without_steps(echoes, cross, weights, handicaps, jumps, grid, effort)
    if effort.is_needed(is_step):
        cross = turned(cross, steps, grid)
    # Between two steps, the onsets say which multiple of a frame's size the lag has.
    rough = rough * float(grid.hop)
    if effort.is_needed(rough):
        parts = is_step.cumsum(-1)
        is_together = (parts.unsqueeze(-1) == parts.unsqueeze(-2)).float()
        rough = (is_together @ (rough - drifts.unsqueeze(-1) * times).unsqueeze(-1))[..., 0]
        rough = rough / is_together.sum(-1)
    offsets, skews = _offsets(cross.sum(-2), rough[..., 0], grid, effort.max_delay)
    offsets = offsets * ~(is_known | links.is_idle)
    if effort.is_needed(is_drifting):
        offsets += is_drifting * _small_lag(echoes[:, :, 1:].sum(2) * echoes[:, :, 0].conj(), grid)
    steps = steps + grid.size * ((rough - offsets.unsqueeze(-1) - steps) / grid.size).round()
    sizes = pad(steps.diff(), (1, 0)) * is_step

    none = sizes[..., :0]
    found = Lags(offsets, drifts, none, none, none, skews)
    if effort.is_needed(sizes):
        found = _timed(found, features, links, sizes, _unit(echoes + cross / 2), effort)
    if effort.is_needed(offsets):
        echoes = turned(echoes, offsets.unsqueeze(-1), grid)
    return found, echoes[:, :, 1:]


def turned(values: Tensor, lags: Tensor, grid: Grid) -> Tensor:
    """Take lags (...) out of cross-spectra (..., freq)."""
    bins = torch.arange(N_BINS, device=values.device) * (2 * math.pi / grid.size)
    angles = lags.remainder(grid.size).unsqueeze(-1) * bins
    return values * torch.complex(angles.cos(), angles.sin())


def _crosses(phases: Tensor, links: Links, frames: Tensor, lags: Tensor | None) -> Tensor:
    """Multiply the parent's frames (batch, link, n) with the child's that are `lags` later."""
    child = phases[:, 1:] if lags is None else picked(phases, links.children, frames + lags)
    cross = picked(phases, links.parents, frames)
    return cross.conj_physical_().mul_(child)


def _unshifted(cross: Tensor, frames: Tensor) -> Tensor:
    """Put back a lag of so many hops, each half a frame, which flips the odd bins."""
    torch.view_as_real(cross)[..., 1::2, :] *= (1 - 2 * (frames & 1))[..., None, None]
    return cross


def _echoes(cross: Tensor) -> tuple[Tensor, Tensor]:
    """Also say how dry each link is: the log of a correlation's mean power over its typical one."""
    correlation = torch.fft.ifft(cross, 5 * N_BINS // 4)  # or the lowest bins leak into the highest
    power = power_of(correlation)
    power = (power + power.roll(1, -1) + power.roll(-1, -1)).add_(1e-20)
    typical = power.log().mean(-1, keepdim=True).exp()
    ratios = (power.mean(-1) / typical[..., 0]).log()
    dryness = quantile_where(ratios > 0.01, ratios, 0.75)
    scales = power.add_(typical, alpha=RIG.peak).rsqrt_()
    return _unit(torch.fft.fft(correlation * scales)[..., :N_BINS]), dryness


def _unit(values: Tensor) -> Tensor:
    return values * (power_of(values).sum(-1, keepdim=True) + 1e-12).rsqrt()


def _weighted(weights: Tensor, values: Tensor) -> Tensor:
    """Sum complex (..., window, freq) with real weights (..., row, window)."""
    sums = weights @ torch.view_as_real(values).flatten(-2)
    return torch.view_as_complex(sums.unflatten(-1, (-1, 2)))


def _drifts(echoes: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Find the drift that makes the windows most coherent, and its gain over none in sigmas.

    A drift turns each bin at a rate of its own.
    """
    size, device = 4 << (echoes.shape[-2] - 1).bit_length(), echoes.device
    rates = power_of(torch.fft.fft(echoes[..., ::2].mT, size))
    spacing = grid.size / (N_BINS * POOL * grid.hop * size)
    count = math.ceil(LARGEST_DRIFT / spacing)
    bins = torch.arange(0, N_BINS, 2, device=device)[:, None]
    places = bins * torch.arange(count, -count - 1, -1, device=device) / N_BINS
    columns = places.round().long() & (size - 1)
    scores = rates.gather(-1, columns.expand(*rates.shape[:-1], -1)).sum(-2)
    top, best = scores.max(-1)
    chance = torch.linalg.vector_norm(rates.mean(-1), dim=-1)
    return (best - count) * spacing, (top - RIG.steady * scores[..., count]) / (chance + 1e-9)


def _refined(drifts: Tensor, echoes: Tensor, times: Tensor, grid: Grid) -> Tensor:
    """Climb to the top of the coherence, by parabolas that span ever less of the audio's lag."""
    last = (power_of(echoes).sum(-1).sign() * times).amax(-1).clamp_min(grid.size)
    for seconds in (2e-4, 5e-5):
        spacing = seconds * grid.sample_rate / last
        tried = torch.stack([drifts - spacing, drifts, drifts + spacing], -1)
        rows = turned(echoes.unsqueeze(2), tried.unsqueeze(-1) * times, grid)
        # Windows that meet share the sound between them, and so seem not to drift.
        adjoining = (rows[..., 1:, :] * rows[..., :-1, :].conj()).real.sum((-2, -1))
        low, top, high = (power_of(rows.sum(-2)).sum(-1) - 2 * adjoining).unbind(-1)
        between = (low - high) / (2 * (low - 2 * top + high)).clamp_max(-1e-9)
        drifts = drifts + spacing * between.clamp(-1, 1)
    return drifts


def _small_lag(products: Tensor, grid: Grid) -> Tensor:
    """Find a lag of about a sample in cross-spectra (..., freq), by a step of Newton's method."""
    rates = torch.arange(N_BINS, device=products.device) * (2 * math.pi / grid.size)
    slope, curvature = products.imag @ rates, products.real @ rates.square()
    chance = (power_of(products) @ rates.pow(4)).sqrt()
    return -slope / torch.maximum(curvature, 3 * chance + 1e-20)


def _side_weights(windows: Tensor, grid: Grid) -> Tensor:
    """Weigh the windows before a step to each, and then those after it, as (2 step, window)."""
    seconds = (windows - windows[:, None] + 0.5) * (POOL * grid.hop / grid.sample_rate)
    weights = 1 / (1 + seconds.abs() / RIG.horizon)
    weights[:, 0].fill_(1)  # what is remembered is near to all
    return torch.cat([weights * (seconds < 0), weights * (seconds > 0)])


def _same_place(
    logs: Tensor, links: Links, frames: Tensor, lags: Tensor | None, weights: Tensor
) -> Tensor:
    """Compare the level differences on each step's two sides. Echoes ripple them; lags do not."""
    child = logs[:, 1:] if lags is None else picked(logs, links.children, frames + lags)
    ripples = (child - picked(logs, links.parents, frames)).unflatten(2, (-1, POOL)).sum(3).diff()
    before, after = (weights[:, 1:] @ normalize(ripples, dim=-1)).chunk(2, -2)
    return torch.cosine_similarity(before, after, -1).clamp_min(0)


def _without_steps(
    echoes: Tensor,
    cross: Tensor,
    weights: Tensor,
    handicaps: Tensor,
    jumps: Tensor,
    grid: Grid,
    effort: Effort,
) -> tuple[Tensor, Tensor, Tensor]:
    """Undo the clearest step, again and again. One is taken wherever the onsets jump.

    The `handicaps` count against a step that two TDOAs could make.
    Return the echoes, and for each window its lag and whether a step leads to it.
    """
    windows = torch.arange(echoes.shape[-2], device=echoes.device)
    if effort.is_needed(jumps):  # there the direct sound helps, in a room with few echoes
        is_near = ((jumps > 0).unsqueeze(-1) & ((windows - windows[:, None] + 0.5).abs() < 3)).any(
            -2
        )
        echoes = echoes + cross * is_near.unsqueeze(-1) / 2
    is_jump = jumps > 1  # a lag between two frames may flit from one to the other
    lags, is_step = torch.zeros_like(is_jump, dtype=torch.float32), torch.zeros_like(is_jump)
    sizes = torch.arange(N_LAGS, device=echoes.device) / (N_LAGS * grid.bin_width)
    is_small = torch.minimum(sizes, sizes.flip(0)) <= 2 * effort.max_delay
    handicaps = handicaps.unsqueeze(-1) * is_small
    for _ in range(effort.most_steps):
        before, after = _weighted(weights, echoes).chunk(2, -2)
        products = after * before.conj()
        scales = (power_of(products).sum(-1, keepdim=True) * (2 / N_LAGS**2) + 1e-30).rsqrt()
        matches = irfft(products * scales, N_LAGS)
        gains = (matches - handicaps).amax(-1) - matches[..., 0].clamp_min(CHANCE)
        gain, cut = torch.where(is_jump & ~is_step, gains + 1e3, gains).max(-1, keepdim=True)
        if not effort.is_needed(is_found := gain > RIG.step):
            break
        chosen = _weighted((windows == cut.unsqueeze(-1)).float(), products)
        size = irfft(chosen, N_LAGS).argmax(-1) * (grid.size / N_LAGS)
        size = (size + _small_lag(turned(chosen, size, grid), grid)).round()
        more = size * (is_found & (windows >= cut))
        echoes, lags = turned(echoes, more, grid), lags + more
        is_step = is_step | (is_found & (windows == cut))
    return echoes, lags, is_step


def _offsets(cross: Tensor, rough: Tensor, grid: Grid, max_delay: float) -> tuple[Tensor, Tensor]:
    """Find the middle of the direct sound's peaks, unless a TDOA explains it, and their skew."""
    correlation, reach = irfft(cross, N_LAGS), max_delay * grid.sample_rate
    lags = torch.arange(N_LAGS, device=cross.device) * (grid.size / N_LAGS)
    lags = lags + grid.size * ((rough.unsqueeze(-1) - lags) / grid.size).round()
    heights = correlation.abs()
    favoured = RIG.echo * heights + 3 * heights.mean(-1, keepdim=True)
    best = torch.where(lags.abs() <= reach, favoured, heights).argmax(-1, keepdim=True)
    peak = lags.gather(-1, best)
    is_near = (lags - peak).abs() <= reach
    cubes = (correlation / (heights.gather(-1, best) + 1e-20)).pow(3) * is_near
    middle = (cubes.square() * lags).sum(-1) / (cubes.square().sum(-1) + 1e-20)
    is_shifted = torch.minimum(peak[..., 0].abs(), middle.abs()) > reach
    return middle.round() * is_shifted, cubes.sum(-1) / (cubes.abs().sum(-1) + 1e-20)


def _timed(
    lags: Lags, features: Features, links: Links, sizes: Tensor, aligned: Tensor, effort: Effort
) -> Lags:
    """Find the frame at which each step lies, from its `sizes` (batch, link, window)."""
    grid, device, count = features.grid, sizes.device, min(effort.most_steps, sizes.shape[-1])
    while count > 1 and not effort.is_needed(sizes.count_nonzero(-1) >= count):
        count -= 1
    cuts = sizes.abs().topk(count).indices
    after, sizes = sizes.cumsum(-1).gather(-1, cuts), sizes.gather(-1, cuts)
    places = torch.arange(2 * (POOL + REACH), device=device)
    frames = POOL * (cuts.unsqueeze(-1) - 2) - REACH + places
    steady = lags.offsets[..., None, None] + lags.drifts[..., None, None] * frames * grid.hop
    # The two windows beside a step would vouch for themselves.
    distances = (torch.arange(aligned.shape[-2], device=device) - cuts.unsqueeze(-1) + 0.5).abs()
    expected = _weighted((distances > 1) / (distances + 2), aligned)
    expected = turned(expected, lags.offsets.unsqueeze(-1), grid)

    def matches(stepped: Tensor) -> Tensor:
        lag = (steady + stepped.unsqueeze(-1)).flatten(2)
        hops = (lag / grid.hop).round().long()
        cross = _crosses(features.phases, links, frames.flatten(2), hops)
        cross = turned(cross, lag - hops * grid.hop, grid)
        return (cross.view(*frames.shape, -1) * expected.conj().unsqueeze(-2)).real.sum(-1)

    old, new = matches(after - sizes), matches(after)
    length = (sizes.abs() / grid.hop).round().long().unsqueeze(-1)
    gap = length * (sizes < 0).unsqueeze(-1)  # of the parent's frames, which the child lacks
    later = new.flip(-1).cumsum(-1).flip(-1).gather(-1, (places + gap).clamp_max(len(places) - 1))
    # Where samples are repeated both lags fit, and the step is the last moment of the old one.
    at = ((old.cumsum(-1) - old) * (1 + (length > 0) / 2) + later).argmax(-1, keepdim=True)

    usual = torch.maximum(old, new).mean(-1, keepdim=True).abs() + 1e-9
    # The two frames beside it hold some of each lag, unless a gap lies between them.
    beside = (at + torch.arange(-1, 1, device=device)).clamp_min(0)
    older, newer = (rows.gather(-1, beside).clamp_min(0) + usual / 8 for rows in (old, new))
    between = ((older / (older + newer)).sum(-1) - 1) * (length[..., 0] == 0)
    times = (frames.gather(-1, at)[..., 0] - 0.5 + between) * grid.hop
    # Samples that only one side has were lost by the other, unless they are silence or a repeat.
    channels = torch.where(sizes > 0, links.children.unsqueeze(-1), links.parents.unsqueeze(-1))
    own = times + (steady.gather(-1, at)[..., 0] + after - sizes) * (sizes > 0)
    is_filled = _is_filled(features.audio, channels, own, sizes.abs().long(), 3 * grid.hop)
    splices = torch.where(is_filled, 1.5, (length[..., 0] > 2) / -3) * sizes.sign()
    return lags._replace(times=times, sizes=sizes, splices=splices)


def _is_filled(audio: Tensor, channels: Tensor, times: Tensor, sizes: Tensor, reach: int) -> Tensor:
    """Say whether samples near each (batch, link, step) are zero, or repeat at those lags."""
    places = times.long().unsqueeze(-1) + torch.arange(-reach, reach, device=audio.device)
    places = torch.stack([places, places - sizes.unsqueeze(-1)], 1).clamp(0, audio.shape[-1] - 1)
    places += audio.shape[-1] * channels[:, None, ..., None]
    now, then = audio.flatten(1).gather(1, places.flatten(1)).view_as(places).float().unbind(1)
    rows = torch.stack([now, now - then]).abs().flatten(0, 2)
    quietest = max_pool1d(rows, reach // 256, 1).amin(-1).view(2, *sizes.shape).amin(0)
    return quietest < 1e-3 * now.abs().mean(-1)
