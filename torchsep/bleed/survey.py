"""Examine a whole recording: whose track is whose, and which tracks share a room."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsep.bleed import leakage
from torchsep.bleed.owners import STEP, Owners, levels_of, owners_of
from torchsep.dsp.blocks import even_spans
from torchsep.dsp.stft import Grid, stft
from torchsep.dsp.times import Span, Turn
from torchsep.io.audio import Audio
from torchsep.rig.features import Effort
from torchsep.rig.findings import Finding, Rig, with_findings
from torchsep.rig.following import timeline_of
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.precision import full_precision

# Sound takes a fiftieth of a second to cross a room, and recorders may be started far apart.
EFFORT = Effort(max_delay=0.02, largest_offset=90.0, watches=False)
TIMED_AT_ONCE = 100  # seconds
BLOCK_SAMPLES, BLOCK_LIMITS = 18e6, (45.0, 135.0)  # of all tracks together; seconds
FRAMES_AT_ONCE = 256
EXPECTED = 16 * FRAMES_AT_ONCE  # frames that a file decodes ahead


@dataclass(frozen=True)
class Survey:
    grid: Grid
    spans: list[Span]  # of its blocks, on the rig's clock
    timeline: RigTimeline
    log_powers: Tensor  # (band, track, frame), each track on its own clock
    owners: Owners  # its windows are on the rig's clock

    def powers_in(self, span: Span) -> Tensor:
        """Give the powers of the frames that are centred in a span of the rig's clock."""
        return _powers(self.log_powers, span, self.timeline, self.grid)


def block_spans_of(length: int, n_tracks: int, sample_rate: int) -> list[Span]:
    """Cut a recording up by its header alone, so that ranks can share it. Memory sets the size."""
    shortest, longest = (seconds * sample_rate for seconds in BLOCK_LIMITS)
    return even_spans(length, round(min(max(BLOCK_SAMPLES / n_tracks, shortest), longest)))


@torch.no_grad()
def survey_of(audio: Audio, sample_rate: int, spans: Sequence[Span] = ()) -> Survey:
    """Read a recording twice. What is kept of it takes 4 MB for an hour of one track."""
    grid = leakage.grid_for(sample_rate)
    timeline = timeline_of(audio, sample_rate, EFFORT, TIMED_AT_ONCE * sample_rate, audio.length)
    rooms = torch.tensor(timeline.rooms)
    is_linked = (rooms == rooms[:, None]).fill_diagonal_(False)
    with full_precision(audio.device):
        log_powers = _log_powers(audio, grid, len(rooms))
    spans = list(spans or block_spans_of(audio.length, len(rooms), sample_rate))

    def powers() -> Iterator[Tensor]:
        blocks = (span for span in _in_whole_windows(spans, grid) if span.length)
        return (_powers(log_powers, span, timeline, grid) for span in blocks)

    with full_precision(log_powers.device):
        owners = owners_of(powers(), [levels_of(block, is_linked) for block in powers()], is_linked)
    return Survey(grid, spans, timeline, log_powers, owners)


def _log_powers(audio: Audio, grid: Grid, n_tracks: int) -> Tensor:
    """Compute them in half precision, for the CPU."""
    bank, n_frames = leakage.filterbank(grid).to(audio.device), -(-audio.length // grid.hop)
    size = FRAMES_AT_ONCE if audio.device.type == "cpu" else EXPECTED
    # Made at once: small results kept among large temporaries fragment the heap by gigabytes.
    log_powers = torch.empty(len(bank), n_tracks, n_frames, dtype=torch.half)
    for first in range(0, n_frames, size):
        frames = slice(first, min(first + size, n_frames))
        ahead = range(first - first % EXPECTED, n_frames, EXPECTED)[:2]
        audio.expect(*(Span((n - 1) * grid.hop, (n + EXPECTED) * grid.hop) for n in ahead))
        samples = audio.read((first - 1) * grid.hop, frames.stop * grid.hop)
        peaks = samples.abs().amax(-1, keepdim=True).clamp_min(1e-30)
        spectrum = stft((samples / peaks).float(), grid)[..., 1:-1]
        log_powers[..., frames] = (
            leakage.band_powers(spectrum, bank).log() + 2 * peaks.log()
        ).cpu()
    return log_powers


def _in_whole_windows(spans: Sequence[Span], grid: Grid) -> list[Span]:
    """Move the blocks' ends to those of windows."""
    step = STEP * grid.hop
    return [Span(-(-start // step) * step, -(-stop // step) * step) for start, stop, _ in spans]


def _powers(log_powers: Tensor, span: Span, timeline: RigTimeline, grid: Grid) -> Tensor:
    """Cut powers from their logarithms, with each track's greatest at one."""
    times, rows = np.arange(span.start, span.stop, grid.hop), []
    for row, clock in zip(log_powers.unbind(1), timeline.clocks, strict=True):
        frames = torch.from_numpy((times + clock.lags(times)) / grid.hop).round().long()
        inside = frames.clamp(0, row.shape[-1] - 1)
        taken = row.index_select(1, inside).float().masked_fill_(inside != frames, -math.inf)
        rows.append(taken.sub_(taken.max().clamp_min(-200)).exp_())
    return torch.stack(rows, 1)


def rig_with_clocks(survey: Survey, *findings: Finding) -> Rig:
    """Describe the tracks' clocks, after the findings that are given."""
    rig = replace(survey.timeline, left_out={}, is_one_signal=False).rig()
    return with_findings(replace(rig, is_conclusive=True), [*findings, *rig.findings])


def personal_finding(survey: Survey) -> Finding:
    return Finding("personal", tuple(survey.owners.has_talker.nonzero()[:, 0].tolist()))


def of_debleeding(survey: Survey, guest: Sequence[Turn]) -> Rig:
    """Sum up a recording whose bleed was removed, given when a guest was heard."""
    if (owners := survey.owners).is_array:
        return rig_with_clocks(survey, Finding("array"))
    has_neighbours = owners.neighbours.any(1)
    kinds = {"idle": has_neighbours & ~owners.has_talker, "clean": ~has_neighbours}
    findings = [
        Finding(kind, tuple(flags.nonzero()[:, 0].tolist()))
        for kind, flags in kinds.items()
        if flags.any()
    ]
    if guest:
        seconds = sum(end - start for _, start, end in guest)
        findings.append(Finding("guest", start=guest[0].start, end=guest[-1].end, seconds=seconds))
    return rig_with_clocks(survey, *findings)
