"""Keep clocks together through a long recording, and find where one jumps.

An SRO that is wrong by one ppm is 3.6 ms after an hour. So each block's cross-spectrum is compared
with those before it, and the lag between them corrects the STO and the SRO. That also finds jumps
which `drops` misses: one in a pause, one of under 5 ms, or several devices' at once.

    cross  complex (freq, frame): a channel's phases against those of a reference
    known  complex (freq,): the sum of that over the earlier blocks
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, normalize, pad

from torchsep.dsp.resampling import warped
from torchsep.dsp.stft import Grid
from torchsep.dsp.times import Span
from torchsep.rig.clocks import TIMING_BAND, analysed
from torchsep.rig.findings import Rig
from torchsep.rig.repair import on_one_clock

POOLED_FRAMES = 16  # about a second
OVERSAMPLING = 8  # lags for each bin
DIRECT_WIDTH = 3  # lags of one for each bin, on each side of a direct path


@dataclass(frozen=True)
class JumpLimits:
    """Tuned on simulated conversations on scattered devices."""

    least: float = 5e-5  # seconds
    largest: float = 0.04
    direct: float = 4.0  # a cross-correlation's peak over this many times its RMS is no echo
    similarity: float = 0.25  # the least cosine with the known echoes, once a jump is undone
    gain: float = 2.0  # the factor by which undoing a jump must raise that cosine


JUMPS = JumpLimits()


class Jump(NamedTuple):
    sample: int  # of the block
    lag: float  # seconds, by which the channel is later from then on

    def moved_to_the_start(self, channel: Tensor, sample_rate: int) -> Tensor:
        """Make all of (time,) as late as it is after the jump."""
        before = warped(channel, -self.lag * sample_rate, 0.0, len(channel))
        return torch.cat([before[: self.sample], channel[self.sample :]])


def find_jump(cross: Tensor, known: Tensor, grid: Grid, slack: float) -> Jump | None:
    """Find the moment and the lag that best restore the known echoes, if that is over `slack` s."""
    stretches = pad(cross, (0, -cross.shape[1] % POOLED_FRAMES)).unflatten(1, (-1, POOLED_FRAMES))
    tails = stretches.sum(-1).T.flip(0).cumsum(0).flip(0)  # from each stretch to the end
    products, size = tails * _echoes(known).conj(), OVERSAMPLING * len(known)
    matches = torch.fft.ifft(products, size, norm="forward").real  # (stretch, lag)
    lags = torch.fft.fftfreq(size, grid.bin_width)
    staying = matches[:, lags.abs() <= slack].amax(1).clamp_min(0)
    jumping, best = (matches * ((lags.abs() > slack) & (lags.abs() < JUMPS.largest))).max(1)
    first = int((jumping - staying).argmax())
    if jumping[first] <= max(JUMPS.similarity * tails[first].norm(), JUMPS.gain * staying[first]):
        return None
    finer = lags[best[first]] + torch.linspace(-1, 1, 65) * lags[1]
    angles = 2 * torch.pi * grid.bin_width * finer[:, None] * torch.arange(len(known))
    lag = finer[(torch.polar(torch.ones(()), angles) @ products[first]).real.argmax()]
    return Jump(first * POOLED_FRAMES * grid.hop, float(lag))


def _echoes(known: Tensor) -> Tensor:
    """Remove the direct paths, which a lag alone would turn into anyone else's. The norm is one."""
    correlation = torch.fft.ifft(known * torch.hann_window(len(known)).sqrt())
    power = correlation.abs().square()
    peaks = (power > JUMPS.direct**2 * power.mean()).float()[None]
    direct = max_pool1d(pad(peaks, (DIRECT_WIDTH,) * 2, "circular"), 2 * DIRECT_WIDTH + 1, 1)[0]
    return normalize(torch.fft.fft(correlation * (1 - direct)), dim=0)


@dataclass(frozen=True)
class TrackingLimits:
    """How far a block may correct a clock. Tuned on simulated long recordings with an SRO."""

    largest_lag: float = 6e-4  # seconds, between blocks in which someone is heard
    similarity: float = 0.35  # the least cosine between a block's cross-spectrum and those before
    lowest: float = 300.0  # Hz; below it, every talker looks alike
    step: float = 0.5  # the share of the lag that corrects the SRO
    memory: float = 0.9  # the share of the earlier cross-spectra that each block keeps


TRACKING = TrackingLimits()


class _Compared(NamedTuple):
    reference: int
    crosses: dict[int, Tensor]  # by channel
    grid: Grid


