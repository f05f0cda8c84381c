"""A preview is excerpts from all over a recording, so it may hold any of the rig's changes."""

import torch
from torch import Tensor

from torchsep.algorithm.changes.low_rate import decimated
from torchsep.algorithm.changes.search import find_changes
from torchsep.algorithm.changes.timeline import silenced
from torchsep.algorithm.channels.rig import Rig
from torchsep.dsp.stft import shifted
from torchsep.dsp.times import Span

SPARED = 0.25  # the share of a preview that is given up sooner than a channel that is out in it


def mended(preview: Tensor, block: Tensor, rig: Rig, sample_rate: int) -> tuple[Tensor, set[int]]:
    """Bring a preview to the gains and clocks of a block with that rig.

    Also returns those of the rig's channels that are out for too much of it, which are silenced.
    """
    audio = torch.cat([block.to(preview), preview], -1)
    whole, part = (Span(start, audio.shape[-1]) for start in (0, block.shape[-1]))
    changes = find_changes(decimated(audio, sample_rate), whole, whole.stop, rig, sample_rate)
    live = frozenset(rig.kept)
    if changes.missed(live, part) > SPARED * part.length:
        live = changes.most_live(live, part)
    if changes.missed(live, part) == part.length:
        return preview, set()
    absent = set(rig.kept) - live
    preview = changes.undone(lambda start, stop: shifted(audio, start, stop - start), part)
    return silenced(preview, part.start, absent, changes.gaps(live, part)), absent
