"""Where the blocks of a long recording lie."""

from collections.abc import Callable, Iterator

from torchsep.algorithm.times import Span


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