class Tracker:
    """Follows the clocks of a `rig` that was examined on audio that began at sample `origin`."""

    def __init__(self, rig: Rig, origin: int, sample_rate: int) -> None:
        self.rig, self._origin, self._sample_rate = rig, origin, sample_rate
        clocks = list(zip(rig.offsets, rig.drifts, strict=True))
        self._clocks = [
            [row for row, clock in enumerate(clocks) if clock == shared] for shared in set(clocks)
        ]
        # Of each (reference, channel): the sum of its cross-spectra, and when it was last timed.
        self._known: dict[tuple[int, int], tuple[Tensor, float]] = {}
        self._jumped: set[int] = set()  # in the last block

    def rig_at(self, sample: int) -> Rig:
        """Predict the rig of audio that begins at that sample."""
        elapsed = (sample - self._origin) / self._sample_rate
        clocks = zip(self.rig.offsets, self.rig.drifts, strict=True)
        return replace(self.rig, offsets=tuple(sto + 1e-6 * ppm * elapsed for sto, ppm in clocks))

    def margin(self, until: int) -> int:
        """Count the samples to read on each side of a block that ends there."""
        lags = 0, *self.rig_at(until).offsets
        return round((max(lags) - min(lags) + 0.05) * self._sample_rate) * self.rig.is_mistimed

    @torch.no_grad()
    def follow(self, audio: Tensor, origin: int, live: Collection[int]) -> Rig:
        """Correct the clocks by (channel, time) that begins at `origin`, and return its rig.

        The reference is one of the `live` channels.
        """
        self.rig, self._origin = self.rig_at(origin), origin
        if self.rig.is_mistimed and audio.any():
            self._correct(self._compared(audio, live), audio.shape[-1])
        return self.rig

    @torch.no_grad()
    def follow_jumps(self, audio: Tensor, origin: int, live: Collection[int]) -> tuple[Tensor, Rig]:
        """Follow through any jumps too. Return the audio as if they had come before it."""
        self.rig, self._origin = self.rig_at(origin), origin
        if not self.rig.is_mistimed or not audio.any():
            return audio, self.rig
        compared = self._compared(audio, live)
        if jumps := self._jumps_in(compared):
            audio, offsets = audio.clone(), list(self.rig.offsets)
            for channel, jump in jumps.items():
                audio[channel] = jump.moved_to_the_start(audio[channel], self._sample_rate)
                offsets[channel] += jump.lag
            self.rig = replace(self.rig, offsets=tuple(offsets))
            compared = self._compared(audio, live)
        self._correct(compared, audio.shape[-1])
        return audio, self.rig

    def _compared(self, audio: Tensor, live: Collection[int]) -> _Compared:
        """Compare with the reference the live channels, and all that are on another clock."""
        rig, rate, whole = self.rig, self._sample_rate, Span(0, audio.shape[-1])
        first = min(sorted(live), key=lambda row: (abs(rig.drifts[row]), abs(rig.offsets[row])))
        timed = [row for group in self._clocks if first not in group for row in group]
        rows = sorted({*timed, *live} - {first})
        aligned = on_one_clock(audio.float() / audio.abs().max(), rig, rate, whole, [first, *rows])
        spectrum, grid = analysed(aligned, rate, TIMING_BAND)
        hertz = torch.arange(spectrum.shape[1])[:, None] * grid.bin_width
        crosses = spectrum[1:].sgn() * (spectrum[0].sgn().conj() * (hertz > TRACKING.lowest))
        return _Compared(first, dict(zip(rows, crosses, strict=True)), grid)

    def _jumps_in(self, compared: _Compared) -> dict[int, Jump]:
        jumps = {}
        for row, cross in compared.crosses.items():
            # A small lag in one block after another is an SRO.
            slack = TRACKING.largest_lag if row in self._jumped else JUMPS.least
            known = self._known.get((compared.reference, row))
            if known and (jump := find_jump(cross, known[0], compared.grid, slack)):
                jumps[row] = jump
        self._jumped = set(jumps)
        return jumps

    def _correct(self, compared: _Compared, length: int) -> None:
        offsets, drifts = list(self.rig.offsets), list(self.rig.drifts)
        half = length / 2 / self._sample_rate
        now = self._origin / self._sample_rate + half
        for group in self._clocks:
            if rows := [row for row in group if row in compared.crosses]:
                # The reference's own clock has no lag, but what it hears is kept for the jumps.
                largest = TRACKING.largest_lag * (compared.reference not in group)
                lag, since = self._lag(compared, rows, largest, now)
                sro = TRACKING.step * lag / max(since, 2 * half)
                for channel in rows:
                    offsets[channel] += lag - sro * half
                    drifts[channel] += 1e6 * sro
        self.rig = replace(self.rig, offsets=tuple(offsets), drifts=tuple(drifts))

    def _lag(
        self, compared: _Compared, rows: list[int], largest: float, now: float
    ) -> tuple[float, float]:
        """Measure the seconds of lag that have built up on a clock, and the seconds they took."""
        keys = [(compared.reference, row) for row in rows]
        cross = torch.stack([compared.crosses[row].sum(-1) for row in rows])
        earlier = [self._known.get(key, (new, now)) for key, new in zip(keys, cross, strict=True)]
        known, then = torch.stack([sums for sums, _ in earlier]), earlier[0][1]
        lags = torch.linspace(-largest, largest, 601)
        hertz = torch.arange(cross.shape[-1]) * compared.grid.bin_width
        shifts = torch.polar(torch.ones(()), 2 * torch.pi * lags[:, None] * hertz)
        new, old = (normalize(sums.flatten(), dim=0).view_as(sums) for sums in (cross, known))
        similarity, best = (shifts @ (new * old.conj()).sum(0)).real.max(0)
        if similarity < TRACKING.similarity:  # nobody speaks, or somebody new
            self._known |= {
                key: (sums, then) for key, sums in zip(keys, known + cross, strict=True)
            }
            return 0.0, 0.0
        kept = TRACKING.memory * known + cross * shifts[best]
        self._known |= {key: (sums, now) for key, sums in zip(keys, kept, strict=True)}
        return float(lags[best]), now - then
