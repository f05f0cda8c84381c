"""Examine the rig of a meeting's block, select its channels, and find the turns' clock."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchsep.algorithm.channels.examination import examine
from torchsep.algorithm.channels.rig import Rig, untouched, with_findings
from torchsep.algorithm.channels.selection import selected
from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.dsp.times import Span


@dataclass(frozen=True)
class MeetingRigLimits:
    """How a block is examined. No tuning set is on record; tests/test_enhancer.py has cases."""

    examined: int = 16  # seconds of each block
    max_delay: float = 0.012  # seconds; devices may stand 4 m apart
    harmless_offset: float = 0.1  # seconds; below it, the turns fit any recorder
    reference_bonus: float = 0.01  # of correlation; the reference's clock wins a near tie


MEETING_RIG = MeetingRigLimits()


def loudest_part(block: Tensor, sample_rate: int) -> Span:
    count = MEETING_RIG.examined
    if (n_seconds := block.shape[-1] // sample_rate) <= count:
        return Span(0, block.shape[-1])
    seconds = block[:, : n_seconds * sample_rate].unflatten(1, (n_seconds, -1))
    levels = torch.linalg.vector_norm(seconds[..., ::8], 1, -1).sqrt()
    loudness = (levels / (levels.mean(1, keepdim=True) + 1e-30)).mean(0, keepdim=True)
    first = int(avg_pool1d(loudness, count, 1).argmax())
    return Span(first * sample_rate, (first + count) * sample_rate)


class FirstLook(NamedTuple):
    part: Span  # of the block
    rig: Rig  # of that part, with no channels selected yet


def first_look(block: Tensor, config: EnhancerConfig) -> FirstLook:
    """Examine the loudest part of (channel, time)."""
    part, rate = loudest_part(block, config.sample_rate), config.sample_rate
    if not config.repair:
        return FirstLook(part, untouched(len(block)))
    return FirstLook(
        part, examine(block[:, part.samples], rate, MEETING_RIG.max_delay, unmixes=False)
    )


def find_rig(
    block: Tensor, config: EnhancerConfig, look: FirstLook | None = None, count: int = 0
) -> Rig:
    """Examine (channel, time), and select `count` channels, or as many as the settings say.

    Clocks are measured on all of it.
    """
    (part, rig), rate = look or first_look(block, config), config.sample_rate
    rig = selected(rig, block[:, part.samples], rate, count or config.settings.most_channels)
    if not rig.is_mistimed or part.length == block.shape[-1]:
        return rig
    timed = examine(block[list(rig.kept)], rate, MEETING_RIG.max_delay, unmixes=False)
    offsets, drifts = [0.0] * len(block), [0.0] * len(block)
    for channel, offset, drift in zip(rig.kept, timed.offsets, timed.drifts, strict=True):
        offsets[channel], drifts[channel] = offset, drift
    findings = [finding for finding in rig.findings if finding.kind != "clock"]
    for finding in timed.findings:
        if finding.kind == "clock":
            channels = tuple(rig.kept[row] for row in finding.channels)
            findings.append(replace(finding, channels=channels))
    return with_findings(replace(rig, offsets=tuple(offsets), drifts=tuple(drifts)), findings)


def on_the_turns_clock(rig: Rig, block: Tensor, turns: Sequence[Span], sample_rate: int) -> Rig:
    """Make the recorder whose level rises and falls with the turns the reference.

    Where recorders started apart, the turns were timed on one of them.
    """
    clocks = {(rig.offsets[channel], rig.drifts[channel]): channel for channel in rig.kept[::-1]}
    largest, step = max(abs(offset) for offset, _ in clocks), sample_rate // 50
    if largest < MEETING_RIG.harmless_offset or block.shape[-1] < sample_rate:
        return rig
    power = avg_pool1d(block[list(clocks.values())].diff().square(), step).cpu()
    levels = (power / (power.mean(-1, keepdim=True) + 1e-30) + 1e-2).log()
    speaking = torch.zeros_like(levels[0])
    for turn in turns:
        speaking[max(0, turn.start // step) : max(0, turn.stop // step)] += 1
    fits = torch.corrcoef(torch.cat([speaking.sqrt()[None], levels]))[0, 1:].nan_to_num()
    fits += torch.tensor([MEETING_RIG.reference_bonus * (clock == (0, 0)) for clock in clocks])
    offset, drift = list(clocks)[int(fits.argmax())]
    offsets = tuple(late - offset for late in rig.offsets)
    return replace(rig, offsets=offsets, drifts=tuple(ppm - drift for ppm in rig.drifts))
