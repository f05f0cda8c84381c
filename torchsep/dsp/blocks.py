"""Cut a long recording into blocks, and cross-fade their results."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchsep.dsp.times import Span


def spans(reach: Callable[[int], int], block: int, overlap: int) -> Iterator[tuple[Span, bool]]:
    """Yield each block, and whether it is the last, which takes up any short remainder.

    `reach(n)` is n, or the recording's length if that is less.
    """
    start, most = 0, block + block // 4
    while (known := reach(start + most + 1)) > start + most:
        yield Span(start, start + block), False
        start += block - overlap
    if known > start:
        yield Span(start, known), True


def even_spans(length: int, longest: int) -> list[Span]:
    """Cut a known length into blocks that meet, of one size but for the last few samples."""
    size = -(-length // max(1, -(-length // longest)))
    return [span for span, _ in spans(lambda stop: min(stop, length), size, 0)]


def crossfaded(pieces: Sequence[tuple[Span, Tensor]]) -> Tensor:
    """Cross-fade a turn's pieces, given in order, into one waveform."""
    if len(pieces) == 1:
        return pieces[0][1]
    first = pieces[0][0].start
    whole, covered = pieces[0][1].new_zeros(pieces[-1][0].stop - first), 0
    for span, waveform in pieces:
        start = span.start - first
        fade = torch.linspace(0, 1, covered - start, device=whole.device).to(whole.dtype)
        whole[start:covered].lerp_(waveform[: len(fade)], fade)
        whole[covered : (covered := span.stop - first)] = waveform[len(fade) :]
    return whole
