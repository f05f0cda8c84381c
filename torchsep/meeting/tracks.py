"""A track for each speaker of a batch of meetings, from their activity or a network's masks.

Items with a sound rig are one block each, and share all their operators. The others go through the
pipeline one by one, as a meeting with turns does.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.times import Span
from torchsep.io.audio import Audio
from torchsep.meeting import gss, pipeline
from torchsep.meeting.activity import cut, guides_of
from torchsep.meeting.channels import EFFORT
from torchsep.meeting.guidance import Excerpt, Soft
from torchsep.meeting.pipeline import EnhancerConfig, Meeting
from torchsep.meeting.segments import block_spans_of
from torchsep.meeting.spectrum import grid_for
from torchsep.rig.findings import warn_of_rig
from torchsep.rig.following import timelines_of
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime import checks
from torchsep.runtime.checks import Lengths
from torchsep.runtime.cores import BYTES_PER_SAMPLE, gradients_for, spread
from torchsep.runtime.devices import holds_values, items_of, sent
from torchsep.runtime.memory import samples_at_once

MOST_BLOCKS = 2  # a meeting that is no longer is taken as one


def tracks_of(
    mixture: Tensor,
    config: EnhancerConfig,
    lengths: Lengths,
    activity: Tensor | None,
    masks: Tensor | None,
    refines: bool,
) -> Tensor:
    """Turn (..., channel, time) into (..., speaker, time). An item that is not finite gives NaN."""
    n_speakers = checks.check_guides(mixture, activity, masks)
    shape = *mixture.shape[:-2], n_speakers, mixture.shape[-1]
    if not holds_values(mixture):
        return mixture.new_empty(shape)
    sizes = checks.checked_lengths(lengths, mixture)
    clips = mixture.reshape(-1, *mixture.shape[-2:])
    clips = cut(clips.to(torch.promote_types(clips.dtype, torch.float32)), sizes)
    grid = grid_for(config.sample_rate, config.settings)
    soft, turns, gains, is_finite = guides_of(clips, sizes, grid, activity, masks, refines)
    excerpts = {
        row: Excerpt(size, soft.speakers, own, own)
        for row, (size, own) in enumerate(zip(sizes, turns, strict=True))
        if own and is_finite[row]
    }
    with gradients_for(clips, soft.activity, soft.masks):
        batches = list(_batches(clips, config, excerpts))
        works = (
            partial(
                _together,
                items_of(clips, rows),
                config,
                [excerpts[n] for n in rows],
                soft.of_items(rows),
            )
            for rows in batches
        )
        parts = list(spread(works, clips.device, len(batches), BYTES_PER_SAMPLE * clips[0].numel()))
        done = [row for rows in batches for row in rows]
        for row in sorted(excerpts.keys() - done):
            done.append(row)
            parts.append(_alone(clips[row], config, excerpts[row], soft.of_items([row]))[None])
    # The other items are silent, and their gradient is zero.
    nothing = [one[:0].flatten() for one in (clips, soft.masks) if one is not None]
    parts.append(torch.cat(nothing).sum().expand(1, *shape[-2:]))
    places = {row: place for place, row in enumerate(done)}
    tracks = items_of(torch.cat(parts), [places.get(row, len(done)) for row in range(len(clips))])
    tracks = tracks.where(gains > 0, 0) * gains
    if not is_finite.all():
        tracks = tracks.where(sent(torch.tensor(is_finite), clips.device)[:, None, None], torch.nan)
    return tracks.to(mixture.dtype).reshape(shape)


def _batches(
    clips: Tensor, config: EnhancerConfig, excerpts: dict[int, Excerpt]
) -> Iterator[list[int]]:
    """Yield the rows that are one block and need no repair, the longest first, as many as fit."""
    n_channels, rate = clips.shape[1], config.sample_rate
    if not 1 < n_channels <= config.settings.most_channels:
        return
    sizes = {row: excerpt.length for row, excerpt in excerpts.items()}
    left = [row for row in sizes if len(block_spans_of(sizes[row], rate)) <= MOST_BLOCKS]
    left.sort(key=lambda row: -sizes[row])
    while left:
        count = max(1, samples_at_once(clips.device) // (n_channels * sizes[left[0]]))
        rows, left = left[:count], left[count:]
        if config.repair:
            some = items_of(clips.detach()[..., : sizes[rows[0]]], rows)
            stops = sent(torch.tensor([sizes[row] for row in rows]), clips.device)
            timelines = zip(rows, timelines_of(some, stops, rate, EFFORT), strict=True)
            rows = [row for row, timeline in timelines if _is_sound(timeline)]
        if rows:
            yield rows


def _is_sound(timeline: RigTimeline) -> bool:
    rig = timeline.rig()
    return timeline.is_on_time and not rig.needs_repair and not rig.warnings


def _together(clips: Tensor, config: EnhancerConfig, excerpts: list[Excerpt], soft: Soft) -> Tensor:
    """Give (batch, speaker, time), which has meaning only within the turns."""
    rate, settings, span = config.sample_rate, config.settings, Span(0, excerpts[0].length)
    soft = soft.within(span, grid_for(rate, settings))
    outputs, beams = gss.separated(clips[..., span.samples], excerpts, rate, settings, soft)
    return pad(outputs.tracks(beams), (0, clips.shape[-1] - span.length))


def _alone(clip: Tensor, config: EnhancerConfig, excerpt: Excerpt, soft: Soft) -> Tensor:
    config = replace(config, settings=replace(config.settings, own_microphones=False))
    meeting = Meeting(Audio.of(clip[:, : excerpt.length]), config, excerpt.turns, soft)
    waveforms, rig = pipeline.enhance(meeting, excerpt.turns)
    if rig:
        warn_of_rig(rig)
    ends, pieces = dict.fromkeys(excerpt.speakers, 0), defaultdict(list)
    for (start, stop, speaker), waveform in zip(excerpt.turns, waveforms, strict=True):
        pieces[speaker].append(pad(waveform, (start - ends[speaker], 0)))
        ends[speaker] = stop
    rests = {name: clip.new_zeros(clip.shape[-1] - end) for name, end in ends.items()}
    return torch.stack([torch.cat([*pieces[name], rest]) for name, rest in rests.items()])
