"""Take a meeting through its blocks in order, to find who speaks when."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsep.algorithm.diarization.blocks import Block, block_of
from torchsep.algorithm.diarization.diarization import Diarization
from torchsep.algorithm.diarization.points import bins_for, grid_for
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.prepare import prepare
from torchsep.dsp.times import Span, Turn
from torchsep.io.audio import Audio
from torchsep.meeting.settings import EnhancerConfig
from torchsep.pipelines import personal
from torchsep.pipelines.meeting import rig_options
from torchsep.rig.changes import Watch
from torchsep.rig.findings import Rig, summary, with_findings
from torchsep.rig.meetings import examined_tracker, followed_tracker
from torchsep.runtime.precision import full_precision

NO_SPEECH = "no speech was found, so there are no turns"


@torch.no_grad()
def find_turns(
    audio: Audio,
    config: EnhancerConfig,
    n_speakers: int | None,
    voiceprints: Tensor | None,
    track_names: Sequence[str] = (),
) -> tuple[list[Turn], Rig]:
    """Diarize. A speaker with a microphone of their own takes its name, if the tracks have any."""
    if survey := personal.surveyed(audio, config):
        library = voiceprints, config.candidates
        return personal.find_turns(audio, survey, n_speakers, library, track_names)
    diarization, rigs = Diarization(n_speakers), list[Rig]()
    with full_precision(audio.device):
        for block in blocks_of(audio, config, rigs):
            diarization.add(block)
        turns = diarization.turns(config.sample_rate, audio.length, voiceprints, config.candidates)
    return turns, summary(rigs)


def blocks_of(audio: Audio, config: EnhancerConfig, rigs: list[Rig]) -> Iterator[Block]:
    """Cluster each block, and add to `rigs` what is found of the channels.

    The first block with speech fixes the channels and the bins, so that clusters can be compared.
    """
    rate, grid, fixed = config.sample_rate, grid_for(config.sample_rate), None
    watch = Watch(audio.read, lambda stop: min(stop, audio.length), rate)
    for index, span in enumerate(stretches := plan.stretches(audio.length, rate)):
        audio.expect_blocks(stretches[index : index + 2], rate)
        if fixed is None:
            tracker = examined_tracker(watch, span, rig_options(config), rigs)
            bins = bins_for(grid, len(tracker.rig.kept))
        else:
            tracker = followed_tracker(watch, span, rig_options(config), fixed)
        margin = tracker.margin(span.stop)
        samples = watch.read(Span(span.start - margin, span.stop + margin))
        samples, rig = tracker.follow_jumps(samples, span.start - margin, tracker.rig.kept)
        prepared = prepare(samples, config, rig, margin, grid, bins)
        block = block_of(prepared, bins, span.start, rig.kept)
        fixed = tracker if block.clusters else fixed
        yield block
    rigs[-1] = with_findings(rigs[-1], [*rigs[-1].findings, *watch.findings()])
