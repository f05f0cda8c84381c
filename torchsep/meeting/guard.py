"""Never lose a turn: where enhancing cannot work or has failed, pass a microphone on as it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsep.dsp.blocks import GAP_FADE, Segment, gap_weights
from torchsep.dsp.levels import noise_floor
from torchsep.dsp.stft import shifted
from torchsep.dsp.times import Span
from torchsep.meeting.segments import Channels
from torchsep.rig.findings import Finding, Rig
from torchsep.rig.timeline import RigTimeline

FRAME = 0.05  # seconds


@dataclass(frozen=True)
class GuardLimits:
    """What is too quiet for a turn. No sound turn of the simulated meetings falls below it."""

    too_quiet: float = 20.0  # dB below the loudest microphone, while the speaker is alone
    overlapped: float = 25.0  # dB more while others speak too, since removing them is the aim
    noise: float = 3.0  # times a channel's noise floor is taken off its power


GUARD = GuardLimits()


class Guard:
    """What the microphones heard of a block. All spans count from the recording's start."""

    def __init__(
        self, samples: Tensor, block: Span, turns: Sequence[Span], timeline: RigTimeline
    ) -> None:
        self._samples, self._block = samples, block
        self._gaps = [timeline.gaps([channel], block) for channel in range(len(samples))]
        self._rate = rate = timeline.sample_rate
        self._size = size = min(round(FRAME * rate), block.length)
        frames = samples.detach()[:, : block.length // size * size].unflatten(1, (-1, size))
        mean, norm = frames.mean(-1), torch.linalg.vector_norm(frames, dim=-1)
        mean, norm = torch.stack([mean, norm]).cpu().double().numpy()
        power = np.maximum(norm**2 - size * mean**2, 0)
        for row, gaps in zip(power, self._gaps, strict=True):
            for gap in gaps:
                row[self._frames(gap)] = 0
        floors = noise_floor(torch.from_numpy(power), 0.1)[:, 0].numpy()
        # A channel whose gain is high has a high floor too. It must not seem to have heard more.
        gains = np.maximum(
            1, floors / max(np.median(floors[floors > 0]) if floors.any() else 1, 1e-300)
        )
        self._heard = np.maximum(power - GUARD.noise * floors[:, None], 0) / gains[:, None]
        speaking = {turn.speaker: np.zeros(power.shape[-1], bool) for turn in turns}
        for turn in turns:
            speaking[turn.speaker][self._frames(turn)] = True
        count = sum(speaking.values())
        self._alone = {speaker: flags & (count == 1) for speaker, flags in speaking.items()}

    def patched(self, waveform: Tensor, segment: Segment, gaps: Sequence[Span]) -> Tensor:
        """Fill the gaps in a segment's waveform from a microphone, with fades outside them."""
        turn, _, channels = segment
        waveform = waveform.clone() if gaps else waveform  # it shares its frames with others
        for gap in gaps:
            span = gap.widened(round(GAP_FADE * self._rate)).within(turn)
            if span.length:
                raw = self._read(
                    self._microphone(span._replace(speaker=turn.speaker), channels), span
                )
                weights = gap_weights([gap], span, self._rate).to(waveform)
                waveform[span.after(turn.start).samples].lerp_(raw.to(waveform), weights)
        return waveform

    def unenhanced(self, segment: Segment) -> Tensor:
        return self._read(self._microphone(segment.span, segment.channels), segment.span)

    def checked(
        self, waveforms: Sequence[Tensor], segments: Sequence[Segment], rig: Rig
    ) -> tuple[list[Tensor], list[Finding]]:
        """Replace each waveform that is far quieter than what was heard of its turn."""
        norms = torch.stack(torch._foreach_norm(list(waveforms))).tolist()
        checked, findings = list(waveforms), []
        for index, (norm, (turn, _, channels)) in enumerate(zip(norms, segments, strict=True)):
            frames = self._frames(turn, inward=True)
            weights = np.where(self._alone[turn.speaker][frames], 1, 10 ** (-GUARD.overlapped / 10))
            rows = [row for row in channels or range(len(self._heard)) if row not in rig.derived]
            heard = (self._heard[rows, frames] @ weights).max()
            if norm**2 < heard * 10 ** (-GUARD.too_quiet / 10):
                channel = self._microphone(turn, channels)
                checked[index] = raw = self._read(channel, turn)
                ratio = norm / max(float(torch.linalg.vector_norm(raw)), 1e-37)
                start, end = turn.start / self._rate, turn.stop / self._rate
                level = 20 * math.log10(max(ratio, 1e-6))
                findings.append(Finding("too quiet", (channel,), level, start=start, end=end))
        return checked, findings

    def _frames(self, span: Span, inward: bool = False) -> slice:
        start, stop, _ = span.within(self._block).after(self._block.start)
        more = self._size - 1
        return slice(
            (start + more * inward) // self._size, (stop + more * (not inward)) // self._size
        )

    def _microphone(self, turn: Span, channels: Channels) -> int:
        """Choose, of the channels that are out the least, the one that hears the speaker best."""
        here = self._heard[:, self._frames(turn)].sum(1)
        alone = self._heard[:, self._alone[turn.speaker]].sum(1)

        def merit(channel: int) -> tuple[bool, int, float, float]:
            missed = sum(gap.within(turn).length for gap in self._gaps[channel])
            return here[channel] > 0, -missed, alone[channel], here[channel]

        return max(channels or range(len(here)), key=merit)

    def _read(self, channel: int, span: Span) -> Tensor:
        return shifted(self._samples[channel], span.start - self._block.start, span.length).clone()
