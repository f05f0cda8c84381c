"""A meeting's audio, one block at a time: its rig, its useful channels, and their spectrum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.algorithm.channels import repair
from torchsep.algorithm.channels.examination import examine
from torchsep.algorithm.channels.rig import Rig, untouched
from torchsep.algorithm.channels.selection import selected
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.times import Span
from torchsep.ops.stft import Grid, stft
from torchsep.ops.warping import shifted

WINDOW, HOP = 0.064, 0.016
EXAMINED = 16.0  # seconds of each block
MAX_DELAY = 0.012  # devices may stand 4 m apart
FRAMES_AT_ONCE = 256


@dataclass
class Audio:
    read_samples: Callable[[int, int], Tensor]  # (channel, time), silent outside the recording
    length: int
    sample_rate: int
    device: torch.device

    @classmethod
    def of(cls, mixture: Tensor, sample_rate: int) -> "Audio":
        def read(start: int, stop: int) -> Tensor:
            inside = start >= 0 and stop <= mixture.shape[-1]
            return mixture[:, start:stop] if inside else shifted(mixture, start, stop - start)

        return cls(read, mixture.shape[-1], sample_rate, mixture.device)

    @property
    def grid(self) -> Grid:
        return Grid.from_seconds(self.sample_rate, WINDOW, HOP)

    def read(self, start: int, stop: int) -> Tensor:
        samples = self.read_samples(start, stop).detach().to(self.device)
        return samples.to(torch.promote_types(samples.dtype, torch.float32))

    def mended(self, tracker: Tracker, start: int, stop: int, raw: Tensor | None = None) -> Tensor:
        """The useful channels on one clock. `raw` is that stretch, if it has been read."""
        if not (margin := tracker.margin(stop)):
            return repair.mixed(self.read(start, stop) if raw is None else raw, tracker.rig)
        wider = self.read(start - margin, stop + margin)
        rig = tracker.follow(wider, start - margin)
        aligned = repair.on_one_clock(
            wider, rig, self.sample_rate, Span(margin, margin + stop - start)
        )
        return repair.mixed(aligned, rig)


def rig_of(block: Tensor, sample_rate: int, most_channels: int, repair: bool) -> Rig:
    """From the loudest part of the block, or from all of it if clocks have to be measured."""
    count = round(EXAMINED)
    excerpt = block
    if (n_seconds := block.shape[-1] // sample_rate) > count:
        seconds = block[:, : n_seconds * sample_rate].unflatten(1, (n_seconds, -1))
        levels = torch.linalg.vector_norm(seconds[..., ::8], 1, -1).sqrt()
        loudness = (levels / (levels.mean(1, keepdim=True) + 1e-30)).mean(0, keepdim=True)
        first = int(avg_pool1d(loudness, count, 1).argmax()) * sample_rate
        excerpt = block[:, first : first + count * sample_rate]
    rig = untouched(len(block))
    if repair:
        rig = examine(excerpt, sample_rate, MAX_DELAY, unmixes=False)
    rig = selected(rig, excerpt, sample_rate, most_channels)
    if rig.is_mistimed and excerpt is not block:
        rows = list(rig.kept)
        timed = examine(block[rows], sample_rate, MAX_DELAY, unmixes=False)
        offsets, drifts = [0.0] * len(block), [0.0] * len(block)
        for row, offset, drift in zip(rows, timed.offsets, timed.drifts, strict=True):
            offsets[row], drifts[row] = offset, drift
        rig = replace(rig, offsets=tuple(offsets), drifts=tuple(drifts))
    return rig


def on_the_turns_clock(rig: Rig, block: Tensor, turns: Sequence[Span], sample_rate: int) -> Rig:
    """Where recorders started apart, the turns were timed on one of them: the one whose level
    rises and falls with the turns."""
    clocks = {(rig.offsets[one], rig.drifts[one]): one for one in rig.kept[::-1]}
    step = sample_rate // 50
    if max(abs(offset) for offset, _ in clocks) < 0.1 or block.shape[-1] < sample_rate:
        return rig
    power = avg_pool1d(block[list(clocks.values())].diff().square(), step).cpu()
    levels = (power / (power.mean(-1, keepdim=True) + 1e-30) + 1e-2).log()
    speaking = torch.zeros_like(levels[0])
    for turn in turns:
        speaking[max(0, turn.start // step) : max(0, turn.stop // step)] += 1
    fits = torch.corrcoef(torch.cat([speaking.sqrt()[None], levels]))[0, 1:].nan_to_num()
    offset, drift = list(clocks)[
        int((fits + 0.01 * torch.tensor([one == (0, 0) for one in clocks])).argmax())
    ]
    offsets, drifts = (one - offset for one in rig.offsets), (one - drift for one in rig.drifts)
    return replace(rig, offsets=tuple(offsets), drifts=tuple(drifts))


def spectrum_of(waveform: Tensor, grid: Grid, bins: slice = slice(None)) -> tuple[Tensor, Tensor]:
    """Complex (freq, channel, frame) of a waveform with a peak of one, and the true peak."""
    peak = torch.maximum(waveform.amax(), -waveform.amin()).clamp_min(1e-30)
    n_frames, n_bins = grid.n_frames(waveform.shape[-1]), len(range(grid.n_bins)[bins])
    spectrum = waveform.new_empty(
        n_bins, len(waveform), n_frames, dtype=waveform.dtype.to_complex()
    )
    # In pieces, a CPU transposes in its cache and needs no large temporaries.
    size = FRAMES_AT_ONCE if waveform.device.type == "cpu" else 16 * FRAMES_AT_ONCE
    lead = grid.size // grid.hop - 1
    for first in range(0, n_frames, size):
        count = min(size, n_frames - first)
        piece = shifted(waveform, (first - lead) * grid.hop, (count + lead) * grid.hop) / peak
        frames = stft(piece, grid)[:, bins, lead : lead + count]
        spectrum[..., first : first + count] = frames.transpose(0, 1)
    return spectrum, peak
