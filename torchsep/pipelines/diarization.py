"""Take a meeting through its blocks in order, to find who speaks when."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsep.algorithm.changes.timeline import Changes, silenced
from torchsep.algorithm.changes.watch import Watch
from torchsep.algorithm.channels.rig import Rig, during, narrowed, with_findings
from torchsep.algorithm.channels.summary import summary, unless_out
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.diarization.blocks import Block, block_of
from torchsep.algorithm.diarization.diarization import Diarization
from torchsep.algorithm.diarization.points import bins_for, grid_for
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.changes import usable_channels
from torchsep.algorithm.meeting.prepare import prepare
from torchsep.algorithm.meeting.rigs import find_rig, first_look
from torchsep.dsp.times import Span, Turn
from torchsep.io.audio import Audio
from torchsep.pipelines import personal
from torchsep.runtime.precision import full_precision

NO_SPEECH = "no speech was found, so there are no turns"
BRIEF = 0.5  # seconds of a block; a channel that is out for less makes no cluster of its own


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
            tracker = _examined(watch, span, config, rigs)
            bins = bins_for(grid, len(tracker.rig.kept))
        else:
            tracker = _followed(watch, span, config, fixed)
        margin = tracker.margin(span.stop)
        samples = watch.read(Span(span.start - margin, span.stop + margin))
        samples, rig = tracker.follow_jumps(samples, span.start - margin, tracker.rig.kept)
        prepared = prepare(samples, config, rig, margin, grid, bins)
        block = block_of(prepared, bins, span.start, rig.kept)
        fixed = tracker if block.clusters else fixed
        yield block
    rigs[-1] = with_findings(rigs[-1], [*rigs[-1].findings, *watch.findings()])


def _examined(watch: Watch, span: Span, config: EnhancerConfig, rigs: list[Rig]) -> Tracker:
    """Find the rig of a block, on the channels that last through it, and add it to `rigs`."""
    samples, rate = watch.read(span), config.sample_rate
    look, failing = first_look(samples, config), set[int]()
    if config.repair:
        clocks = Tracker(look.rig, span.start + look.part.start, rate)
        watch.look(span, clocks.rig_at, lambda: look.rig)
    if watch.changes:
        failing = _failing(watch.changes, usable_channels(look.rig, watch.changes), span, rate)
        samples = silenced(watch.read(span), span.start, failing, ())
    rig = find_rig(samples, config, None if watch.changes else look)
    changing = {channel for change in watch.findings() for channel in change.channels}
    flaws = unless_out(rig.findings, failing & changing) if samples.any() else []
    rigs.append(during(with_findings(rig, flaws), span.start / rate, span.stop / rate))
    return Tracker(rig, span.start, rate)


def _followed(watch: Watch, span: Span, config: EnhancerConfig, tracker: Tracker) -> Tracker:
    """Give up the channels that fail in a block, for good."""
    if config.repair:
        watch.look(span, tracker.rig_at, lambda: first_look(watch.read(span), config).rig)
    kept = tracker.rig.kept
    if failing := _failing(watch.changes, frozenset(kept), span, config.sample_rate):
        tracker.rig = narrowed(tracker.rig, set(kept) - failing)
    return tracker


def _failing(changes: Changes, channels: frozenset[int], span: Span, rate: int) -> set[int]:
    """Find the channels that are out for more than a moment, as long as two are left."""
    missed = {row: changes.missed([row], span) for row in sorted(channels)}
    worst = sorted(missed, key=missed.__getitem__)[2:]
    return {channel for channel in worst if missed[channel] > BRIEF * rate}
