"""Check the lengths of several drops against each other.

A drop between two talkers who are not heard on both sides of it is measured wrong by the difference
of their TDOAs. Once all drops are undone, they may be heard again beyond the next one.
"""

from itertools import combinations, pairwise

import torch
from torch import Tensor

from torchsep.algorithm.changes.signatures import FRAME, cosines, delayed

NEAREST = 32  # seconds of each stretch that are compared with another's


def lags_between(signatures: Tensor, cuts: list[int], largest: float, factor: int) -> list[int]:
    """Find how many samples later (channel, second, freq) is after each of the seconds `cuts`.

    The stretches between the cuts are joined by their best matches first, as a spanning tree.
    `largest` is a lag at the low rate, which is `factor` times slower than the samples.
    """
    starts, stops = [0, *(cut + 1 for cut in cuts)], [*cuts, signatures.shape[1]]
    parts = [signatures[:, start:stop] for start, stop in zip(starts, stops, strict=True)]
    matches = [
        (
            *_best_match(parts[early][:, -NEAREST:], parts[late][:, :NEAREST], largest, factor),
            early,
            late,
        )
        for early, late in combinations(range(len(parts)), 2)
        if len(cuts) > 1 and late - early <= 4 and parts[early].numel() and parts[late].numel()
    ]
    neighbours = [(0.0, 0, early, early + 1) for early in range(len(cuts))]
    trees, lags = list(range(len(parts))), [0] * len(parts)
    for _, lag, early, late in [*sorted(matches, reverse=True), *neighbours]:
        if (tree := trees[late]) != trees[early]:
            more = lags[early] + lag - lags[late]
            for part in [part for part, its in enumerate(trees) if its == tree]:
                trees[part], lags[part] = trees[early], lags[part] + more
    return [after - before for before, after in pairwise(lags)]


def _best_match(earlier: Tensor, later: Tensor, largest: float, factor: int) -> tuple[float, int]:
    """Find the best cosine of any two seconds, over lags, and its lag in samples."""
    tried = [float(lag) for lag in range(-int(largest), int(largest) + 1)]
    heights = torch.stack([cosines(later, delayed(earlier, lag)).mean(0) for lag in tried])
    _, late, early = torch.unravel_index(heights.argmax(), heights.shape)
    cross, reach = (later[:, late] * earlier[:, early].conj()).sum(0), round(largest * factor)
    correlation = torch.fft.irfft(cross, FRAME * factor).roll(reach)[: 2 * reach + 1]
    return float(heights.max()), int(correlation.argmax()) - reach
