"""Separate the aligned channels of a flawed rig, of which some may be out for a time.

What a channel lacks is predicted from the others, if that is brief or three are left. Other gaps
are separated afterwards from the channels that they have, beside audio whose images are known.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, starmap

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.dsp.levels import peak_of
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.times import Span, united
from torchsep.rig import repair
from torchsep.rig.findings import Rig, is_hopeless, narrowed
from torchsep.rig.thresholds import RIG
from torchsep.rig.timeline import RigTimeline
from torchsep.runtime.devices import sent
from torchsep.separation.configuration import Guide, SeparatorConfig
from torchsep.separation.estimate import Detail, estimate_images
from torchsep.separation.model import Estimate
from torchsep.separation.voices import by_example, shared_like

CONTEXT, PREDICTED = 8, 0.3  # seconds; the longest that is predicted from one or two channels

Gaps = Mapping[int, Sequence[Span]]  # by channel


def gaps_in(timeline: RigTimeline, rig: Rig, span: Span, length: int) -> dict[int, list[Span]]:
    """Find what each kept channel of a recording of that length lacks, from a span's start."""
    gaps = {}
    for channel in () if is_hopeless(rig) else rig.kept:
        start, stop, _ = timeline.covered(channel, Span(0, length)).within(span)
        lost = (gap.within(span) for gap in timeline.clocks[channel].losses())
        ends = Span(span.start, start), Span(stop, span.stop)
        every = [*ends, *lost, *timeline.gaps([channel], span)]
        gaps[channel] = [gap.after(span.start) for gap in united(every)]
    return gaps


def gaps_of(gaps: Gaps, channels: Collection[int]) -> list[Span]:
    return united(gap for channel in channels for gap in gaps.get(channel, ()))


def lasting(rig: Rig, gaps: Gaps, span: Span) -> Rig:
    """Leave out the channels that are out most, until the rest share half of a span, or are two."""

    def missed(*channels: int) -> int:
        return sum(gap.within(span).length for gap in gaps_of(gaps, channels))

    kept = sorted(rig.kept, key=missed)
    while len(kept) > 2 and 2 * missed(*kept) > span.length:
        kept.pop()
    return rig if len(kept) == len(rig.kept) else narrowed(rig, kept)


def separate_aligned(
    audio: Tensor,
    rig: Rig,
    gaps: Gaps,
    main: Span,
    config: SeparatorConfig,
    guide: Guide,
    detail: Detail = "images",
) -> Estimate:
    """Give images of all of (channel, time), and a model of the rig's channels over a `main` span.

    A channel that has `gaps` and is not kept is shared out as the others are.
    """
    (heard, silent), length = _concealed(audio, rig, gaps, config.sample_rate), audio.shape[-1]
    if guide.spatial is not None:
        mixing = sent(repair.mixing_matrix(rig, guide.spatial.dtype), guide.spatial.device)
        guide = replace(guide, spatial=mixing @ guide.spatial @ mixing.mH)
    found = estimate_images(repair.mixed(heard[:, main.samples], rig), config, guide, None, detail)
    images = repair.unmixed(found.images, heard[:, main.samples], rig, config.sample_rate)
    images = pad(images, (main.start, length - main.stop))
    if spare := sorted(set(gaps) - set(rig.kept)):
        known = repair.rows_of(images, rig.kept)
        shared = shared_like(repair.rows_of(audio, spare), known, config.sample_rate)
        images = images.index_copy(1, sent(torch.tensor(spare), audio.device), shared)
    config = replace(config, n_sources=len(images) - config.noise, moving=bool(config.moving))
    guide = replace(guide, masks=None, spatial=None)
    unheard = united([Span(0, main.start), *silent, Span(main.stop, length)])
    for channels, spans in _by_channels(unheard, gaps).items():
        # What is briefer is left to be shared out.
        spans = [span for span in spans if span.length > RIG.brief * config.sample_rate]
        taken = united([*unheard, *gaps_of(gaps, channels)])
        if channels and spans and (context := _context(spans, taken, length, config.sample_rate)):
            _fill(images, audio, channels, spans, context, config, guide)
    return replace(found, images=images)


