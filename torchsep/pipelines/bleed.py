"""Take tracks through the three steps, block by block, to remove the bleed between them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.algorithm.bleed import findings, turns
from torchsep.algorithm.bleed.blocks import Block, blocks_of, stitched
from torchsep.algorithm.bleed.estimate import estimate
from torchsep.algorithm.bleed.prepare import prepare, read_aligned
from torchsep.algorithm.bleed.restore import restore
from torchsep.algorithm.bleed.survey import STRETCH_SAMPLES, Survey, survey
from torchsep.dsp.times import Span, bursts_of
from torchsep.io.audio import Audio, Read
from torchsep.rig.findings import Rig
from torchsep.runtime.precision import full_precision


class Cleaned(NamedTuple):
    """One recording's block. Bursts are on the reference's clock."""

    waveforms: list[Tensor]  # what was wanted of each track
    speech: list[list[Span]]  # the bursts of each track's talker
    guest: list[Span]


def debleed(tracks: Tensor, sample_rate: int) -> tuple[Tensor, list[Rig]]:
    """Clean (batch, track, time). Also returns what was found of each item."""
    audios = [Audio.of(item) for item in tracks]
    surveys = [survey(audio, sample_rate) for audio in audios]
    cleaned, guests = list(tracks.unbind()), [list[Span]() for _ in audios]
    for group in _groups(surveys, tracks.shape[-1]):
        reads, known = [audios[item].read_samples for item in group], [surveys[i] for i in group]
        blocks = blocks_of(known[0], tracks.shape[-1])
        results = zip(*(debleed_block(reads, known, block) for block in blocks), strict=True)
        for item, parts in zip(group, results, strict=True):
            cleaned[item] = torch.cat(list(stitched(blocks, (p.waveforms for p in parts))), -1)
            guests[item] = [burst for part in parts for burst in part.guest]
    return torch.stack(cleaned), list(map(rig_of, surveys, guests))


def has_bleed(known: Survey) -> bool:
    return bool(known.owners.neighbours.any()) and not known.owners.is_array


def rig_of(known: Survey, guest: list[Span]) -> Rig:
    return findings.of_debleeding(known, turns.turns_of(guest, known.grid.sample_rate, True))


def _groups(surveys: Sequence[Survey], length: int) -> list[list[int]]:
    """Batch the items that have bleed and are on one clock. The others with bleed go alone."""
    wanted = [item for item, known in enumerate(surveys) if has_bleed(known)]
    in_time = [item for item in wanted if not surveys[item].offsets.any()]
    size = max(1, int(STRETCH_SAMPLES / length / surveys[0].offsets.shape[1]))
    together = [in_time[first : first + size] for first in range(0, len(in_time), size)]
    return together + [[item] for item in wanted if item not in in_time]


def debleed_block(reads: Sequence[Read], surveys: Sequence[Survey], block: Block) -> list[Cleaned]:
    """Clean the same block of several recordings."""
    each = [read_aligned(read, block.span, block.offsets) for read in reads]
    samples = torch.stack(each) if each[1:] else each[0][None]
    with full_precision(samples.device):
        prepared = prepare(samples, surveys)
        estimated = estimate(prepared)
        restored = restore(estimated, prepared, samples)
    start, speaks = block.span.start, turns.speaking(prepared.room, estimated.activity).talkers
    is_removed = estimated.activity.guest > 0.5
    cuts = [
        span.after(start + late) for span, late in zip(block.wanted, block.offsets, strict=True)
    ]
    return [
        Cleaned(
            [row[cut.samples] for row, cut in zip(item, cuts, strict=True)],
            [bursts_of(row, start, prepared.grid) for row in speech],
            bursts_of(guest, start, prepared.grid),
        )
        for item, speech, guest in zip(restored, speaks.cpu(), is_removed.cpu(), strict=True)
    ]
