"""Take a meeting through the three steps, block by block: to find its turns, or enhance them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.algorithm.channels.rig import Rig, during
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.audio import Audio
from torchsep.algorithm.meeting.diarization import Diarization
from torchsep.algorithm.meeting.estimate import estimate
from torchsep.algorithm.meeting.prepare import prepare
from torchsep.algorithm.meeting.restore import restore
from torchsep.algorithm.meeting.rigs import find_rig, on_the_turns_clock
from torchsep.algorithm.meeting.spatial_clusters import find_clusters
from torchsep.algorithm.times import Span, Turn
from torchsep.runtime.precision import full_precision

NO_SPEECH = "no speech was found, so there are no turns"


@torch.no_grad()
def find_turns(
    audio: Audio, config: EnhancerConfig, n_speakers: int | None, voiceprints: Tensor | None
) -> list[Turn]:
    """Diarize. The first block with speech fixes the channels, so that clusters can be compared."""
    rate, diarization, fixed = config.sample_rate, Diarization(), None
    with full_precision(audio.device):
        for span in plan.stretches(audio.length, rate):
            samples = audio.read(span.start, span.stop)
            tracker: Tracker = fixed or Tracker(find_rig(samples, config), span.start, rate)
            samples = audio.widened(samples, span, margin := tracker.margin(span.stop))
            rig = tracker.follow(samples, span.start - margin)
            prepared = prepare(samples, config, rig, margin, subset=True)
            if (clusters := find_clusters(prepared.spectrum)) is not None:
                diarization.add(clusters, prepared, span.start)
                fixed = tracker
        return diarization.turns(audio.length / rate, n_speakers, voiceprints, config.candidates)


@torch.no_grad()
def enhance_block(
    audio: Audio, config: EnhancerConfig, block: plan.Block, guide: Sequence[Span]
) -> tuple[list[Tensor], Rig | None]:
    """Return a waveform for each of the block's pieces. The `guide` is all turns of the meeting."""
    if not block.pieces:
        return [], None
    rate, (start, stop, _) = config.sample_rate, block.span
    turns = [turn.after(start) for turn in guide if max(turn.start, start) < min(turn.stop, stop)]
    with full_precision(audio.device):
        samples = audio.read(start, stop)
        rig = on_the_turns_clock(find_rig(samples, config), samples, turns, rate)
        margin = (tracker := Tracker(rig, start, rate)).margin(stop)
        samples = audio.widened(samples, block.span, margin)
        prepared = prepare(samples, config, tracker.rig_at(start - margin), margin)
        masks = estimate(prepared, config, turns)
        wanted = (piece.span.after(start) for piece in block.pieces)
        waveforms = [restore(masks[span.speaker], prepared, config, span) for span in wanted]
    return waveforms, during(rig, start / rate, stop / rate)


def enhance(
    audio: Audio, config: EnhancerConfig, wanted: Sequence[Span], guide: Sequence[Span]
) -> tuple[list[Tensor], list[Rig]]:
    """Return a waveform for each turn that is `wanted`, and the rig of each block with any."""
    pieces: list[list[tuple[Span, Tensor]]] = [[] for _ in wanted]
    rigs = []
    for block in plan.plan(wanted, audio.length, config.sample_rate, config.settings.context):
        waveforms, rig = enhance_block(audio, config, block, guide)
        rigs += [rig] if rig else []
        for piece, waveform in zip(block.pieces, waveforms, strict=True):
            pieces[piece.turn].append((piece.span, waveform))
    return [plan.joined(p) if p else torch.zeros(0, device=audio.device) for p in pieces], rigs
