"""Recorders that started apart leave edges, which only some of the channels cover."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from torch import Tensor

from torchsep.algorithm.channels.repair import Repair
from torchsep.dsp.linalg import best_assignment
from torchsep.dsp.times import Span

# Seconds. A shorter edge is shared out; a longer one is separated with this much of the rest.
SHORTEST_EDGE, EDGE_CONTEXT = 0.1, 8.0


@dataclass(frozen=True, eq=False)
class Edge:
    """Its spans are in the samples of `Repair.aligned`."""

    channels: list[int]
    span: Span
    known: Span  # the context: the nearest audio that all channels cover
    audio: Tensor  # (channel, time), from the earlier of the two spans to the later

    def in_order_of(self, examples: Tensor, images: Tensor) -> Tensor:
        """Cut the edge out of its audio's images, sorted to match the context's `examples`."""
        origin, scale = min(self.span.start, self.known.start), self.audio.detach().abs().max()
        again = images.detach()[..., self.known.after(origin).samples] / scale
        order = best_assignment((examples / scale).flatten(1) @ again.flatten(1).mT)
        return images[order, :, self.span.after(origin).samples]


def find_edges(repair: Repair, wanted: Span) -> Iterator[Edge]:
    """Yield the edges with sound, at those ends of the recording that are `wanted`."""
    common, rate, covered = repair.common, repair.sample_rate, repair.covered
    context = min(round(EDGE_CONTEXT * rate), common.length)
    for start, stop in pairwise(sorted({end for span in covered.values() for end in span[:2]})):
        if stop <= common.start:
            is_wanted, known = wanted.start == 0, Span(common.start, common.start + context)
        else:
            is_wanted = wanted.stop == repair.mixture.shape[-1] and start >= common.stop
            known = Span(common.stop - context, common.stop)
        rows = [row for row, span in covered.items() if span.start <= start and stop <= span.stop]
        is_usable = is_wanted and context and rows and stop - start > SHORTEST_EDGE * rate
        if is_usable and repair.aligned[rows, start:stop].any():
            audio = repair.aligned[rows, min(start, known.start) : max(stop, known.stop)]
            yield Edge(rows, Span(start, stop), known, audio)
