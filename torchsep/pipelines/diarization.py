"""Take a meeting through its blocks in order, to find who speaks when."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsep.algorithm.changes.timeline import Changes, silenced
from torchsep.algorithm.changes.watch import Watch
from torchsep.algorithm.channels.rig import Rig, during, narrowed, with_findings
from torchsep.algorithm.channels.summary import summary, unless_out
from torchsep.algorithm.channels.tracking import Tracker
from torchsep.algorithm.configuration import EnhancerConfig
from torchsep.algorithm.diarization.diarization import Diarization
from torchsep.algorithm.diarization.spatial_clusters import find_clusters
from torchsep.algorithm.meeting import plan
from torchsep.algorithm.meeting.audio import Audio
from torchsep.algorithm.meeting.changes import usable_channels
from torchsep.algorithm.meeting.prepare import prepare
from torchsep.algorithm.meeting.rigs import find_rig, first_look
from torchsep.algorithm.times import Span, Turn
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
    return _by_place(audio, config, n_speakers, voiceprints)


def _by_place(
    audio: Audio, config: EnhancerConfig, n_speakers: int | None, voiceprints: Tensor | None
) -> tuple[list[Turn], Rig]:
    """Diarize. The first block with speech fixes the channels, so that clusters can be compared."""
    rate, diarization, fixed, rigs = config.sample_rate, Diarization(), None, list[Rig]()
    watch = Watch(audio.read, lambda stop: min(stop, audio.length), rate)
    with full_precision(audio.device):
        for span in plan.stretches(audio.length, rate):
            if fixed is None:
                tracker = _examined(watch, span, config, rigs)
            else:
                tracker = _followed(watch, span, config, fixed, diarization)
            margin = tracker.margin(span.stop)
            samples = watch.read(Span(span.start - margin, span.stop + margin))
            rig = tracker.follow(samples, span.start - margin, tracker.rig.kept)
            prepared = prepare(samples, config, rig, margin, subset=True)
            if (clusters := find_clusters(prepared.spectrum)) is not None:
                diarization.add(clusters, prepared, span.start)
                fixed = tracker
        turns = diarization.turns(audio.length / rate, n_speakers, voiceprints, config.candidates)
    return turns, summary(
        [*rigs[:-1], with_findings(rigs[-1], [*rigs[-1].findings, *watch.findings()])]
    )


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


def _followed(
    watch: Watch, span: Span, config: EnhancerConfig, tracker: Tracker, diarization: Diarization
) -> Tracker:
    """Give up the channels that fail in a block, for good."""
    if config.repair:
        watch.look(span, tracker.rig_at, lambda: first_look(watch.read(span), config).rig)
    kept = tracker.rig.kept
    if failing := _failing(watch.changes, frozenset(kept), span, config.sample_rate):
        diarization.narrow([row for row, channel in enumerate(kept) if channel not in failing])
        tracker.rig = narrowed(tracker.rig, set(kept) - failing)
    return tracker


def _failing(changes: Changes, channels: frozenset[int], span: Span, rate: int) -> set[int]:
    """Find the channels that are out for more than a moment, as long as two are left."""
    missed = {row: changes.missed([row], span) for row in sorted(channels)}
    worst = sorted(missed, key=missed.__getitem__)[2:]
    return {channel for channel in worst if missed[channel] > BRIEF * rate}
