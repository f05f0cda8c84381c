"""Find the changes in one block of a meeting, without help from the blocks before it.

Ranks take blocks in any order. So each is compared with the meeting's opening, and that brings it
back to the gains and the clock on which the turns were timed.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsep.algorithm.changes.low_rate import decimated
from torchsep.algorithm.changes.search import find_changes
from torchsep.algorithm.changes.timeline import Changes, Outage
from torchsep.algorithm.channels.rig import Finding, Rig
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.meeting.rigs import FirstLook
from torchsep.dsp.times import Span
from torchsep.io.audio import Audio

OPENING = 24.0  # seconds of a meeting, with which each block is compared
SEAM = 1.0  # seconds into a block, up to which a change is taken to lie before it


def changes_in(audio: Audio, samples: Tensor, block: Span, look: FirstLook, rate: int) -> Changes:
    """Find them in the block's `samples`. Those from before the block are put at sample zero."""
    low, first = decimated(samples, rate), block.start
    # An SRO adds up over the time between the two by more than can be predicted.
    if block.start and low.numel() and not any(look.rig.drifts):
        factor = block.length // low.shape[-1]
        opening = _opening(audio, rate)[:, : block.start // factor].to(low)
        low, first = torch.cat([opening, low], -1), first - factor * opening.shape[-1]
    rig = Tracker(look.rig, block.start + look.part.start, rate).rig_at(first)
    found = find_changes(low, Span(first, block.stop), audio.length, rig, rate)
    seam = block.start + round(SEAM * rate) if first else 0
    steps = (s._replace(ramp=Span(0, 0)) if s.ramp.stop < seam else s for s in found.gain_steps)
    drops = (drop._replace(at=0) if drop.at < seam else drop for drop in found.drops)
    outages = (Outage(row, span.within(block)) for row, span in found.outages if span.stop > seam)
    # A channel that is out throughout is simply dead, as the examination finds.
    partial = (outage for outage in outages if 0 < outage.span.length < block.length)
    return Changes(tuple(steps), tuple(drops), tuple(partial))


def _opening(audio: Audio, rate: int) -> Tensor:
    """Give the first seconds, `decimated`. They are kept, since a file rewinds slowly."""
    stop = min(audio.length, round(OPENING * rate))
    return audio.once("opening", lambda: decimated(audio.read(0, stop), rate))


def mended_audio(audio: Audio, changes: Changes) -> Audio:
    return Audio(lambda *ends: changes.undone(audio.read, Span(*ends)), audio.length, audio.device)


def usable_channels(rig: Rig, changes: Changes) -> frozenset[int]:
    """Find the channels that are of use for at least part of a block."""
    useless = {
        channel for flaw in rig.findings if not flaw.is_repaired for channel in flaw.channels
    }
    usable = set(rig.kept) - useless | {outage.channel for outage in changes.outages}
    return frozenset(usable if len(usable) > 1 else range(len(rig.offsets)))


def findings_of(changes: Changes, rate: int) -> list[Finding]:
    """Word the changes. One from before the block is just a level or an offset here."""
    lasting = {"gain": "level", "drop": "clock"}
    return [
        replace(one, kind=lasting[one.kind]) if one.kind in lasting and not one.start else one  # type: ignore[arg-type]
        for one in changes.findings(rate)
    ]
