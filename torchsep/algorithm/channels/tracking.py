"""Keep clocks together through a long recording.

An SRO that is wrong by one ppm is 3.6 ms after an hour. So each block's cross-spectrum is compared
with those before it, and the lag between them corrects the STO and the SRO.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.algorithm.channels.clocks import TIMING_BAND, analysed
from torchsep.algorithm.channels.repair import on_one_clock
from torchsep.algorithm.channels.rig import Rig
from torchsep.algorithm.times import Span


@dataclass(frozen=True)
class TrackingLimits:
    """How far a block may correct a clock. Tuned on simulated long recordings with an SRO."""

    largest_lag: float = 6e-4  # seconds, between blocks in which someone is heard
    similarity: float = 0.35  # the least cosine between a block's cross-spectrum and those before
    lowest: float = 300.0  # Hz; below it, every talker looks alike
    step: float = 0.5  # the share of the lag that corrects the SRO
    memory: float = 0.9  # the share of the earlier cross-spectra that each block keeps


TRACKING = TrackingLimits()


class Tracker:
    """Follows the clocks of a `rig` that was examined on audio that began at sample `origin`."""

    def __init__(self, rig: Rig, origin: int, sample_rate: int) -> None:
        self.rig, self._origin, self._sample_rate = rig, origin, sample_rate
        self._known: dict[tuple[int, ...], tuple[Tensor, float]] = {}  # cross-spectra, and when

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
        self.rig, self._origin = (rig := self.rig_at(origin)), origin
        if not rig.is_mistimed or not audio.any():
            return rig
        length, rate = audio.shape[-1], self._sample_rate
        aligned = on_one_clock(audio.float() / audio.abs().max(), rig, rate, Span(0, length))
        spectrum, grid = analysed(aligned, rate, TIMING_BAND)
        groups: dict[tuple[float, float], list[int]] = {}
        for channel, clock in enumerate(zip(rig.offsets, rig.drifts, strict=True)):
            groups.setdefault(clock, []).append(channel)
        first = min(sorted(live), key=lambda row: (abs(rig.drifts[row]), abs(rig.offsets[row])))
        del groups[rig.offsets[first], rig.drifts[first]]
        reference, offsets, drifts = spectrum[first].sgn(), list(rig.offsets), list(rig.drifts)
        half, now = length / 2 / rate, (origin + length / 2) / rate
        for group in groups.values():
            cross = (spectrum[group].sgn() * reference.conj()).sum(-1)
            lag, since = self._lag((first, *group), cross, grid.bin_width, now)
            sro = TRACKING.step * lag / max(since, 2 * half)
            for channel in group:
                offsets[channel] += lag - sro * half
                drifts[channel] += 1e6 * sro
        self.rig = replace(rig, offsets=tuple(offsets), drifts=tuple(drifts))
        return self.rig

    def _lag(
        self, key: tuple[int, ...], cross: Tensor, bin_width: float, now: float
    ) -> tuple[float, float]:
        """Measure the seconds of lag that have built up, and the seconds that they took."""
        hertz = torch.arange(cross.shape[-1]) * bin_width
        cross = cross * (hertz > TRACKING.lowest)
        known, then = self._known.setdefault(key, (cross, now))
        lags = torch.linspace(-TRACKING.largest_lag, TRACKING.largest_lag, 601)
        shifts = torch.polar(torch.ones(()), 2 * torch.pi * lags[:, None] * hertz)
        new, old = (normalize(sums.flatten(), dim=0).view_as(sums) for sums in (cross, known))
        similarity, best = (shifts @ (new * old.conj()).sum(0)).real.max(0)
        if similarity < TRACKING.similarity:  # nobody speaks, or somebody new
            self._known[key] = known + cross, then
            return 0.0, 0.0
        self._known[key] = TRACKING.memory * known + cross * shifts[best], now
        return float(lags[best]), now - then
