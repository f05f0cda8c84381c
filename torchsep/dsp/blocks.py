"""Cut a long recording into blocks, and cross-fade their results. Times are in samples."""

from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.times import Span

GAP_FADE = 0.02  # seconds


class Segment(NamedTuple):
    """A span whose result is wanted."""

    span: Span
    serves: Sequence[int]  # the indices of the turns, tracks or shorter segments that it is for
    channels: tuple[int, ...] = ()  # the channels that it must be made from, if not all


class Block(NamedTuple):
    span: Span  # the audio that is worked on
    segments: list[Segment]


def block_spans(
    reach: Callable[[int], int], size: int, overlap: int
) -> Iterator[tuple[Span, bool]]:
    """Yield each block's span, and whether it is the last, which takes up any short remainder.

    `reach(n)` is n, or the recording's length if that is less.
    """
    start, most = 0, size + size // 4
    while (known := reach(start + most + 1)) > start + most:
        yield Span(start, start + size), False
        start += size - overlap
    if known > start:
        yield Span(start, known), True


def even_spans(length: int, longest: int) -> list[Span]:
    """Cut a known length into spans that meet, of one size but for the last few samples."""
    size = -(-length // max(1, -(-length // longest)))
    return [span for span, _ in block_spans(lambda stop: min(stop, length), size, 0)]


def index_at(spans: Sequence[Span], sample: int) -> int:
    """Find which of some consecutive spans holds a sample, or else is nearest to it."""
    return max(0, bisect(spans, sample, key=lambda span: span.start) - 1)


def crossfaded(results: Sequence[tuple[Span, Tensor]]) -> Tensor:
    """Join waveforms (..., time) whose spans are in order, with a fade wherever two overlap."""
    first_span, first = results[0]
    if len(results) == 1:
        return first
    whole = first.new_empty(*first.shape[:-1], results[-1][0].stop - first_span.start)
    covered = 0
    for span, waveform in results:
        start, stop, _ = span.after(first_span.start)
        if n_shared := covered - start:
            fade = torch.linspace(0, 1, n_shared, device=whole.device).to(whole.dtype)
            whole[..., start:covered].lerp_(waveform[..., :n_shared], fade)
        whole[..., covered:stop] = waveform[..., n_shared:]
        covered = stop
    return whole


def gap_weights(gaps: Iterable[Span], span: Span, sample_rate: int) -> Tensor:
    """Weigh a span's samples: one within the gaps, and fading to zero just outside them."""
    times, weights = torch.arange(span.start, span.stop), torch.zeros(span.length)
    for gap in gaps:
        depth = torch.minimum(times - gap.start, gap.stop - 1 - times)
        weights = weights.maximum(1 + depth / (GAP_FADE * sample_rate))
    return weights.clamp_max(1)