def _concealed(audio: Tensor, rig: Rig, gaps: Gaps, rate: int) -> tuple[Tensor, list[Span]]:
    """Predict what kept channels lack. Where that cannot be done, silence all, and say where."""
    every, silent = gaps_of(gaps, rig.kept), []
    heard = audio.clone() if every else audio
    for live, spans in _by_channels(every, {row: gaps.get(row, ()) for row in rig.kept}).items():
        out = [row for row in rig.kept if row not in live]
        wanted = [span for span in spans if len(live) > 2 or span.length < PREDICTED * rate]
        context = _context(wanted, every, audio.shape[-1], rate) if live and wanted else []
        silent += [span for span in spans if span not in wanted or not context]
        if context:
            wider = [span.widened(rate // 4).within(Span(0, audio.shape[-1])) for span in wanted]
            known, lacking = (_joined(audio, context, rows) for rows in (live, out))
            found = repair.predicted(_joined(audio, wider, live), known, lacking, rate)
            for span, around, part in zip(wanted, wider, _split(found, wider), strict=True):
                _put(heard, out, span, part[:, span.after(around.start).samples])
    return repair.silenced(heard, silent), silent


def _by_channels(spans: list[Span], gaps: Gaps) -> dict[tuple[int, ...], list[Span]]:
    """Cut spans wherever the live channels change, and group the parts by those."""
    edges = {end for some in (spans, *gaps.values()) for span in some for end in span[:2]}
    parts = defaultdict[tuple[int, ...], list[Span]](list)
    for part in starmap(Span, pairwise(sorted(edges))):
        if any(part.within(span).length for span in spans):
            live = (c for c, own in gaps.items() if not any(part.within(gap).length for gap in own))
            parts[tuple(live)].append(part)
    return parts


def _joined(audio: Tensor, spans: list[Span], channels: Sequence[int]) -> Tensor:
    return repair.rows_of(torch.cat([audio[..., span.samples] for span in spans], -1), channels)


def _put(audio: Tensor, channels: Sequence[int], span: Span, part: Tensor) -> None:
    for channel, row in zip(channels, part.unbind(-2), strict=True):
        audio[..., channel, span.samples] = row


def _context(spans: list[Span], taken: list[Span], length: int, rate: int) -> list[Span]:
    """Find the seconds that are nearest to some spans, and not `taken`."""
    edges = [0, *(end for span in taken for end in span[:2]), length]
    seconds = [
        Span(first, min(first + rate, stop))
        for start, stop in zip(edges[::2], edges[1::2], strict=True)
        for first in range(start, stop, rate)
    ]
    seconds.sort(key=lambda s: min(max(gap.start - s.stop, s.start - gap.stop) for gap in spans))
    return united(seconds[:CONTEXT])


def _fill(
    images: Tensor,
    audio: Tensor,
    channels: tuple[int, ...],
    spans: list[Span],
    context: list[Span],
    config: SeparatorConfig,
    guide: Guide,
) -> None:
    """Separate some spans from some channels, or by their voices from one, into the `images`."""
    if audio.is_cpu and not _joined(audio, spans, channels).any():
        return
    examples = _joined(images.detach(), context, channels)
    if len(channels) == 1:
        found = by_example(
            _joined(audio, spans, channels), examples, config.sample_rate, config.settings
        )
        parts = dict(zip(spans, _split(found, spans), strict=True))
    else:
        every = sorted([*context, *spans])  # in order, so that no echo is cut off
        found = estimate_images(_joined(audio, every, channels), config, guide).images
        parts = dict(zip(every, _split(found, every), strict=True))
        again, scale = torch.cat([parts[span] for span in context], -1).detach(), peak_of(examples)
        order = best_assignment((examples / scale).flatten(1) @ (again / scale).flatten(1).mT)
        parts = {span: parts[span].index_select(0, order) for span in spans}
    for span, part in parts.items():
        _put(images, channels, span, part)


def _split(audio: Tensor, spans: list[Span]) -> tuple[Tensor, ...]:
    parts: tuple[Tensor, ...] = audio.split([span.length for span in spans], -1)
    return parts


def adding_up(images: Tensor, mixture: Tensor, config: SeparatorConfig) -> Tensor:
    """Give images (source, channel, time) what they lack of a mixture, and its digital silence."""
    images = images * max_pool1d(mixture.detach().abs().sign(), 9, 1, 4)
    if config.settings.mu or config.dereverberate:  # these are not meant to add up
        return images
    rest = mixture - images.sum(0)
    if config.noise:  # it takes what no source explains
        return torch.cat([images[:-1], images[-1:] + rest])
    return images + rest / len(images)
