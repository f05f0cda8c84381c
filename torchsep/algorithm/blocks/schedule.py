"""Where the blocks of a long recording lie."""

from collections.abc import Callable, Iterator


def spans(reach: Callable[[int], int], block: int, overlap: int) -> Iterator[tuple[int, int, bool]]:
    """The start and stop of each block, and whether it is the last, which takes up any short
    remainder. `reach(n)` is n, or the recording's length if that is less."""
    start, most = 0, block + block // 4
    while (known := reach(start + most + 1)) > start + most:
        yield start, start + block, False
        start += block - overlap
    if known > start:
        yield start, known, True


def even_spans(length: int, longest: int) -> list[tuple[int, int]]:
    """For a known length: blocks that meet, of one size but for the last few samples."""
    size = -(-length // max(1, -(-length // longest)))
    return [one[:2] for one in spans(lambda stop: min(stop, length), size, 0)]
