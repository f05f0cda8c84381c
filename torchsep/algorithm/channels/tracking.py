"""Keep clocks together through a long recording.

An error of one ppm is 3.6 ms after an hour. So each block's cross-spectrum is compared with those
before it, and what it has slipped corrects the offset and the drift.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.algorithm.channels.examination import TIMING_BAND, analysed
from torchsep.algorithm.channels.repair import on_one_clock
from torchsep.algorithm.channels.rig import Rig

LARGEST_SLIP = 6e-4  # seconds, between blocks that are heard
LEAST_LIKENESS = 0.35


class Tracker:
    """`rig` was examined on audio that began at sample `origin`."""

    def __init__(self, rig: Rig, origin: int, sample_rate: int) -> None:
        self.rig, self._origin, self._sample_rate = rig, origin, sample_rate
        self._known: dict[int, tuple[Tensor, float]] = {}  # cross-spectra so far, and when

    def _moved_to(self, origin: int) -> None:
        elapsed = (origin - self._origin) / self._sample_rate
        clocks = zip(self.rig.offsets, self.rig.drifts, strict=True)
        offsets = tuple(late + 1e-6 * ppm * elapsed for late, ppm in clocks)
        self.rig, self._origin = replace(self.rig, offsets=offsets), origin

    def margin(self, until: int) -> int:
        """The samples to read on each side of a block that ends there."""
        if not self.rig.is_mistimed:
            return 0
        elapsed = (until - self._origin) / self._sample_rate
        clocks = zip(self.rig.offsets, self.rig.drifts, strict=True)
        lags = [late + 1e-6 * ppm * elapsed for late, ppm in clocks]
        return round((max(0, *lags) - min(0, *lags) + 0.05) * self._sample_rate)

    @torch.no_grad()
    def follow(self, audio: Tensor, origin: int) -> Rig:
        """The rig for (channel, time) that begins at sample `origin`."""
        self._moved_to(origin)
        if not self.rig.is_mistimed or not audio.any():
            return self.rig
        rig, length = self.rig, audio.shape[-1]
        aligned = on_one_clock(audio.float() / audio.abs().max(), rig, self._sample_rate, 0, length)
        spectrum, grid = analysed(aligned, self._sample_rate, TIMING_BAND)
        groups: dict[tuple[float, float], list[int]] = {}
        for one in range(len(audio)):
            groups.setdefault((rig.offsets[one], rig.drifts[one]), []).append(one)
        first = min(rig.kept, key=lambda one: (abs(rig.drifts[one]), abs(rig.offsets[one])))
        del groups[rig.offsets[first], rig.drifts[first]]
        reference = spectrum[first].sgn()
        offsets, drifts = list(rig.offsets), list(rig.drifts)
        half, now = length / 2 / self._sample_rate, (origin + length / 2) / self._sample_rate
        for group in groups.values():
            cross = (spectrum[group].sgn() * reference.conj()).sum(-1)
            slip, since = self._slip(group[0], cross, grid.bin_width, now)
            correction = 0.5 * slip / max(since, 2 * half)
            for one in group:
                offsets[one] += slip - correction * half
                drifts[one] += 1e6 * correction
        self.rig = replace(rig, offsets=tuple(offsets), drifts=tuple(drifts))
        return self.rig

    def _slip(self, key: int, cross: Tensor, bin_width: float, now: float) -> tuple[float, float]:
        """Seconds slipped, and seconds since that was last known."""
        hertz = torch.arange(cross.shape[-1]) * bin_width
        cross = cross * (hertz > 300)  # below, every talker looks alike
        known, then = self._known.setdefault(key, (cross, now))
        slips = torch.linspace(-LARGEST_SLIP, LARGEST_SLIP, 601)
        turns = torch.polar(torch.ones(()), 2 * torch.pi * slips[:, None] * hertz)
        unit, other = (normalize(one.flatten(), dim=0).view_as(one) for one in (cross, known))
        likeness, best = (turns @ (unit * other.conj()).sum(0)).real.max(0)
        if likeness < LEAST_LIKENESS:  # nobody speaks, or somebody new
            self._known[key] = known + cross, then
            return 0.0, 0.0
        self._known[key] = 0.9 * known + cross * turns[best], now
        return float(slips[best]), now - then
